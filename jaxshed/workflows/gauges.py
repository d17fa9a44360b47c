"""A case's sites as gauges, and what the results say of them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshed.inference.assimilation.condition import Conditioned
from jaxshed.io.text import naming
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import reading_std
from jaxshed.observations.readings import check_measures, in_span, read
from jaxshed.observations.scores import rmse, scores
from jaxshed.results.datasets import finite
from jaxshed.results.summary import balance_summary
from jaxshed.results.variables import attributes
from jaxshed.uncertainty.intervals import score_of

if TYPE_CHECKING:
    from jaxshed.case.case import Case, Site
    from jaxshed.uncertainty.estimate import Estimate

_BAND = ("mean", "std", "lower", "upper")


def gauges_of(case: Case) -> list[Gauge]:
    """The gauges that a run learns from: each from the end of the warm-up to its `until`.

    One without readings is read at each output time.
    """
    gauges = []
    for index, site in enumerate(case.sites):
        if site.measures:
            with naming(f'site "{site.name}"'):
                check_measures(site.measures, case.model)
                gauge = _record(case, index)
            gauge = gauge.select(gauge.times <= _until(site))
            gauges += [gauge] * bool(len(gauge.times))
    return gauges


def gauge_summary(case: Case, estimate: Estimate) -> dict[str, Any]:
    """`scores` and, where gauges played a part, `conditioning`, for summary.json."""
    found: dict[str, Any] = {
        "scores": {
            site.name: _scores(case, i, estimate) for i, site in enumerate(case.sites) if site.readings
        }
    }
    if isinstance(estimate, Conditioned) and estimate.prior:
        prior, balance = estimate.prior, estimate.run.balance
        gauges = {
            check.gauge.name: {
                "has_readings": check.gauge.values is not None,
                **{name: int(getattr(check, name).sum()) for name in ("used", "spike", "stuck")},
                "noise": dict(zip(("absolute", "relative", "time_s"), check.gauge.noise, strict=True)),
                "noise_inflation": check.inflation,
            }
            for check in estimate.gauges
        }
        found["conditioning"] = {
            "gauges": gauges,
            "factors": dict(estimate.factors),
            "prior_method": prior.method,
            "prior_peak_m3s": {
                site.name: {name: float(getattr(prior, name).peak[index]) for name in _BAND}
                for index, site in enumerate(case.sites)
            },
            "water_balance": balance_summary(balance),
        }
    return found


def gauge_variables(case: Case, estimate: Estimate) -> dict[str, Any]:
    """The prior's series and the part that each reading played, for series.nc."""
    variables: dict[str, Any] = {}
    if isinstance(estimate, Conditioned) and (prior := estimate.prior):
        outputs = [estimate.nominal, *(getattr(prior, name) for name in _BAND)]
        for name in case.model.variables:
            values = finite([getattr(output.series, name) for output in outputs], name).astype(float)
            about = attributes(name)
            about["long_name"] += " without the gauges"
            variables[f"{name}_prior"] = (("statistic", "time", "site"), values, about)
    roles = [_roles(case, index, estimate) for index, site in enumerate(case.sites) if site.readings]
    if roles:
        about = {"long_name": "used, scored, spike, stuck, warm-up, or outside the run"}
        variables["reading_role"] = ("reading", np.concatenate(roles), about)
    return variables


def _until(site: Site) -> float:
    return np.inf if site.until is None else site.until * (1 + 1e-12)


def _in_warm_up(case: Case, times: np.ndarray) -> np.ndarray:
    return (times >= 0) & (times < case.warm_up * (1 - 1e-12))


def _record(case: Case, index: int) -> Gauge:
    """All that a site read within the run, after the warm-up."""
    site, times, values = case.sites[index], case.times[1:], None
    if site.readings:
        kept = site.readings.times >= 0
        times, values = site.readings.times[kept], site.readings.values[kept]
    noise = site.noise
    gauge = Gauge(
        index, site.measures or "", times, values, noise.absolute, noise.relative, noise.time, site.name
    )
    return gauge.select(in_span(gauge, case.times) & ~_in_warm_up(case, gauge.times))


def _roles(case: Case, index: int, estimate: Estimate) -> np.ndarray:
    site = case.sites[index]
    times = site.readings.times if site.readings else np.zeros(0)
    roles = np.where(np.isin(times, _record(case, index).times), "scored", "outside")
    roles = np.where(_in_warm_up(case, times), "warm-up", roles)
    for check in estimate.gauges if isinstance(estimate, Conditioned) else ():
        for role in ("used", "spike", "stuck") if check.gauge.site == index else ():
            roles[np.isin(times, check.gauge.times[getattr(check, role)])] = role
    return roles


def _scores(case: Case, index: int, estimate: Estimate) -> dict[str, Any]:
    """The best estimate against all the readings, and against those after `until`, which it has not seen."""
    record, prior = _record(case, index), getattr(estimate, "prior", None)

    def of(gauge: Gauge) -> dict[str, Any]:
        values = np.asarray(gauge.values)
        found = {
            "readings": len(values),
            **scores(read(gauge, case.times, estimate.mean.series), values, gauge.times),
        }
        if len(values) and estimate.method != "none":
            found["coverage"] = coverage(gauge, estimate, case.level)
        if len(values) and prior:
            found["prior_rmse"] = float(rmse(read(gauge, case.times, prior.mean.series), values))
            found["prior_coverage"] = coverage(gauge, prior, case.level)
        return found

    later = record.select(record.times > _until(case.sites[index]))
    return of(record) | ({f"forecast_{k}": v for k, v in of(later).items()} if len(later.times) else {})


def coverage(gauge: Gauge, estimate: Estimate, level: float) -> float:
    """The share of the readings inside the band, once that is widened by the gauge's own noise."""
    mean, lower, upper = (
        read(gauge, estimate.nominal.times, part.series)
        for part in (estimate.mean, estimate.lower, estimate.upper)
    )
    miss = np.asarray(gauge.values) - mean
    reach = np.hypot(
        np.where(miss > 0, upper - mean, mean - lower), score_of(level) * reading_std(gauge, mean)
    )
    return float(np.mean(np.abs(miss) <= reach))
