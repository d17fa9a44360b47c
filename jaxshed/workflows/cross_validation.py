"""The `cross_validation` of calibration.json. Values are in SI, and runoff totals are depths."""

from collections.abc import Sequence
from typing import Any

from jaxshed.inference.model_error.cross_validation import LEVEL, LEVELS, CrossValidation, Forecast, LeftOut


def cross_validation_summary(found: CrossValidation, events: Sequence[str]) -> dict[str, Any]:
    """The scores at the top are of the first kind of observation. `by_measure` has those of every kind."""
    pooled = {measures: found.pooled(measures) for measures in found.measures}
    left_out = sorted(found.left_out, key=lambda each: each.record.storm)
    figures = [each.figures for each in left_out]
    for name in ("peak", "volume"):
        if parts := [own[name] for own in figures if name in own]:
            pooled[name] = Forecast.joined(parts)
    return {
        "folds": found.folds,
        "level": LEVEL,
        "measures": found.measures[0],
        **found.scores,
        "by_measure": {
            name: {
                "count": len(each.observed),
                **each.scores(),
                "reliability": list(map(each.coverage, LEVELS)),
            }
            for name, each in pooled.items()
        },
        "reliability_levels": list(LEVELS),
        "storms": [_storm(each, own, events) for each, own in zip(left_out, figures, strict=True)],
    }


def _storm(left_out: LeftOut, figures: dict[str, Forecast], events: Sequence[str]) -> dict[str, Any]:
    record, readings = left_out.record, left_out.readings
    return {
        "storm": record.storm + 1,
        "fold": left_out.fold + 1,
        "event": events[record.event],
        "site": record.observation.name,
        "measures": record.measures,
        "start_s": float(record.start),
        "end_s": float(record.end),
        **readings.scores(),
        **{name: {key: values[0] for key, values in _values(each).items()} for name, each in figures.items()},
        "time_s": record.times.tolist(),
        **_values(readings),
    }


def _values(forecast: Forecast) -> dict[str, list[float]]:
    columns = (forecast.observed, forecast.simulated, *forecast.band())
    return {
        key: v.tolist() for key, v in zip(("observed", "predicted", "lower", "upper"), columns, strict=True)
    }
