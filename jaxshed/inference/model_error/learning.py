"""Estimate the model's error from the storms of a fit, each as it is predicted without itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxshed.inference.least_squares import Matrix
from jaxshed.inference.model_error.left_out import LeaveOneOut, LinearFit
from jaxshed.inference.model_error.likelihood import Residuals, correlation_time, most_probable
from jaxshed.inference.model_error.noise_test import exceeds_noise, noise_shares, with_noise
from jaxshed.inference.model_error.records import Figure, Prediction, Record
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.model_error.law import FLOWS, SIZES, ErrorLaw, ModelError, Places

_LAGS = 2.0 ** np.arange(-4, 5)
"""Those that are tried, as multiples of the usual one. None is longer than a storm."""
_SPREADS = {"flow_share": 1.0, "rain_share": 1.5, "floor": 3.0}
"""Of the sizes' logarithms about their first guesses. So no part is lost that the storms could not show."""
_SCALES = np.geomspace(0.1, 10, 200)
"""Those that are tried for the error of peaks and volumes."""
_TAILS, _BEYOND = np.linspace(1, 2, 21), 0.025


class Learnt(NamedTuple):
    """The model's error, a square root of the covariance of ξ, and what they were estimated from."""

    error: ModelError
    root: Matrix
    predictions: list[Prediction]
    noise_shares: dict[tuple[int, str], float]


def learn(fit: LinearFit, records: Sequence[Record]) -> Learnt:
    """A model that follows its storms within their noise gets no error, and keeps Laplace's covariance."""
    left_out = LeaveOneOut(fit, records)
    shares = noise_shares(predictions := left_out.predictions(jackknife=False))
    groups = _by_law(predictions := with_noise(predictions, shares))
    if missed := tuple(name for name, group in groups.items() if exceeds_noise(group)):
        groups = _by_law(predictions := with_noise(left_out.predictions(jackknife=True), shares))
    usual = ErrorLaw.usual(float(np.median([record.catchment.response_time for record in records])))
    nothing = replace(usual, **dict.fromkeys(SIZES, 0.0), peak_time=0.0)
    laws = {name: _law(name, group, usual) if name in missed else nothing for name, group in groups.items()}
    error = ModelError(laws, len({record.storm for record in records}))
    return Learnt(error, left_out.root(jackknife=bool(missed)), predictions, shares)


def law_name(measures: str) -> str:
    return "discharge" if measures == "runoff" else measures


def _by_law(predictions: Sequence[Prediction]) -> dict[str, list[Prediction]]:
    groups: dict[str, list[Prediction]] = {}
    for each in predictions:
        groups.setdefault(law_name(each.record.measures), []).append(each)
    return groups


def _law(name: str, predictions: Sequence[Prediction], usual: ErrorLaw) -> ErrorLaw:
    """Totals alone say nothing of the error within a storm, so that keeps its usual shape."""
    if not (gauged := [each for each in predictions if each.record.measures != "runoff"]):
        law, _ = _sizes(name, predictions, usual, {key: _SPREADS[key] for key in SIZES[:2]})
        sizes = {key: getattr(law, key) / usual.storm_to_storm for key in SIZES}
        tail = _tail(name, predictions, law)
        return replace(
            law, **sizes, tail=tail, volume=tail * usual.storm_to_storm, peak=max(usual.peak / tail, 1.0)
        )
    spreads = {key: spread for key, spread in _SPREADS.items() if name in FLOWS or key != "rain_share"}
    longest = max(np.median([each.record.end - each.record.start for each in gauged]), usual.lag * _LAGS[0])
    lags = [lag for lag in (usual.lag * _LAGS).tolist() if lag <= longest] if name in FLOWS else [usual.lag]
    tried = (_sizes(name, gauged, replace(usual, lag=lag), spreads) for lag in lags)
    law = replace(min(tried, key=lambda pair: pair[1])[0], volume=1.0, peak=1.0)
    law = replace(law, tail=_tail(name, gauged, law))
    errors = [ratio(each.miss, np.hypot(each.std(law), each.noise)) for each in gauged]
    within = [(each.record.times, own - own.mean()) for each, own in zip(gauged, errors, strict=True)]
    lasting = np.sqrt(ratio(sum(own.mean() ** 2 for own in errors), sum(np.mean(own**2) for own in errors)))
    # The fit to a single storm has taken up the error of its volume and its peak.
    is_alone = len({each.record.storm for each in predictions}) == 1

    def scale(
        figure: Callable[[Prediction, ErrorLaw], Figure], chosen: list[Prediction], least: float
    ) -> float:
        found = _scale([figure(each, law) for each in chosen]) if chosen else least
        return max(found, least) if is_alone else found

    floods = [each for each in gauged if each.has_peak]
    return replace(
        law,
        storm_to_storm=usual.storm_to_storm if is_alone else float(lasting),
        correlation_time=correlation_time(within) or usual.correlation_time,
        volume=scale(Prediction.volume, [each for each in predictions if each.has_volume], usual.volume),
        peak=scale(Prediction.peak, floods, usual.peak),
        peak_time=max(_peak_time(floods), is_alone * usual.peak_time) if name in FLOWS else 0.0,
    )


