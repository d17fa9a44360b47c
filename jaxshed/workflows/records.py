"""The forcing that a state keeps, so that the files of a resumed run need hold only what is new."""

import math
from dataclasses import replace
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np

from jaxshed.case.case import Case
from jaxshed.case.sections.boundaries import BEFORE_ITS_ROWS
from jaxshed.case.sections.rain.evaporation.amounts import LATE_START
from jaxshed.errors import InputError
from jaxshed.io.units import describe_duration
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.padding import lengthened, padded
from jaxshed.physics.forcing.rain_fields import GaugeRain
from jaxshed.physics.forcing.splice import TABULATED, RainTable, first_difference, joined
from jaxshed.physics.forcing.splice_boundaries import Curves, first_parting, padded_until, with_past
from jaxshed.physics.model import Model
from jaxshed.results.state import SavedState
from jaxshed.runtime.memory import KEPT, fits

_BOUNDARIES = {"inflow": "discharge", "stage": "depth"}
_ROUNDING = 1 + 1e-6
_ROOM_IN_ROWS, _ROOM_IN_VALUES = 2**17, 2**20
"""The rows are those of over three years at 15 minutes."""


def with_room(model: Model) -> Model:
    """`padded(model)`, and a continuous one with so much room to grow that a new day seldom compiles."""
    model = padded(model)
    if not model.is_continuous:
        return model

    def parts(model: Model) -> list[Any]:
        return [
            *model._weather.values(),
            *(getattr(model, name) for name in _BOUNDARIES if getattr(model, name)),
        ]

    def roomy(part: Any) -> Any:
        width = max(
            math.prod(np.shape(getattr(part, name, ()))[1:]) for name in ("rates", "discharge", "depth")
        )
        return lengthened(part, min(_ROOM_IN_ROWS, _ROOM_IN_VALUES // width))

    return eqx.tree_at(parts, model, replace_fn=roomy)


def kept_records(model: Model) -> dict[str, np.ndarray]:
    """The arrays for a state's `event`. A record that is too large is left out."""
    tables: dict[str, Any] = {}
    for name, rain in model._weather.items():
        if type(rain) in TABULATED:
            table = RainTable.of(rain)
            # In a model that is not continuous, steps end on the times of dry rows too.
            table = table.without_dry_rows() if model.is_continuous else table
            tables[name if table.east is None and table.pixels is None else f"{name}_spread"] = table
    if model.is_continuous:
        tables |= _boundaries(model)
    return {
        f"{name}_{field}": values
        for name, table in tables.items()
        if fits(table[1].nbytes, KEPT)
        for field, values in table._asdict().items()
        if values is not None
    }


def with_past_records(case: Case, saved: SavedState) -> tuple[Case, float]:
    """The case with the saved forcing before its own; and, if it is continuous, until when the two agree."""
    agreed = saved.end
    for name in case.model._weather:
        case, until = _with_past_rain(case, saved, name)
        agreed = min(agreed, until)
    if case.model.is_continuous:
        case, until = _with_past_boundaries(case, saved)
        agreed = min(agreed, until)
    return case, agreed


def _with_past_rain(case: Case, saved: SavedState, name: str) -> tuple[Case, float]:
    """For the rain or the evaporation. The case's own replaces the saved from its first time on."""
    rain, grid, is_continuous = case.model._weather[name], case.model.grid, case.model.is_continuous
    first = max(float(np.asarray(rain.times)[0]), 0.0)
    past = _saved(RainTable, saved, name) or _saved(RainTable, saved, f"{name}_spread")
    if past is None:
        _check_whole(name, min(first, saved.end), saved)
        return case, 0.0
    if name == "evaporation":
        case = _without_warnings(case, name)
        if (case.settings.get(name) or {}).get("missing") == "fill" and not first:
            first = padded_until(past.times, np.asarray(rain.times), saved.end)
    is_needed = first and (past.rates[past.times[:-1] * _ROUNDING < first] > 0).any()
    if not (is_needed or is_continuous):
        return case, saved.end
    if is_continuous and name == "rain" and first >= case.times[-1] <= saved.end:
        raise InputError(
            f"The case's rain begins at {describe_duration(first)}, after the run. run.duration counts "
            f"from the start of the record: add the new days to the saved {describe_duration(saved.end)}."
        )
    new, notices = RainTable.of(rain), []
    if is_needed:
        case = _with_rain(case, name, joined(grid, past, new, first))
    if not is_continuous:
        notices.append(
            f"The case has no rain in the first {describe_duration(first)}, so that of the saved run is kept."
        )
    if (known := max(saved.end, float(past.times[-1]))) * _ROUNDING < min(first, case.times[-1]):
        taken = "be dry" if name == "rain" else "have none"
        notices.append(
            f"The saved run's {name} ends at {describe_duration(known)} and the case's begins later, so the "
            f"time until {describe_duration(first)} is taken to {taken}."
        )
    agreed = first_difference(grid, past, new, first, saved.end) if is_continuous else saved.end
    return replace(case, warnings=(*case.warnings, *notices)), agreed


def _with_past_boundaries(case: Case, saved: SavedState) -> tuple[Case, float]:
    model, curves, until = case.model, _boundaries(case.model), saved.end
    for name, field in _BOUNDARIES.items():
        past, new = _saved(Curves, saved, name), curves.get(name)
        if past and new and np.array_equal(past.cells, new.cells):
            if (whole := with_past(past, new, is_held=name == "stage")) is not new:
                case, new = _without_warnings(case, name), whole
            until = min(until, first_parting(past, new, min(saved.end, case.times[-1])))
            values = {"times": as_float(new.times), field: as_float(new.values)}
            model = eqx.tree_at(attrgetter(name), model, replace(getattr(model, name), **values))
        elif past or new:
            until = 0.0
    return replace(case, model=model), until


def late_record(warning: str) -> str | None:
    """The forcing that a warning of the loader says begins late. A saved state may hold what came before."""
    if warning.startswith(LATE_START):
        return "evaporation"
    return warning.partition(".")[0] if warning.endswith(BEFORE_ITS_ROWS) else None


def _without_warnings(case: Case, name: str) -> Case:
    return replace(case, warnings=tuple(text for text in case.warnings if late_record(text) != name))


def _boundaries(model: Model) -> dict[str, Curves]:
    return {
        name: Curves(*map(np.asarray, (part.times, getattr(part, field), part.cells)))
        for name, field in _BOUNDARIES.items()
        if (part := getattr(model, name))
    }


def _saved(kind: Any, saved: SavedState, name: str) -> Any:
    found = {field: saved.event[key] for field in kind._fields if (key := f"{name}_{field}") in saved.event}
    return kind(**found) if found else None


def _check_whole(name: str, since: float, saved: SavedState) -> None:
    """Refuse a record that begins late, unless the state shows that it was dry until then."""
    sums = saved.event["forcing"][saved.event["probe_times"][1:] <= since * _ROUNDING, 0]
    was_dry = name == "rain" and len(saved.event["forcing"]) and not sums.any()
    if since and not was_dry:
        raise InputError(
            f"The case has no {name} in the first {describe_duration(since)}, and the saved state "
            f"does not hold it. Give the {name} of the whole event."
        )


def _with_rain(case: Case, name: str, table: RainTable) -> Case:
    rain = table.rain(case.model.grid)
    if name == "evaporation":
        return replace(case, model=eqx.tree_at(lambda m: m.evaporation.potential, case.model, rain))
    case = replace(case, model=eqx.tree_at(lambda model: model.rain, case.model, rain))
    fallen = np.append(0, np.cumsum(_mean_rates(case, table) * np.diff(table.times)))
    return replace(case, hyetograph=np.maximum(np.diff(np.interp(case.times, table.times, fallen)), 0))


def _mean_rates(case: Case, table: RainTable) -> np.ndarray:
    """The mean intensity over the domain in each interval."""
    weights = np.where(case.domain.inside, case.domain.weights, 0)
    if table.east is not None:
        gauges = with_room(case.model).rain
        assert isinstance(gauges, GaugeRain)
        return np.asarray(gauges.mean_rates(as_float(weights)), float)[: len(table.rates)]
    if table.pixels is not None:
        shares = (table.shares * weights).ravel()
        return table.rates @ np.bincount(table.pixels.ravel(), shares, table.rates.shape[1])
    return table.rates if table.rates.ndim == 1 else np.tensordot(table.rates, weights, 2)
