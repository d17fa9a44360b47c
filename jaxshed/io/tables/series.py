"""Values through time, from a table: which columns hold the times, and which the values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, Times, is_moment, parse_times
from jaxshed.io.tables.table import Table, bare_name, read_table
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import dimension_of, parse_unit, settle_unit, unit_size

Options = Mapping[str, Any]

_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -32768, -99999,
              -999999, 9999, 9999.9, 99999, 999999)  # fmt: skip
_SERIAL_1970 = 25569
_TIME_NAMES = ("time", "datetime", "date time", "timestamp", "t", "elapsed", "elapsed time")
_TIME_OF_DAY = (("hour", "hh", "hr"), ("minute", "min"), ("second", "sec"))
_COUNTERS = ("", "index", "record", "row", "no", "id", "unnamed 0", "site", "site no", "station")
_FLAGS = {"flag", "quality", "qc", "code", "cd"}
_RUNNING = {"cum", "cumul", "cumulative", "accum", "accumulated"}


@dataclass(frozen=True, eq=False)
class Series:
    """One column of a table whose rows are in order of time. `values` are as written, with NaN in gaps."""

    table: Table
    column: int
    times: Times
    values: np.ndarray

    def refuse(self, faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            raise self.table.fault(int(np.argmax(faulty)), self.column, problem)


def time_columns(table: Table, options: Options, without: Collection[int | None] = ()) -> list[int]:
    """One column of times; or dates and the time within the day; or year, month, day, hour and so on."""
    if options.get("time_column"):
        return [table.named(options["time_column"])]
    others = [column for column in range(len(table.headers)) if column not in without]
    moments = [c for c in others if is_moment(table.columns[c][0])]
    units = {c: table.unit(c, "time", "rate", "discharge") for c in others if c not in moments}
    spans = [c for c, unit in units.items() if dimension_of(unit) == "time"]
    clocks = [c for c in moments if re.match(r"\d+:", table.columns[c][0])]
    if len(day := _found(table, ("year", "yyyy"), ("month",), ("day", "dd"))) == 3:
        return day + (clocks[:1] or _found(table, *_TIME_OF_DAY))
    if moments:
        if any(":" in cell for cell in table.columns[moments[0]]):
            if (
                len(moments) > 1
                and len(table.columns[moments[0]][0]) < 11
                and ":" not in table.columns[moments[1]][0]
            ):
                return moments[1::-1]
            # A workbook writes a bare date as midnight.
            if not all(cell.endswith("T00:00:00") for cell in table.columns[moments[0]]):
                return moments[:1]
        parts = [c for c in _found(table, *_TIME_OF_DAY) if c in spans]
        return [moments[0], *(clocks[:1] or parts or spans[:1])] if len(others) > 2 else moments[:1]
    named = table.find(*_TIME_NAMES)
    counted = [column for column in others if bare_name(table.headers[column]) not in _COUNTERS]
    return [named] if named is not None else (spans or counted or others)[:1]


def value_column(table: Table, options: Options, without: Collection[int | None], *names: str) -> int:
    """The column that `column` names; or the only one of numbers; or the one that fits `names` and `unit`."""
    if options.get("column"):
        return table.named(options["column"])
    numeric = table.numeric(without)
    columns = [c for c in numeric if bare_name(table.headers[c]) not in _COUNTERS]
    columns = [c for c in columns if not table.words(c) & _FLAGS] or columns or numeric
    if not columns:
        raise InputError("has no column of numbers beside its times. Check its separators and headers.")
    fitting = [c for c in columns if table.words(c) & set(names) and not table.words(c) & _RUNNING]
    if options.get("kind") == "cumulative":
        fitting = [c for c in columns if table.words(c) & _RUNNING] or fitting
    if len(fitting) > 1 and (unit := parse_unit(options.get("unit") or "")):
        fitting = [c for c in fitting if parse_unit(table.unit(c, unit[1]) or "") == unit]
    if len(columns) > 1 and len(fitting) != 1:
        listed = ", ".join(table.headers[column] for column in columns[:10])
        raise InputError(f"has several columns of values: {listed}. Name one with `column`.")
    return (fitting or columns)[0]


def read_series(table: Table, when: list[int], column: int, options: Options, clock: Clock) -> Series:
    """A column against its times, which must rise, or else fall throughout."""
    times = _times(table, when, options)
    if len(times.seconds) > 1 and (np.diff(absolute(times)) < 0).all():
        table = table.select(reversed(range(len(table.lines))))
        times = _times(table, when, options)
    times = clock.localise(times, lambda row, problem: table.fault(row, when[0], problem))
    steps = np.diff(absolute(times))
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0))
        problem = "repeats the time of" if steps[row] == 0 else "is earlier than"
        remedy = (
            " If the clocks went back, give run.timezone." if times.dated and times.offsets is None else ""
        )
        raise table.fault(
            row + 1, when[-1], f"{problem} row {table.lines[row]}. Correct or remove one.{remedy}"
        )
    values = table.numbers(column, blanks=True)
    values[np.isin(values, _SENTINELS) | (np.abs(values) > 1e29)] = np.nan
    return Series(table, column, times, values)


def read_quantity(
    options: Options,
    dimension: str,
    names: Collection[str],
    clock: Clock,
    warn: Warn,
    *,
    noise: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The seconds since the start and the values in SI of a `series` table, without its gaps.

    Negative values are refused, unless the values have a `noise`: a standard deviation, or 0 if unknown. Then
    those that it explains are kept, and the others mark gaps.
    """
    with naming(name := label(options["file"])):
        table = read_table(options["file"], options, warn)
        when = time_columns(table, options)
        series = read_series(table, when, value_column(table, options, when, *names), options, clock)
        size = settle_unit(options["unit"], table.unit(series.column, dimension), dimension)
        if noise is None:
            series.refuse(series.values < 0, "is negative. Correct it, or leave the cell blank.")
        reach = 5 * noise / size if noise else 0.05 * np.nanmax(series.values, initial=0)
        known = series.values >= -reach
        if not known.any():
            raise InputError(f'column "{table.headers[series.column]}" has only gaps. Check the file.')
        if not known.all():
            first = table.lines[int(np.argmin(known))]
            warn(f"{name}: {np.sum(~known)} gaps are left out, the first in row {first}.")
        return clock.elapsed(series.times)[known], series.values[known] * size


