"""Rain from several gauges, in a long or a wide table."""

import re
from collections import defaultdict

import numpy as np

from jaxshed.case.limits import check_limit
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.rain.hyetograph import (
    RAIN_NAMES,
    Forcing,
    Record,
    settle_meaning,
    to_record,
    within_run,
)
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.rasters.frame import parse_crs
from jaxshed.io.tables.series import Series, read_series, time_columns, value_column
from jaxshed.io.tables.table import Table, bare_name, read_table
from jaxshed.io.text import Warn, label, naming, suggest
from jaxshed.io.units import parse_unit
from jaxshed.physics.forcing.rain_fields import GaugeRain
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.grid import Grid

GAUGE_NAMES = ("gauge", "gage", "station", "site", "gauge id", "gage id", "station id", "name", "id")
_COORDINATES = ("x", "y", "easting", "northing", "longitude", "latitude", "lon", "lat")
_FAR = 50e3


def read_gauges(
    values: Values, domain: Domain, grid: Grid, clock: Clock, duration: float, warn: Warn
) -> Forcing:
    with naming(f"rain.gauges: {label(values['gauges'])}"):
        places = _positions(
            read_table(values["gauges"], {"decimal": values["decimal"]}, warn), values, domain
        )
    with naming(f"rain.file: {label(values['file'])}"):
        records = _records(read_table(values["file"], values, warn), places, values, clock, warn)
        clock = clock.anchored(
            min((record.edges for record in records.values()), key=lambda t: absolute(t)[0])
        )
        elapsed = [clock.elapsed(record.edges) for record in records.values()]
        edges, _ = within_run(np.unique(np.concatenate(elapsed)), duration)
        check_limit("rain intervals", len(edges), "Sum the records over longer intervals.")
        check_memory(40 * len(edges) * len(records), "Sum the records over longer intervals.")
        columns = [_on(edges, times, record) for times, record in zip(elapsed, records.values(), strict=True)]
        rates, gaps = (np.transpose(part) for part in zip(*columns, strict=True))
        _review_gaps(list(records), edges, rates, gaps, duration, warn)
    positions = np.array([places[name] for name in records])
    centre = np.multiply(domain.frame.shape[::-1], domain.frame.cell_size) / 2
    if (distance := np.hypot(*(positions - centre).T).min()) > _FAR + np.hypot(*centre):
        warn(
            f"The nearest rain gauge is {distance / 1e3:,.0f} km away. "
            "Check the gauges' coordinates and rain.crs."
        )
    power = None if values["interpolation"] == "nearest" else values["power"]
    rain = GaugeRain(grid, edges, np.nan_to_num(rates), positions, working=np.isfinite(rates), power=power)
    return Forcing(rain, edges, np.asarray(rain.mean_rates(grid.mask), float), clock)


