"""What the two runs at ±2 σ tell `auto`: whether first order holds, and else which other runs to make."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxshed.uncertainty.estimate import Outputs
from jaxshed.uncertainty.intervals import ratio, score_of
from jaxshed.uncertainty.linear.first_order import WET_DEPTH, Linearisation

PROBES = (-2.0, 2.0)
"""In σ along the first axis."""
FLOWING = 0.05
"""The share of its own peak above which a hydrograph is judged."""
_MOST_MISSES = 1.4
"""How many times as often as its level allows a first-order band may miss before `auto` escalates."""
_MOST_WIDTH = 1.2
# These are tuned on the 16 storms of the manual and on Tombstone. A pair is for hydrographs, and for depths.
_TWISTED = 0.25, 0.45
"""Without runs at ±1 σ, the relative error of σ is about a fifth of the twist."""
_BENT = 0.6
"""Beyond this bend, a run at 3 σ measures the upper tail, which then holds much of the variance."""
_AT_THRESHOLD = 0.85
"""Beyond this bend the nominal run is all but dry, and its derivatives say nothing of the other axes."""
_OTHER_AXIS = 0.1, 0.5
"""The variance along an axis, over that along the first, from which it gets runs of its own."""
_INTERACTING = 0.25
"""The same for the test of an interaction."""
_OFF_CENTRE = 0.25
"""In σ. A nominal run that lies further from the centre cannot stand in for it."""


class Design(NamedTuple):
    """The runs that follow the probes.

    Attributes:
        nodes: Along the first axis, in σ. Without zero, the nominal run stands in for it.
        axes: The others that get a pair of runs.
        check: Whether two runs test for an interaction of the first two axes.
    """

    nodes: tuple[float, ...]
    axes: tuple[int, ...]
    check: bool


class _Shape(NamedTuple):
    """Of a hydrograph or a map along the first axis, from the probes. Each figure is summed over its values.

    Attributes:
        bend: 0 for a straight line, and 1 if only one of the probes differs from the nominal run.
        twist: How far the derivative is from the slope between the probes. It is 0 for a parabola.
        others: The variance along each axis, over that which the probes show.
    """

    bend: float
    twist: float
    others: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, nominal: np.ndarray, slopes: np.ndarray) -> "_Shape":
        chord = (high - low) / (PROBES[1] - PROBES[0])
        return cls(
            float(ratio(abs(high + low - 2 * nominal).sum(), abs(high - low).sum())),
            float(ratio(abs(slopes[0] - chord).sum(), abs(chord).sum())),
            ratio((slopes**2).reshape(len(slopes), -1).sum(1), (chord**2).sum()),
        )


class Probes(NamedTuple):
    """The runs at `PROBES`, beside the linearisation that they test.

    Attributes:
        slopes: The derivatives along each axis.
        scattered: The mean flood under any errors that lie off the axes.
    """

    linear: Linearisation
    slopes: Outputs
    runs: Sequence[Outputs]
    scattered: Outputs | None

    def judge(self, level: float) -> tuple[bool, str]:
        """Whether the first-order band holds, and why."""
        coverage, width = self._verdict(level)
        reason = f"probing runs suggest that a first-order band would cover {coverage:.0%}"
        if width > _MOST_WIDTH:
            reason += f" and be {width:.1f} times as wide as needed"
        return not (1 - coverage > _MOST_MISSES * (1 - level) or width > _MOST_WIDTH), reason

    def design(self, full: Design, offset: float) -> Design:
        """Those runs of `full` that would change the mean or σ. The nominal run lies at `offset` σ."""
        known = *self.runs, Outputs.of(self.linear.solution), self.slopes
        by_site = (np.moveaxis(np.asarray(outputs.series.discharge), -1, 0) for outputs in known)
        each = map(_Shape.of, *by_site)
        flow = _Shape(*(np.max(figures, 0) for figures in zip(*each, strict=True)))
        depth = _Shape.of(*(np.asarray(outputs.max_depth) for outputs in known))
        if max(flow.bend, depth.bend) > _AT_THRESHOLD:
            return full
        is_needed = (flow.others > _OTHER_AXIS[0]) | (depth.others > _OTHER_AXIS[1])
        axes = tuple(axis for axis in full.axes if is_needed[axis])
        nodes: tuple[float, ...] = ()
        if flow.twist > _TWISTED[0] or depth.twist > _TWISTED[1]:
            nodes += (-1.0, 1.0)
        if flow.bend > _BENT or abs(offset) > _OFF_CENTRE:
            nodes += (0.0, 3.0)
        return Design(nodes, axes, 1 in axes and flow.others[1] > _INTERACTING)

    def _verdict(self, level: float) -> tuple[float, float]:
        """The first-order band's coverage, and its width over that needed, at the worst site or map."""
        score, along = score_of(level), self.slopes.series.discharge[0]
        nominal, variance = Outputs.of(self.linear.solution), self.linear.variance

        def verdict(pick: Any, rest: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            value, half = pick(nominal), score * np.sqrt(pick(variance))
            changes = np.array([pick(probe) - value for probe in self.runs])
            shift = pick(self.scattered) - value if self.scattered else 0
            up, down = (np.sqrt(np.maximum(d, 0) ** 2 / 4 + rest) for d in (changes.max(0), -changes.min(0)))
            above = np.where(up > 0, ndtr(-ratio(half - shift, up)), 0)
            below = np.where((value > half) & (down > 0), ndtr(-ratio(half + shift, down)), 0)
            widths = half + np.minimum(half, value), score * up + np.minimum(score * down, value)
            return value + np.maximum(changes.max(0), 0) / 4, 1 - above - below, np.array(widths)

        verdicts = []
        size, held, widths = verdict(
            lambda o: o.series.discharge, np.maximum(variance.series.discharge - along**2, 0)
        )
        for site in np.flatnonzero(size.max(0) > 0):
            flowing = size[:, site] > FLOWING * size[:, site].max()
            verdicts.append((held[flowing, site].mean(), float(ratio(*widths[:, flowing, site].sum(1)))))
        size, held, _ = verdict(lambda o: o.max_depth, 0)
        if (size > WET_DEPTH).any():
            verdicts.append((held[size > WET_DEPTH].mean(), 1.0))
        return min((v[0] for v in verdicts), default=1.0), max((v[1] for v in verdicts), default=1.0)