def _sizes(
    name: str, predictions: Sequence[Prediction], usual: ErrorLaw, spreads: Mapping[str, float]
) -> tuple[ErrorLaw, float]:
    """The best a, b and c at the lag of `usual`. Each storm is worth about one independent observation."""
    residuals = Residuals.joined([each.residuals(usual.lag) for each in predictions])
    storms = len({each.record.storm for each in predictions})
    residuals = residuals._replace(weight=residuals.weight * storms / residuals.weight.sum())

    def size(values: np.ndarray) -> float:
        return float(np.sqrt(np.average(values**2, weights=residuals.weight)))

    flow, seen = (residuals.places.flow(name, v) for v in (residuals.simulated, residuals.observed))
    miss = size(seen - flow)
    guesses = {
        "flow_share": min(float(ratio(miss, max(size(seen), size(flow)))), usual.flow_share),
        "rain_share": min(float(ratio(miss, 2 * size(residuals.unit * residuals.routed))), 1.0),
        "floor": float(ratio(miss, 4 * size(residuals.unit))),
    }
    guess = replace(usual, **{key: guesses[key] * (key in spreads) for key in SIZES})
    return most_probable(name, residuals, guess, spreads)


def _tail(name: str, predictions: Sequence[Prediction], law: ErrorLaw) -> float:
    """The least factor on σ that leaves at most 2.5 % of the observations on each side of the 95 % band."""
    residuals = Residuals.joined([each.residuals(law.lag) for each in predictions])

    def holds(tail: float) -> bool:
        reach = ndtri(1 - _BEYOND) * np.sqrt(
            residuals.std(name, replace(law, tail=tail)) ** 2 + residuals.explained
        )
        sides = (side * residuals.miss > reach for side in (1, -1))
        return all(np.average(beyond, weights=residuals.weight) <= _BEYOND for beyond in sides)

    return next(filter(holds, _TAILS.tolist()), float(_TAILS[-1]))


def _scale(figures: Sequence[Figure]) -> float:
    """The most likely factor on the model's error of some peaks or volumes."""
    observed, simulated, noise, parameters, model = np.transpose(figures)
    residuals = Residuals.of(observed, simulated, 0.0, noise**2 + parameters**2, 1.0, *Places(1.0, 0.0, 1.0))
    return min(_SCALES.tolist(), key=lambda scale: residuals.misfit(scale * model))


def _peak_time(floods: Sequence[Prediction]) -> float:
    """From the median, since the higher of two peaks may be the wrong one. A dry storm has no peak."""

    def miss(flood: Prediction) -> float:
        record, times = flood.record, flood.record.times
        late = times[record.observed.argmax()] - times[flood.simulated.argmax()]
        # Readings time a peak only to half their interval.
        return max(abs(late), np.median(np.diff(times)) / 2) / float(
            record.catchment.lag_at(1.0, record.area)
        )

    misses = [
        miss(each) for each in floods if np.ptp(each.simulated) > 0 and np.ptp(each.record.observed) > 0
    ]
    return float(np.median(misses) / ndtri(0.75)) if misses else 0.0
