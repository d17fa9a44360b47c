"""Dates and clock times as people write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from itertools import pairwise

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.zones import ABBREVIATIONS, abbreviated

DAY = 86400.0
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {name[:length]: n for n, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
MONTH = f"(?:{'|'.join(sorted(MONTH_NUMBERS, key=len, reverse=True))})"
_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])(?:\.?m\.?)?)?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    rf"\s*(?:\(?(?P<zone>{'|'.join(ABBREVIATIONS).lower()})\)?)?"
)
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    rf"(?:(?P<a>\d{{1,4}}|{MONTH})(?:st|nd|rd|th)?(?P<mark>[-/. ])\s*"
    rf"(?P<b>\d{{1,2}}|{MONTH})(?:st|nd|rd|th)?"
    rf"[-/., ]\s*(?P<c>\d{{1,4}})(?:$|[t_,\s]+))?(?:{_CLOCK})?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ :-]?(\d\d):?(\d\d)?:?(\d\d)?)?(z|[-+]\d\d:?\d\d)?")
_DATE = rf"\d{{1,4}}[-/. ](?:\d\d?|{MONTH})[-/. ]\d{{1,4}}"
# Other ways to write a date and time, and how each is put into the form of `_MOMENT`.
_FORMS = [
    (re.compile(form), plain)
    for form, plain in {
        rf"^(\d\d?)({MONTH})(\d{{4}}|\d\d)(?:$|[:,\s]+)": r"\1 \2 \3 ",  # 31Jul2024 14:00
        r"^((?:19|20)\d\d)(\d\d)(\d\d) (?=\d\d?:)": r"\1-\2-\3 ",  # 20240731 2:00 pm
        rf"^({_DATE}),?[t ]+([012]\d)([0-5]\d)(?=$|z| [a-z])": r"\1 \2:\3",  # 31 Jul 2024 1400
        r"^(\d{4}-\d\d-\d\d[t ][012]\d)(?=z?$)": r"\1:00",  # 2024-07-31T14
        rf"^(\d\d?:[\d:]+(?: [ap]m)?),? ({_DATE})$": r"\2 \1",  # 14:00 31/07/2024
    }.items()
]

_MANY = 1000
"""From this many cells on, each day and each time of day is parsed only once."""
_BEFORE_CLOCK = " \tTt_,"

Fault = Callable[[int, str], InputError]
"""Makes the error for a row, given what is wrong with it."""


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds on the clock that was written. If `dated` they count from 1970, and may have UTC `offsets`.

    `zone` is the file's name for the offsets, where it states them apart from the dates.
    """

    seconds: np.ndarray
    dated: bool = False
    offsets: np.ndarray | None = None
    zone: str | None = None


def is_moment(text: str) -> bool:
    """Whether this has the form of a date, a clock time or both."""
    return _match(text) is not None


def parse_times(cells: Sequence[str], order: str | None, fault: Fault, local: tzinfo | None = None) -> Times:
    """Dates or clock times, all of one form. Day and month come in `order`, or as the cells settle it.

    `local` is the case's zone, which settles an abbreviation that several zones share.
    """
    if len(cells) >= _MANY:
        # Any fault is found again below, with its row.
        with suppress(InputError):
            return _by_day_and_clock(cells, order, local)
    return _cell_by_cell(cells, order, fault, local)


