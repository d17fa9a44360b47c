"""[rain] and [evaporation]: a constant rate, a design storm, one record, several gauges or a grid."""

from dataclasses import replace

import numpy as np

from jaxshed.case.keys import GROUPS
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.rain.design_storm import read_storm
from jaxshed.case.sections.rain.evaporation.amounts import Completion
from jaxshed.case.sections.rain.evaporation.rows import on_clock, with_months
from jaxshed.case.sections.rain.flux import EVAPORATION, RAIN, Flux
from jaxshed.case.sections.rain.gauges import GAUGE_NAMES, read_gauges
from jaxshed.case.sections.rain.grid import read_grid
from jaxshed.case.sections.rain.hyetograph import Forcing, within_run
from jaxshed.case.sections.rain.record import read_record, timing_columns
from jaxshed.case.sections.rain.review import review_evaporation, review_rain
from jaxshed.case.settings import Values, find_key, one_of
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.dates import Times
from jaxshed.io.rasters.cf.cube import is_cube
from jaxshed.io.tables.series import value_column
from jaxshed.io.tables.table import read_table
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import parse_quantity
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.parameters import CROP_COEFFICIENT

_TABLE = (*(key.name for key in GROUPS["series"]), "kind", "stamp", "interval", "reset", "trace")
# The keys that each form of rain reads.
_KEYS = {
    "rate": ("duration",),
    "file": _TABLE,
    "gauges": (*_TABLE, "interpolation", "power", "crs"),
    "grid": ("unit", "kind", "stamp", "interval", "reset", "variable", "crs", "missing"),
    "storm": (
        "duration",
        "depth",
        "curve",
        "return_period",
        "block",
        "peak",
        "unit",
        "column",
        "time_unit",
        "decimal",
        "sheet",
    ),
}
_OF_EVAPORATION = ("sign", "missing")


def read_rain(
    values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn, *, is_continuous: bool
) -> Forcing:
    # The file of one day must read as that day does in the whole record.
    flux = replace(RAIN, keeps_dry_ends=is_continuous and clock.origin is not None)
    form, forcing = _read(flux, values, domain, clock, duration, warn)
    review_rain(forcing, form, duration, warn, is_continuous=is_continuous)
    return forcing


def read_evaporation(values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn) -> Forcing:
    """The potential rate, on the `clock` that the rain has set."""
    values = {name: value for name, value in values.items() if name != CROP_COEFFICIENT.name}
    forcing = _read(EVAPORATION, values, domain, clock, duration, warn)[1]
    review_evaporation(forcing, duration, warn)
    return forcing


def _read(
    flux: Flux, values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn
) -> tuple[str, Forcing]:
    """The form in which it is given, and the forcing."""
    with naming(flux):
        key = form = one_of(values, *(name for name in ("rate", "file", "grid", "storm") if name in values))
    if form == "file":
        with naming(f"{flux}.file"):
            source = values["file"]
            gridded = is_cube(source) and getattr(source, "ndim", 3) > 2
        form = "grid" if gridded else "file" if values["gauges"] is None else "gauges"
    _refuse_strays(flux, values, form, key)
    if form == "rate":
        edges = np.array([0, values.get("duration") or duration])
        edges = clock.elapsed(Times(edges)) if values.get("duration") else edges
        return form, _uniform(edges, np.array([values["rate"]]), clock)
    if form == "storm":
        edges, rates = read_storm(values, warn)
        return form, _uniform(clock.elapsed(Times(edges)), rates, clock)
    if form == "gauges":
        return form, read_gauges(flux, values, domain, clock, duration, warn)
    with naming(f"{flux}.{key}: {label(values[key])}"):
        if form == "grid":
            return form, read_grid(flux, values[key], values, domain, clock, duration, warn)
        return form, _read_record(flux, values, clock, duration, warn)


def _uniform(edges: np.ndarray, rates: np.ndarray, clock: Clock) -> Forcing:
    return Forcing(Rain(edges, rates), edges, rates, clock)


def _refuse_strays(flux: Flux, values: Values, form: str, source: str) -> None:
    used = form, source, *_KEYS[form], *(() if flux.is_rain or form == "rate" else _OF_EVAPORATION)
    for name, value in values.items():
        key = find_key(f"{flux}.{name}")
        default = parse_quantity(key.default, key.kind) if key.default and key.kind != "word" else key.default
        if name not in used and value is not None and (default is None or value != default):
            raise InputError(f"{flux}.{name} has no meaning beside {flux}.{source}. Remove it.")


def _read_record(flux: Flux, values: Values, clock: Clock, duration: float, warn: Warn) -> Forcing:
    table = read_table(values["file"], values, warn)
    if not flux.is_rain:
        table, values = with_months(table, values, clock, duration)
    names = table.find(*GAUGE_NAMES[:-2])
    if names is not None and table.numeric()[-1:] == [names]:
        names = None  # the values themselves, under the heading "gauge"
    if names is not None and len(set(table.columns[names])) > 1:
        raise InputError(f"holds several gauges. Give {flux}.gauges, a table of their names, x and y.")
    timing = timing_columns(table, values, [names])
    column = value_column(table, values, [*timing[0], *timing[1], names], flux.column)

    def notice(text: str) -> None:
        warn(f"{label(values['file'])}: {text}")

    record = read_record(flux, table, timing, column, values, clock, notice)
    clock = clock.anchored(record.edges) if flux.is_rain else clock
    elapsed = clock.elapsed(record.edges) if flux.is_rain else on_clock(record.edges, clock, notice)
    record.review(elapsed, duration, notice, alone=flux.is_rain)
    edges, kept = within_run(elapsed, duration)
    rates = record.rates[kept, None]
    if not flux.is_rain:
        edges, rates = Completion(values, clock, duration, warn)(edges, rates)
    return _uniform(edges, np.nan_to_num(rates[:, 0]), clock)
