"""Finding the table in a file: its separator, and where titles and headers end and data begin."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice, pairwise

from jaxshed.errors import InputError
from jaxshed.io.dates import MONTH, is_moment
from jaxshed.io.tables.cells import BLANKS, NUMERIC
from jaxshed.io.tables.headers import Row, after_listed_names, name_columns
from jaxshed.io.text import Warn

_VALUE = re.compile(
    rf"(?:[a-z]{{3,9}},? (?=\d+ {MONTH}|{MONTH})|{MONTH}\.? )?[-+(]?[.,]?\d[^;\t|]*|{MONTH} .*", re.I
)
_WORD = re.compile(r'"[^"]*"|\S*\d:\d\d\s+(?:[ap]\.?m\.?|utc|gmt)(?!\S)|\S+(?:\s+[\[(][^\])]*[\])])?', re.I)
"""A cell between spaces. "PM" belongs to the time before it, and a unit in brackets to the name."""
_WIDTH = re.compile(r"\d+[sdn]")
"""The USGS puts a row of widths and types, such as "20d", under its headers."""
_SAMPLE = 200


@dataclass(frozen=True)
class Layout:
    """`body` has the rows of data, padded to the width of `headers`.

    `stacked` has each column's cells in the other rows of the header, and `notes` the lines above the data.
    """

    headers: list[str]
    stacked: list[list[str]]
    body: list[Row]
    notes: list[str]


def split_rows(text: str) -> tuple[list[Row], str]:
    """The rows of delimited text, and the separator that makes them most like a table."""
    lines = text.split("\n")
    candidates = "\t;|, "
    if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.I):
        lines[0], candidates = "", declared[1]
    if lines and ";" not in next((line for line in reversed(lines) if line.strip()), ";"):
        # SWMM's comments.
        lines = ["# " + line.lstrip(";") if line.startswith(";") else line for line in lines]
    filled = (line for line in reversed(lines) if line.strip() and not line.startswith("#"))
    sample = list(islice(filled, _SAMPLE))[::-1]
    # Where the last lines begin with digits, they and their header are the table: titles may outnumber them.
    starts = "".join("1" if line.lstrip('" ')[:1].isdigit() else "-" for line in sample)
    if table := re.search("-11+(?=-{0,2}$)", starts):
        sample = sample[table.start() : table.end()]
    separator = max(candidates, key=lambda candidate: _regularity(_split(sample, candidate)))
    return _split(lines, separator), separator


def find_table(rows: list[Row], separator: str, warn: Warn) -> Layout:
    written = rows
    rows = [row if row[1][-1] else (row[0], _trimmed(row[1])) for row in rows if any(row[1])]
    rows = [row for row in rows if len(row[1]) < 3 or not all(map(_WIDTH.fullmatch, row[1]))]
    comments = [row for row in rows if row[1][0].startswith("#")]
    rows = [row for row in rows if not row[1][0].startswith("#")]
    typed = _value_columns(rows)
    start = after_listed_names(rows) or _first_data_row(rows, typed)
    if start is None:
        raise InputError("holds no rows of data. Give a header, then a row for each record.")
    above, body = rows[:start], _without_footer(rows[start:], typed, warn)
    body = _without_repeated_headers(body, above, warn)
    comments = [row for row in comments if row[0] < body[0][0]]
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    widths = width, next(len(cells) for number, cells in written if number == body[0][0])
    headers, stacked = name_columns(above, comments, [cells for _, cells in body], widths)
    for number, cells in (row for row in body if len(row[1]) != len(headers)):
        # Remarks may stand in a last column that has no name.
        if len(headers) < len(cells) <= widths[1] and re.search(r"[^\W\d]{3}", cells[len(headers)]):
            del cells[len(headers) :]
        if len(cells) > len(headers):
            raise InputError(
                f"row {number} has {len(cells)} cells, but there are {len(headers)} columns. Name every "
                "column; and if commas are the decimal mark, separate the cells with semicolons."
            )
        cells += [""] * (len(headers) - len(cells))
    return Layout(headers, stacked, body, _notes(sorted(above + comments), separator))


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
        # SWMM gives a date only where it changes.
        if any(len(cells) == 3 and is_moment(cells[0]) and ":" in cells[1] for cells in rows):
            rows = [["", *cells] if len(cells) == 2 and ":" in cells[0][:3] else cells for cells in rows]
        return list(enumerate(rows, 1))
    # Comments are split one by one, since a stray quote in one would swallow the rows after it.
    comments = {number: line for number, line in enumerate(lines, 1) if line.startswith("#")}
    text = "\n".join("#" if line.startswith("#") else line for line in lines)
    split = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader = split(io.StringIO(text))
    try:
        numbered = ((reader.line_num, cells) for cells in reader)
        numbered = (
            (n, next(split([comments[n]])) if cells == ["#"] and n in comments else cells)
            for n, cells in numbered
        )
        return [(number, list(map(str.strip, cells))) for number, cells in numbered]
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
    unsplit = re.compile(r".*[;\t|].*|[-\d.,]+,|[-+\d.]+\s+[-+\d.]+|.*\d:\d\d[,\s]+[-\d.,]+")
    clean = sum(not any(unsplit.fullmatch(cell) and not is_moment(cell) for cell in cells) for cells in even)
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
            gains = [bool(NUMERIC.fullmatch(data[c])) - bool(NUMERIC.fullmatch(cells[c])) for c in typed]
            return gains[0] != 0 or max(gains) > 0
    return False


def _is_faulty_data(rows: list[Row], index: int, typed: list[int]) -> bool:
    """Whether a row above the clean data is data too, to be reported rather than passed over as a title."""
    cells = rows[index][1]
    under_header = index > 0 and len(rows[index - 1][1]) >= len(cells) > typed[0]
    if _is_value(cells, typed[0]):
        return typed[0] == 0 or under_header
    if under_header and re.fullmatch(r"(?i)no[ _-]?data", cells[typed[0]]):
        return True
    return under_header and len(cells[typed[0]]) < 2 and any(_is_value(cells, column) for column in typed)


def _without_footer(body: list[Row], typed: list[int], warn: Warn) -> list[Row]:
    end = len(body)
    while end > 1 and _is_footer(body[end - 1][1], typed):
        end -= 1
    # What stands right under the data may be a faulty row of it.
    for number, cells in body[end:] if end < len(body) and body[end][0] == body[end - 1][0] + 1 else ():
        warn(f'row {number}, "{" ".join(cells)[:40]}", is taken as a footer and left out.')
    return body[:end]


def _is_footer(cells: list[str], typed: list[int]) -> bool:
    summary = re.match(r"(grand )?(total|sum|mean|average)\b", cells[0], re.I)
    return bool(summary) or (len(cells) == 1 and not any(_is_value(cells, column) for column in typed))


def _without_repeated_headers(body: list[Row], above: list[Row], warn: Warn) -> list[Row]:
    """Joined files repeat their header. So do tables with the same rows, of which the first counts."""
    header = next((cells for _, cells in reversed(above) if len(cells) > 1), None)
    again = next((index for index, (_, cells) in enumerate(body) if cells == header), None)
    if again is None:
        return body
    if again + 1 < len(body) and body[again + 1][1][0] == body[0][1][0] != body[1][1][0]:
        warn(f"another table with the same rows starts at row {body[again][0]}. Only the first is read.")
        return [row for row in body[:again] if len(row[1]) > 1]
    repeated = [cells for _, cells in above]
    return [row for row in body if row[1] not in repeated]


def _notes(rows: list[Row], separator: str) -> list[str]:
    """The lines above the data. A row of names over a row of their values gives a line for each."""
    joint = " " if separator in " \t" else f"{separator} "
    notes = [joint.join(cell for cell in cells if cell).lstrip("#,; ") for _, cells in rows]
    for (first, names), (second, values) in pairwise(rows):
        if second == first + 1 and len(names) == len(values) > 2 and any(map(NUMERIC.fullmatch, values)):
            notes += [f"{name}: {value}" for name, value in zip(names, values, strict=True)]
    return notes
