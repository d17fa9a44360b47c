"""Tables of text cells from delimited text, workbooks and pandas, and the numbers and units in them."""

import gc
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.dates import distinct
from jaxshed.io.tables.cells import (
    BLANKS,
    FLAG,
    GROUPED,
    SENTINELS,
    TRACE,
    Typed,
    is_numeric,
    proven_marks,
    split_cell,
    to_float,
    typed_unit,
)
from jaxshed.io.tables.formats import read_rows
from jaxshed.io.tables.layout import find_table
from jaxshed.io.tables.workbook import as_text
from jaxshed.io.text import Warn, suggest
from jaxshed.io.units import dimension_of, measure, parse_unit, plain

_BRACKETS = re.compile(r"[\[(]([^\])]*)[\])]")
_BARE = re.compile(r"[\d.,]*\d")
_MANY = 1000
_RECIPROCAL = re.compile(r"(?i)(?:(?<![^\W_])(?:1 ?/|per[ _])|[\[(]/) ?([a-z]+)|([a-z]+)\^?-1(?![\d-])")
"""The name in a unit such as "1/h", "per hour" or "h-1"."""
_NO_VALUE = re.compile(r"0*[.,]?0*|" + "|".join(re.escape(str(mark)) + r"([.,]?0*)" for mark in SENTINELS))


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, by column. `lines` holds each row's number in the file, for messages.

    `stacked` has each column's cells in the other rows of a header, and `notes` the lines above the data.
    """

    headers: list[str]
    columns: list[list[str]]
    lines: list[int]
    separator: str = ""
    decimal: str | None = None
    stacked: dict[int, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def find(self, *names: str) -> int | None:
        """The column called by the first of `names` that is there, whatever its letter case and unit."""
        for spell in (str.casefold, bare_name):
            known = [spell(header) for header in self.headers]
            for name in map(spell, names):
                alike = [column for column, header in enumerate(known) if header == name]
                if any(self.columns[column] != self.columns[alike[0]] for column in alike[1:]):
                    raise InputError(f'two columns are called "{name}". Rename one.')
                if alike:
                    return alike[0]
        return None

    def called(self, *names: str) -> list[int]:
        """All the columns that have one of these names."""
        return [column for column, header in enumerate(self.headers) if bare_name(header) in names]

    def named(self, name: str) -> int:
        """The column that a case names: by any row of its header, or by its number if it has none."""
        found = [column for column in range(len(self.headers)) if bare_name(name) in self._aliases(column)]
        column = self.find(name)
        if column is None and len(found) != 1:
            raise InputError(f'has no column "{name}". {suggest(name, self.headers)}')
        return found[0] if column is None else column

    def numeric(self, without: Collection[int | None] = ()) -> list[int]:
        """The columns that hold mostly numbers."""
        found = []
        for column, cells in enumerate(self.columns):
            filled = (cell for cell in cells if cell.lower() not in BLANKS and not TRACE.fullmatch(cell))
            numeric = [is_numeric(cell) for cell in islice(filled, 200)]
            if column not in without and any(numeric) and 2 * sum(numeric) >= len(numeric):
                found.append(column)
        return found

    def select(self, rows: Iterable[int]) -> "Table":
        rows = list(rows)
        columns = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def fault(self, row: int, column: int, problem: str) -> InputError:
        cell = self.columns[column][row]
        return InputError(f'row {self.lines[row]}, column "{self.headers[column]}": "{cell[:40]}" {problem}')

    def numbers(
        self, column: int, *, unit: str | None = None, blanks: bool = False, marks: bool = False
    ) -> np.ndarray:
        """A column's numbers, in `unit` where a cell has its own.

        With `blanks`, an empty cell is NaN instead of a fault. With `marks`, so is all that is no number,
        and a flag after a number is passed over.
        """
        cells, decimal = self.columns[column], self.decimal
        if (whole := _whole_numbers(cells)) is not None:
            return whole
        if len(cells) >= _MANY and len(set(map(type, cells))) == 1:
            # A long record has few different cells. Each is read at the row where it first comes.
            _, place = distinct(cells)
            firsts = np.unique(place, return_index=True)[1].tolist()
            if 2 * len(firsts) < len(cells):
                few = replace(self.select(firsts), decimal=decimal or self._decimal_mark(column))
                return few.numbers(column, unit=unit, blanks=blanks, marks=marks)[place]
        mark = decimal or self._decimal_mark(column)
        size, dimension = measure(unit or "1") or (1.0, "number")
        values = np.full(len(self.lines), np.nan)
        for row, cell in enumerate(self.columns[column]):
            digits, suffix = split_cell(cell)
            number = to_float(digits, "point" if isinstance(cell, Typed) else mark)
            own = measure(typed_unit(cell) or "") if suffix else (size, dimension)
            if number is not None and np.isfinite(number) and own and own[1] == dimension:
                values[row] = number * (own[0] / size)
            elif number is not None and marks and FLAG.fullmatch(suffix):
                values[row] = number
            elif number is not None and own and suffix:
                raise self.fault(row, column, f"is not a {dimension}, as the column should be. Correct it.")
            elif cell.lower() in BLANKS:
                if not blanks:
                    raise self.fault(row, column, "is no value. Fill it in, or remove the row.")
            elif not marks:
                raise self.fault(row, column, f"is not a number with a decimal {mark}. Correct it.")
        return values

    def unit(self, column: int, *dimensions: str) -> str | None:
        """The unit in the column's header, or else the one that is typed in its cells."""
        stated = header_unit(self.headers[column], *dimensions)
        if stated and measure(stated):
            return stated
        if any(_BARE.fullmatch(cell) and not _NO_VALUE.fullmatch(cell) for cell in self.columns[column]):
            return stated
        cells = [cell for cell in set(self.columns[column]) if not _NO_VALUE.fullmatch(cell)]
        typed = Counter(typed_unit(cell) for cell in sorted(cells) if is_numeric(cell))
        if not typed or None in typed:
            return stated
        unit = typed.most_common(1)[0][0]
        return stated if FLAG.fullmatch(unit or "") and dimension_of(unit) not in dimensions else unit

    def words(self, column: int) -> set[str]:
        return set(bare_name(self.headers[column]).split())

    def _aliases(self, column: int) -> set[str]:
        header, others = self.headers[column], self.stacked.get(column, [])
        joined = [" ".join([*others, header]), " ".join([header, *others])]
        # TOML reads 1001_00060 without quotes as a number.
        digits = re.sub(r"^column |(?<=\d)_(?=\d)", "", header)
        return set(map(bare_name, [*others, *joined, digits, header.partition(",")[0]]))

    def _written(self, column: int) -> list[str]:
        """The digits of the cells whose decimal mark is in question."""
        digits = cache(lambda cell: split_cell(cell)[0])
        return ["" if isinstance(cell, Typed) else digits(cell) for cell in self.columns[column]]

    def _decimal_mark(self, column: int) -> str:
        cells = self._written(column)
        for others in ([column], self.numeric()):
            for mark in proven_marks([cell for other in others for cell in set(self._written(other))]):
                if mark == "point" or any("," in cell for cell in cells):
                    return mark
                if doubtful := [row for row, cell in enumerate(cells) if "." in cell]:
                    raise self._ambiguous(doubtful[0], column)
        doubtful = [row for row, cell in enumerate(cells) if "," in cell and GROUPED["point"].fullmatch(cell)]
        if doubtful and self.separator != ";":
            raise self._ambiguous(doubtful[0], column)
        return "comma" if doubtful else "point"

    def _ambiguous(self, row: int, column: int) -> InputError:
        return self.fault(row, column, 'may have decimals or thousands. Give decimal = "point" or "comma".')