def distinct(cells: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The different cells in the order in which they first come, and the place of each cell among them."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), int, len(cells))


def _by_day_and_clock(cells: Sequence[str], order: str | None, local: tzinfo | None) -> Times:
    def fault(_: int, problem: str) -> InputError:
        return InputError(problem)

    cuts = [len(cell) if (colon := cell.find(":")) < 0 else colon - 2 for cell in cells]
    days, day = distinct([cell[:cut] for cell, cut in zip(cells, cuts, strict=True)])
    clocks, clock = distinct([cell[cut:] for cell, cut in zip(cells, cuts, strict=True)])
    is_joined = np.array([text[-1:].isalnum() and text[-1] not in "Tt" for text in days])[day]
    is_joined &= np.array([text[:1].isdigit() for text in clocks])[clock]
    dates = _cell_by_cell([text.rstrip(_BEFORE_CLOCK) for text in days], order, fault, local)
    if is_joined.any() or min(cuts) < 1 or not dates.dated or dates.offsets is not None:
        raise InputError("is not a date and then a time of day.")
    times = _cell_by_cell([f"1970-01-01 {text.lstrip(_BEFORE_CLOCK)}" for text in clocks], None, fault, local)
    offsets = None if times.offsets is None else times.offsets[clock]
    return Times(dates.seconds[day] + times.seconds[clock], True, offsets)


def _cell_by_cell(cells: Sequence[str], order: str | None, fault: Fault, local: tzinfo | None) -> Times:
    matches = []
    for row, cell in enumerate(cells):
        if (found := _match(cell)) is None:
            raise fault(row, 'is not a date or time. Write it as "2024-07-31 14:05".')
        matches.append(found)
    dated = matches[0]["a"] is not None
    offsets = [_offset(found, local) for found in matches]
    for row, found in enumerate(matches):
        if found["zone"] and offsets[row] is None:
            raise fault(row, "is in a zone whose name several countries use. Give run.timezone.")
        if (found["a"] is not None) != dated or (offsets[row] is None) != (offsets[0] is None):
            raise fault(row, f'is not in the form of "{cells[0]}". Write all the times in one form.')
        if int(found["hour"] or 0) > (12 if found["half"] else 24 if dated else 9999):
            raise fault(row, "has no such hour. Correct it.")
    seconds = np.array([_time_of_day(found) for found in matches])
    if not dated:
        # Clock times without dates go on past midnight.
        return Times(seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2))
    order = order or _date_order(matches, fault)
    for row, found in enumerate(matches):
        try:
            seconds[row] += DAY * (_date(found, order).toordinal() - _EPOCH)
        except ValueError:
            raise fault(row, f"is not a date{f' in {order} order' if order else ''}. Correct it.") from None
    return Times(seconds, True, None if offsets[0] is None else np.array(offsets))


def _match(text: str) -> re.Match[str] | None:
    text = text.strip().lower()
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    text = re.sub(r"(?<=\d{4} )\d\d?(\.\d\d){1,2}$", lambda clock: clock[0].replace(".", ":"), text)
    found = _MOMENT.fullmatch(text)
    if found is None:
        for form, plain in _FORMS:
            text = form.sub(plain, text)
        found = _MOMENT.fullmatch(text)
    return found if found and (found["a"] or found["hour"]) else None


def _offset(found: re.Match[str], local: tzinfo | None) -> float | None:
    if found["sign"]:
        return int(found["sign"] + "1") * (3600.0 * int(found["hours"]) + 60 * int(found["minutes"] or 0))
    if zone := found["zone"] and abbreviated(found["zone"], local):
        return (zone.utcoffset(None) or timedelta()).total_seconds()
    return 0.0 if found["utc"] else None


def _time_of_day(found: re.Match[str]) -> float:
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    return 3600.0 * hour + 60 * int(found["minute"] or 0) + float((found["second"] or "0").replace(",", "."))


def _date_order(matches: list[re.Match[str]], fault: Fault) -> str | None:
    """The order that a day above 12 proves, that dots imply, or that a record shows by passing midnight."""
    doubtful = [
        (row, int(found["a"]), int(found["b"]))
        for row, found in enumerate(matches)
        if len(found["a"]) <= 2 and found["b"].isdigit()
    ]
    for _, first, second in doubtful:
        if max(first, second) > 12:
            return "day-first" if first > 12 else "month-first"
    if all(first == second or matches[row]["mark"] == "." for row, first, second in doubtful):
        return "day-first" if doubtful else None
    for (before, *day), (after, *next_day) in pairwise(doubtful):
        step = (next_day[0] - day[0], next_day[1] - day[1])
        if (
            step in ((1, 0), (0, 1))
            and _time_of_day(matches[before]) - _time_of_day(matches[after]) >= DAY / 2
        ):
            return "day-first" if step[0] else "month-first"
    row = next(row for row, first, second in doubtful if first != second)
    raise fault(row, 'may be day-first or month-first. Say which with `date_order`, or write "2024-07-31".')


def _date(found: re.Match[str], order: str | None) -> date:
    first, second, third = found["a"], found["b"], found["c"]
    if first.isdigit() and len(first) > 2:
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and order == "month-first"):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    # Two-digit years turn at 1969, as POSIX has it.
    century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
    return date(int(year) + century, int(month) if month.isdigit() else MONTH_NUMBERS[month], int(day))
