"""The times of a table's rows: which columns hold them, and in which zone."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, Times, is_moment, parse_times
from jaxshed.io.tables.notes import row_zones, stated_zone
from jaxshed.io.tables.table import Table, bare_name
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import dimension_of, settle_unit, unit_size

Options = Mapping[str, Any]

COUNTERS = ("", "index", "record", "row", "no", "id", "ordinate", "unnamed 0", "site", "site no", "station",
            "stn", "station id", "stations id")  # fmt: skip
"""Columns of numbers that are neither times nor values."""
_SERIAL_1970 = 25569
_TIME_NAMES = ("time", "datetime", "date time", "timestamp", "t", "elapsed", "elapsed time")
YEAR_NAMES = ("year", "yyyy", "yr", "yy", "jahr")
MONTH_NAMES = ("month", "mo", "mon", "monat")
_DAY = ("day", "dd", "dy", "da", "tag")
_DAY_OF_YEAR = ("doy", "day of year", "julian day", "jday", "jul")
DAY_NAMES = (*_DAY, *_DAY_OF_YEAR)
_TIME_OF_DAY = {
    3600: ("hour", "hh", "hr", "hhmm", "hrmn", "stunde"),
    60: ("minute", "min", "mn", "mi"),
    1: ("second", "sec", "ss"),
}
_HHMM = re.compile(r"(([01]?\d|2[0-3])?[0-5])?\d|2400")


def time_columns(table: Table, options: Options, without: Collection[int | None] = ()) -> list[int]:
    """One column of times; or dates and the time within the day; or year, month, day, hour and so on."""
    if options.get("time_column"):
        return [table.named(options["time_column"])]
    others = [column for column in range(len(table.headers)) if column not in without]
    moments = [c for c in others if is_moment(table.columns[c][0])]
    units = {c: table.unit(c, "time", "rate", "discharge") for c in others if c not in moments}
    spans = [c for c, unit in units.items() if dimension_of(unit) == "time"]
    clocks = [c for c in moments if re.fullmatch(r"\d+:[^/]*", table.columns[c][0])]
    if day := _date_parts(table):
        return day + (clocks[:1] or _time_of_day(table, day))
    serials = [
        c
        for c in table.numeric(without)
        if table.words(c) & {"date", "datum", "day"} and _is_serial(table, c)
    ]
    if serials and moments == clocks != []:
        return [serials[0], clocks[0]]
    if moments:
        first = table.columns[moments[0]]
        if any(":" in cell for cell in first):
            if len(moments) > 1 and len(first[0]) < 11 and ":" not in table.columns[moments[1]][0]:
                return moments[1::-1]
            # A workbook writes a bare date as midnight.
            if not all(cell.endswith("T00:00:00") for cell in first if cell):
                return moments[:1]
        elif re.fullmatch(r"\d{8}\D?\d+\D?", first[0]):
            return moments[:1]
        # A span beside one date counts from it. Beside a date for each row, it is something else.
        elapsed = spans[:1] if len(set(first)) < len(first) else []
        rest = clocks[:1] or _time_of_day(table, moments[:1]) or elapsed
        return [moments[0], *rest] if len(others) > 2 else moments[:1]
    named = table.find(*_TIME_NAMES)
    counted = [column for column in others if bare_name(table.headers[column]) not in COUNTERS]
    return [named] if named is not None else (spans or counted or others)[:1]


def read_times(table: Table, when: list[int], options: Options, local: tzinfo | None) -> Times:
    """The times as they are written, with offsets only if the cells have them."""
    parse = partial(
        parse_times, order=options.get("date_order"), fault=partial(_fault, table, when), local=local
    )
    cells, rest = table.columns[when[0]], when[1:]
    if rest:
        # A date may be written only where it changes.
        cells = [
            cells[row] for row in np.maximum.accumulate([n * bool(cell) for n, cell in enumerate(cells)])
        ]
    elif all(re.fullmatch(r"\d+:\d{4}", cell) for cell in cells):
        # LISEM's days and minutes.
        return Times(np.array([cell.split(":") for cell in cells], float) @ [DAY, 60])
    if rest and _is_serial(table, when[0]):
        cells = list(map(str, (table.numbers(when[0]).astype(int) - _SERIAL_1970).astype("datetime64[D]")))
    elif rest and not is_moment(cells[0]):
        cells, rest = _dates_from_parts(table, when)
    elif not is_moment(cells[0]) and not re.search(r":\d", cells[0]):
        spans = _spans(table, when[0], options)
        is_daily = bool(table.words(when[0]) & {"date", "datum"}) and _is_serial(table, when[0])
        is_serial = _are_serial_dates(spans) or (is_daily and (np.abs(np.diff(spans)) <= 31).all())
        if is_serial and not options.get("time_unit") and not table.unit(when[0], "time"):
            return Times(np.round((spans - _SERIAL_1970) * DAY), dated=True)
        return Times(spans)
    if rest and is_moment(table.columns[rest[0]][0]):
        days = (cell.removesuffix("T00:00:00") for cell in cells)
        return parse([f"{day} {clock}" for day, clock in zip(days, table.columns[rest[0]], strict=True)])
    times = parse(cells)
    return replace(times, seconds=times.seconds + sum(_within_day(table, c, when, options) for c in rest))


def in_stated_zone(times: Times, table: Table, when: list[int], clock: Clock, warn: Warn) -> Times:
    """Dates with the offsets that the file states for them, or else with those of the case's zone."""
    fault = partial(_fault, table, when)
    if not times.dated or times.offsets is not None:
        return times
    if any(re.search(r"(?i)(?<![a-z])(utc|gmt)[\])]?$", table.headers[column]) for column in when):
        return replace(times, offsets=np.zeros(len(times.seconds)))
    whole = stated_zone(table, when, clock.zone)
    zones = row_zones(table, clock.zone) or ([whole] * len(times.seconds) if whole else [])
    unknown = [name for name, zone in zones if zone is None]
    if unknown and clock.zone is None and not re.match(r"(?i)local|lst|$", unknown[0]):
        warn(f'its time zone, "{unknown[0][:40]}", is not understood. Give run.timezone.')
    if unknown or not zones:
        return clock.localise(times, fault)
    offsets = np.zeros(len(zones))
    for name, zone in dict(zones).items():
        rows = np.flatnonzero([own == name for own, _ in zones])
        own = fault if len(rows) == len(zones) else partial(_fault, table.select(rows), when)
        offsets[rows] = Clock(zone).localise(Times(times.seconds[rows], dated=True), own).offsets
    if clock.zone and offsets.any():
        ends = clock.localise(Times(times.seconds[[0, -1]], dated=True), fault)
        if (absolute(ends) != (times.seconds - offsets)[[0, -1]]).any():
            warn(f'says that it is in {zones[0][0]}, so run.timezone, "{clock.zone}", is not used for it.')
    return replace(times, offsets=offsets, zone=zones[0][0])


