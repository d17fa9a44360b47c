"""When the rain of each row of a record begins and ends."""

from dataclasses import dataclass, replace

import numpy as np

from jaxshed.case.sections.rain.hyetograph import Meaning, interval_edges
from jaxshed.io.clock import absolute
from jaxshed.io.dates import DAY, Times
from jaxshed.io.tables.series import Series
from jaxshed.io.units import describe_duration

HOUR = 3600.0
_LOGGED = (60, 120, 300, 360, 600, 900, 1200, 1800, HOUR, DAY)
"""The intervals at which gauges are usually logged."""
_JITTER = 1.5
"""Rows follow on from each other if their step is within this factor of the interval."""
_JUMP = 4
"""A step this many times its neighbour's is a pause, and not a longer block of a typed hyetograph."""


@dataclass(frozen=True, eq=False)
class Spans:
    """Each of `rows` fills the time from its `starts` to its `ends`, on the axis of `absolute`."""

    rows: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


def row_to_row(series: Series, meaning: Meaning, keeps_dry_ends: bool = False) -> Spans:
    """Each row lasts from the one before it, or until the next."""
    steps = np.diff(absolute(series.times))
    kept = keeps_dry_ends and len(steps) > 1 and bool(steps.max() < _JITTER * steps.min())
    edges, rows = interval_edges(
        series.times, meaning, (kept or series.values[0] != 0, kept or series.values[-1] != 0)
    )
    return Spans(np.arange(len(series.values))[rows], absolute(edges)[:-1], absolute(edges)[1:])


def of_length(series: Series, meaning: Meaning, length: float, keeps_dry_ends: bool = False) -> Spans:
    """Each row lasts this long. As in `row_to_row`, a dry first or last row only marks where it stands."""
    stamps, at_end = absolute(series.times), meaning.stamp == "end"
    steps = np.diff(np.append(-np.inf, stamps) if at_end else np.append(stamps, np.inf))
    series.refuse(
        steps * _JITTER <= length,
        f"is less than {describe_duration(length)} from the row {'before' if at_end else 'after'} it, so "
        "their intervals overlap. Correct rain.interval, or remove the row.",
    )
    lengths = np.where(steps < _JITTER * length, steps, length)
    rows, open_row = np.arange(len(stamps)), 0 if at_end else -1
    from_zero = at_end and not series.times.dated and stamps[0] == lengths[0]
    if series.values[open_row] == 0 and len(rows) > 1 and not (from_zero or keeps_dry_ends):
        lengths[open_row] = 0
    return Spans(rows, stamps - lengths * at_end, stamps + lengths * (not at_end))


def between_bounds(starts: Series, ends: Series, meaning: Meaning, stamp: str | None) -> Spans:
    """Rows that each give their own start and end; or their first and last minute, as the DWD's do."""
    first, last = absolute(starts.times), absolute(ends.times)
    pauses = first[1:] - last[:-1]
    tick = meaning.interval or pauses.min(initial=np.inf)
    if (first == last).any() and (meaning.interval or tick in (1, *_LOGGED)):
        starts.refuse(
            (first == last) & (stamp is None),
            f'starts and ends at one time. Give {meaning.flux}.stamp: "start" or "end" of its interval.',
        )
        # As elsewhere, a dry first row starts the record at its own time.
        opening = tick * np.append(starts.values[0] != 0, np.ones(len(pauses)))
        first, last = (first - opening, last) if stamp == "end" else (first, last + tick)
    elif len(pauses) and pauses.min() in (1, 60) and not ((last - first + pauses.min()) % 300).any():
        # From 14:00 to 14:59 is an hour; and so is from 14:01 to 15:00.
        early = (first % 300 == pauses.min()).all()
        first, last = (first - pauses.min(), last) if early else (first, last + pauses.min())
    instant = (last == first) & (starts.values != 0)
    starts.refuse(instant, f"starts and ends at one time. Give {meaning.flux}.interval.")
    overlaps = np.append(first[1:] < last[:-1], False)
    starts.refuse((last < first) | overlaps, "ends before it starts, or after the next. Correct it.")
    return Spans(np.arange(len(first)), first, last)


def over_periods(series: Series, spans: Spans, periods: np.ndarray, meaning: Meaning) -> Spans | None:
    """`spans` where rows state their own `periods`, which take in the blank rows that they cover.

    None if the periods overlap a row with a value, and so must mean something else.
    """
    stated, stamps = periods[spans.rows] > 0, absolute(series.times)[spans.rows]
    at_end, lengths = meaning.stamp == "end", periods[spans.rows]
    starts = np.where(stated, stamps - lengths * at_end, spans.starts)
    ends = np.where(stated, stamps + lengths * (not at_end), spans.ends)
    if at_end:
        covered = ends > np.append(np.minimum.accumulate(starts[::-1])[-2::-1], np.inf)
    else:
        covered = starts < np.append(-np.inf, np.maximum.accumulate(ends)[:-1])
    if np.isfinite(series.values[spans.rows][covered]).any():
        return None
    return Spans(spans.rows[~covered], starts[~covered], ends[~covered])


