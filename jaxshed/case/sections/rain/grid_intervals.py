"""The intervals of a run that the layers of a rain grid fill, on the case's clock."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from jaxshed.case.sections.rain.evaporation.rows import on_clock, row_spans
from jaxshed.case.sections.rain.flux import Flux
from jaxshed.case.sections.rain.grid_meaning import TOLERANCE, show
from jaxshed.case.sections.rain.hyetograph import Meaning, interval_edges, stated_interval, within_run
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, Times
from jaxshed.io.stacks.calendars import shift_from, shift_to, written
from jaxshed.io.stacks.layers import NAMES, Z_NAMES, Stamps
from jaxshed.io.stacks.stack import Stack
from jaxshed.io.text import Warn
from jaxshed.io.zones import named_zone

NONE = -1
"""In place of a layer's number."""


@dataclass(frozen=True, eq=False)
class Intervals:
    """Between `edges`, in seconds of the run, falls what `layers` hold less what `bases` hold.

    For each layer of the stack, `periods` gives its own length, and `at_midnight` whether it closes a day
    after which totals restart. `opens_run` if rain that fell before the first edge may belong to the run.
    """

    edges: np.ndarray
    layers: np.ndarray
    bases: np.ndarray
    periods: np.ndarray
    at_midnight: np.ndarray
    opens_run: bool
    clock: Clock


@dataclass(frozen=True, eq=False)
class _Pieces:
    """The same in the file's time, in order, with gaps still open."""

    start: np.ndarray
    end: np.ndarray
    layers: np.ndarray
    bases: np.ndarray

    def only(self, kept: np.ndarray) -> "_Pieces":
        return _Pieces(self.start[kept], self.end[kept], self.layers[kept], self.bases[kept])


def grid_intervals(
    stack: Stack, stamps: Stamps, meaning: Meaning, values: Values, clock: Clock, duration: float, warn: Warn
) -> Intervals:
    flux = meaning.flux
    local = stamps.dated and stamps.zone is None and clock.zone is not None
    wall = np.where(np.isnan(stamps.end), stamps.time, stamps.end)
    steady = _steadier(_clock_of_names(flux, stamps, wall, clock, warn)) if local else lambda seconds: seconds
    # A total that is stamped at midnight closes the day before.
    midnights = steady((np.ceil(wall / DAY) - 1) * DAY) if values["reset"] else None
    stamps = stamps.with_columns(*map(steady, stamps.columns))
    pieces = _pieces(stack, stamps, meaning, values["interval"], midnights)
    edges, layers, bases = _joined(pieces, stack, stamps)

    shift = _calendar_shift(edges[0], stamps, clock)
    zoned = clock.zone is not None or (clock.origin is not None and clock.origin.offsets is not None)
    offset = np.min(wall) - np.min(steady(wall))
    offsets = np.full(len(edges), offset) if stamps.dated and (local or _has_offsets(stamps, zoned)) else None
    times = Times(edges + shift + offset, stamps.dated, offsets)
    if stamps.zone and not zoned and clock.origin is not None and not clock.in_utc:
        warn(
            f"The {flux}'s times are written at UTC{stamps.zone / 3600:+g} h, and run.start is taken to be "
            "in UTC. If it is local time, give run.timezone."
        )
    unstarted = clock.origin is None
    if flux.is_rain:
        clock = replace(clock.anchored(times), in_utc=stamps.dated and stamps.zone is not None)
    elapsed, kept = within_run(
        clock.elapsed(times) if flux.is_rain else on_clock(times, clock, warn), duration
    )
    edges = edges[kept.start : kept.stop + 1] + offset
    inside = (elapsed[1:] > 0) & (elapsed[:-1] < duration)
    if flux.is_rain:
        _review_gaps(edges, (layers[kept] == NONE) & inside, stamps, values, warn)
    uneven = np.diff(elapsed)[inside].max(initial=0) > 1.5 * np.median(np.diff(elapsed))
    if flux.is_rain and uneven and np.isnan(stamps.end).all() and not values["interval"]:
        warn(
            "The rain's layers are unevenly spaced in time. Check that none is missing; "
            "if it was dry between them, give rain.interval."
        )
    if stamps.dated:
        _review_calendar(flux, edges[:-1][inside], shift, stamps.calendar, warn)
    at_midnight = (wall % DAY == 0) & bool(values["reset"])
    opens_run = elapsed[0] > 0 or (unstarted and not values["reset"])
    periods = stamps.end - stamps.start
    return Intervals(elapsed, layers[kept], bases[kept], periods, at_midnight, opens_run, clock)


def _has_offsets(stamps: Stamps, zoned: bool) -> bool:
    """A file's own dates are in UTC, which matters once the case has a zone. A Z in a name always counts."""
    return stamps.zone is not None and (zoned or stamps.source == Z_NAMES)


def _clock_of_names(flux: Flux, stamps: Stamps, wall: np.ndarray, clock: Clock, warn: Warn) -> Clock:
    zone = named_zone(stamps.named_zone, clock.zone) if stamps.named_zone else None
    if zone is None:
        return clock
    first = datetime(1970, 1, 1) + timedelta(seconds=wall.min())
    if first.replace(tzinfo=zone) != first.replace(tzinfo=clock.zone):
        warn(
            f"The {flux}'s names say that they are in {stamps.named_zone}, so run.timezone, "
            f'"{clock.zone}", is not used for them.'
        )
    return Clock(zone)


def _steadier(clock: Clock) -> Callable[[np.ndarray], np.ndarray]:
    """What takes times on the wall clock of the case's zone to UTC."""

    def steady(seconds: np.ndarray) -> np.ndarray:
        if np.isnan(seconds).any():
            return seconds
        distinct, places = np.unique(seconds, return_inverse=True)
        times = clock.localise(
            Times(distinct, True), lambda row, problem: InputError(f"{written(distinct[row])} {problem}")
        )
        return absolute(times)[places]

    return steady