def _whole_numbers(cells: list[str]) -> np.ndarray | None:
    """A long column of digits alone, such as one of minutes, without reading each cell."""
    digits = "".join(cells) if len(cells) >= _MANY and all(cells) else ""
    return np.array(list(map(float, cells))) if digits.isascii() and digits.isdigit() else None


def bare_name(header: str) -> str:
    """A header in lower case, without its unit and punctuation."""
    return (
        re.sub(r"[\W_]+", " ", _BRACKETS.sub("", header).replace("'", "").replace("’", "")).strip().casefold()
    )


def header_unit(header: str, *dimensions: str) -> str | None:
    """The unit in a header such as "rain [mm/h]", "flow_cfs" or "minutes since noon"."""
    if dimensions == ("time",) and any(
        dimension_of(after or before) == "time" for after, before in _RECIPROCAL.findall(plain(header))
    ):
        raise InputError(
            f'column "{header}" holds one over a time, where a time is needed. Give one over each value, '
            'under a unit such as "[h]".'
        )
    bracketed = [text.strip() for text in _BRACKETS.findall(header)]
    if units := [text for text in bracketed if parse_unit(text)]:
        return units[-1]
    header = re.sub("(?<=[a-z])(?=[A-Z])", " ", header)
    words = re.split(r"[\s_,:]+", _BRACKETS.sub("", header).strip())
    # Loggers put what they did to the readings after the unit, as in "Rain_mm_Tot".
    words = words[:-1] if len(words) > 2 and words[-1] in ("Tot", "Avg") else words
    endings = [joint.join(words[first:]) for first in range(len(words)) for joint in " /"]
    # A unit after a number, as in "rain (5 min)", tells the length of an interval.
    loose = re.findall(r"(?<!\d[ _-])(?<![^\W_])[^\W\d_]+", header) if "time" in dimensions else []
    for text in [*endings, header.partition("/")[2], *loose]:
        if (unit := parse_unit(text)) and unit[1] in dimensions:
            return text
    return bracketed[-1] if bracketed and re.search(r'[^\W\d]|[%"]', bracketed[-1]) else None


