"""A gauge's running total, as intensities between edges in time."""

from dataclasses import replace

import numpy as np

from jaxshed.case.sections.rain.hyetograph import Meaning, Record, interval_edges
from jaxshed.io.clock import absolute
from jaxshed.io.dates import DAY
from jaxshed.io.tables.series import Series


def from_totals(series: Series, meaning: Meaning, daily: bool) -> Record:
    """What each interval adds to a running total. Both intervals beside a gap are gaps."""
    series = _without_other_channels(series)
    # The sign of evaporation and its dew are judged later, for all kinds of record alike.
    is_rain = meaning.flux.is_rain
    times, negative = series.times, (series.values < 0) & is_rain
    totals = np.where(negative, np.nan, series.values)
    interval_edges(times, meaning, (True, True))
    # A total stamped at midnight closes the day before, unless it is the zero that opens the next.
    days = np.where(np.abs(totals) > 0, np.ceil(times.seconds / DAY) - 1, times.seconds // DAY) * daily
    known = np.flatnonzero(np.isfinite(totals))
    falls = np.zeros(len(totals), bool)
    falls[known[1:]] = (np.diff(totals[known]) < 0) & (np.diff(days[known]) == 0) & is_rain
    fresh = np.diff(days) > 0
    amounts = np.where(falls[1:], np.nan, np.where(fresh, totals[1:], np.diff(totals)))
    rows = np.arange(1, len(totals)) - (np.isnan(totals[:-1]) & np.isfinite(totals[1:]) & ~falls[1:])
    if meaning.interval:
        opens = times.seconds[1:] - meaning.interval
        late = np.flatnonzero((np.diff(absolute(times)) >= 1.5 * meaning.interval) & (np.abs(amounts) > 0))
    else:
        # The first total of a day has fallen since midnight.
        opens = days[1:] * DAY
        late = np.flatnonzero(fresh & (opens > times.seconds[:-1]) & (np.abs(totals[1:]) > 0))
    offsets = None if times.offsets is None else np.insert(times.offsets, late + 1, times.offsets[late + 1])
    edges = replace(times, seconds=np.insert(times.seconds, late + 1, opens[late]), offsets=offsets)
    amounts, rows = np.insert(amounts, late, 0.0), np.insert(rows, late, rows[late])
    remedy = (
        "Correct it." if daily else 'Correct it; or, if totals restart each day, set rain.reset = "daily".'
    )
    faults = {
        "is negative. Correct it.": negative[rows],
        f"is below the total before it. {remedy}": falls[rows],
    }
    first = (
        f"the first total, {totals[0]:g}, is taken to {'have fallen' if is_rain else 'lie'} before the "
        f"record. If it is part of the {'storm' if is_rain else 'run'}, add a row of 0 before it."
    )
    doubts = {first: (np.arange(len(rows)) == 0) & (0 < totals[0] < np.nansum(amounts))}
    return Record(
        series, edges, amounts * meaning.size / np.diff(absolute(edges)), rows, (False, False), faults, doubts
    )


def _without_other_channels(series: Series) -> Series:
    """A logger writes a row for an event on any channel, and leaves the others' cells empty."""
    table, own = series.table, np.array([bool(cell) for cell in series.table.columns[series.column]])
    explained = np.zeros(len(own), bool)
    for cells in table.columns:
        filled = np.array([bool(cell) for cell in cells])
        # A channel that is also filled beside every total is another gauge, or the time.
        if np.sum(filled & own) <= own.sum() / 2:
            explained |= filled
    return (
        series.select(np.flatnonzero(own | ~explained)) if (explained & ~own).any() and own.any() else series
    )
