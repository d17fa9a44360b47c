"""Values through time, from a table: which column holds them, in which unit, and where they have gaps."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import Times
from jaxshed.io.tables.cells import BLANKS, NUMERIC, SENTINELS, TRACE, is_numeric, split_cell
from jaxshed.io.tables.notes import described_words, description, stated_marks, stated_unit, with_unit_column
from jaxshed.io.tables.table import Table, bare_name, read_table
from jaxshed.io.tables.times import COUNTERS, Options, in_stated_zone, read_times, time_columns
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import dimension_of, parse_unit, settle_unit

_FLAGS = {"flag", "quality", "qc", "qn", "code", "cd", "grade", "attributes"}
_PLACES = {"elevation", "latitude", "longitude", "lat", "lon"}
RUNNING = {"cum", "cumul", "cumulative", "accum", "accumulated"}
# Words in a header or a description, and the USGS's codes, that tell what a column holds.
_QUANTITIES = {
    "rain": "rain rainfall precip precipitation prcp ppt hpcp qpcp niederschlag neerslag regen pluie 00045",
    "evaporation": "evaporation evapotranspiration evap pet eto et0 etp etref pev verdunstung verdamping",
    "discharge": "discharge flow streamflow inflow outflow runoff abfluss durchfluss debit débit 00060 00061",
    "a water level": "stage level height wasserstand pegel 00065",
    "something else": "temperature temp snow humidity battery batt volts wind conductance turbidity "
    "oxygen sediment 00010",
}


@dataclass(frozen=True)
class Quantity:
    """What is wanted from a table: the dimensions that its unit may have, and the names of its column."""

    dimensions: tuple[str, ...]
    names: tuple[str, ...] = ()

    @property
    def words(self) -> set[str]:
        """The names, and all the words for the same thing."""
        groups = [set(words.split()) for words in _QUANTITIES.values()]
        return set(self.names).union(*(group for group in groups if group & set(self.names)))


@dataclass(frozen=True, eq=False)
class Series:
    """One column of a table whose rows are in order of time.

    `values` have NaN in gaps. They are in the case's unit, or else in `unit`, which is what the file states.
    """

    table: Table
    column: int
    times: Times
    values: np.ndarray
    unit: str | None

    def fault(self, row: int, problem: str) -> InputError:
        return self.table.fault(row, self.column, problem)

    def refuse(self, faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            raise self.fault(int(np.argmax(faulty)), problem)

    def select(self, rows: np.ndarray) -> "Series":
        times = self.times
        offsets = None if times.offsets is None else times.offsets[rows]
        times = replace(times, seconds=times.seconds[rows], offsets=offsets)
        return replace(self, table=self.table.select(rows), times=times, values=self.values[rows])

    def is_word(self, row: int) -> bool:
        """Whether a gap is marked by something other than a blank or a number."""
        cell = self.table.columns[self.column][row]
        return cell.lower() not in BLANKS and not is_numeric(cell)

    def flagged(self) -> np.ndarray:
        """The rows whose number has a flag after it, such as "0.12s"."""
        cells = self.table.columns[self.column]
        odd = {
            c
            for c in set(cells)
            if not TRACE.fullmatch(c) and (not is_numeric(c) or re.search(r"\d[sd]$", c))
        }
        return _among(cells, odd) & np.isfinite(self.values)


def value_column(table: Table, options: Options, without: Collection[int | None], wanted: Quantity) -> int:
    """The column that `column` names; or the only one of numbers; or the one whose name and unit fit."""
    if options.get("column"):
        return table.named(options["column"])
    numeric = table.numeric(without)
    columns = [
        c for c in numeric if bare_name(table.headers[c]) not in COUNTERS and not _counts_rows(table, c)
    ]
    columns = [c for c in columns if not table.words(c) & _FLAGS] or columns or numeric
    columns = [c for c in columns if bare_name(table.headers[c]) not in _PLACES] or columns
    plain = [c for c in columns if not table.words(c) & RUNNING and not _is_other(table, c)]
    fitting = [c for c in plain if table.words(c) & set(wanted.names)]
    fitting = [c for c in fitting if not _is_evaporation(table, c, wanted)] or fitting
    fitting = fitting or [c for c in plain if described_words(table, c) & wanted.words]
    # A column that is mostly gaps or traces is still the one that is meant.
    if not fitting and len(marked := _marked_columns(table, [*without, *numeric], wanted)) == 1:
        return marked[0]
    if not columns:
        raise InputError("has no column of numbers beside its times. Check its separators and headers.")
    unnamed = [c for c in columns if not _is_other(table, c)]
    fitting = (
        fitting or [c for c in plain if c in table.called("value")] or (unnamed if len(unnamed) == 1 else [])
    )
    if options.get("kind") == "cumulative":
        fitting = [c for c in columns if table.words(c) & RUNNING] or fitting
    if len(fitting) > 1 and (unit := parse_unit(options.get("unit") or "")):
        stated = {c: stated_unit(table, c, unit[1:], (), None).unit for c in fitting}
        fitting = [c for c in fitting if parse_unit(stated[c] or "") == unit]
    if len(columns) > 1 and len(fitting) != 1:
        listed = ", ".join(table.headers[column] for column in columns[:10])
        raise InputError(f"has several columns of values: {listed}. Name one with `column`.")
    return (fitting or columns)[0]


def read_series(
    table: Table, when: list[int], column: int, wanted: Quantity, options: Options, clock: Clock, warn: Warn
) -> Series:
    """A column against its times, which must rise, or else fall throughout."""
    table = with_unit_column(table, column)
    times = read_times(table, when, options, clock.zone)
    steps = np.diff(absolute(times))
    if len(steps) and 2 * np.sum(steps < 0) > len(steps) and times.seconds[-1] < times.seconds[0]:
        table = table.select(reversed(range(len(table.lines))))
        times = read_times(table, when, options, clock.zone)
    times = in_stated_zone(times, table, when, clock, warn)
    steps = np.diff(absolute(times))
    if (steps <= 0).any():
        row = int(np.argmax(steps <= 0))
        problem = "repeats the time of" if steps[row] == 0 else "is earlier than"
        remedy = (
            " If the clocks went back, give run.timezone." if times.dated and times.offsets is None else ""
        )
        raise table.fault(
            row + 1, when[0], f"{problem} row {table.lines[row]}. Correct or remove one.{remedy}"
        )
    stated = _checked_unit(table, column, wanted, options, warn)
    values = table.numbers(column, unit=options.get("unit") or stated, blanks=True, marks=True)
    gaps, traces = stated_marks(table, column)
    values[np.isin(values, [*SENTINELS, *gaps, *_given(options, "nodata")]) | (np.abs(values) > 1e29)] = (
        np.nan
    )
    if column + 1 < len(table.headers) and table.words(column + 1) & _FLAGS:
        values[(values == 0) & np.isin(table.columns[column + 1], ("M", "missing", "Missing"))] = np.nan
    if "rain" in wanted.names:
        marked = _among(table.columns[column], set(filter(TRACE.fullmatch, set(table.columns[column]))))
        values[np.isin(values, [*traces, *_given(options, "trace")]) | marked] = 0.0
    return Series(table, column, times, values, stated)


def read_quantity(
    options: Options,
    wanted: Quantity,
    clock: Clock,
    duration: float,
    warn: Warn,
    *,
    noise: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The seconds since the start and the values in SI of a `series` table, without its gaps.

    Negative values in the run are refused, unless the values have a `noise`: a standard deviation, or 0 if
    unknown. Then those that it explains are kept, and the others mark gaps.
    """
    name = label(options["file"])

    def notice(text: str) -> None:
        warn(f"{name}: {text}")

    with naming(name):
        table = read_table(options["file"], options, warn)
        when = time_columns(table, options)
        column = value_column(table, options, when, wanted)
        series = read_series(table, when, column, wanted, options, clock, notice)
        size = settle_unit(options["unit"], series.unit, wanted.dimensions[0])
        times = clock.elapsed(clock.related(series.times, notice))
        reach = 5 * noise / size if noise else 0.05 * np.nanmax(series.values, initial=0)
        known = series.values >= (0 if noise is None else -reach)
        # A row outside the run bears on it only if no good row stands between them.
        bearing = (times >= times[known & (times <= 0)].max(initial=-np.inf)) & (
            times <= times[known & (times >= duration)].min(initial=np.inf)
        )
        if noise is None:
            series.refuse(bearing & (series.values < 0), "is negative. Correct it, or leave the cell blank.")
        if not known.any():
            raise InputError(f'column "{table.headers[column]}" has only gaps. Check the file.')
        for rows, what, fate in ((~known, "gap", "left out"), (series.flagged(), "flagged value", "used")):
            if (rows := rows & bearing).any():
                count = f"{rows.sum()} {what}s are {fate}, the first"
                first = quoted(series, int(np.argmax(rows)))
                notice(f"{count if rows.sum() > 1 else f'a {what} is {fate}'} in {first}.")
        return times[known], series.values[known] * size