def read_table(source: Any, options: Mapping[str, Any], warn: Warn) -> Table:
    """The table in a file, or in a pandas, xarray or NumPy object. `options` has `sheet` and `decimal`."""
    if not isinstance(source, Path):
        return _from_frame(source)
    with _collector_paused():
        return _from_file(source, options, warn)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python would search millions of new rows for cycles again and again, for half of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _from_file(path: Path, options: Mapping[str, Any], warn: Warn) -> Table:
    rows, separator = read_rows(path, options.get("sheet"), warn)
    found = find_table(rows, separator, lambda message: warn(f"{path.name}: {message}"))
    columns = [[cells[column] for _, cells in found.body] for column in range(len(found.headers))]
    lines, stacked = [number for number, _ in found.body], dict(enumerate(found.stacked))
    return Table(found.headers, columns, lines, separator, options.get("decimal"), stacked, found.notes)


def _from_frame(source: Any) -> Table:
    import pandas as pd

    unit = getattr(source, "attrs", {}).get("units")
    if getattr(source, "ndim", 0) not in (1, 2) or not len(source):
        raise InputError("is not a table. Give rows of times and values.")
    if hasattr(source, "to_pandas"):
        source = source.transpose(*sorted(source.dims, key=lambda name: name != "time")).to_pandas()
    frame = pd.DataFrame(source if hasattr(source, "index") else np.asarray(source))
    frame = frame.rename(columns=lambda name: f"{name} [{unit}]" if unit else str(name))
    row_numbers = frame.index.name is None and frame.index.dtype.kind == "i" and frame.shape[1] > 1
    if not row_numbers:
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    columns = [[as_text(cell) for cell in cells.tolist()] for _, cells in frame.items()]
    return Table(list(map(str, frame.columns)), columns, list(range(1, len(frame) + 1)), decimal="point")
