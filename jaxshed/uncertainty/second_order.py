"""The second-order divided-difference (DD2) transform on principal axes, for strongly nonlinear floods.

DD2 replaces derivatives by Stirling's central differences over ±√3 σ along each axis. That gives the exact
mean and variance of a response that is a sum of quadratics, one in each normal input. It is from Nørgaard,
Poulsen and Ravn (2000), "New developments in state estimation for nonlinear systems", Automatica 36(11).

Here the errors are first rotated to the principal axes of the hydrographs' sensitivities. Runoff has a
threshold along the first axis, which no quadratic follows, so that axis takes a seven-point quadrature at 0,
±1, ±2 and ±3 σ instead. The rest of a random field keeps its first-order variance, and antithetic samples
estimate how far it shifts the mean.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.special import ndtr

from jaxshed.numerics.time_loop import Progress
from jaxshed.runtime.store import current_store, is_resumable
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.uncertainty.axes import lasting_axes, runs_off
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import Member, run_members
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import exceedance, from_moments, least, ratio, score_of
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor, wetter
from jaxshed.uncertainty.linear.first_order import WET_DEPTH, Linearisation, batch_size, first_order
from jaxshed.uncertainty.space import ErrorSpace

_NODES = np.arange(-3.0, 4.0)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_ROOT_3 = 3**0.5
_MOST_AXES, _FIELD_AXES = 7, 3
_PAIRS = 2
"""Antithetic pairs of random fields that measure the shift of the mean."""
MOST_RUNS = len(_NODES) + 2 * _MOST_AXES
_MOST_MISSES = 1.4
"""How many times as often as its level allows a first-order band may miss before `auto` escalates."""
_MOST_WIDTH = 1.2
_FLOWING = 0.05
"""The share of its own peak above which a hydrograph is judged."""


class Verdict(NamedTuple):
    """The coverage and width of the first-order band, as the runs at ±2 σ imply, at the worst site or map."""

    coverage: float
    width: float
    """As a multiple of the width that those runs imply."""


class SecondOrder:
    """The nonlinear runs around one linearisation. `estimate` reuses those that `if_needed` made."""

    def __init__(
        self,
        space: ErrorSpace,
        plan: Plan,
        covariance_factor: CovarianceFactor,
        linear: Linearisation,
        progress: Progress | None,
    ) -> None:
        self.space, self.plan, self.covariance_factor, self.linear = space, plan, covariance_factor, linear
        self.progress, self.runs, self._warm = progress, 0, False
        self.batch = batch_size(space, plan, len(covariance_factor))
        self.guide = linear if runs_off(linear) else self._linearise_when_wet()
        modes = ~covariance_factor.is_probe
        count = modes.sum() if len(covariance_factor) <= _MOST_AXES else min(modes.sum(), _FIELD_AXES)
        self.rotation = self.choose_axes()[:count]
        self.axes = [covariance_factor.combine(row) for row in self.rotation]
        self.is_whole = count == len(covariance_factor)
        self.explained = np.minimum(sum(axis**2 for axis in self.axes), 1)

    def choose_axes(self) -> np.ndarray:
        return lasting_axes(self.space, self.plan, self.covariance_factor, self.guide)

    def if_needed(self, level: float, family: str) -> Estimate:
        """The first-order estimate if the runs at ±2 σ confirm it, and else the second-order one."""
        coverage, width = self._judge(level)
        reason = f"probing runs suggest that a first-order band would cover {coverage:.0%}"
        if width > _MOST_WIDTH:
            reason += f" and be {width:.1f} times as wide as needed"
        if 1 - coverage > _MOST_MISSES * (1 - level) or width > _MOST_WIDTH:
            return self.estimate(level, family, reason)
        if is_resumable() and (store := current_store()) and store.goes_on:
            # The other runs keep pace, or the first day to need them would simulate their whole past.
            self.estimate(level, family, reason)
        return self.linear.estimate(self.covariance_factor, level, family, reason=reason, runs=1 + self.runs)

    def _judge(self, level: float) -> Verdict:
        """Estimate how well the first-order band holds, from the runs at ±2 σ on the first axis."""
        score, linear = score_of(level), self.linear
        nominal, variance = Outputs.of(linear.solution), linear.variance
        along = np.tensordot(
            self.rotation[0], linear.factor.series.discharge[~self.covariance_factor.is_probe], 1
        )

        def verdict(pick: Any, rest: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            value, half = pick(nominal), score * np.sqrt(pick(variance))
            changes = np.array([pick(probe) - value for probe in self._probes])
            shift = pick(self._scattered) - value if self._scattered else 0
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
            flowing = size[:, site] > _FLOWING * size[:, site].max()
            verdicts.append((held[flowing, site].mean(), float(ratio(*widths[:, flowing, site].sum(1)))))
        size, held, _ = verdict(lambda o: o.max_depth, 0)
        if (size > WET_DEPTH).any():
            verdicts.append((held[size > WET_DEPTH].mean(), 1.0))
        return Verdict(min((v[0] for v in verdicts), default=1.0), max((v[1] for v in verdicts), default=1.0))

    def estimate(self, level: float, family: str, reason: str) -> Estimate:
        main, score = self.axes[0], score_of(level)
        others = iter(self.run([node * main for node in _NODES if abs(node) != 2]))
        profile = _time_dry_peaks(
            [self._probes[int(node > 0)] if abs(node) == 2 else next(others) for node in _NODES]
        )
        centre = profile[len(profile) // 2]
        shift, spread = self._remainder(centre)
        runs = self.run([sign * _ROOT_3 * axis for axis in self.axes[1:] for sign in (1, -1)])
        for pair in zip(runs, runs, strict=True):
            _, plus, minus = _time_dry_peaks([centre, *pair], centre.peak_time)
            bend = jax.tree.map(lambda p, m, c: (p + m - 2 * c) / 6, plus, minus, centre)
            shift = jax.tree.map(np.add, shift, bend)
            spread = jax.tree.map(
                lambda s, p, m, b: s + (p - m) ** 2 / 12 + 2 * b**2, spread, plus, minus, bend
            )
        surfaces = jax.tree.map(lambda s, v, *values: _Surface(values, s, v), shift, spread, *profile)
        mean, std = jax.tree.map(_Surface.mean, surfaces), jax.tree.map(_Surface.std, surfaces)
        estimate = from_moments(
            self.linear.solution,
            mean,
            std,
            level,
            family,
            method="second-order",
            reason=reason,
            warnings=self._warnings(surfaces.series.discharge, level),
            shares=self.guide.shares(self.covariance_factor),
            std_error=self.guide.std_error(self.covariance_factor),
            runs=1 + self.runs,
        )
        if family != "auto":
            return estimate
        return replace(
            estimate,
            lower=_quantiles(surfaces, -score),
            upper=_quantiles(surfaces, score),
            depth_exceedance=functools.partial(exceedance, surfaces.max_depth.quantile),
            discharge_exceedance=functools.partial(exceedance, surfaces.peak.quantile),
            stored_quantiles=None if surfaces.max_stored is None else surfaces.max_stored.quantile,
            greatest_quantiles=surfaces.greatest and functools.partial(_quantiles, surfaces.greatest),
        )

    @functools.cached_property
    def _probes(self) -> list[Outputs]:
        return list(self.run([-2 * self.axes[0], 2 * self.axes[0]]))

    @functools.cached_property
    def _scattered(self) -> Outputs | None:
        """The mean flood under the errors that lie off the axes."""
        if self.is_whole:
            return None
        random, fields = np.random.default_rng([self.covariance_factor.seed, 3]), []
        for _ in range(_PAIRS):
            z = np.concatenate([block.sample(random) for block in self.space.blocks])
            fields.append(
                z
                - self.covariance_factor.combine(
                    self.rotation @ self.covariance_factor.coefficients(z) @ self.rotation
                )
            )
        runs = list(self.run([sign * z for z in fields for sign in (1, -1)], 1 - self.explained))
        return jax.tree.map(lambda *values: sum(values) / len(values), *_time_dry_peaks(runs))

    def _remainder(self, centre: Outputs) -> tuple[Outputs, Outputs]:
        """What the errors off the axes add to the mean and to the variance."""
        if self._scattered is None:
            return jax.tree.map(np.zeros_like, centre), jax.tree.map(np.zeros_like, centre)
        linear, zero = self.linear, np.zeros(self.space.size)
        on_axes = first_order(
            self.space.linear, zero, self.axes.__getitem__, len(self.axes), self.batch, self.plan
        )
        nominal, scattered = _time_dry_peaks([Outputs.of(linear.solution), self._scattered])
        rest = jax.tree.map(
            lambda total, part: np.maximum(total - part, 0), linear.variance, on_axes.variance
        )
        return jax.tree.map(np.subtract, scattered, nominal), rest

    def _warnings(self, surface: "_Surface", level: float) -> tuple[str, ...]:
        """Check the band against two runs between the first two axes, which test for an interaction."""
        if len(self.axes) < 2:
            return ()
        score = score_of(level)
        runs = self.run([score * (self.axes[0] + sign * self.axes[1]) / 2**0.5 for sign in (1, -1)])
        highest = np.max([run.series.discharge for run in runs], axis=0)
        mean, upper = surface.mean(), surface.quantile(score)
        flowing = mean > _FLOWING * mean.max(0)
        missed = np.sum(flowing * np.maximum(highest - upper, 0), 0)
        excess = ratio(missed, np.sum(flowing * (upper - surface.quantile(0.0)), 0)).max()
        if excess < 0.15:
            return ()
        return (
            f"Even the second-order band is doubtful: plausible storms overshoot it by {excess:.0%} of its "
            'half-width. Set uncertainty.method = "monte-carlo" for a band to rely on.',
        )

    def run(self, errors: Sequence[Vector], variance: Vector | None = None) -> Iterator[Outputs]:
        members: list[Member] = [(z, self.explained if variance is None else variance) for z in errors]
        for solution in run_members(self.space, self.plan, members, warm=self._warm):
            self.runs, self._warm = self.runs + 1, True
            if self.progress:
                expected = len(_NODES) + 2 * len(self.axes) + (0 if self.is_whole else 2 * _PAIRS)
                self.progress(float(solution.times[-1]) * self.runs / expected)
            yield Outputs.of(raise_on_failure(solution))

    def _linearise_when_wet(self) -> Linearisation:
        """A run with no runoff has no derivative, so take the axes from a wetter run."""
        self.runs += 1
        return first_order(
            eqx.Partial(ErrorSpace.realise, self.space),
            2.5 * self.space.correlate(wetter(self.space)),
            self.covariance_factor.column,
            len(self.covariance_factor),
            self.batch,
            self.plan,
        )


class _Surface:
    """An output as a profile along the first axis, plus an independent normal part from all the others."""

    def __init__(self, values: Sequence[np.ndarray], shift: np.ndarray, spread: np.ndarray) -> None:
        self.values, self.shift, self.spread = values, shift, spread
        self.least = least(functools.reduce(np.minimum, values))

    def mean(self) -> np.ndarray:
        return np.maximum(self._average() + self.shift, self.least)

    def std(self) -> np.ndarray:
        average = self._average()
        return np.sqrt(
            self.spread + sum(w * (v - average) ** 2 for w, v in zip(_WEIGHTS, self.values, strict=True))
        )

    def quantile(self, score: float) -> np.ndarray:
        """The two parts add in quadrature on each side of the centre."""
        centre, ends = self.values[len(_NODES) // 2], (self._at(score), self._at(-score))
        if score >= 0:
            reach = np.maximum(np.maximum(*ends) - centre, 0)
            return np.maximum(centre + self.shift + np.sqrt(reach**2 + score**2 * self.spread), self.least)
        # The other errors matter less in a smaller flood, so the lower side is combined on a root scale.
        root = np.sqrt(np.maximum(centre, 0))
        reach = np.maximum(root - np.sqrt(np.maximum(np.minimum(*ends), 0)), 0)
        low = np.maximum(root - np.sqrt(reach**2 + ratio(score**2 * self.spread, 4 * centre)), 0)
        found = np.maximum(low**2 + self.shift * ratio(low, root), 0)
        if not self.least.any():
            return found
        reach = np.maximum(centre - np.minimum(*ends), 0)
        signed = centre + self.shift - np.sqrt(reach**2 + score**2 * self.spread)
        return np.where(self.least < 0, signed, found)

    def _average(self) -> np.ndarray:
        return np.asarray(sum(w * v for w, v in zip(_WEIGHTS.tolist(), self.values, strict=True)))

    def _at(self, score: float) -> np.ndarray:
        index = int(np.clip(np.floor(score - _NODES[0]), 0, len(_NODES) - 2))
        return self.values[index] + float(score - _NODES[index]) * (
            self.values[index + 1] - self.values[index]
        )


def _quantiles(surfaces: Any, score: float) -> Any:
    return jax.tree.map(lambda surface: surface.quantile(score), surfaces)


def _time_dry_peaks(runs: list[Outputs], fallback: np.ndarray | None = None) -> list[Outputs]:
    """A run with no flow has no time of peak, so it takes that of the smallest flood among `runs`."""
    peaks, times = np.array([run.peak for run in runs]), np.array([run.peak_time for run in runs])
    if fallback is None:
        fallback = np.take_along_axis(times, np.where(peaks > 0, peaks, np.inf).argmin(0)[None], 0)[0]
    return [replace(run, peak_time=np.where(run.peak > 0, run.peak_time, fallback)) for run in runs]
