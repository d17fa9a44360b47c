"""Call a poor fit poor, and name the likely remedy."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxshed.inference.model_error.noise_test import exceeds_noise
from jaxshed.inference.model_error.records import Prediction, Record
from jaxshed.observations.scores import nse, rmse
from jaxshed.physics.model import Model
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.model_error.law import FLOWS, ErrorLaw

POOR_NSE = 0.5
_CLOSE = 0.2
"""A model whose RMSE is within this share of the mean is not poor, however little the observations vary."""
_SHIFTS = np.linspace(-0.5, 0.5, 201)
"""Those that are tried on a record, as shares of its length."""
_ALIGNED, _GAIN = 0.75, 0.3
"""A shift must bring the correlation with the readings up to the first, and raise it by the second."""
_LATE_FLOW = 0.5
"""Storage is missing where the model makes less than this share of the flow between and after the rain."""
_BASE_FLOW = 0.1
"""A first reading of this share of the peak is base flow, if the model makes less than this share of it."""


def poor_fit(predictions: Sequence[Prediction], model: Model, before: Mapping[Record, np.ndarray]) -> str:
    """A warning, or nothing. Flows and totals are judged, each as predicted without its own storm.

    `before` is what the model gave at its own values. A fit to readings that are mistimed may lose the flood.
    """
    for measures in ("discharge", "runoff", "depth"):
        group = [each for each in predictions if each.record.measures == measures]
        if group and (facts := _facts(group, model)) and exceeds_noise(group):
            remedies = list(_remedies(group, model, before)) or [_otherwise(model)]
            return f"The fit is poor: {facts}. {' '.join(remedies)}"
    return ""


def _facts(group: Sequence[Prediction], model: Model) -> str:
    simulated = np.concatenate([each.simulated for each in group])
    observed = np.concatenate([each.record.observed for each in group])
    if rmse(simulated, observed) <= _CLOSE * observed.mean():
        return ""
    measures, storms, score = (
        group[0].record.measures,
        len({e.record.storm for e in group}),
        nse(simulated, observed),
    )
    # The small storms of a long record may be no more than ripples in its base flow.
    scores = [nse(each.simulated, each.record.observed) for each in group if not model.is_continuous]
    below, scored = np.sum(np.array(scores) < 0), np.isfinite(scores).sum()
    if score >= POOR_NSE and 2 * below <= scored:
        return ""
    if np.isnan(score):
        return (
            f"it misses the {measures} by {rmse(simulated, observed) / max(observed.mean(), 1e-12):.0%}"
            * bool(observed.any())
        )
    where = "on storms that it has not seen" if storms > 1 else "even on the storm that it was fitted to"
    count = f", and is below zero in {below} of {scored} hydrographs" * bool(below and scored > 1)
    return f"the NSE of {measures} is {score:.2f} {where}{count}"


def _remedies(
    group: Sequence[Prediction], model: Model, before: Mapping[Record, np.ndarray]
) -> Iterator[str]:
    floods = [each for each in group if each.record.measures in FLOWS and each.has_peak]
    found = [
        _shift(each.record, each.simulated) or _shift(each.record, before[each.record]) for each in floods
    ]
    shifts = [shift for shift in found if shift is not None]
    side = np.sign(np.median(shifts)) if shifts else 0
    agreeing = [shift for shift in shifts if side * shift > 0]
    if agreeing and len(agreeing) >= max(len(shifts) / 2, len(floods) / 4, min(len(floods), 2)):
        minutes = abs(np.median(agreeing)) / 60
        yield (
            f"In {len(agreeing)} of {len(floods)} hydrographs the flood was seen about {minutes:.0f} min "
            f"{'later' if side > 0 else 'earlier'} than it is simulated: check whether a clock is off, or "
            "the time zone of the rain or the readings."
        )
        # A flood that is only late says nothing of the soil.
        late = {each.record for each, shift in zip(floods, found, strict=True) if shift}
        floods, group = ([each for each in part if each.record not in late] for part in (floods, group))
    if model.soil_store is None and _lacks_storage(floods):
        yield (
            "The stream flows before or after the rain, or in rain that the model soaks up: try soil "
            "storage, with soil.storage and soil.transmissivity."
        )
    if model.soil_store is None and _misses_volumes(group):
        yield (
            "The model gets wrong how much of each storm runs off: try another loss model, such as the curve "
            "number, or an impervious share."
        )


def _otherwise(model: Model) -> str:
    soil = "the evaporation" if model.soil_store else "the loss model"
    return f"Check the rain, {soil}, the gauge's place and unit, and whether the prior is wide enough."


def _shift(record: Record, simulated: np.ndarray) -> float | None:
    """By how many seconds the readings follow the model; zero if no shift helps, and None if it is dry."""
    times, observed = record.times, record.observed
    if not (np.ptp(simulated) > 1e-3 * np.ptp(observed) > 0):
        return None
    shifts = _SHIFTS * np.ptp(times)
    moved = np.array([np.interp(times - shift, times, simulated) for shift in shifts])
    moved, seen = moved - moved.mean(1, keepdims=True), observed - observed.mean()
    match = ratio(moved @ seen / np.linalg.norm(seen), np.linalg.norm(moved, axis=1))
    return float(shifts[match.argmax()]) * (match.max() > max(_ALIGNED, match[len(match) // 2] + _GAIN))


def _lacks_storage(floods: Sequence[Prediction]) -> bool:
    """Whether most storms have base flow at their start, or much flow while the model has next to none."""
    lacking = []
    for each in floods:
        observed = each.record.observed
        unmatched = observed[each.simulated < _LATE_FLOW * observed].sum() / max(observed.sum(), 1e-30)
        has_base_flow = _BASE_FLOW * observed[0] > max(each.simulated[0], _BASE_FLOW**2 * observed.max())
        lacking.append(
            has_base_flow or (unmatched > _LATE_FLOW and each.simulated.sum() < 0.8 * observed.sum())
        )
    return 2 * sum(lacking) > len(floods)


def _misses_volumes(group: Sequence[Prediction]) -> bool:
    figures = [each.volume(ErrorLaw.usual(1e3)) for each in group if each.has_volume]
    wrong = [not 2 / 3 * f.observed <= f.simulated <= 1.5 * f.observed for f in figures]
    return 3 * sum(wrong) > len(wrong)