def usual_interval(series: Series, meaning: Meaning) -> float | None:
    """The interval of a record that leaves rows out, where its steps settle it.

    Other records have rows of several lengths, and each row lasts until the next: a typed hyetograph, a list
    of changes in rate, a pen's breakpoints. Their steps grow by degrees, and zeros mark their dry spells.
    """
    steps, dated = np.round(np.diff(absolute(series.times)), 3), series.times.dated
    never_dry = not (series.values == 0).any()
    if len(steps) and _lists_wet_rows(series, steps, meaning):
        return steps.min()
    if len(steps) < 2 or not _shortest_is_usual(steps, dated, never_dry):
        return None
    base, long = steps.min(), steps >= _JITTER * steps.min()
    neighbours = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    carried = series.values[1:] if meaning.stamp == "end" else series.values[:-1]
    jumps = (steps >= _JUMP * neighbours) & (carried != 0)
    idle = jumps & (steps >= max(24 * base, 6 * HOUR))
    if meaning.kind == "rate":
        zeros = series.values == 0
        ends_showers = ((zeros[1:] != zeros[:-1]) & ~long).any() or 2 * np.sum(
            carried[long] == 0
        ) > long.sum()
        pauses = idle.any() or (never_dry and (jumps & (steps >= 12 * base))[1:-1].any())
        return base if pauses and not ends_showers else None
    returns = not long[0] and (np.diff(long.astype(int)) < 0).any()
    logged = dated and (base in (HOUR, DAY) or (base in _LOGGED and returns))
    return base if logged or idle.any() or jumps[1:-1].any() or (never_dry and jumps.any()) else None


def _lists_wet_rows(series: Series, steps: np.ndarray, meaning: Meaning) -> bool:
    """Whether this is a SWMM rain file, which is dry between its rows; or dated depths with never a zero."""
    if not series.times.dated or steps.min() not in _LOGGED or (steps % steps.min()).any():
        return False
    if series.table.headers == ["station", "year", "month", "day", "hour", "minute", "column 7"]:
        return True
    return meaning.kind == "depth" and bool(series.values.all()) and _are_scattered(steps)


def _are_scattered(steps: np.ndarray) -> bool:
    """Whether there are long steps, and not the run of equal ones that a logger's new setting leaves."""
    same, long = np.diff(steps) == 0, steps >= _JITTER * steps.min()
    in_run = np.convolve(same[1:] & same[:-1], np.ones(3), "full") > 0 if len(steps) > 2 else ~long
    return bool(2 * np.sum(in_run & long) < long.sum())


def _shortest_is_usual(steps: np.ndarray, dated: bool, never_dry: bool) -> bool:
    """Whether the shortest step is the commonest, and longer ones are scattered multiples of it."""
    lengths, counts = np.unique(steps, return_counts=True)
    base = lengths[0]
    if counts[0] < counts.max() or (np.abs(steps / base - np.round(steps / base)) > 1e-3).any():
        return False
    if not _are_scattered(steps):
        return False
    # Breakpoints are multiples of a minute too, so a short step must be seen more often than a long one.
    seen = counts[0] >= (3 if base < 300 else 1 if dated and base in _LOGGED else 2)
    return bool(2 * counts[0] > len(steps) or (seen and (never_dry or base >= HOUR)))


def without_partial_totals(series: Series, interval: float) -> tuple[Series, int]:
    """The rows on the usual marks, if those between are totals so far, like an airport's special reports."""
    stamps = absolute(series.times)
    phases, counts = np.unique(stamps % interval, return_counts=True)
    for phase in phases[counts >= counts.max() - 1][::-1]:
        routine = np.flatnonzero(stamps % interval == phase)
        extra = np.setdiff1d(np.arange(routine[-1]), routine)
        if len(routine) < (3 if routine[0] else 2) or not len(extra):
            continue
        closing = routine[np.searchsorted(routine, extra)]
        within = stamps[closing] - stamps[extra] < interval
        # A year of reports has a few that were corrected downwards.
        excess = np.sum((series.values[extra] > series.values[closing]) & within)
        if excess <= np.sum(series.values[extra] > 0) / 20 and within.mean() >= 0.9:
            return series.select(routine), len(stamps) - len(routine)
    return series, 0


def as_edges(series: Series, spans: Spans) -> tuple[Times, np.ndarray]:
    """The edges of the spans and of the pauses between them, and the row of each, which is -1 for a pause."""
    edges = np.unique(np.round(np.concatenate([spans.starts, spans.ends]), 6))
    middles = (edges[1:] + edges[:-1]) / 2
    filled = spans.ends > spans.starts
    index = np.searchsorted(spans.starts[filled], middles) - 1
    inside = (index >= 0) & (middles < spans.ends[filled][index])
    rows, times = np.where(inside, spans.rows[filled][index], -1), series.times
    if times.offsets is None:
        return replace(times, seconds=edges), rows
    offsets = times.offsets[np.minimum(np.searchsorted(absolute(times), edges), len(times.offsets) - 1)]
    return replace(times, seconds=edges + offsets, offsets=offsets), rows
