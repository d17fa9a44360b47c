"""The second-order divided-difference (DD2) transform on principal axes, for strongly nonlinear floods.

DD2 replaces derivatives by Stirling's central differences over ±√3 σ along each axis. That gives the exact
mean and variance of a response that is a sum of quadratics, one in each normal input. It is from Nørgaard,
Poulsen and Ravn (2000), "New developments in state estimation for nonlinear systems", Automatica 36(11).

Here the errors are first rotated to the principal axes of the hydrographs' sensitivities. Runoff has a
threshold along the first axis, which no quadratic follows, so that axis takes a seven-point quadrature at 0,
±1, ±2 and ±3 σ instead. The rest of a random field keeps its first-order variance, and antithetic samples
estimate how far it shifts the mean.

The method "auto" makes only some of these runs, which `probes` chooses. A node without a run is interpolated,
and an axis without runs keeps its first-order variance.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxshed.numerics.namespace import sum_of_squares
from jaxshed.numerics.time_loop import Progress
from jaxshed.runtime.store import current_store, is_resumable
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.uncertainty.axes import lasting_axes, runs_off
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import Member, run_members
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import from_moments, ratio, score_of
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor, wetter
from jaxshed.uncertainty.linear.first_order import Linearisation, batch_size, first_order
from jaxshed.uncertainty.probes import FLOWING, PROBES, Design, Probes
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.surface import NODES, Surface, at, in_blocks, profile, slope

_ROOT_3 = 3**0.5
_MOST_AXES, _FIELD_AXES = 7, 3
_PAIRS = 2
"""Antithetic pairs of random fields that measure the shift of the mean."""
MOST_RUNS = len(NODES) + 2 * _MOST_AXES


class SecondOrder:
    """The nonlinear runs around one linearisation. No run is made twice."""

    def __init__(
        self,
        space: ErrorSpace,
        plan: Plan,
        covariance_factor: CovarianceFactor,
        linear: Linearisation,
        progress: Progress | None,
    ) -> None:
        self.space, self.plan, self.covariance_factor, self.linear = space, plan, covariance_factor, linear
        self.progress, self.runs = progress, 0
        self.batch = batch_size(space, plan, len(covariance_factor))
        self.guide = linear if runs_off(linear) else self._linearise_when_wet()
        modes = ~covariance_factor.is_probe
        count = modes.sum() if len(covariance_factor) <= _MOST_AXES else min(modes.sum(), _FIELD_AXES)
        self.rotation = self.choose_axes()[:count]
        self.axes = [covariance_factor.combine(row) for row in self.rotation]
        self.is_whole = count == len(covariance_factor)
        self.explained = np.minimum(sum(axis**2 for axis in self.axes), 1)
        self.full_design = Design(
            tuple(n for n in NODES if n not in PROBES), tuple(range(1, count)), count > 1
        )
        self._share_done = 0.0

    def choose_axes(self) -> np.ndarray:
        return lasting_axes(self.space, self.plan, self.covariance_factor, self.guide)

    def choose_design(self, probes: Probes) -> Design:
        """A dry run cannot choose. Nor may a record, since one day's band must not depend on later days."""
        if self.space.model.is_continuous or self.guide is not self.linear:
            return self.full_design
        return probes.design(self.full_design, float(self._nominal_place[0]))

    def if_needed(self, level: float, family: str) -> Estimate:
        """The first-order estimate if the runs at ±2 σ confirm it, and else the second-order one."""
        probes = Probes(self.linear, self._slopes, self._probes, self._scattered)
        holds, reason = probes.judge(level)
        if not holds:
            return self.estimate(level, family, reason, self.choose_design(probes))
        if is_resumable() and (store := current_store()) and store.goes_on:
            # The other runs keep pace, or the first day to need them would simulate their whole past.
            self.estimate(level, family, reason)
        return self.linear.estimate(self.covariance_factor, level, family, reason=reason, runs=1 + self.runs)

    def estimate(self, level: float, family: str, reason: str, design: Design | None = None) -> Estimate:
        """The transform from the runs of `design`, or from all."""
        design, score = design or self.full_design, score_of(level)
        known = dict(zip(PROBES, self._probes, strict=True))
        shift, spread = self._remainder(design)
        runs = self.run(self._errors(design, score))
        known |= {node: next(runs) for node in design.nodes}
        if 0 not in known:
            known[float(self._nominal_place[0])] = Outputs.of(self.linear.solution)
        known = dict(zip(known, _time_dry_peaks(list(known.values())), strict=True))
        if design.axes:
            centre = _each(lambda known: at(known, 0), known)
        for _ in design.axes:
            _, plus, minus = _time_dry_peaks([centre, next(runs), next(runs)], centre.peak_time)
            bend = jax.tree.map(lambda p, m, c: (p + m - 2 * c) / 6, plus, minus, centre)
            shift = jax.tree.map(np.add, shift, bend)
            spread = jax.tree.map(
                lambda s, p, m, b: s + (p - m) ** 2 / 12 + 2 * b**2, spread, plus, minus, bend
            )
        checks = [run.series.discharge for run in runs]
        surfaces = _each(
            lambda known, *rest: Surface(profile(known), *rest),
            {node: _without_maps(run) for node, run in known.items()},
            _without_maps(shift),
            _without_maps(spread),
        )
        scores = (-score, score) if family == "auto" else ()
        maps = self._maps({node: run.maps for node, run in known.items()}, shift, spread, design, scores)
        found = _transposed(jax.tree.map(lambda surface: surface.statistics(scores), surfaces))
        mean, std, *band = (replace(own, maps=of_maps) for own, of_maps in zip(found, maps, strict=True))
        details: dict[str, Any] = {
            "method": "second-order",
            "reason": reason,
            "warnings": _warnings(surfaces.series.discharge, checks, score),
            "shares": self.guide.shares(self.covariance_factor),
            "std_error": self.guide.std_error(self.covariance_factor),
            "runs": 1 + self.runs,
        }
        if not band:
            return from_moments(self.linear.solution, mean, std, level, family, **details)
        return Estimate(
            self.linear.solution,
            mean,
            std,
            band[0],
            band[1],
            surfaces.max_depth.exceedance,
            surfaces.peak.exceedance,
            stored_quantiles=None if surfaces.max_stored is None else surfaces.max_stored.quantile,
            greatest_quantiles=surfaces.greatest and functools.partial(_quantiles, surfaces.greatest),
            **details,
        )

    def _errors(self, design: Design, score: float) -> list[Vector]:
        """All in one list, so that no core waits between one kind of run and the next."""
        main, signs = self.axes[0], (1, -1)
        return [
            *(node * main for node in design.nodes),
            *(sign * _ROOT_3 * self.axes[axis] for axis in design.axes for sign in signs),
            *(score * (main + sign * self.axes[1]) / 2**0.5 for sign in signs if design.check),
        ]

    def _maps(
        self,
        known: dict[float, Any],
        shift: Outputs,
        spread: Outputs,
        design: Design,
        scores: Sequence[float],
    ) -> list[Any]:
        """The mean, σ and the quantiles at `scores` of the maps through time.

        First order keeps their variance, but not their derivatives. Where axes have no runs, those get what
        the slope of the profile leaves of that variance.
        """
        is_complete = design.axes == self.full_design.axes and (self.is_whole or design == self.full_design)

        def statistics(known: dict[float, Any], shift: Any, spread: Any, variance: Any) -> list[np.ndarray]:
            values = profile(known)
            if not is_complete:
                spread = np.maximum(spread, variance - slope(values) ** 2)
            return Surface(values, shift, spread).statistics(scores)

        parts = known, shift.maps, spread.maps, self.linear.variance.maps
        return _transposed(_each(functools.partial(in_blocks, statistics), *parts))

    @functools.cached_property
    def _nominal_place(self) -> np.ndarray:
        """Where the nominal run lies along each axis, in σ. A skewed input's mean is above its median."""
        drift = self.space.drift_per_variance() * self.explained
        return self.rotation @ self.covariance_factor.coefficients(drift)

    @functools.cached_property
    def _slopes(self) -> Outputs:
        """The derivatives along each axis."""
        modes = ~self.covariance_factor.is_probe
        return jax.tree.map(
            lambda f: np.tensordot(self.rotation.astype(f.dtype), f[modes], 1), self.linear.factor
        )

    @functools.cached_property
    def _probes(self) -> list[Outputs]:
        return list(self.run([node * self.axes[0] for node in PROBES]))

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

    def _remainder(self, design: Design) -> tuple[Outputs, Outputs]:
        """What the errors along which `design` makes no runs add to the mean and to the variance."""
        linear, variance = self.linear, self.linear.variance
        shift = zero = jax.tree.map(lambda leaf: np.broadcast_to(leaf.dtype.type(0), leaf.shape), variance)
        if self._scattered is not None:
            nominal, scattered = _time_dry_peaks([Outputs.of(linear.solution), self._scattered])
            shift = jax.tree.map(np.subtract, scattered, nominal)
        elif design.axes == self.full_design.axes:
            return zero, zero
        if design == self.full_design:
            origin, count = np.zeros(self.space.size), len(self.axes)
            on_axes = first_order(
                self.space.linear, origin, self.axes.__getitem__, count, self.batch, self.plan
            )
            return shift, jax.tree.map(_excess, variance, on_axes.variance)
        covered = jax.tree.map(lambda slopes: sum_of_squares(slopes[[0, *design.axes]]), self._slopes)
        return shift, replace(jax.tree.map(_excess, _without_maps(variance), covered), maps=zero.maps)

    def run(self, errors: Sequence[Vector], variance: Vector | None = None) -> Iterator[Outputs]:
        members: list[Member] = [(z, self.explained if variance is None else variance) for z in errors]
        # How many runs follow these is not known yet, so these take only a part of the progress that is left.
        share = (1 - self._share_done) / (len(members) + len(PROBES))
        for solution in run_members(self.space, self.plan, members):
            self.runs, self._share_done = self.runs + 1, self._share_done + share
            if self.progress:
                self.progress(float(solution.times[-1]) * self._share_done)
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


