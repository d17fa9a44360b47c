"""Records of rain, as rates, depths or running totals, turned into intensities between edges in time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, Times
from jaxshed.io.tables.series import Series
from jaxshed.io.text import Warn
from jaxshed.io.units import dimension_of, settle_unit
from jaxshed.physics.forcing.rain import AbstractRain

RAIN_NAMES = ("rain", "rainfall", "p", "precip", "precipitation", "intensity", "depth")


@dataclass(frozen=True, eq=False)
class Forcing:
    """The model's rain, its `mean` intensity over the domain between `edges`, and the clock that it sets."""

    rain: AbstractRain
    edges: np.ndarray
    mean: np.ndarray
    clock: Clock

    def fallen(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.edges, np.append(0, np.cumsum(self.mean * np.diff(self.edges))))

    def depths(self, times: np.ndarray) -> np.ndarray:
        """The mean depth that falls between each of `times` and the next."""
        return np.maximum(np.diff(self.fallen(times)), 0)


@dataclass(frozen=True)
class Meaning:
    """What the values of a record are, and the size of their unit in SI."""

    kind: str
    size: float
    stamp: str | None


@dataclass(frozen=True, eq=False)
class Record:
    """Intensities in m/s between `edges`, with NaN in gaps. If `closed`, a last rate of zero holds on."""

    edges: Times
    rates: np.ndarray
    closed: bool


def settle_meaning(options: Values, stated: str | None, stamp: str | None = None) -> Meaning:
    """From the case's keys, the unit that the file states, and any `stamp` that the file settles."""
    text = options["unit"] or stated
    if text is None:
        raise InputError('the file states no unit. Give rain.unit, such as "mm/h", "in/h" or "mm".')
    dimension = dimension_of(text)
    if dimension not in ("rate", "length"):
        raise InputError(f'"{text}" is not a unit of rain. Give rain.unit, such as "mm/h", "in/h" or "mm".')
    kind = options["kind"] or ("rate" if dimension == "rate" else None)
    size = settle_unit(options["unit"], stated, dimension, "rain.unit")
    if kind is None:
        raise InputError(f'rain in "{text}" needs rain.kind: "depth" in each interval, or "cumulative".')
    if (kind == "rate") != (dimension == "rate"):
        raise InputError(f'rain.kind is "{kind}", but "{text}" is a {dimension}. Correct one of them.')
    stamp = stamp or options["stamp"]
    if kind != "cumulative" and stamp is None:
        raise InputError('needs rain.stamp: "start" if a time starts its interval, or "end" if it ends it.')
    if options["reset"] and kind != "cumulative":
        raise InputError('rain.reset is for running totals. Remove it, or set rain.kind = "cumulative".')
    return Meaning(kind, size, stamp)


def interval_edges(times: Times, meaning: Meaning, wet_ends: tuple[bool, bool]) -> tuple[Times, slice]:
    """The edges of the intervals that `times` stamp, and the records that fill them.

    The interval that the stamps leave open is as long as its neighbour, or is dropped if it is dry.
    """
    steps, at_end = np.diff(absolute(times)), meaning.stamp == "end"
    if not len(steps) and (times.dated or not at_end or times.seconds[0] <= 0):
        raise InputError("has one time only, so its rain has no duration. Add the time at which it ends.")
    if meaning.kind == "cumulative":
        return times, slice(None)
    from_zero = (
        at_end
        and not times.dated
        and 0 < times.seconds[0] <= steps.max(initial=-np.inf if len(steps) else np.inf)
    )
    if not (from_zero or wet_ends[0 if at_end else 1]):
        return times, slice(1, None) if at_end else slice(-1)
    widths = (1, 0) if at_end else (0, 1)
    edge = 0.0 if from_zero else times.seconds[0] - steps[0] if at_end else times.seconds[-1] + steps[-1]
    offsets = None if times.offsets is None else np.pad(times.offsets, widths, "edge")
    return Times(np.pad(times.seconds, widths, constant_values=edge), times.dated, offsets), slice(None)


