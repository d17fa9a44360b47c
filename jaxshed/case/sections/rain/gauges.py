"""Rain from several gauges, in a long or a wide table."""

import re
from collections import defaultdict
from functools import cache

import numpy as np

from jaxshed.case.limits import check_limit
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.layout import plain_grid
from jaxshed.case.sections.rain.evaporation.amounts import Completion
from jaxshed.case.sections.rain.evaporation.rows import on_clock, with_months
from jaxshed.case.sections.rain.flux import Flux
from jaxshed.case.sections.rain.hyetograph import Forcing, Record, within_run
from jaxshed.case.sections.rain.record import Timing, read_record, timing_columns
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.rasters.frame import parse_crs
from jaxshed.io.tables.series import value_column
from jaxshed.io.tables.table import Table, bare_name, read_table
from jaxshed.io.text import Warn, label, naming, suggest
from jaxshed.io.units import describe_duration, parse_unit
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain_fields import GaugeRain
from jaxshed.runtime.memory import check_memory

GAUGE_NAMES = ("gauge", "gage", "station", "site", "gauge id", "gage id", "station id",
               "stations id", "stn", "name", "id")  # fmt: skip
_COORDINATES = ("x", "y", "easting", "northing", "longitude", "latitude", "lon", "lat")
_FAR = 50e3
_Columns = tuple[Timing, dict[str, tuple[Table, int]]]
"""The columns of times, and each gauge's rows and column."""


def read_gauges(
    flux: Flux, values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn
) -> Forcing:
    with naming(f"{flux}.gauges: {label(values['gauges'])}"):
        places = _positions(
            flux, read_table(values["gauges"], {"decimal": values["decimal"]}, warn), values, domain
        )
    with naming(f"{flux}.file: {label(values['file'])}"):
        table = read_table(values["file"], values, warn)
        if not flux.is_rain:
            table, values = with_months(table, values, clock, duration)
        records = _records(flux, table, places, values, clock, warn)
        if flux.is_rain:
            clock = clock.anchored(min((r.edges for r in records.values()), key=lambda t: absolute(t)[0]))
            elapsed = [clock.elapsed(record.edges) for record in records.values()]
        else:
            elapsed = [on_clock(r.edges, clock, _about(flux, name, warn)) for name, r in records.items()]
        for times, (name, record) in zip(elapsed, records.items(), strict=True):
            with naming(f'gauge "{name}"'):
                record.review(
                    times, duration, _about(flux, name, warn), alone=flux.is_rain and len(records) == 1
                )
        edges, _ = within_run(np.unique(np.concatenate(elapsed)), duration)
        check_limit("rain intervals", len(edges), "Sum the records over longer intervals.")
        check_memory(40 * len(edges) * len(records), "Sum the records over longer intervals.")
        columns = [_on(edges, times, record) for times, record in zip(elapsed, records.values(), strict=True)]
        rates, gaps = (np.transpose(part) for part in zip(*columns, strict=True))
        if not flux.is_rain:
            edges, rates = Completion(values, clock, duration, warn)(edges, rates, of_gauges=True)
            gaps = np.isnan(rates)
        _review_gaps(flux, list(records), edges, rates, gaps, duration, warn)
    positions = np.array([places[name] for name in records])
    centre = np.multiply(domain.frame.shape[::-1], domain.frame.cell_size) / 2
    if (distance := np.hypot(*(positions - centre).T).min()) > _FAR + np.hypot(*centre):
        warn(
            f"The nearest {flux} gauge is {distance / 1e3:,.0f} km away. "
            f"Check the gauges' coordinates and {flux}.crs."
        )
    power = None if values["interpolation"] == "nearest" else values["power"]
    grid = plain_grid(domain)
    rain = GaugeRain(grid, edges, np.nan_to_num(rates), positions, working=np.isfinite(rates), power=power)
    return Forcing(rain, edges, np.asarray(rain.mean_rates(as_float(domain.weights)), float), clock)


