"""A flood with its error bars, given what gauges have read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxshed.errors import InputError, NumericalError
from jaxshed.inference.assimilation.assimilate import Analysis, Assimilation, LinearisedObservations
from jaxshed.inference.assimilation.bands import narrowed
from jaxshed.inference.assimilation.findings import input_factors, too_coarse
from jaxshed.inference.assimilation.innovations import Corrected, with_forecast_error
from jaxshed.inference.assimilation.past import LinearPast
from jaxshed.inference.assimilation.posterior import Centre, ConditionedSpace, gauge_factor
from jaxshed.inference.assimilation.sampler import ConditionedSecondOrder, PosteriorSampler
from jaxshed.numerics.time_loop import Progress
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.quality_control import GaugeCheck, prior_misfit, screen
from jaxshed.observations.readings import check_sites, in_span
from jaxshed.physics.model import Model
from jaxshed.runtime.store import resumable, using_store
from jaxshed.runtime.tracing import is_transformed
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.extremes import Hazard
from jaxshed.solvers.simulate import Cells, Plan, Seconds, make_plan
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import portion
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor, can_extend, default_columns
from jaxshed.uncertainty.linear.first_order import batch_size, first_order, linearise_at
from jaxshed.uncertainty.model_error.catchment import Catchment
from jaxshed.uncertainty.model_error.default import MODEL_ERROR
from jaxshed.uncertainty.model_error.law import ModelError
from jaxshed.uncertainty.monte_carlo import monte_carlo
from jaxshed.uncertainty.propagate import propagate, with_fitted_error
from jaxshed.uncertainty.sources import Uncertainty
from jaxshed.uncertainty.space import ErrorSpace


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Conditioned(Estimate):
    """What `condition` returns: an `Estimate` whose `nominal` is still the run at the model's own values.

    Attributes:
        prior: The estimate without the gauges; None where they played no part, and for the method "paper".
        model, run: The inputs as the readings correct them, and their flood, whose mass is exact.
        gauges: What became of each gauge's readings.
        factors: For each source, the mean of its corrected value as a multiple of the nominal one.
        errors: The correction, as standardised errors; None without readings.
    """

    prior: Estimate | None
    model: Model
    run: Solution
    gauges: tuple[GaugeCheck, ...] = ()
    factors: Mapping[str, float] = field(default_factory=dict)
    errors: Vector | None = None


def condition(
    model: Model,
    uncertainty: Uncertainty,
    times: Seconds,
    gauges: Sequence[Gauge],
    *,
    method: str = "auto",
    members: int = 100,
    columns: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    interval: str = "auto",
    model_error: float | ModelError | None = MODEL_ERROR,
    solver: AbstractSolver | None = None,
    sites: Cells = (),
    map_times: Seconds | None = None,
    progress: Progress | None = None,
    hazard: Hazard | None = None,
) -> Conditioned:
    """Propagate uncertainty, and learn from gauges. The other arguments are those of `propagate`.

    Readings correct the rain and the parameters, and so the flood in every cell and at every time. A gauge
    without values narrows σ and leaves the mean. The method "paper" uses the gauges' times and noise only,
    and "none" cannot use them at all; both say so in `warnings`.

    Readings pin the inputs down so well that the model's own error is most of a forecast's band. By default
    it is one that is usual in observed storms. The readings update it, and it grows with the lead time.
    Give `fit.parameters.model_error` to start from a fit's, or a number for a fixed share of the flow.
    """
    plan = make_plan(model, times, solver, sites, map_times)._replace(hazard=hazard)
    if is_transformed((model, plan, [source.cv for source in uncertainty.sources.values()])):
        raise InputError(
            "condition cannot be traced by jit, vmap or grad. Call it outside the transformation."
        )
    check_sites(gauges, plan)
    assimilator = Assimilator(
        model, uncertainty, plan, method, members, columns, seed, level, interval, model_error
    )
    if method == "paper":
        return assimilator.by_paper(gauges, progress)
    share = 0.3 if gauges and method != "none" else 1.0
    return assimilator.assimilate(
        assimilator.propagate(portion(progress, plan, 0, share)),
        gauges,
        progress=portion(progress, plan, share, 1),
    )


@dataclass(frozen=True, eq=False)
class Assimilator:
    """The settings of `condition`, and its steps."""

    model: Model
    uncertainty: Uncertainty
    plan: Plan
    method: str = "auto"
    members: int = 100
    columns: int | None = None
    seed: int = 0
    level: float = 0.95
    interval: str = "auto"
    model_error: float | ModelError | None = MODEL_ERROR

    def __post_init__(self) -> None:
        if not (isinstance(self.model_error, ModelError | None) or 0 <= self.model_error <= 1):
            raise InputError(f"model_error is {self.model_error}. Give a share of the flow, from 0 to 1.")

    @property
    def space(self) -> ErrorSpace:
        return ErrorSpace(self.model, self.uncertainty, float(np.asarray(self.plan.times)[-1]))

    def propagate(self, progress: Progress | None = None, gauges: Sequence[Gauge] = ()) -> Estimate:
        names = ("method", "members", "columns", "seed", "level", "interval")
        options = {name: getattr(self, name) for name in names} | self.plan._asdict()
        return propagate(self.model, self.uncertainty, **options, gauges=gauges, progress=progress)

    def by_paper(self, gauges: Sequence[Gauge], progress: Progress | None) -> Conditioned:
        inside = [gauge.select(in_span(gauge, self.plan.times)) for gauge in gauges]
        estimate = self.propagate(progress, [gauge for gauge in inside if len(gauge.times)])
        if estimate.method != "paper":
            return self.assimilate(estimate, gauges)
        notice = (
            'The method "paper" narrows σ at the times of the readings, and leaves the mean whatever they '
            'say. To learn from their values, use the method "auto".'
        )
        return self._uncorrected(estimate, [notice] * any(gauge.values is not None for gauge in gauges))

    def assimilate(
        self,
        prior: Estimate,
        gauges: Sequence[Gauge],
        start: Vector | None = None,
        progress: Progress | None = None,
    ) -> Conditioned:
        """Condition `prior` on the gauges. The fit sets out from the errors `start`."""
        if not gauges or prior.method == "none":
            notice = (
                "Nothing is uncertain, so the gauges can correct nothing, and their readings are only "
                'scored. To learn from them, give an uncertainty, and a method other than "none".'
            )
            return self._uncorrected(prior, [notice] * bool(gauges))
        band, continuous = (prior.lower.series, prior.upper.series), self.space.model.is_continuous
        checks = tuple(screen(gauge, prior.nominal.times, *band, continuous) for gauge in gauges)
        trusted = [check.trusted for check in checks if check.used.any()]
        if not trusted:
            return self._uncorrected(prior, [w for check in checks for w in check.warnings], gauges=checks)
        space = self.space
        columns = self.columns or default_columns(space)
        covariance_factor = gauge_factor(space, self.plan, trusted, prior.nominal.series, columns, self.seed)
        past = LinearPast(space, self.plan, can_extend(space, columns))
        if all(gauge.values is None for gauge in trusted):
            return self._narrow(prior, space, covariance_factor, checks, past, progress)
        duration = float(np.asarray(self.plan.times)[-1])
        report = (lambda share: progress(0.5 * share * duration)) if progress else None

        def fit(past: LinearPast, start: Centre | None) -> Analysis:
            with using_store(past.store):
                return Assimilation(space, covariance_factor, self.plan, checks, past.time).fit(start, report)

        def correct(past: LinearPast, analysis: Analysis) -> Conditioned:
            with using_store(past.store):
                part = portion(progress, self.plan, 0.5, 1)
                return self._correct(prior, space, covariance_factor, analysis, past, part)

        centre = past.centre if start is None else Centre(start, np.zeros(space.size))
        if past.time:
            # A state that was moved linearly may be one from which the solver cannot step on.
            with suppress(NumericalError):
                analysis = fit(past, centre)
                if past.holds_for(covariance_factor, centre := analysis.centre):
                    return correct(past, analysis)
            past = past.earlier()
        return correct(past, fit(past, centre))

    def _narrow(
        self,
        prior: Estimate,
        space: ErrorSpace,
        covariance_factor: CovarianceFactor,
        checks: tuple[GaugeCheck, ...],
        past: LinearPast,
        progress: Progress | None,
    ) -> Conditioned:
        """For gauges without values: the Kalman update of the covariance, around the nominal run."""
        with resumable(self.model.is_continuous):
            before = linearise_at(space, covariance_factor, self.plan, portion(progress, self.plan, 0, 0.5))
        update = LinearisedObservations.at(before, checks, covariance_factor.is_probe).update
        zero = np.zeros(space.size)
        shrunk = ConditionedSpace(space, covariance_factor, Centre(zero, zero), update)

        def column(index: int) -> Vector:
            return np.asarray(
                eqx.filter_jit(ConditionedSpace.locate)(shrunk, covariance_factor.column(index), zero)[0]
            )

        count, part = len(covariance_factor), portion(progress, self.plan, 0.5, 1)
        batch = batch_size(space, self.plan, count)
        with using_store(past.store):
            after = past.with_map_variance(
                first_order(space.linear, zero, column, count, batch, self.plan, part)
            )
        past.keep(covariance_factor, Centre(zero, zero), after)
        estimate = narrowed(prior, before.variance, after.variance, self.level, self.interval)
        if prior.shares and before.variance.peak.any():
            estimate = replace(estimate, shares=after.shares(covariance_factor))
        warnings = [warning for check in checks for warning in check.warnings]
        if update.information.sum() < 1e-6:
            warnings.append("The gauges narrow nothing: in the nominal run, no error changes what they read.")
        return self._uncorrected(
            replace(estimate, runs=prior.runs + 2),
            warnings,
            prior=self._with_fitted_error(prior),
            gauges=checks,
        )

    def _correct(
        self,
        prior: Estimate,
        space: ErrorSpace,
        covariance_factor: CovarianceFactor,
        analysis: Analysis,
        past: LinearPast,
        progress: Progress | None,
    ) -> Conditioned:
        """For gauges with values: the bands around the analysis, widened by the model's error."""
        checks, update = analysis.observations.checks, analysis.observations.update
        conditioned = ConditionedSpace(space, covariance_factor, analysis.centre, update)
        linear = linearise_at(conditioned, covariance_factor, self.plan, portion(progress, self.plan, 0, 0.3))
        linear = past.with_map_variance(linear)
        sampler = PosteriorSampler(conditioned, covariance_factor, linear, analysis.observations)
        estimate = self._band(space, sampler, portion(progress, self.plan, 0.3, 1))
        estimate = past.with_maps_of(
            estimate, lambda: linear.estimate(covariance_factor, self.level, self.interval)
        )
        past.keep(covariance_factor, analysis.centre, linear)
        model, run = conditioned.conditioned_model, linear.solution
        factors = input_factors(space, model, float(np.asarray(self.plan.times)[-1]))
        excess = prior_misfit(analysis.coefficients, update.variance_reduction.sum())
        found = Corrected(run, checks, float(update.variance_reduction.sum()), excess)
        options = self.model_error, self._catchment, self.level, self.interval
        estimate = with_forecast_error(estimate, found, *options)
        warnings = [*estimate.warnings, *(warning for check in checks for warning in check.warnings)]
        warnings += [too_coarse(check.trusted, run) for check in checks]
        if excess > 1:
            needed = ", ".join(f"{name} × {factor:.2g}" for name, factor in factors.items())
            warnings.append(
                f"The readings need inputs that the stated uncertainty all but rules out ({needed}), so the "
                "bands are widened. Check the gauges' units and the rain, or state a wider uncertainty."
            )
        if not analysis.converged:
            warnings.append(
                "The fit to the readings had not settled when it stopped. Check it in the report."
            )
        return _extended(
            estimate,
            nominal=prior.nominal,
            warnings=tuple(filter(None, warnings)),
            runs=prior.runs + analysis.runs + estimate.runs,
            prior=self._with_fitted_error(prior),
            model=model,
            run=run,
            gauges=checks,
            factors=factors,
            errors=analysis.centre.z,
        )

    def _band(self, space: ErrorSpace, sampler: PosteriorSampler, progress: Progress | None) -> Estimate:
        """The method's estimate around the conditioned run."""
        level, family, reason = self.level, self.interval, "as asked"
        if self.method == "monte-carlo":
            options = self.members, self.seed, level, family, progress
            return monte_carlo(space, self.plan, *options, run=sampler, nominal=sampler.linear.solution)
        if self.method == "first-order":
            return sampler.linear.estimate(sampler.covariance_factor, level, family, reason=reason)
        second = ConditionedSecondOrder(space, self.plan, sampler, progress)
        if self.method == "auto":
            return second.if_needed(level, family)
        return second.estimate(level, family, reason)

    def _uncorrected(self, estimate: Estimate, warnings: Sequence[str], **rest: Any) -> Conditioned:
        rest = {"prior": None, "model": self.model, "run": estimate.nominal} | rest
        return _extended(self._with_fitted_error(estimate), warnings=(*estimate.warnings, *warnings), **rest)

    def _catchment(self) -> Catchment:
        return Catchment.of(self.model, self.plan.sites)

    def _with_fitted_error(self, estimate: Estimate) -> Estimate:
        error = self.model_error if isinstance(self.model_error, ModelError) else None
        return with_fitted_error(estimate, error, self.model, self.plan.sites, self.level, self.interval)


def _extended(estimate: Estimate, **changes: Any) -> Conditioned:
    values = {entry.name: getattr(estimate, entry.name) for entry in fields(Estimate)}
    return Conditioned(**values | changes)