def quoted(series: Series, row: int) -> str:
    cell = series.table.columns[series.column][row]
    return f"row {series.table.lines[row]}" + (f', "{cell[:20]}"' if cell else "")


def _among(cells: list[str], some: set[str]) -> np.ndarray:
    return np.array([cell in some for cell in cells]) if some else np.zeros(len(cells), bool)


def _given(options: Options, key: str) -> list[float]:
    return [] if options.get(key) is None else [options[key]]


def _counts_rows(table: Table, column: int) -> bool:
    cells = table.columns[column]
    return column == 0 and len(table.headers) > 2 and all(cell == str(n) for n, cell in enumerate(cells, 1))


def _marked_columns(table: Table, without: Collection[int | None], wanted: Quantity) -> list[int]:
    """The columns that are named for what is `wanted`, and hold a number or a trace, or state a unit."""
    return [
        column
        for column, cells in enumerate(table.columns)
        if column not in without
        and described_words(table, column) & wanted.words
        and not table.words(column) & _FLAGS
        if parse_unit(table.unit(column, *wanted.dimensions) or "")
        or any(NUMERIC.fullmatch(split_cell(cell)[0]) or TRACE.fullmatch(cell) for cell in set(cells))
    ]


def _is_other(table: Table, column: int) -> bool:
    """Whether a column holds nothing that a case can ask for, such as "snow depth" or a period in days."""
    others = described_words(table, column) & set(_QUANTITIES["something else"].split())
    return bool(others) or bare_name(table.headers[column]).startswith("period")


