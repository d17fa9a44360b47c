"""The model's error in a forecast. Readings show how large it is, and it keeps arriving after the last.

At a gauge the error is a first-order autoregressive process. With ρ = exp(−Δt / τ), where Δt is the time to
the nearest reading, its variance is ρ² times the square of the miss there, plus (1 − ρ²) σ².
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxshed.inference.assimilation.bands import nearby_misfit, widened
from jaxshed.inference.model_error.likelihood import Residuals, correlation_time, most_probable
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import reading_std
from jaxshed.observations.quality_control import GaugeCheck
from jaxshed.observations.readings import read, typical
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.model_error.bands import MODEL, Unseen, laws_of, model_error_std
from jaxshed.uncertainty.model_error.catchment import Catchment
from jaxshed.uncertainty.model_error.default import MODEL_ERROR, DefaultShare
from jaxshed.uncertainty.model_error.law import FLOWS, SIZES, ErrorLaw, ModelError, student_factor
from jaxshed.uncertainty.model_error.storms import STORM_TIME, storm_starts
from jaxshed.uncertainty.widening import with_source

_USUAL_FREEDOM = 3.0
"""The usual law counts as this many independent readings. Tuned on forecasts at Ganspoel, Youwuzhen and
Huagrahuma."""
_FLOOR_GUESS, _FLOOR_SPREAD = 0.01, 2.0
"""A law without a floor may gain one. The first guess is this share of the readings, give or take e²."""
_MOST_SEEN = 0.9
"""Of σ away from the gauges, the most that can be the storm's own, which any gauge sees."""
_MOST_SCORE = 2.0
"""In σ. A greater miss counts at its gauge, but does not grow with the flood."""


class Corrected(NamedTuple):
    """A corrected run and its gauges. `informed` counts the inputs that their readings have pinned down.

    `conflict` is the factor by which the corrections exceed what the prior allows.
    """

    run: Solution
    checks: Sequence[GaugeCheck]
    informed: float
    conflict: float


class _Update(NamedTuple):
    law: ErrorLaw
    freedom: float


def with_forecast_error(
    estimate: Estimate,
    corrected: Corrected,
    model_error: float | ModelError | None,
    catchment: Callable[[], Catchment],
    level: float,
    family: str,
) -> Estimate:
    """The estimate with the model's error: a share that was set, a fitted error, or else the usual one.

    While the readings show no error, the usual one is only an allowance. It is then in the bands and the
    probabilities, but not in σ.
    """
    run, checks, _, conflict = corrected
    if not isinstance(model_error, DefaultShare | ModelError | None):
        return widened(estimate, run, checks, conflict, model_error, level, family)
    fitted = model_error if isinstance(model_error, ModelError) else None
    others = [check for check in checks if check.gauge.measures not in FLOWS]
    estimate = widened(estimate, run, others, conflict, MODEL_ERROR, level, family)
    wider = with_source(
        estimate, MODEL, _error(estimate, corrected, fitted, catchment(), level), level, family
    )
    if fitted or any(check.is_missed for check in checks):
        return wider
    return replace(wider, std=estimate.std, shares=estimate.shares)


