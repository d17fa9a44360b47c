"""Tables of text cells from delimited text, workbooks and pandas, and the numbers and units in them."""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.tables.layout import BLANKS, NUMERIC, Row, find_table, holds_records, split_rows
from jaxshed.io.text import MAX_TEXT_BYTES, Warn, existing_file, read_text, suggest
from jaxshed.io.units import NUMBER, dimension_of, parse_unit, plain

_BRACKETS = re.compile(r"[\[(]([^\])]*)[\])]")
_NUMBER = re.compile(NUMBER)
_RECIPROCAL = re.compile(r"(?i)(?:(?<![^\W_])(?:1 ?/|per[ _])|[\[(]/) ?([a-z]+)|([a-z]+)\^?-1(?![\d-])")
"""The name in a unit such as "1/h", "per hour" or "h-1"."""
# For each decimal mark: a number that can only be read with it, and a number with its thousands grouped.
_PROOF = {
    mark: re.compile(
        rf"[-+]?(0?{m}\d+|\d{{4,}}{m}\d+|\d+{m}(?!\d{{3}}$)\d+"
        rf"|[\d{other} ']+[{other} ']\d{{3}}{m}\d+)([eE].*)?"
    )
    for mark, m, other in (("point", r"\.", ","), ("comma", ",", "."))
}
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, by column. `lines` holds each row's number in the file, for messages."""

    headers: list[str]
    columns: list[list[str]]
    lines: list[int]
    separator: str = ""
    decimal: str | None = None

    def find(self, *names: str) -> int | None:
        """The column called by the first of `names` that is there, whatever its letter case and unit."""
        for spell in (str.casefold, bare_name):
            known = [spell(header) for header in self.headers]
            for name in map(spell, names):
                if known.count(name) > 1:
                    raise InputError(f'two columns are called "{name}". Rename one.')
                if name in known:
                    return known.index(name)
        return None

    def named(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            raise InputError(f'has no column "{name}". {suggest(name, self.headers)}')
        return column

    def numeric(self, without: Collection[int | None] = ()) -> list[int]:
        """The columns that hold mostly numbers."""
        found = []
        for column, cells in enumerate(self.columns):
            filled = [cell for cell in cells if cell.lower() not in BLANKS][:200]
            count = sum(bool(NUMERIC.fullmatch(cell)) for cell in filled)
            if column not in without and count and 2 * count >= len(filled):
                found.append(column)
        return found

    def select(self, rows: Iterable[int]) -> "Table":
        rows = list(rows)
        columns = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def fault(self, row: int, column: int, problem: str) -> InputError:
        cell = self.columns[column][row]
        return InputError(f'row {self.lines[row]}, column "{self.headers[column]}": "{cell[:40]}" {problem}')

    def numbers(self, column: int, *, blanks: bool = False) -> np.ndarray:
        """A column's numbers. With `blanks`, an empty cell is NaN instead of a fault."""
        mark = self.decimal or self._decimal_mark(column)
        values = np.full(len(self.lines), np.nan)
        for row, cell in enumerate(self.columns[column]):
            if cell.lower() in BLANKS:
                if not blanks:
                    raise self.fault(row, column, "is no value. Fill it in, or remove the row.")
                continue
            if _GROUPED[mark].fullmatch(cell):
                cell = re.sub("[, ']" if mark == "point" else "[. ']", "", cell)
            if mark == "comma":
                cell = cell.replace(".", "?").replace(",", ".")
            if not _NUMBER.fullmatch(cell) or not np.isfinite(number := float(cell)):
                raise self.fault(row, column, f"is not a number with a decimal {mark}. Correct it.")
            values[row] = number
        return values

    def unit(self, column: int, *dimensions: str) -> str | None:
        """The unit in a header such as "rain [mm/h]", "flow_cfs" or "minutes since noon"."""
        header = self.headers[column]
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
        endings = [joint.join(words[first:]) for first in range(len(words)) for joint in " /"]
        # A unit after a number, as in "rain (5 min)", tells the length of an interval.
        loose = re.findall(r"(?<!\d[ _-])(?<![^\W_])[^\W\d_]+", header) if "time" in dimensions else []
        for text in [*endings, header.partition("/")[2], *loose]:
            if (unit := parse_unit(text)) and unit[1] in dimensions:
                return text
        return bracketed[-1] if bracketed and re.search(r"[^\W\d]|%", bracketed[-1]) else None

    def words(self, column: int) -> set[str]:
        return set(bare_name(self.headers[column]).split())

    def _decimal_mark(self, column: int) -> str:
        cells = self.columns[column]
        for evidence in ([cells], [self.columns[other] for other in self.numeric()]):
            for mark, proof in _PROOF.items():
                if any(proof.fullmatch(cell) for other in evidence for cell in other):
                    if mark == "point" or any("," in cell for cell in cells):
                        return mark
                    if doubtful := [row for row, cell in enumerate(cells) if "." in cell]:
                        raise self._ambiguous(doubtful[0], column)
        doubtful = [
            row for row, cell in enumerate(cells) if _GROUPED["point"].fullmatch(cell) and "," in cell
        ]
        if doubtful and self.separator != ";":
            raise self._ambiguous(doubtful[0], column)
        return "comma" if doubtful else "point"

    def _ambiguous(self, row: int, column: int) -> InputError:
        return self.fault(row, column, 'may have decimals or thousands. Give decimal = "point" or "comma".')


def bare_name(header: str) -> str:
    """A header in lower case, without its unit and punctuation."""
    return (
        re.sub(r"[\W_]+", " ", _BRACKETS.sub("", header).replace("'", "").replace("’", "")).strip().casefold()
    )


def read_table(source: Any, options: Mapping[str, Any], warn: Warn) -> Table:
    """The table in a file, or in a pandas, xarray or NumPy object. `options` has `sheet` and `decimal`."""
    if not isinstance(source, Path):
        return _from_frame(source)
    separator = ""
    if zipfile.is_zipfile(existing_file(source)):
        rows = _workbook_rows(source, options.get("sheet"), warn)
    elif source.suffix.lower() == ".xls":
        raise InputError("is an old Excel workbook. Save it as .xlsx or as CSV.")
    else:
        rows, separator = split_rows(plain(read_text(source, warn), trim=False))
    headers, body = find_table(rows, lambda message: warn(f"{source.name}: {message}"))
    columns = [list(cells) for cells in zip(*(cells for _, cells in body), strict=True)]
    return Table(headers, columns, [number for number, _ in body], separator, options.get("decimal"))


def _workbook_rows(path: Path, sheet: str | None, warn: Warn) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
                raise InputError(f"unpacks to over {MAX_TEXT_BYTES // 10**6} MB. Cut it down to the event.")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = {}
            for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                page.reset_dimensions()
                rows = [(n, [_text(cell) for cell in row]) for n, row in enumerate(page.values, 1)]
                if any(any(cells) for _, cells in rows):
                    sheets[page.title] = rows
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None
    chosen = [title for title in sheets if sheet is None or title.casefold() == sheet.casefold()]
    if len(chosen) > 1 and len(chosen := [title for title in chosen if holds_records(sheets[title])]) == 1:
        warn(f'{path.name}: the sheet "{chosen[0]}" is read, as the only one with a table of numbers.')
    if len(chosen) != 1 and sheets:
        raise InputError(f"has the sheets {', '.join(sheets)}. Name one with `sheet`.")
    return sheets[chosen[0]] if chosen else []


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
    columns = [[_text(cell) for cell in cells.tolist()] for _, cells in frame.items()]
    return Table(list(map(str, frame.columns)), columns, list(range(1, len(frame) + 1)), decimal="point")


def _text(cell: Any) -> str:
    """A typed cell as text that reads back to the same value."""
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, date | time):
        return cell.isoformat()
    return "" if cell is None or str(cell) == "<NA>" else plain(str(cell))