def _fault(table: Table, when: list[int], row: int, problem: str) -> InputError:
    return table.fault(row, when[0], problem)


def _date_parts(table: Table) -> list[int]:
    """The columns of year, month and day, or of year and day of the year."""
    year, month, day = (table.find(*names) for names in (YEAR_NAMES, MONTH_NAMES, _DAY))
    if year is None:
        return []
    if month is None and day == year + 2 and table.headers[year + 1].lower() == "mm":
        month = year + 1
    if month is not None and day is not None:
        return [year, month, day]
    day = table.find(*_DAY_OF_YEAR, *_DAY)
    return [year, day] if month is None and day is not None else []


def _time_of_day(table: Table, date: list[int]) -> list[int]:
    found = [column for names in _TIME_OF_DAY.values() if (column := table.find(*names)) is not None]
    if len(found) == 1 and [name.lower() for name in table.headers[found[0] :][:2]] == ["hh", "mm"]:
        # They are minutes, and not millimetres, if the hours repeat or the month is "MM" too.
        hours = list(zip(*(table.columns[c] for c in (*date, *found)), strict=True))
        if len(set(hours)) < len(hours) or (
            len(table.called("mm")) > 1 and found[0] + 2 < len(table.headers)
        ):
            return [found[0], found[0] + 1]
    named = [c for c in range(len(table.headers)) if table.words(c) & {"time"} and c not in date]
    clocks = [c for c in (*named, *table.called("hour minute")) if _is_hhmm(table, c, date)]
    return found or sorted(clocks, key=lambda column: abs(column - date[-1] - 1))[:1]


