"""Finding the table in a file: its separator, and where titles and headers end and data begin."""

import csv
import io
import re
from collections import Counter
from itertools import groupby, pairwise

from jaxshed.errors import InputError
from jaxshed.io.dates import MONTH
from jaxshed.io.text import Warn
from jaxshed.io.units import parse_unit

Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""

_ERRORS = ("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!")
BLANKS = {"", "na", "n/a", "nan", "nat", "null", "none", "missing", "m", "-", "--", "---", *_ERRORS}
_VALUE = re.compile(
    rf"(?:[a-z]{{3,9}},? (?=\d+ {MONTH}|{MONTH})|{MONTH}\.? )?[-+(]?[.,]?\d[^;\t|]*|{MONTH} .*", re.I
)
_CLOCK = re.compile(r"\d{1,2}:\d\d.*")
_WORD = re.compile(r'"[^"]*"|\S*\d:\d\d\s+(?:[ap]\.?m\.?|utc|gmt)(?!\S)|\S+(?:\s+[\[(][^\])]*[\])])?', re.I)
"""A cell between spaces. "PM" belongs to the time before it, and a unit in brackets to the name."""
NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_WIDTH = re.compile(r"\d+[sdn]")
"""The USGS puts a row of widths and types, such as "20d", under its headers."""
_SAMPLE = 200


def split_rows(text: str) -> tuple[list[Row], str]:
    """The rows of delimited text, and the separator that makes them most like a table."""
    lines = text.split("\n")
    candidates = "\t;|, "
    if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.I):
        lines[0], candidates = "", declared[1]
    sample = [line for line in lines if line.strip() and not line.startswith("#")][-_SAMPLE:]
    # Where the last lines begin with digits, they and their header are the table: titles may outnumber them.
    starts = "".join("1" if line.lstrip('" ')[:1].isdigit() else "-" for line in sample)
    if table := re.search("-11+(?=-{0,2}$)", starts):
        sample = sample[table.start() : table.end()]
    separator = max(candidates, key=lambda candidate: _regularity(_split(sample, candidate)))
    return _split(lines, separator), separator


def find_table(rows: list[Row], warn: Warn) -> tuple[list[str], list[Row]]:
    """The headers, and the rows of data padded to their width."""
    rows = [(number, _trimmed(cells)) for number, cells in rows if any(cells)]
    rows = [row for row in rows if len(row[1]) < 3 or not all(map(_WIDTH.fullmatch, row[1]))]
    comments = [row for row in rows if row[1][0].startswith("#")]
    rows = [row for row in rows if not row[1][0].startswith("#")]
    typed = _value_columns(rows)
    start = _first_data_row(rows, typed)
    if start is None:
        raise InputError("holds no rows of data. Give a header, then a row for each record.")
    above, body = rows[:start], rows[start:]
    while len(body) > 1 and _is_footer(body[-1][1], typed):
        number, cells = body.pop()
        warn(f'row {number}, "{" ".join(cells)[:40]}", is taken as a footer and left out.')
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    commented = [(n, _trimmed(" \0".join(cells).lstrip("# \0").split(" \0"))) for n, cells in comments]
    headers = _headers(
        above or [row for row in commented if row[0] < body[0][0] and len(row[1]) == width][-1:]
    )
    if len(headers) == width - 1 > 1 and _CLOCK.fullmatch(body[0][1][1]):
        headers = ["date", "time", *headers[1:]]
    headers = headers or [f"column {index + 1}" for index in range(width)]
    for number, cells in body:
        if len(cells) > len(headers):
            raise InputError(
                f"row {number} has {len(cells)} cells, but there are {len(headers)} columns. Name every "
                "column; and if commas are the decimal mark, separate the cells with semicolons."
            )
        cells += [""] * (len(headers) - len(cells))
    return headers, body


def holds_records(rows: list[Row]) -> bool:
    """Whether several rows have several numbers or times each, as notes do not."""
    return sum(sum(_is_value(cells, c) for c in range(len(cells))) > 1 for _, cells in rows) > 1


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        rows = [[cell.strip('"') for cell in _WORD.findall(line)] for line in lines]
        width = Counter(len(cells) for cells in rows if cells).most_common(1)
        for index, line in enumerate(lines):
            # Names of several words are told apart by wider gaps.
            if width and len(rows[index]) > len(names := re.split(r"\s{2,}", line.strip())) == width[0][0]:
                rows[index] = rows[index] if _is_value(names, 0) else names
        return list(enumerate(rows, 1))
    # A stray quote in a comment would swallow the rows after it.
    text = "\n".join(line.replace('"', "") if line.startswith("#") else line for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num} cannot be read ({error}). Check its quotes.") from None


