"""[rain]: a constant rate, a design storm, one record, several gauges or a grid."""

import numpy as np

from jaxshed.case.keys import GROUPS
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.rain.design_storm import read_storm
from jaxshed.case.sections.rain.gauges import GAUGE_NAMES, read_gauges
from jaxshed.case.sections.rain.grid import read_grid
from jaxshed.case.sections.rain.hyetograph import RAIN, Forcing, within_run
from jaxshed.case.sections.rain.record import read_record, timing_columns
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
        "block",
        "peak",
        "unit",
        "column",
        "time_unit",
        "decimal",
        "sheet",
    ),
}
# Depths in m that rain very seldom reaches within these seconds.
_EXTREMES = {60.0: 0.015, 3600.0: 0.25, 86400.0: 1.0}
_TRACE = 1e-4
_BRIEF = 300.0


def read_rain(values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn) -> Forcing:
    with naming("rain"):
        key = form = one_of(values, "rate", "file", "grid", "storm")
    if form == "file":
        with naming("rain.file"):
            source = values["file"]
            gridded = is_cube(source) and getattr(source, "ndim", 3) > 2
        form = "grid" if gridded else "file" if values["gauges"] is None else "gauges"
    _refuse_strays(values, form, key)
    if form == "rate":
        edges = np.array([0, values["duration"] or duration])
        edges = clock.elapsed(Times(edges)) if values["duration"] else edges
        forcing = _uniform(edges, np.array([values["rate"]]), clock)
    elif form == "storm":
        edges, rates = read_storm(values, warn)
        forcing = _uniform(clock.elapsed(Times(edges)), rates, clock)
    elif form == "gauges":
        forcing = read_gauges(values, domain, clock, duration, warn)
    else:
        with naming(f"rain.{key}: {label(values[key])}"):
            if form == "grid":
                forcing = read_grid(values[key], values, domain, clock, duration, warn)
            else:
                forcing = _read_record(values, clock, duration, warn)
    _review(forcing, form, duration, warn)
    span = np.ptp(forcing.edges)
    brief = span < max(min(_BRIEF, duration / 10), duration / 30)
    if form in ("file", "gauges") and forcing.clock.start is None and brief:
        warn(f"The rain's record lasts only {span:g} s. If its times are not seconds, give rain.time_unit.")
    return forcing


def _uniform(edges: np.ndarray, rates: np.ndarray, clock: Clock) -> Forcing:
    return Forcing(Rain(edges, rates), edges, rates, clock)


def _refuse_strays(values: Values, form: str, source: str) -> None:
    for name, value in values.items():
        key = find_key(f"rain.{name}")
        default = parse_quantity(key.default, key.kind) if key.default and key.kind != "word" else key.default
        if (
            name not in (form, source, *_KEYS[form])
            and value is not None
            and (default is None or value != default)
        ):
            raise InputError(f"rain.{name} has no meaning beside rain.{source}. Remove it.")


def _read_record(values: Values, clock: Clock, duration: float, warn: Warn) -> Forcing:
    table = read_table(values["file"], values, warn)
    names = table.find(*GAUGE_NAMES[:-2])
    if names is not None and table.numeric()[-1:] == [names]:
        names = None  # the values themselves, under the heading "gauge"
    if names is not None and len(set(table.columns[names])) > 1:
        raise InputError("holds several gauges. Give rain.gauges, a table of their names, x and y.")
    timing = timing_columns(table, values, [names])
    column = value_column(table, values, [*timing[0], *timing[1], names], RAIN)

    def notice(text: str) -> None:
        warn(f"{label(values['file'])}: {text}")

    record = read_record(table, timing, column, values, clock, notice)
    clock = clock.anchored(record.edges)
    elapsed = clock.elapsed(record.edges)
    record.review(elapsed, duration, notice, alone=True)
    edges, kept = within_run(elapsed, duration)
    return _uniform(edges, np.nan_to_num(record.rates[kept]), clock)


def _review(forcing: Forcing, form: str, duration: float, warn: Warn) -> None:
    """Warn of rain that suggests a wrong unit, and of a storm that the run cuts short."""
    total = forcing.depths(np.array([0, duration]))[0]
    for span, extreme in _EXTREMES.items():
        starts = np.concatenate([forcing.edges, forcing.edges - span])
        most = (forcing.fallen(starts + span) - forcing.fallen(starts)).max()
        if most > extreme:
            warn(
                f"The rain reaches {most * 1e3:,.0f} mm in {span / 60:g} min, which is implausible. "
                "Check its unit."
            )
            break
    if 0 < total < _TRACE or (total == 0 and form != "rate"):
        warn(
            f"Only {total * 1e3:.2g} mm of rain falls during the run. "
            "Check its unit, its times and run.start."
        )
    if (later := forcing.depths(np.array([duration, np.inf]))[0]) > 1e-9:
        warn(f"It is still raining when the run ends: at least {later * 1e3:.3g} mm more is left out.")