def _is_hhmm(table: Table, column: int, date: list[int]) -> bool:
    """Whether whole numbers are clock times without their colon, and not a count of hours or minutes."""
    cells, name = table.columns[column], bare_name(table.headers[column])
    if name in (*_TIME_OF_DAY[60], *_TIME_OF_DAY[1]) or not all(map(_HHMM.fullmatch, cells)):
        return False
    if name in ("hhmm", "hrmn", "hour minute") or all(len(cell) == 4 for cell in cells):
        return name in _TIME_OF_DAY[3600] or not dimension_of(table.unit(column, "time")) or " " in name
    days = set(zip(*(table.columns[part] for part in date if part != column), strict=True))
    plain = name in _TIME_OF_DAY[3600] or not table.unit(column, "time")
    return plain and max(map(int, cells)) >= 100 and (len(days) > 1 or name == "time" or len(cells[0]) > 2)


def _dates_from_parts(table: Table, when: list[int]) -> tuple[list[str], list[int]]:
    """The dates in the first columns of `when`, and the columns that are left."""
    count = len(_date_parts(table))
    parts = np.transpose([table.numbers(column) for column in when[:count]])
    # Two-digit years turn at 1969, as POSIX has it.
    parts[:, 0] += np.where(parts[:, 0] > 99, 0, np.where(parts[:, 0] < 69, 2000, 1900))
    if count == 3:
        return ["{:04.0f}-{:.0f}-{:.0f}".format(*row) for row in parts], when[3:]
    if (odd := (parts[:, 1] < 1) | (parts[:, 1] > 366) | (parts[:, 1] % 1 > 0)).any():
        raise table.fault(int(np.argmax(odd)), when[1], "is not a whole day of the year. Correct it.")
    years = (parts[:, 0].astype(int) - 1970).astype("datetime64[Y]")
    return list(map(str, years.astype("datetime64[D]") + (parts[:, 1].astype(int) - 1))), when[2:]


def _within_day(table: Table, column: int, when: list[int], options: Options) -> np.ndarray:
    name = bare_name(table.headers[column])
    size = next((size for size, names in _TIME_OF_DAY.items() if name in names), 60 if name == "mm" else None)
    if name != "mm" and _is_hhmm(table, column, when[: when.index(column)]):
        hours, minutes = np.divmod(table.numbers(column), 100)
        return 3600 * hours + 60 * minutes
    return table.numbers(column) * size if size else _spans(table, column, options)


def _is_serial(table: Table, column: int) -> bool:
    """Whether a column holds whole days, as a spreadsheet counts them."""
    return all(re.fullmatch(r"[1-7]\d{4}(\.0*)?", cell) for cell in table.columns[column])


def _are_serial_dates(numbers: np.ndarray) -> bool:
    """Whether these count days as spreadsheets do. As seconds, they would be less than one apart."""
    in_living_memory = len(numbers) > 1 and numbers.min() > 15_000 and numbers.max() < 80_000
    return in_living_memory and bool(np.median(np.abs(np.diff(numbers))) < 1)


def _spans(table: Table, column: int, options: Options) -> np.ndarray:
    given, stated = options.get("time_unit"), table.unit(column, "time")
    if given is None and stated is not None:
        with naming(f'column "{table.headers[column]}"'):
            size = unit_size(stated, "time")
    else:
        size = settle_unit(given or "s", stated, "time", "time_unit")
    return table.numbers(column, unit=given or stated or "s") * size