def _found(table: Table, *spellings: tuple[str, ...]) -> list[int]:
    return [column for names in spellings if (column := table.find(*names)) is not None]


def _times(table: Table, when: list[int], options: Options) -> Times:
    parse = partial(
        parse_times, order=options.get("date_order"), fault=lambda r, p: table.fault(r, when[0], p)
    )
    cells = table.columns[when[0]]
    rest = when[1:]
    if len(when) > 2 and not is_moment(cells[0]):
        parts, rest = np.transpose([table.numbers(column) for column in when[:3]]), when[3:]
        cells = ["{:04.0f}-{:.0f}-{:.0f}".format(*row) for row in parts]
    elif not is_moment(cells[0]) and ":" not in cells[0]:
        spans = _spans(table, when[0], options)
        if _are_serial_dates(spans) and not options.get("time_unit") and not table.unit(when[0], "time"):
            return Times(np.round((spans - _SERIAL_1970) * DAY), dated=True)
        return Times(spans)
    if rest and is_moment(table.columns[rest[0]][0]):
        days = (cell.removesuffix("T00:00:00") for cell in cells)
        times = parse([f"{day} {clock}" for day, clock in zip(days, table.columns[rest[0]], strict=True)])
    else:
        times = parse(cells)
        times = replace(times, seconds=times.seconds + sum(_spans(table, c, options) for c in rest))
    in_utc = any(re.search(r"(?i)(?<![a-z])(utc|gmt)[\])]?$", table.headers[column]) for column in when)
    if times.dated and times.offsets is None and in_utc:
        return replace(times, offsets=np.zeros(len(cells)))
    return times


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
    return table.numbers(column) * size
