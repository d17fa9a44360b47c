"""What the layers of a rain grid hold, from the case's keys and the file's own words. They must agree."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from jaxshed.case.sections.rain.flux import Flux
from jaxshed.case.sections.rain.hyetograph import Meaning, settle_meaning, stated_interval
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.stacks.calendars import written
from jaxshed.io.stacks.layers import ATTRIBUTES, BOUNDS, GRIB, VARIABLES, Stamps
from jaxshed.io.stacks.stack import Stack
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import describe_duration, dimension_of

TOLERANCE = 1e-3
"""Seconds within which two times are one."""
_NOT_AMOUNTS = ("maximum", "minimum", "standard_deviation", "variance", "range")


def settle_grid(flux: Flux, stack: Stack, values: Values, warn: Warn) -> tuple[Meaning, Stamps]:
    """The meaning of the values, and their stamps. Either every layer has a period, or none has."""
    file, last = stack.files[-1], len(stack.stamps.time) - 1
    with naming(stack.names[-1]) if len(stack.files) > 1 else nullcontext():
        unit = stack.layer(last).unit
    dimension = dimension_of(values["unit"] or unit)
    stamps = _with_periods_or_none(stack, dimension == "rate")
    if file.method in _NOT_AMOUNTS:
        raise InputError(
            f'holds the "{file.method}" of each period, not its {flux}. Give the sum or the mean of each.'
        )
    kind, stamp = values["kind"], values["stamp"]
    if np.isfinite(stamps.end).all():
        _check_periods(flux, stamps, values, warn)
        stamp = "start"
        if dimension == "length":
            kind = _kind_of_depths(flux, stamps, file.method, values)
    elif stamp == "start" and file.stamped_at_end and kind != "cumulative":
        problem = (
            f'{flux}.stamp is "start", but {file.stamped_at_end} is of the period that ends at its time.'
        )
        # An attribute outlives a change to the times. A GRIB message has no such past.
        if stamps.source == GRIB:
            raise InputError(f'{problem} Set it to "end".')
        warn(f'{problem} Unless the times were moved, set it to "end".')
    return settle_meaning(flux, values | {"kind": kind}, unit, stamp), stamps


def show(seconds: float, stamps: Stamps) -> str:
    return written(seconds, stamps.calendar) if stamps.dated else describe_duration(seconds)


def _period(stamps: Stamps, layer: int) -> str:
    return f"{show(stamps.start[layer], stamps)} to {show(stamps.end[layer], stamps)}"


def _with_periods_or_none(stack: Stack, rate: bool) -> Stamps:
    stamps = stack.stamps
    time = np.where(np.isnan(stamps.time), stamps.end, stamps.time)
    for column in (time, stamps.end) if stamps.source == BOUNDS else (time,):
        # Dates must fit between the years 1 and 9999.
        if (lost := ~((column >= -62135596800) & (column < 2.5e11))).any() and (
            column is time or not lost.all()
        ):
            raise InputError(f"{stack.label(int(np.argmax(lost)))} has no time, or an absurd one. Remove it.")
    # A forecast's first step covers no time, and may not say so.
    first = np.isnan(stamps.end) & (time == stamps.origin)
    start, end = np.where(first, time, stamps.start), np.where(first, time, stamps.end)
    usable = np.isfinite(end - start).all() and (end >= start).all() and (end > start).any()
    if usable and rate and stamps.source in (VARIABLES, ATTRIBUTES) and len(time) > 1:
        # Those of a radar's rate may be when its scan began and ended.
        usable = np.isin(end, start).any()
        time = time if usable else np.where(np.isnan(stamps.time), start, time)
    if usable:
        return replace(stamps, start=start, end=end)
    return replace(stamps, time=time, start=time * np.nan, end=time * np.nan)


def _check_periods(flux: Flux, stamps: Stamps, values: Values, warn: Warn) -> None:
    lengths = stamps.end - stamps.start
    real = np.flatnonzero(lengths > 0)
    if stamp := values["stamp"]:
        opposite, side = (stamps.end, "an end") if stamp == "start" else (stamps.start, "a start")
        if (np.abs(stamps.time - opposite)[real] <= TOLERANCE).all():
            warn(
                f'{flux}.stamp is "{stamp}", but by its {stamps.source} each time is {side}: '
                f"{show(stamps.time[real[0]], stamps)} stands for {_period(stamps, real[0])}. "
                f"The periods are used. Remove {flux}.stamp."
            )
    other = real[np.abs(lengths[real] - (stated_interval(values) or np.nan)) > TOLERANCE]
    if other.size and not _running(stamps):
        raise InputError(
            f"{flux}.interval is {describe_duration(values['interval'])}, but by its {stamps.source} a "
            f"layer lasts from {_period(stamps, other[0])}. Remove {flux}.interval."
        )
    if (astray := np.flatnonzero((stamps.time < stamps.start - 60) | (stamps.time > stamps.end + 60))).size:
        warn(
            f"The {flux}'s time {show(stamps.time[astray[0]], stamps)} lies outside its period, "
            f"{_period(stamps, astray[0])}. The periods are used; check them."
        )


def _running(stamps: Stamps) -> tuple[int, int] | None:
    """Two layers whose periods have one start and two ends, as totals since a fixed time have."""
    order = np.lexsort((stamps.end, stamps.start))
    order = order[(stamps.end > stamps.start)[order]]
    found = np.flatnonzero((np.diff(stamps.start[order]) == 0) & (np.diff(stamps.end[order]) > 0))
    return (order[found[0]], order[found[0] + 1]) if found.size else None


def _kind_of_depths(flux: Flux, stamps: Stamps, method: str | None, values: Values) -> str | None:
    kind = values["kind"]
    if running := _running(stamps):
        if kind == "depth":
            raise InputError(
                f'{flux}.kind is "depth", but by its {stamps.source} it holds running totals: '
                f"{_period(stamps, running[0])}, then {_period(stamps, running[1])}. Remove {flux}.kind."
            )
        return kind or "cumulative"
    if method == "sum" and not values["reset"]:
        if kind == "cumulative" and np.sum(stamps.end > stamps.start) > 1:
            raise InputError(
                f'{flux}.kind is "cumulative", but the file says that each layer is the "sum" over its own '
                f"period, such as {_period(stamps, -1)}. Remove {flux}.kind."
            )
        return kind or "depth"
    return kind
