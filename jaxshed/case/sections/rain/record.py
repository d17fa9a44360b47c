"""One gauge's column of a table, as intensities between edges in time."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxshed.case.sections.rain.evaporation.rows import row_spans
from jaxshed.case.sections.rain.flux import Flux
from jaxshed.case.sections.rain.hyetograph import Meaning, Record, settle_meaning
from jaxshed.case.sections.rain.intervals import (
    HOUR,
    Spans,
    as_edges,
    between_bounds,
    of_length,
    over_periods,
    row_to_row,
    usual_interval,
    without_partial_totals,
)
from jaxshed.case.sections.rain.totals import from_totals
from jaxshed.case.sections.rain.uneven import with_uneven_steps_marked
from jaxshed.case.settings import Values
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, is_moment
from jaxshed.io.tables.notes import described_words
from jaxshed.io.tables.series import RUNNING, Series, read_series
from jaxshed.io.tables.table import Table, bare_name
from jaxshed.io.tables.times import time_columns
from jaxshed.io.text import Warn
from jaxshed.io.units import describe_duration, dimension_of, unit_size

_BOUND_WORDS = (
    {"start", "begin", "beginn", "from", "von", "debut"},
    {"end", "ende", "stop", "to", "bis", "fin"},
)
_PERIOD = re.compile(r"period\b.*|.*\binterval|ob hour count|accumulat\w+ (period|number of days)")
_ROUTINE_REPORTS = ("FM-15", "METAR", "SAO")
_NINES = re.compile(r"999[9.]*|99\.99|25399\.7\d*|32767|65535")
"""Marks for a gap that a storm could reach, or nearly. 25399.75 is 999.99 inches in millimetres."""

Timing = tuple[list[int], list[int]]
"""The columns of a row's time; and that of its end, if the table gives both a start and an end."""


def timing_columns(table: Table, values: Values, without: Collection[int | None]) -> Timing:
    columns = [c for c in range(len(table.headers)) if c not in without]
    found = [[c for c in columns if table.words(c) & words] for words in _BOUND_WORDS]
    if not values["time_column"] and values["kind"] != "cumulative" and list(map(len, found)) == [1, 1]:
        start, end = found[0][0], found[1][0]
        if start != end and not any(is_moment(table.columns[c][0]) for c in columns if c not in (start, end)):
            return [start], [end]
    return time_columns(table, values, without), []


def read_record(
    flux: Flux,
    table: Table,
    timing: Timing,
    column: int,
    values: Values,
    clock: Clock,
    warn: Warn,
    *,
    is_named: bool = False,
) -> Record:
    """The record in a column. If the header `is_named` for its gauge, such as "Mill In", it holds no unit."""
    when, ends = timing
    if is_named:
        headers = [f"{name} gauge" if c == column else name for c, name in enumerate(table.headers)]
        table = replace(table, headers=headers)
    table = _routine_reports(table, values, warn)
    series = read_series(table, when, column, flux.column, values, clock, warn)
    meaning = settle_meaning(flux, values, series.unit, "start" if ends else None)
    if meaning.kind == "cumulative":
        return from_totals(series, meaning, bool(values["reset"]))
    series = _without_nines(series)
    _check_not_running(series, flux)
    if ends:
        last = read_series(table, ends, column, flux.column, values, clock, lambda _: None)
        return _from_spans(series, between_bounds(series, last, meaning, values["stamp"]), meaning)
    if not flux.is_rain:
        # A bare date stands for its day.
        is_day = len(series.values) == len(when) == 1 and series.times.dated and not _has_clock(series, when)
        spans = row_spans(series.times, replace(meaning, per=DAY) if is_day else meaning, values["interval"])
        return _from_spans(series, Spans(np.arange(len(series.values)), *spans), meaning)
    return _from_stamps(series, when, meaning, values["interval"] == "variable", flux.keeps_dry_ends, warn)


def _has_clock(series: Series, when: list[int]) -> bool:
    return bool(series.times.seconds[0] % DAY) or ":" in series.table.columns[when[0]][0]


def _routine_reports(table: Table, values: Values, warn: Warn) -> Table:
    """An airport's hourly reports. The special ones between them hold parts of the next, and others sums."""
    column = table.find("report type")
    kinds = [] if column is None or values["kind"] == "cumulative" else table.columns[column]
    routine = next((kind for kind in _ROUTINE_REPORTS if kind in kinds), None)
    if routine is None or len(set(kinds)) == 1:
        return table
    others = ", ".join(sorted(set(kinds) - {routine}))
    warn(f"only its {routine} reports are read, since the others ({others}) hold the same rain again.")
    return table.select(row for row, kind in enumerate(kinds) if kind == routine)


def _without_nines(series: Series) -> Series:
    distinct = np.unique(series.values[series.values > 99])
    nines = np.isin(series.values, [value for value in distinct if _NINES.fullmatch(f"{value:.7g}")])
    far = nines & (series.values > 10 * np.nanmax(series.values[~nines], initial=0))
    return replace(series, values=np.where(far, np.nan, series.values))