def _regularity(rows: list[Row]) -> tuple[bool, float]:
    """Whether most rows have several cells, and how even in width and clean those rows are."""
    split = [cells for _, cells in rows if len(cells) > 1]
    if not split:
        return False, 0.0
    width = Counter(map(len, split)).most_common(1)[0][0]
    even = [cells for cells in split if len(cells) == width]
    # A cell that still holds two numbers was split in the wrong place.
    unsplit = re.compile(r".*[;\t|].*|[-+\d.]+\s+[-+\d.]+|.*\d:\d\d[,\s]+[-\d.,]+")
    clean = sum(not any(unsplit.fullmatch(cell) for cell in cells) for cells in even)
    return 2 * len(split) >= len(rows) or len(even) > 1, (len(even) + clean) / len(rows)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_value(cells: list[str], column: int) -> bool:
    return column < len(cells) and bool(_VALUE.fullmatch(cells[column].lstrip("'$")))


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that hold numbers or times in the lower half of the file, below any titles there."""
    tail = [cells for _, cells in rows[len(rows) // 2 :][-_SAMPLE:]]
    runs = groupby(tail, lambda cells: any(_is_value(cells, column) for column in range(len(cells))))
    blocks = [block for valued, run in runs if valued and len(block := list(run)) > 1]
    tail = blocks[-1] if blocks else tail
    columns = range(max(map(len, tail), default=0))
    return [c for c in columns if 2 * sum(_is_value(cells, c) for cells in tail) >= len(tail)]


def _first_data_row(rows: list[Row], typed: list[int]) -> int | None:
    for index, (_, cells) in enumerate(rows if typed else []):
        rest = (c for c in typed if c < len(cells) and cells[c].lower() not in BLANKS)
        if len(cells) > typed[-1] and _is_value(cells, typed[0]) and all(_is_value(cells, c) for c in rest):
            if _is_title(cells, [cells for _, cells in rows[index + 1 : index + 30]], typed):
                continue
            while index and _is_faulty_data(rows, index - 1, typed):
                index -= 1
            return index
    return None


def _is_title(cells: list[str], below: list[list[str]], typed: list[int]) -> bool:
    """Whether a row such as "10-year storm, 20 min" has a header below it, and other data under that."""
    for header, data in pairwise(row for row in below if len(row) > typed[-1]):
        if _is_value(data, typed[0]) and not any(_is_value(header, column) for column in typed):
            return any(bool(NUMERIC.fullmatch(data[c])) > bool(NUMERIC.fullmatch(cells[c])) for c in typed)
    return False


def _is_faulty_data(rows: list[Row], index: int, typed: list[int]) -> bool:
    """Whether a row above the clean data is data too, to be reported rather than passed over as a title."""
    cells = rows[index][1]
    under_header = index > 0 and len(rows[index - 1][1]) >= len(cells) > typed[0]
    if _is_value(cells, typed[0]):
        return typed[0] == 0 or under_header
    return under_header and len(cells[typed[0]]) < 2 and any(_is_value(cells, column) for column in typed)


def _is_footer(cells: list[str], typed: list[int]) -> bool:
    summary = re.match(r"(grand )?(total|sum|mean|average)\b", cells[0], re.I)
    return bool(summary) or (len(cells) == 1 and not any(_is_value(cells, column) for column in typed))


def _headers(above: list[Row]) -> list[str]:
    """The names above the data, joined to any row of units, as loggers write them."""
    rows = [cells for _, cells in above if len(cells) > 1 and re.search(r"\w", "".join(cells))]
    for back in (1, 2):
        if len(rows) > back and _is_unit_row(rows[-back]) and len(rows[-back - 1]) >= len(rows[-back]):
            names, units = rows[-back - 1], [unit.strip("[]()") for unit in rows[-back]]
            units += [""] * len(names)
            return [
                f"{name} [{unit}]" if parse_unit(unit) else name
                for name, unit in zip(names, units, strict=False)
            ]
    return rows[-1] if rows else []


def _is_unit_row(cells: list[str]) -> bool:
    units = [parse_unit(cell.strip("[]()")) is not None for cell in cells if cell.strip("[]()-")]
    # Two units, as in "minute,mm", name their columns well enough, and what is above them may be a title.
    named = cells[0].lower() in ("time", "date") or len(cells) == sum(units) == 2
    return any(units) and 3 * sum(units) >= len(units) and not named