def _warnings(surface: Surface, checks: Sequence[Any], score: float) -> tuple[str, ...]:
    """Check the band against any runs between the first two axes, which test for an interaction."""
    if not checks:
        return ()
    mean, upper = surface.moments()[0], surface.quantile(score)
    flowing = mean > FLOWING * mean.max(0)
    missed = np.sum(flowing * np.maximum(np.max(checks, axis=0) - upper, 0), 0)
    excess = ratio(missed, np.sum(flowing * (upper - surface.quantile(0.0)), 0)).max()
    if excess < 0.15:
        return ()
    return (
        f"Even the second-order band is doubtful: plausible storms overshoot it by {excess:.0%} of its "
        'half-width. Set uncertainty.method = "monte-carlo" for a band to rely on.',
    )


def _each(function: Callable[..., Any], known: dict[float, Any], *others: Any) -> Any:
    """`function` of each output, which it is given at every known node, and then from the `others`."""

    def of_leaves(*leaves: Any) -> Any:
        return function(dict(zip(known, leaves, strict=False)), *leaves[len(known) :])

    return jax.tree.map(of_leaves, *known.values(), *others)


def _transposed(tree: Any) -> list[Any]:
    """A list of trees from a tree of lists."""
    lists, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, list))
    return [jax.tree.unflatten(structure, leaves) for leaves in zip(*lists, strict=True)]


def _without_maps(outputs: Outputs) -> Outputs:
    return replace(outputs, maps=None)


def _excess(total: np.ndarray, part: np.ndarray) -> np.ndarray:
    return np.maximum(total - part, 0)


def _quantiles(surfaces: Any, score: float) -> Any:
    return jax.tree.map(lambda surface: surface.quantile(score), surfaces)


def _time_dry_peaks(runs: list[Outputs], fallback: np.ndarray | None = None) -> list[Outputs]:
    """A run with no flow has no time of peak, so it takes that of the smallest flood among `runs`."""
    peaks, times = np.array([run.peak for run in runs]), np.array([run.peak_time for run in runs])
    if fallback is None:
        fallback = np.take_along_axis(times, np.where(peaks > 0, peaks, np.inf).argmin(0)[None], 0)[0]
    return [replace(run, peak_time=np.where(run.peak > 0, run.peak_time, fallback)) for run in runs]
