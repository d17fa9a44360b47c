"""When each row of evaporation begins and ends. Time that no row fills is a gap, and not a dry spell."""

from dataclasses import replace

import numpy as np

from jaxshed.case.sections.rain.hyetograph import Meaning, interval_edges
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, Times
from jaxshed.io.tables.months import with_months_dated
from jaxshed.io.tables.table import Table
from jaxshed.io.text import Warn

_JITTER = 1.5
"""A step this many times the usual one passes over a missing row."""
_MONTH = "month"
"""In place of an `interval`, where the table names its months."""


def with_months(table: Table, values: Values, clock: Clock, duration: float) -> tuple[Table, Values]:
    """A table of months with a date for each, and the keys that read it. Other tables stay as they are."""
    if values["kind"] == "cumulative" or not (dated := with_months_dated(table, values, clock, duration)):
        return table, values
    return dated, values | {"time_column": dated.headers[0], "stamp": "start", "interval": _MONTH}


def row_spans(
    times: Times, meaning: Meaning, interval: float | str | None, *, has_months: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends on the axis of `absolute`. A model's calendar `has_months` of other lengths."""
    stamps, at_end = absolute(times), meaning.stamp == "end"
    steps = np.diff(stamps)
    if interval == _MONTH or (has_months and _is_monthly(times, meaning, interval)):
        return _months(times, at_end)
    if (length := meaning.interval or (None if interval else _usual(steps, meaning))) is None:
        edges = absolute(interval_edges(times, meaning, (True, True))[0])
        return edges[:-1], edges[1:]
    if meaning.interval and (steps * _JITTER <= length).any():
        raise InputError("its times are closer than evaporation.interval. Correct that, or remove it.")
    steps = np.append(np.inf, steps) if at_end else np.append(steps, np.inf)
    lengths = np.where(steps < _JITTER * length, steps, length)
    return stamps - lengths * at_end, stamps + lengths * (not at_end)


def on_clock(edges: Times, clock: Clock, warn: Warn) -> np.ndarray:
    """Seconds since the start. Whole days are the catchment's own, so they need no zone."""
    origin = clock.origin
    if edges.dated and origin is not None and origin.dated and np.diff(edges.seconds).min() > DAY / _JITTER:
        if origin.offsets is None and not clock.in_utc:
            edges = replace(edges, offsets=None)
        elif origin.offsets is not None and edges.offsets is None:
            edges = replace(edges, offsets=np.full(len(edges.seconds), origin.offsets[0]))
    return clock.elapsed(clock.related(edges, warn))


def _usual(steps: np.ndarray, meaning: Meaning) -> float | None:
    """The length of most rows, if they have one. A single row in mm/d lasts a day."""
    if not len(steps):
        return DAY if meaning.per == DAY else None
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    return usual if np.mean((steps < _JITTER * usual) & (steps * _JITTER > usual)) > 0.5 else None


def _is_monthly(times: Times, meaning: Meaning, interval: float | str | None) -> bool:
    """Whether the dates stand at the start, the middle or the end of months that mostly follow on."""
    if (
        not times.dated
        or interval == "variable"
        or not 28 * DAY <= (meaning.interval or 30 * DAY) <= 31 * DAY
    ):
        return False
    steps = np.diff(_month_of(times.seconds)).astype(int)
    days = (times.seconds - _start_of(_month_of(times.seconds))) / DAY
    alike = (days < 1).all() or (np.abs(days - 15) < 2).all() or (days >= 27).all()
    return bool(alike and len(steps) and steps.min() == 1 and np.median(steps) < 2)


def _months(times: Times, at_end: bool) -> tuple[np.ndarray, np.ndarray]:
    """A row is of the month that holds its date, unless that is the first and ends its interval."""
    months = _month_of(times.seconds - DAY * at_end)
    offsets = 0 if times.offsets is None else times.offsets
    starts, ends = _start_of(months) - offsets, _start_of(months + 1) - offsets
    # The clocks may change within a month.
    ends[:-1] = np.where(months[1:] == months[:-1] + 1, starts[1:], ends[:-1])
    return starts, ends


def _month_of(seconds: np.ndarray) -> np.ndarray:
    return np.floor(seconds).astype("datetime64[s]").astype("datetime64[M]")


def _start_of(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[s]").astype(float)