def _is_evaporation(table: Table, column: int, wanted: Quantity) -> bool:
    """Whether a column such as "evaporation depth" shares only a general word with what is `wanted`."""
    return bool(table.words(column) & set(_QUANTITIES["evaporation"].split()) - wanted.words)


def _foreign(table: Table, column: int, wanted: Quantity) -> str | None:
    """What else than `wanted` the file says that a column holds."""
    words = described_words(table, column)
    code = re.fullmatch(r"\d+_(\d{5})(_\d{5})?", table.headers[column])
    if (words & wanted.words and "sediment" not in words) or not wanted.names:
        return None
    other = "something else" if code else None
    return next((name for name, known in reversed(_QUANTITIES.items()) if words & set(known.split())), other)


def _checked_unit(table: Table, column: int, wanted: Quantity, options: Options, warn: Warn) -> str | None:
    """The unit that the file states, if what it says of the column agrees with the case."""
    given, header = options.get("unit"), table.headers[column]
    stated = stated_unit(table, column, wanted.dimensions, wanted.words, given)
    about, other = description(table, column), _foreign(table, column, wanted)
    if about and other and not options.get("column"):
        raise InputError(
            f'column "{header}" is "{about[:80]}", but the case needs {wanted.names[0]}. Give a file that '
            "has it, or correct what the case says is measured."
        )
    if other == "rain" and "evaporation" in wanted.names and not options.get("column"):
        raise InputError(
            f'has only "{header}", which is rain. Give a file with evaporation, or its `column`.'
        )
    dimension = dimension_of(given or stated.unit)
    if stated.source and dimension:
        with naming(f'column "{header}" is "{stated.source[:80]}"'):
            settle_unit(
                given, stated.unit, dimension if dimension in wanted.dimensions else wanted.dimensions[0]
            )
    tokens = re.findall(r"[^\W\d_][\w/]*", stated.unit or "")
    scaled = given and not parse_unit(stated.unit or "") and re.search(r"(?<![\w/])10+\b", stated.unit or "")
    if scaled and any(dimension_of(token) in wanted.dimensions for token in tokens):
        warn(f'column "{header}" seems to have a factor in its unit, and is read in "{given}". Check `unit`.')
    if other:
        warn(f'column "{header}" seems to hold {other}, not {wanted.names[0]}. Check the file and `column`.')
    return stated.unit