def _identity(name: str) -> str:
    """A gauge's name, without what a spreadsheet may change: letter case, leading zeros, a trailing ".0"."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", name.strip().casefold())


def _positions(flux: Flux, table: Table, values: Values, domain: Domain) -> dict[str, tuple[float, float]]:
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
                row, x, f"is not a place on the DEM's map. Check {flux}.crs, and that x comes first."
            )
        place = (columns[row] * domain.frame.cell_size[0], rows[row] * domain.frame.cell_size[1])
        if places.setdefault(name, place) != place:
            raise table.fault(row, names, "is listed at two places. Remove one row.")
    return places


def _records(
    flux: Flux, table: Table, places: Values, values: Values, clock: Clock, warn: Warn
) -> dict[str, Record]:
    names = table.find(*GAUGE_NAMES)
    if (
        names is not None
        and bare_name(table.headers[names]) == "id"
        and len(set(table.columns[names])) > len(places)
    ):
        names = None
    timing, found = (
        _wide(flux, table, places, values) if names is None else _long(flux, table, names, places, values)
    )
    records = {}
    for name, (own, column) in found.items():
        with naming(f'gauge "{name}"'):
            is_named = _identity(table.headers[column]) == name
            records[name] = read_record(
                flux, own, timing, column, values, clock, _about(flux, name, warn), is_named=is_named
            )
    return records


def _about(flux: Flux, name: str, warn: Warn) -> Warn:
    return lambda text: warn(f'{str(flux).title()} gauge "{name}": {text}')


def _long(flux: Flux, table: Table, names: int, places: Values, values: Values) -> _Columns:
    timing = timing_columns(table, values, [names])
    column = value_column(
        table, values, [names, *timing[0], *timing[1], *map(table.find, _COORDINATES)], flux.column
    )
    rows = defaultdict(list)
    for row, name in enumerate(map(cache(_identity), table.columns[names])):
        if name not in places:
            raise table.fault(row, names, f"is not in {flux}.gauges. {suggest(name, places)}")
        rows[name].append(row)
    return timing, {name: (table.select(own), column) for name, own in rows.items()}


def _wide(flux: Flux, table: Table, places: Values, values: Values) -> _Columns:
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
    timing = timing_columns(table, values, columns.values())
    if (strangers := table.numeric([*timing[0], *timing[1], *columns.values()])) or not columns:
        header = table.headers[strangers[0] if strangers else -1]
        raise InputError(f'column "{header}" is not a gauge in {flux}.gauges. {suggest(header, places)}')
    return timing, {name: (table, column) for name, column in columns.items()}


def _on(edges: np.ndarray, times: np.ndarray, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """A gauge's rates between other edges, NaN where it has none; and which of those are in its record."""
    interval = np.searchsorted(times, (edges[1:] + edges[:-1]) / 2)
    before, after = np.where(record.dry, 0.0, np.nan)
    rates = np.concatenate([[before], record.rates, [after]])[interval]
    return rates, np.isnan(rates) & (interval > 0) & (interval < len(times))


def _review_gaps(
    flux: Flux,
    names: list[str],
    edges: np.ndarray,
    rates: np.ndarray,
    gaps: np.ndarray,
    duration: float,
    warn: Warn,
) -> None:
    spans = np.diff(np.clip(edges, 0, duration))
    if (blind := np.isnan(rates).all(axis=1) & gaps.any(axis=1) & (spans > 0)).any():
        raise InputError(
            f"every gauge has a gap at {describe_duration(max(edges[np.argmax(blind)], 0))}. "
            "Fill in one of them."
        )
    # A record that starts late or ends early is a gap only while another gauge has rain.
    absent = spans @ (gaps | (np.isnan(rates) & (rates > 0).any(axis=1, keepdims=True)))
    for name, seconds in zip(names, absent, strict=True):
        if seconds:
            warn(
                f'{str(flux).title()} gauge "{name}" has a gap of {describe_duration(seconds)} in all, and '
                "is left out for that time."
            )