def _pieces(
    stack: Stack, stamps: Stamps, meaning: Meaning, stated: float | str | None, midnights: np.ndarray | None
) -> _Pieces:
    flux, interval = meaning.flux, meaning.interval
    bounded, totals = np.isfinite(stamps.end).all(), meaning.kind == "cumulative"
    time = stamps.end if bounded else stamps.time
    # Totals count from the origin of their forecast, if several do.
    origins = stamps.origin[time > stamps.origin]
    forecast = totals and not bounded and len(np.unique(origins)) < len(origins)
    zero = midnights if midnights is not None else stamps.origin if forecast else None
    order = np.argsort(time, kind="stable")
    if bounded or (forecast and midnights is None):
        order = order[(time > (stamps.start if bounded else stamps.origin))[order]]
    time = time[order]
    if (repeats := np.flatnonzero(np.diff(time) <= TOLERANCE)).size:
        first, second = (stack.label(layer) for layer in order[repeats[0] :][:2])
        remedy = f"; or, if their times differ, name them as in {flux}_20240731T1405.tif" * (
            stamps.source == NAMES
        )
        raise InputError(
            f"{second} repeats a time: {show(time[repeats[0]], stamps)} is also {first}. Remove one{remedy}."
        )
    before, earlier = np.append(NONE, order[:-1]), np.append(np.nan, time[:-1])
    alone = np.full(len(order), NONE)
    if bounded:
        start = stamps.start[order]
        follows = np.append(False, np.diff(start) == 0)
        if follows.any() or not totals:
            return _Pieces(np.where(follows, earlier, start), time, order, np.where(follows, before, NONE))
        step = time[0] - start[0]
        zero = np.full(len(stamps.end), start[0]) if zero is None else zero
    elif not (flux.is_rain or totals):
        spans = row_spans(
            Times(time, stamps.dated), meaning, stated, has_months=stamps.calendar == "standard"
        )
        return _Pieces(*spans, order, alone)
    elif interval and not totals:
        start = time - interval * (meaning.stamp == "end")
        return _Pieces(start, start + interval, order, alone)
    else:
        if len(time) == 1 and (stamps.dated or totals or meaning.stamp != "end" or time[0] <= 0):
            raise InputError(f"has one time only, so its {flux} has no duration. Give {flux}.interval.")
        if not totals:
            edges = interval_edges(Times(time, stamps.dated), meaning, (True, True))[0].seconds
            return _Pieces(edges[:-1], edges[1:], order, alone)
        step = time[1] - time[0]
    zero = np.full(len(order), -np.inf) if zero is None else zero[order]
    fresh = np.append(True, zero[1:] != zero[:-1])
    start = np.where(fresh, zero, earlier)
    # When the first total fell is not known, unless it was all in one step.
    known = np.append(time[0] - zero[0] <= step + TOLERANCE, np.ones(len(order) - 1, bool))
    if interval and not bounded:
        start = np.maximum(start, time - interval)
    return _Pieces(start, time, order, np.where(fresh, NONE, before)).only(known)


def _joined(pieces: _Pieces, stack: Stack, stamps: Stamps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, layers and bases, with an interval of no layer in each gap."""
    if not len(pieces.layers):
        raise InputError("has one total only, and no earlier one to take from it. Add the layer before.")
    pauses = pieces.start[1:] - pieces.end[:-1]
    if (overlaps := np.flatnonzero(pauses < -TOLERANCE)).size:
        first, second = (
            f"{stack.label(pieces.layers[n])} is of {show(pieces.start[n], stamps)} "
            f"to {show(pieces.end[n], stamps)}"
            for n in (overlaps[0], overlaps[0] + 1)
        )
        raise InputError(f"its periods overlap: {first}, and {second}. Keep only layers that follow on.")
    gaps = np.flatnonzero(pauses > TOLERANCE) + 1
    edges = np.append(np.insert(pieces.start, gaps, pieces.end[gaps - 1]), pieces.end[-1])
    return edges, np.insert(pieces.layers, gaps, NONE), np.insert(pieces.bases, gaps, NONE)


def _calendar_shift(first: float, stamps: Stamps, clock: Clock) -> float:
    """Whole days that bring a model's calendar onto the ordinary one, at the start of the run."""
    if stamps.calendar == "standard" or not stamps.dated:
        return 0.0
    if clock.origin is not None and clock.origin.dated:
        return shift_from(float(clock.origin.seconds[0]), stamps.calendar)
    return shift_to(first, stamps.calendar)


def _review_gaps(edges: np.ndarray, gaps: np.ndarray, stamps: Stamps, values: Values, warn: Warn) -> None:
    if not gaps.any():
        return
    first = int(np.argmax(gaps))
    where = f"from {show(edges[first], stamps)} to {show(edges[first + 1], stamps)}"
    if not (values["missing"] or stated_interval(values)):
        raise InputError(
            f"its layers leave a gap {where}. Add the missing layers; or, if it was dry, set "
            'rain.missing = "zero".'
        )
    more = f", and in {gaps.sum() - 1:,} more gaps" if gaps.sum() > 1 else ""
    warn(f"The rain has no layer {where}{more}. It is taken to be dry then.")


def _review_calendar(flux: Flux, starts: np.ndarray, shift: float, calendar: str, warn: Warn) -> None:
    if calendar == "standard" or not len(starts):
        return
    own, shown = written(starts[-1], calendar), written(starts[-1] + shift)
    if own != shown:
        warn(
            f'Time passes in the {flux}\'s calendar, "{calendar}", but all other dates are ordinary ones: '
            f"its {own} is {shown} in the results."
        )
