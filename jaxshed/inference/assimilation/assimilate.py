"""The errors of one storm that best explain its readings, by the Gauss-Newton loop of `least_squares`.

The weights of the problem depend on its solution: a gauge's noise follows the flow and the misfit, and its
outliers are judged by the fit. So the problem is iteratively reweighted. Each linearisation sets the weights,
and `gauss_newton` then takes a few steps on plain runs, which cost far less.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxshed.errors import NumericalError
from jaxshed.inference.assimilation.posterior import Centre, ConditionedSpace, Update
from jaxshed.inference.least_squares import (
    AbstractProblem,
    Point,
    Trial,
    Values,
    best_along,
    flow_ratio,
    gauss_newton,
    start_with_runoff,
)
from jaxshed.observations.noise import reading_std
from jaxshed.observations.quality_control import GaugeCheck, review
from jaxshed.observations.readings import Whitener, read
from jaxshed.physics.parameters import threshold_sign, wetter_sign
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Series
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import run_members
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor, signed_weights
from jaxshed.uncertainty.linear.first_order import Linearisation, linearise_at
from jaxshed.uncertainty.space import ErrorSpace

_MOST_LINEARISATIONS = 10
_MOST_STEPS = 6
"""Between two linearisations."""
_TOLERANCE = 0.05
"""The fall of the cost below which a step is not worth a run. Such a step is a third of a posterior σ."""
_REDUCTION_TOLERANCE = 0.05
_REWEIGHTINGS = 4


@dataclass(frozen=True, eq=False)
class LinearisedObservations:
    """The accepted readings and their weights at one linearisation, and the Kalman update that follows."""

    checks: tuple[GaugeCheck, ...]
    whitener: Whitener
    scale: np.ndarray
    """For each row, one over its gauge's inflation."""
    jacobian: np.ndarray
    is_probe: np.ndarray

    @classmethod
    def at(
        cls, linear: Linearisation, checks: Sequence[GaugeCheck], is_probe: np.ndarray
    ) -> "LinearisedObservations":
        whitener = Whitener(
            [check.trusted for check in checks], linear.solution.times, linear.solution.series
        )
        scale = 1 / np.array([check.inflation for check in checks])[whitener.owner]
        jacobian = scale[:, None] * whitener(linear.factor.series)
        return cls(tuple(checks), whitener, scale, jacobian, is_probe)

    @functools.cached_property
    def update(self) -> Update:
        return Update(self.jacobian, self.is_probe)

    def residual(self, series: Series) -> np.ndarray:
        return self.scale * self.whitener.residual(series)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of an assimilation: the most probable coefficients of the modes, and the run they give."""

    coefficients: Point
    centre: Centre
    observations: LinearisedObservations
    converged: bool
    runs: int


@dataclass(frozen=True, eq=False)
class _WeightedProblem(AbstractProblem):
    """The problem at fixed weights. `residual` gives the whitened readings less a flood."""

    run: Callable[[Point], Series]
    residual: Callable[[Series], Values]
    flow_ratio: Callable[[Series], float]

    def at(self, point: Point) -> Trial:
        series = self.run(point)
        excess = -self.residual(series)
        return Trial(self, point, excess, None, float(excess @ excess) / 2, excess, self.flow_ratio(series))


class Assimilation:
    """One fit. Its runs stop at the last reading, but keep the plan's shapes, and so its compilation.

    They go at least beyond the time `since`, from which they may start.
    """

    def __init__(
        self,
        space: ErrorSpace,
        covariance_factor: CovarianceFactor,
        plan: Plan,
        checks: Sequence[GaugeCheck],
        since: float = 0.0,
    ) -> None:
        self.space, self.factor, self.checks = space, covariance_factor, tuple(checks)
        last = max(check.gauge.times[~check.outside].max(initial=0) for check in checks)
        self.plan, self.runs = stop_at(plan, max(last, since and np.nextafter(since, np.inf))), 0
        self._flooded = [
            (gauge, gauge.values)
            for gauge in (check.trusted for check in checks)
            if gauge.values is not None and gauge.values.max(initial=0) > 3 * reading_std(gauge, 0.0)
        ]

    def fit(self, start: Centre | None = None, report: Callable[[float], None] | None = None) -> Analysis:
        """Iterate from `start`, and `report` the share of the work that is done."""
        errors, reduction = start or np.zeros((2, self.space.size))
        point, converged = self._start(self.factor.coefficients(errors), reduction), False
        drift = self.space.drift_per_variance()
        for count in range(1, _MOST_LINEARISATIONS + 1):
            linear = self._linearise(point, reduction)
            observations = self._reweight(linear, point)
            update = self._of_readings(observations)
            if report:
                report(1 - 0.6**count)
            step = update.solve(observations.residual(linear.solution.series), point)
            new_reduction = self._variance_reduction(update)
            is_steady = np.abs(new_reduction - reduction).max() < _REDUCTION_TOLERANCE
            if is_steady and update.squared_distance(step) / 2 < _TOLERANCE:
                point, converged = point + step, True
            if converged or count == _MOST_LINEARISATIONS:
                break
            # The reduction moves the inputs too. They must stay where the Jacobian was taken.
            point = point + self.factor.coefficients(drift * (new_reduction - reduction))
            reduction = new_reduction
            point, fall = self._improve(point, reduction, observations, update)
            converged = count > 1 and fall < _TOLERANCE
        return Analysis(
            point, Centre(self.factor.combine(point), reduction), observations, converged, self.runs
        )

    def _start(self, point: Point, reduction: Vector) -> Point:
        """`point`; or, where the readings show a flood, one with runoff and with better thresholds."""
        if not self._flooded:
            return point

        def residual(series: Series) -> Values:
            times = self.plan.times
            return np.concatenate(
                [(y - read(g, times, series)) / reading_std(g, y) for g, y in self._flooded]
            )

        problem = _WeightedProblem(lambda point: self._run(point, reduction), residual, self._flow_ratio)
        wetter, thresholds = (
            self.factor.coefficients(self.space.correlate(signed_weights(self.space, sign)))
            for sign in (wetter_sign, threshold_sign)
        )
        with suppress(NumericalError):
            return best_along(start_with_runoff(problem.at(point), wetter), thresholds).point
        return point

    def _improve(
        self, point: Point, reduction: Vector, observations: LinearisedObservations, update: Update
    ) -> tuple[Point, float]:
        """The point after a few steps at these weights, and the fall of the cost."""
        problem = _WeightedProblem(
            lambda point: self._run(point, reduction),
            lambda series: update.whiten(observations.residual(series)),
            self._flow_ratio,
        )
        try:
            first = replace(problem.at(point), jacobian=update.jacobian)
        except NumericalError:
            return point, 0.0
        *_, last = first, *itertools.islice(gauss_newton(first, _TOLERANCE), _MOST_STEPS)
        return last.point, first.cost - last.cost

    def _reweight(self, linear: Linearisation, point: Point) -> LinearisedObservations:
        """Inflate noise and judge outliers by the residuals after the linear step, from the stated noise."""
        times, series, is_probe = self.plan.times, linear.solution.series, self.factor.is_probe
        checks = list(self.checks)
        for _ in range(_REWEIGHTINGS):
            observations = LinearisedObservations.at(linear, checks, is_probe)
            update = self._of_readings(observations)
            step = update.solve(observations.residual(series), point)
            for index, check in enumerate(checks):
                columns = read(check.gauge, times, linear.factor.series)[:, ~is_probe]
                predicted = np.maximum(read(check.gauge, times, series) + columns @ step, 0)
                checks[index] = review(check, predicted, np.linalg.norm(columns @ update.root, axis=1))
        return LinearisedObservations.at(linear, checks, is_probe)

    def _of_readings(self, observations: LinearisedObservations) -> Update:
        """The update without the gauges that have no values, which must not hold the mean in place."""
        return Update(observations.whitener.has_value[:, None] * observations.jacobian, self.factor.is_probe)

    def _variance_reduction(self, update: Update) -> Vector:
        """The share of the variance of each error that the readings remove."""
        total = np.zeros(self.space.size)
        for share, axis in zip(update.variance_reduction, update.axes, strict=True):
            if share > 1e-3:
                total += share * self.factor.combine(axis) ** 2
        return np.minimum(total, 1)

    def _flow_ratio(self, series: Series) -> float:
        """Only gauges that read well above their noise count."""
        kinds = [gauge.measures for gauge, _ in self._flooded]
        totals = [
            (values.sum(), read(gauge, self.plan.times, series).sum()) for gauge, values in self._flooded
        ]
        return flow_ratio(kinds, *np.reshape(totals, (-1, 2)).T)

    def _linearise(self, point: Point, reduction: Vector) -> Linearisation:
        self.runs += 1
        space = ConditionedSpace(self.space, self.factor, Centre(self.factor.combine(point), reduction))
        return linearise_at(space, self.factor, self.plan)

    def _run(self, point: Point, reduction: Vector | float) -> Series:
        self.runs += 1
        (solution,) = run_members(self.space, self.plan, [(self.factor.combine(point), reduction)], 1)
        return raise_on_failure(solution).series


def stop_at(plan: Plan, time: float) -> Plan:
    """The plan with its clock held at the first output time that is not before `time`."""
    times = np.asarray(plan.times)
    end = times[min(int(np.searchsorted(times.astype(float), time)), len(times) - 1)]
    return plan._replace(
        times=jnp.asarray(np.minimum(times, end)), map_times=jnp.asarray(np.minimum(plan.map_times, end))
    )