def _check_not_running(series: Series, flux: Flux) -> None:
    rises = np.diff(series.values[np.isfinite(series.values)])
    words = described_words(series.table, series.column)
    if words & RUNNING and "per" not in words and (rises >= 0).all() and np.sum(rises > 0) > 2:
        raise series.fault(
            len(series.values) - 1,
            f'ends a column that is called a running total and never falls. Set {flux}.kind = "cumulative"; '
            "or, if it is not one, rename the column.",
        )


def _from_stamps(
    series: Series, when: list[int], meaning: Meaning, variable: bool, whole: bool, warn: Warn
) -> Record:
    interval = meaning.interval
    # Airports report the total so far in each hour, under a name such as "HourlyPrecipitation".
    hourly = described_words(series.table, series.column) & {"hourly", "p01i", "p01m"} and not variable
    if meaning.kind == "depth" and meaning.stamp == "end" and (interval or hourly):
        series, dropped = without_partial_totals(series, interval or HOUR)
        if dropped:
            warn(f"{dropped} rows between the usual times are left out, as parts of the next total.")
    guessed = None if interval or variable else usual_interval(series, meaning)
    length = interval or guessed
    spans = of_length(series, meaning, length, whole) if length else row_to_row(series, meaning, whole)
    if (periods := _periods(series, when, meaning, length)) is not None:
        if stated := over_periods(series, spans, periods, meaning):
            return _from_spans(series, stated, meaning)
        warn("its column of periods is not used, since they overlap. Check that no rain counts twice.")
    record = _from_spans(series, spans, meaning)
    if length and not (series.values == 0).any():
        record = replace(record, dry=(True, True))
    if guessed:
        pauses = record.rows < 0
        beside = np.roll(record.rates > 0, -1 if meaning.stamp == "end" else 1)
        doubt = (
            f"rows are missing after row {{before}}. Each row is taken to last {describe_duration(guessed)}, "
            "and it is dry between them. Give rain.interval to confirm or correct that."
        )
        rows = np.where(pauses, np.roll(record.rows, -1), record.rows)
        wet_pause = pauses & (beside | (np.mean(pauses) < 0.1))
        return replace(record, rows=rows, doubts=record.doubts | {doubt: wet_pause})
    return record if interval or variable else with_uneven_steps_marked(record, meaning)


def _periods(series: Series, when: list[int], meaning: Meaning, interval: float | None) -> np.ndarray | None:
    """The seconds over which each row was measured, if a column or flags state them."""
    table, steps = series.table, np.diff(absolute(series.times), prepend=np.nan)
    for column in table.numeric([*when, series.column]):
        name, unit = bare_name(table.headers[column]), table.unit(column, "time") or ""
        own = (name, meaning.stamp) == ("duration", "start")
        if (own or _PERIOD.fullmatch(name)) and dimension_of(unit) == "time":
            periods = table.numbers(column, unit=unit, blanks=True, marks=True) * unit_size(unit, "time")
            # A logger may sample more often than it writes.
            sampled = len(steps) > 1 and "interval" in name and not (periods >= steps[1:].min()).any()
            return None if sampled else periods
    # NOAA flags the first hour of a total over several with "a", and its last with "A".
    for flags in map(np.array, table.columns[series.column + 1 :][:1] if interval else ()):
        if (closes := (flags == "A") & np.append(False, flags[:-1] == "a")).any():
            return np.where(closes, steps + (interval or 0), np.nan)
    return None


def _from_spans(series: Series, spans: Spans, meaning: Meaning) -> Record:
    edges, rows = as_edges(series, spans)
    amounts = np.where(rows < 0, 0.0 if meaning.flux.is_rain else np.nan, series.values[rows])
    # A record of wet intervals marks a long gap by its first and its last.
    unknown = np.isnan(amounts)
    lost = (rows < 0) & np.append(False, unknown[:-1]) & np.append(unknown[1:], False)
    rows, amounts = np.where(lost, np.roll(rows, 1), rows), np.where(lost, np.nan, amounts)
    lengths = np.diff(absolute(edges))
    rates = (
        amounts * meaning.size / (lengths / meaning.counted(lengths) if meaning.kind == "rate" else lengths)
    )
    closed = meaning.kind == "rate" and meaning.stamp == "start" and series.values[-1] == 0
    negative = "is negative. Correct it; or, if it is a mark, give it as rain.trace or rain.nodata."
    flagged = {"{row}, has a flag, and its value is used as it stands.": (rows >= 0) & series.flagged()[rows]}
    if not meaning.flux.is_rain:
        return Record(series, edges, rates, rows, doubts=flagged)
    return Record(
        series,
        edges,
        np.where(rates < 0, np.nan, rates),
        rows,
        (False, closed),
        {negative: rates < 0},
        flagged,
    )