def _error(
    estimate: Estimate, corrected: Corrected, fitted: ModelError | None, catchment: Catchment, level: float
) -> Outputs:
    """σ of every output: the error that the readings show, and that of storms which they have not seen."""
    run, checks, informed, _ = corrected
    checks = [
        c for c in checks if c.gauge.measures in FLOWS and c.trusted.values is not None and c.used.any()
    ]
    before, freedom = _prior_laws(fitted, run, checks, catchment)
    updates = {
        name: _updated(name, before[name], freedom, group, run, informed, catchment)
        for name in FLOWS
        if (group := [check for check in checks if check.gauge.measures == name])
    }
    laws = dict(before)
    for name, other in zip(FLOWS, FLOWS[::-1], strict=True):
        if name in updates:
            laws[name] = updates[name].law
        elif other in updates and not (fitted and before[name] is fitted.laws.get(name)):
            laws[name] = updates[other].law.borrowed
    factor = student_factor(max((update.freedom for update in updates.values()), default=freedom), level)
    shown = _shown(estimate, run, checks, laws, catchment, factor)
    to_come, factor = (
        _to_come(estimate, checks, before, laws, freedom, catchment),
        student_factor(freedom, level),
    )
    within = laws["discharge"].within_storm

    def total(shown: np.ndarray, to_come: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        # What the readings leave open of this storm's rain and ground is in the band already.
        return np.sqrt(np.maximum(shown**2 - inputs**2, (within * shown) ** 2) + (factor * to_come) ** 2)

    return jax.tree.map(total, shown, to_come, estimate.std)


def is_followed(fitted: ModelError, checks: Sequence[GaugeCheck]) -> bool:
    """Whether a forecast takes the `fitted` error. A zero gives way to the usual one if a gauge is missed."""
    law, flows = fitted.law("discharge"), (check for check in checks if check.gauge.measures in FLOWS)
    return law is not None and not (law.is_zero and any(check.is_missed for check in flows))


def _prior_laws(
    fitted: ModelError | None, run: Solution, checks: Sequence[GaugeCheck], catchment: Catchment
) -> tuple[dict[str, ErrorLaw], float]:
    """The laws before any reading, and their degrees of freedom."""
    laws = laws_of(fitted) if fitted else {}
    if fitted and is_followed(fitted, checks):
        return laws, fitted.freedom
    has_base_flow = run.series.saturation is not None
    runoff = has_base_flow * float(np.mean(run.series.discharge[:, 0])) / catchment.area
    return laws | dict.fromkeys(FLOWS, ErrorLaw.usual(catchment.response_time, runoff)), _USUAL_FREEDOM


def _shown(
    estimate: Estimate,
    run: Solution,
    checks: Sequence[GaugeCheck],
    laws: Mapping[str, ErrorLaw],
    catchment: Catchment,
    factor: float,
) -> Outputs:
    """The error by the updated `laws`, times `factor`. Near a reading it is the miss there."""
    times, law = np.asarray(run.times, float), laws["discharge"]
    kept = [np.exp(-_lead([check], times) / laws[check.gauge.measures].correlation_time) for check in checks]
    elsewhere = np.sqrt(1 - (min(law.storm_to_storm, _MOST_SEEN) * np.max([0 * times, *kept], 0)) ** 2)
    at_sites = np.repeat(elsewhere[:, None], run.series.discharge.shape[1], 1)
    misses = [nearby_misfit(check, run) for check in checks]
    for check, rho, miss in zip(checks, kept, misses, strict=True):
        gauge, own = check.trusted, laws[check.gauge.measures]
        std = _residuals(gauge, run, own, catchment).std(gauge.measures, own)
        score = np.interp(times, gauge.times, np.minimum(ratio(miss, std), _MOST_SCORE))
        at_sites[:, gauge.site] = np.sqrt(1 - rho**2 + (rho * score) ** 2)
    error = model_error_std(estimate, laws, catchment, Unseen(at_sites, elsewhere))
    error = jax.tree.map(lambda std: factor * std, error)
    for check, rho, miss in zip(checks, kept, misses, strict=True):
        at_gauge = getattr(error.series, check.gauge.measures)[:, check.gauge.site]
        at_gauge[:] = np.maximum(at_gauge, rho * np.interp(times, check.trusted.times, miss))
        # Readings around the peak have timed it, whatever they say of its size.
        gauge, site, top = (
            check.trusted,
            check.gauge.site,
            estimate.mean.series.discharge[:, check.gauge.site].argmax(),
        )
        late = check.is_missed * (gauge.times[np.argmax(np.asarray(gauge.values))] - times[top])
        unread = factor * catchment.lag_at(law.peak_time, catchment.drained.sites[site])
        error.peak_time[site] = np.hypot(rho[top] * late, np.sqrt(1 - rho[top] ** 2) * unread)
    peak = law.peak_std(estimate.mean.series.discharge, error.series.discharge)
    return replace(error, peak=np.maximum(error.peak, peak))


def _to_come(
    estimate: Estimate,
    checks: Sequence[GaugeCheck],
    before: Mapping[str, ErrorLaw],
    laws: Mapping[str, ErrorLaw],
    freedom: float,
    catchment: Catchment,
) -> Outputs:
    """What varies from storm to storm comes back after this storm, however well the readings were fitted.

    The corrected inputs have hidden it from them. Only many storms can show that it is small.
    """
    times = np.asarray(estimate.nominal.times, float)
    read = np.concatenate([times[:1], *(check.trusted.times for check in checks)])
    share = (freedom / (freedom + len(storm_starts(catchment.rain, read)))) ** 0.5

    def hidden(old: ErrorLaw, new: ErrorLaw) -> ErrorLaw:
        lost = {name: max(getattr(old, name) ** 2 - getattr(new, name) ** 2, 0) ** 0.5 for name in SIZES}
        return replace(
            old, peak_time=0.0, **{name: share * old.storm_to_storm * lost[name] for name in SIZES}
        )

    back = np.sqrt(-np.expm1(-2 * _lead(checks, times) / max(before["discharge"].lag, STORM_TIME))).clip(1e-3)
    unseen = Unseen(np.broadcast_to(back[:, None], estimate.mean.series.discharge.shape), back)
    return model_error_std(
        estimate, {name: hidden(before[name], laws[name]) for name in laws}, catchment, unseen
    )


def _updated(
    measures: str,
    law: ErrorLaw,
    freedom: float,
    checks: Sequence[GaugeCheck],
    run: Solution,
    informed: float,
    catchment: Catchment,
) -> _Update:
    """The law in the light of some gauges' readings. Before them it is worth `freedom` independent ones."""
    if law.is_zero:
        return _Update(law, freedom)
    parts = [_residuals(check.trusted, run, law, catchment) for check in checks]
    errors = [
        (check.trusted.times, ratio(part.miss, np.sqrt(part.std(measures, law) ** 2 + part.explained)))
        for check, part in zip(checks, parts, strict=True)
    ]
    if found := correlation_time(errors):
        spans = sum(np.tanh(np.diff(times) / max(found, law.correlation_time)).sum() for times, _ in errors)
        weight = float(spans / (spans + freedom))
        law = replace(law, correlation_time=law.correlation_time ** (1 - weight) * found**weight)
        parts = [_residuals(check.trusted, run, law, catchment) for check in checks]
    residuals = Residuals.joined(parts)
    variance = residuals.std(measures, law) ** 2
    count = float(residuals.weight @ ratio(variance, variance + residuals.explained))
    # The corrected inputs have taken up a part of the error, so the misses understate it.
    left = max(float(ratio(count, count + informed)), 0.1)
    residuals = residuals._replace(
        observed=np.maximum(residuals.simulated + residuals.miss / np.sqrt(left), 0),
        explained=residuals.explained / left,
        weight=residuals.weight * left,
    )
    spreads: dict[str, float] = dict.fromkeys(SIZES, (2 * freedom) ** -0.5)
    if not law.floor:
        rates = ratio(residuals.places.flow(measures, residuals.observed), residuals.unit)
        law, spreads["floor"] = replace(law, floor=_FLOOR_GUESS * float(rates.mean())), _FLOOR_SPREAD
    return _Update(most_probable(measures, residuals, law, spreads)[0], freedom + count * left)


def _residuals(gauge: Gauge, run: Solution, law: ErrorLaw, catchment: Catchment) -> Residuals:
    """Readings within one correlation time count as one."""
    simulated, site = np.maximum(read(gauge, run.times, run.series), 0), gauge.site
    gaps = np.diff(gauge.times, prepend=2 * gauge.times[0] - gauge.times[min(1, len(simulated) - 1)])
    return Residuals.of(
        gauge.values,
        simulated,
        catchment.routed(law.lag, catchment.drained.sites[site], gauge.times),
        reading_std(gauge, typical(gauge, simulated)) ** 2,
        np.tanh(gaps / law.correlation_time),
        *catchment.places(gauge.measures, "sites").site(site),
    )


def _lead(checks: Sequence[GaugeCheck], times: np.ndarray) -> np.ndarray:
    """The time to the nearest reading that is used."""
    read = np.sort(np.concatenate([[-np.inf, np.inf], *(check.trusted.times for check in checks)]))
    after = np.searchsorted(read, times)
    return np.minimum(read[after] - times, times - read[after - 1])