def _identity(name: str) -> str:
    """A gauge's name, without what a spreadsheet may change: letter case, leading zeros, a trailing ".0"."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", name.strip().casefold())


def _positions(table: Table, values: Values, domain: Domain) -> dict[str, tuple[float, float]]:
    """Each gauge's metres east and south of the model's north-west corner."""
    crs = parse_crs(values["crs"]) if values["crs"] else None
    x, y = table.find("x", "easting", "east"), table.find("y", "northing", "north")
    if x is None or y is None:
        x, y = table.find("longitude", "lon", "long"), table.find("latitude", "lat")
        if x is None or y is None:
            raise InputError(
                "needs columns x and y, easting and northing, or longitude and latitude. Rename them."
            )
        if domain.frame.crs is None:
            raise InputError("is in degrees, but the DEM has no coordinate system. Give terrain.crs.")
        crs = crs or parse_crs("EPSG:4326")
    rows, columns = domain.frame.position(table.numbers(x), table.numbers(y), crs or domain.source.crs)
    names = table.find(*GAUGE_NAMES) or 0
    places: dict[str, tuple[float, float]] = {}
    for row, name in enumerate(map(_identity, table.columns[names])):
        if not np.isfinite(rows[row] + columns[row]):
            raise table.fault(
                row, x, "is not a place on the DEM's map. Check rain.crs, and that x comes first."
            )
        place = (columns[row] * domain.frame.cell_size[0], rows[row] * domain.frame.cell_size[1])
        if places.setdefault(name, place) != place:
            raise table.fault(row, names, "is listed at two places. Remove one row.")
    return places


def _records(table: Table, places: Values, values: Values, clock: Clock, warn: Warn) -> dict[str, Record]:
    names = table.find(*GAUGE_NAMES)
    if (
        names is not None
        and bare_name(table.headers[names]) == "id"
        and len(set(table.columns[names])) > len(places)
    ):
        names = None
    found = (
        _wide(table, places, values, clock) if names is None else _long(table, names, places, values, clock)
    )
    records = {}
    for name, series in found.items():
        with naming(f'gauge "{name}"'):
            if len(found) == 1:
                series.refuse(np.isnan(series.values), "is a gap in the only rain series. Fill it in.")
            stated = series.table.unit(series.column, "rate", "length")
            # The name of a gauge, such as "Mill In", is no unit.
            unnamed = _identity(series.table.headers[series.column]) != name
            meaning = settle_meaning(values, stated if unnamed else None)
            records[name] = to_record(series, meaning, bool(values["reset"]), _about(name, warn))
    return records


def _about(name: str, warn: Warn) -> Warn:
    return lambda text: warn(f'Rain gauge "{name}": {text}')


def _long(table: Table, names: int, places: Values, values: Values, clock: Clock) -> dict[str, Series]:
    when = time_columns(table, values, [names])
    column = value_column(table, values, [names, *when, *map(table.find, _COORDINATES)], *RAIN_NAMES)
    rows = defaultdict(list)
    for row, name in enumerate(map(_identity, table.columns[names])):
        if name not in places:
            raise table.fault(row, names, f"is not in rain.gauges. {suggest(name, places)}")
        rows[name].append(row)
    return {name: read_series(table.select(own), when, column, values, clock) for name, own in rows.items()}


def _wide(table: Table, places: Values, values: Values, clock: Clock) -> dict[str, Series]:
    columns = {}
    for column, header in enumerate(table.headers):
        unit = table.unit(column, "rate", "length") or ""
        bare = (
            re.sub(rf"[\s_\[(]*{re.escape(unit).replace('/', '[/_]')}[\])]?$", "", header)
            if parse_unit(unit)
            else header
        )
        if name := next((name for name in map(_identity, (header, bare)) if name in places), None):
            if name in columns:
                raise InputError(f'two columns are for gauge "{name}". Remove one.')
            columns[name] = column
    when = time_columns(table, values, columns.values())
    if (strangers := table.numeric([*when, *columns.values()])) or not columns:
        header = table.headers[strangers[0] if strangers else -1]
        raise InputError(f'column "{header}" is not a gauge in rain.gauges. {suggest(header, places)}')
    return {name: read_series(table, when, column, values, clock) for name, column in columns.items()}


def _on(edges: np.ndarray, times: np.ndarray, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """A gauge's rates between other edges, NaN where it has none; and which of those are in its record."""
    interval = np.searchsorted(times, (edges[1:] + edges[:-1]) / 2)
    rates = np.concatenate([[np.nan], record.rates, [np.nan]])[interval]
    if record.closed:
        rates[interval == len(times)] = 0.0
    return rates, np.isnan(rates) & (interval > 0) & (interval < len(times))


def _review_gaps(
    names: list[str], edges: np.ndarray, rates: np.ndarray, gaps: np.ndarray, duration: float, warn: Warn
) -> None:
    spans = np.diff(np.clip(edges, 0, duration))
    if (blind := np.isnan(rates).all(axis=1) & gaps.any(axis=1) & (spans > 0)).any():
        raise InputError(
            f"every gauge has a gap at {max(edges[np.argmax(blind)], 0) / 60:g} min. Fill in one of them."
        )
    # A record that starts late or ends early is a gap only while another gauge has rain.
    absent = spans @ (gaps | (np.isnan(rates) & (rates > 0).any(axis=1, keepdims=True)))
    for name, seconds in zip(names, absent, strict=True):
        if seconds:
            warn(
                f'Rain gauge "{name}" has a gap of {seconds / 60:.4g} min in all, and is left out for '
                "that time."
            )
