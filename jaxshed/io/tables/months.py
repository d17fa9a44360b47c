"""Tables whose rows are whole months: of one year each, or of every year."""

import re
from dataclasses import replace
from datetime import timedelta

from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.dates import MONTH, MONTH_NUMBERS, is_moment
from jaxshed.io.tables.table import Table
from jaxshed.io.tables.times import DAY_NAMES, MONTH_NAMES, YEAR_NAMES, Options
from jaxshed.io.units import dimension_of

_MONTH, _YEAR = rf"(?P<month>0?[1-9]|1[0-2]|{MONTH})\.?", r"(?P<year>[12]\d{3})"
_FORMS = [re.compile(form) for form in (rf"{_YEAR}[-/ ]{_MONTH}", rf"{_MONTH}[-/ ]{_YEAR}")]
_ALONE = re.compile(_MONTH)


def with_months_dated(table: Table, options: Options, clock: Clock, duration: float) -> Table | None:
    """The table with the middle of each month as its first column, if its rows are months.

    They may be written as "2013-01" or "Jan 2013", or in a column of years and one of months. Months without
    years are repeated for each year of the run.
    """
    named = [table.named(options["time_column"])] if options.get("time_column") else []
    if not named and _has_finer_times(table):
        return None
    for column in named or range(len(table.headers)):
        cells, year = table.columns[column], table.find(*YEAR_NAMES)
        is_month = column in table.called(*MONTH_NAMES) or not cells[0][:1].isdigit()
        if is_month and year is not None and _ALONE.fullmatch(cells[0].lower()):
            cells = [f"{first}-{second}" for first, second in zip(table.columns[year], cells, strict=True)]
            return _dated(table, column, cells, {column, year})
        if any(form.fullmatch(cells[0].lower()) for form in _FORMS):
            return _dated(table, column, cells, {column})
        if is_month and _ALONE.fullmatch(cells[0].lower()):
            return _every_year(table, column, clock, duration)
    return None


def _has_finer_times(table: Table) -> bool:
    """Whether a column of months would only be a label beside the times."""
    spans = (dimension_of(table.unit(c, "time", "rate")) == "time" for c in range(len(table.headers)))
    return bool(table.called(*DAY_NAMES)) or any(is_moment(cells[0]) for cells in table.columns) or any(spans)


def _every_year(table: Table, column: int, clock: Clock, duration: float) -> Table:
    if clock.start is None:
        raise InputError("has a value for each month, but the run has no dates. Give run.start as a date.")
    found = [_ALONE.fullmatch(cell.lower()) for cell in table.columns[column]]
    if None in found:
        raise table.fault(found.index(None), column, "is not a month. Correct it, or remove the row.")
    # A water year begins in any month.
    order = sorted(range(len(found)), key=[_number(match) for match in found if match].__getitem__)
    years = range(clock.start.year - 1, (clock.start + timedelta(seconds=duration)).year + 2)
    cells = [f"{year}-{table.columns[column][row]}" for year in years for row in order]
    return _dated(table.select(order * len(years)), column, cells, {column})


def _dated(table: Table, column: int, cells: list[str], used: set[int]) -> Table:
    dates = []
    for row, cell in enumerate(cells):
        if not (found := next(filter(None, (form.fullmatch(cell.lower()) for form in _FORMS)), None)):
            raise table.fault(row, column, 'is not a month of a year. Write it as "2024-07".')
        dates.append(f"{found['year']}-{_number(found):02}-15")
    kept = [other for other in range(len(table.headers)) if other not in used]
    return replace(
        table,
        headers=[table.headers[column] or "month", *(table.headers[other] for other in kept)],
        columns=[dates, *(table.columns[other] for other in kept)],
        stacked={place: table.stacked.get(other, []) for place, other in enumerate(kept, 1)},
    )


def _number(found: re.Match[str]) -> int:
    return MONTH_NUMBERS.get(found["month"]) or int(found["month"])