def to_record(series: Series, meaning: Meaning, daily: bool, warn: Warn) -> Record:
    series.refuse(series.values < 0, "is negative. Correct it.")
    if meaning.kind == "cumulative":
        edges, amounts = _increments(series, daily)
        interval_edges(edges, meaning, (True, True))
        if 0 < series.values[0] < np.nansum(amounts):
            warn(
                f"the first total, {series.values[0]:g}, is taken to have fallen before the record. "
                "If it is part of the storm, add a row of 0 before it."
            )
    else:
        edges, rows = interval_edges(series.times, meaning, (series.values[0] != 0, series.values[-1] != 0))
        amounts = series.values[rows]
    spans = np.diff(absolute(edges))
    usual = np.median(spans)
    skipped = (spans > 1.5 * usual) & (amounts > 0)
    if (
        meaning.kind != "cumulative"
        and len(spans) > 5
        and np.mean(np.isclose(spans, usual)) > 0.8
        and skipped.any()
    ):
        opened = edges.seconds[0] < series.times.seconds[0]
        line = series.table.lines[max(int(np.argmax(skipped)) - int(opened), 0)]
        warn(
            f"rows seem to be missing after row {line}; it rains evenly across them. "
            "If it was dry, add a zero."
        )
    closed = meaning.kind == "rate" and meaning.stamp == "start" and series.values[-1] == 0
    return Record(edges, amounts * meaning.size / (1 if meaning.kind == "rate" else spans), closed)


def with_dry_spells(starts: Series, ends: Series) -> Series:
    """Rows that each give their own start and end, as a series with a zero wherever none follows on."""
    first, last = absolute(starts.times), absolute(ends.times)
    pauses = np.append(first[1:], np.inf) - last
    starts.refuse((last <= first) | (pauses < 0), "ends before it starts, or after the next. Correct it.")
    dry = np.flatnonzero(pauses > 0)

    def merged(own: Any, added: Any) -> np.ndarray:
        return np.insert(own, dry + 1, added[dry])

    offsets = None if starts.times.offsets is None else merged(starts.times.offsets, ends.times.offsets)
    times = Times(merged(starts.times.seconds, ends.times.seconds), starts.times.dated, offsets)
    rows = np.arange(len(first))
    values = merged(starts.values, np.zeros(len(first)))
    return Series(starts.table.select(merged(rows, rows)), starts.column, times, values)


def within_run(edges: np.ndarray, duration: float) -> tuple[np.ndarray, slice]:
    """The edges of the intervals that touch the run, and those intervals. One is always kept."""
    first = int(np.clip(np.searchsorted(edges, 0, "right") - 1, 0, len(edges) - 2))
    last = int(np.clip(np.searchsorted(edges, duration, "right"), first + 1, len(edges) - 1))
    return edges[first : last + 1], slice(first, last)


def _increments(series: Series, daily: bool) -> tuple[Times, np.ndarray]:
    """What each interval adds to a running total. Both intervals beside a gap are gaps."""
    times, totals = series.times, series.values
    # A total stamped at midnight closes the day before, unless it is the zero that opens the next.
    days = np.where(totals > 0, np.ceil(times.seconds / DAY) - 1, times.seconds // DAY) * daily
    known = np.flatnonzero(np.isfinite(totals))
    falls = np.zeros(len(totals), bool)
    falls[known[1:]] = (np.diff(totals[known]) < 0) & (np.diff(days[known]) == 0)
    remedy = (
        "Correct it." if daily else 'Correct it; or, if totals restart each day, set rain.reset = "daily".'
    )
    series.refuse(falls, f"is below the total before it. {remedy}")
    fresh = np.diff(days) > 0
    amounts = np.where(fresh, totals[1:], np.diff(totals))
    # The first total of a day has fallen since midnight.
    late = np.flatnonzero(fresh & (days[1:] * DAY > times.seconds[:-1]) & (totals[1:] > 0))
    offsets = None if times.offsets is None else np.insert(times.offsets, late + 1, times.offsets[late + 1])
    seconds = np.insert(times.seconds, late + 1, days[late + 1] * DAY)
    return replace(times, seconds=seconds, offsets=offsets), np.insert(amounts, late, 0.0)
