"""Charts through time: of a storm in minutes, or of a long record by date with its storms enlarged."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from markupsafe import Markup
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from jaxshed.report.charts import MOST_POINTS, SKY, Dates, Panel, Trace, chart
from jaxshed.results.timeline import DAY, Timeline

Span = tuple[float, float]
MOST_STORMS = 6
MOST_WIDE = 4
"""Long records that are drawn across the whole page. More stand side by side."""
_WIDE_POINTS = 4 * MOST_POINTS
"""Of a long record across the whole page, where they give each stretch about a pixel."""
_FEW_READINGS, _MANY_READINGS = 20, 150
_MOST_BARS = 750
_BAR_HOURS = (1, 3, 6, 12, 24, 48, 7 * 24, 14 * 24, 30 * 24)
_GAPS = 1 / 200, 1 / 8
"""A gap is four of the usual intervals between readings, but between these shares of the axis."""
_SLIGHT = 0.03
"""A rise by less than this share of the greatest is no storm."""


def time_chart(
    title: str, timeline: Timeline, panels: Sequence[Panel], span: Span | None = None, *, wide: bool = False
) -> Markup:
    """A chart of traces whose x is in seconds, with the warm-up shaded. `span` picks a part of a long run."""
    unit, size = timeline.unit
    first, last = span or (0.0, timeline.end)
    drawn = []
    for panel in panels:
        traces = list(panel.traces)
        if timeline.is_long:
            traces = [_with_gaps(part, last - first) for t in traces if (part := _within(t, first, last))]
            traces = _with_dots(traces)
        scaled = [replace(trace, x=trace.x / size, since=trace.since / size) for trace in traces]
        drawn += [replace(panel, traces=scaled)] * bool(scaled)
    if not timeline.is_long:
        return chart(title, "Time", unit, drawn, warm_up=timeline.warm_up / size)
    dates = None if timeline.origin is None else Dates(timeline.origin)
    return chart(
        title,
        timeline.date_label if dates else "Time",
        "" if dates else unit,
        drawn,
        span=(first / size, last / size),
        dates=dates,
        warm_up=timeline.warm_up / size,
        most_points=_WIDE_POINTS if wide else MOST_POINTS,
    )


def rain_panel(timeline: Timeline, times: np.ndarray, rates: np.ndarray, span: Span | None = None) -> Panel:
    """The hyetograph of `rates` in m/s between `times`. Too many to draw become totals of hours or days."""
    first, last = span or (times[0], times[-1])
    inside = np.flatnonzero((times[1:] > first) & (times[:-1] < last))
    edges, rates = np.append(times[inside], times[inside[-1] + 1]).clip(first, last), rates[inside]
    unit, values = "mm/h", rates * 3.6e6
    if timeline.is_long and len(rates) > _MOST_BARS:
        fallen = np.append(0, np.cumsum(rates * np.diff(edges)))
        bars = round_intervals(timeline, edges[0], edges[-1], _MOST_BARS)
        unit, values = f"mm in {_hours(np.diff(bars).max())}", 1e3 * np.diff(np.interp(bars, edges, fallen))
        edges = bars
    bar = Trace("Rain", edges[1:], values, style="bars", colour=SKY, since=float(edges[0]))
    return Panel("Rain", unit, [bar], hanging=True)


def round_intervals(timeline: Timeline, first: float, last: float, most: int) -> np.ndarray:
    """The edges of at most about `most` intervals of whole hours or days, which start at midnight."""
    least = (last - first) / most / 3600
    length = 3600 * next((hours for hours in _BAR_HOURS if hours >= least), 24 * math.ceil(least / 24))
    origin = timeline.origin
    midnight = 0 if origin is None else (origin.astype("datetime64[D]") - origin) / np.timedelta64(1, "s")
    edges = midnight + length * np.arange((first - midnight) // length, (last - midnight) // length + 2)
    return np.unique(edges.clip(first, last))


def largest_storms(timeline: Timeline, flows: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[float, Span]:
    """The highest floods after the warm-up, in order: the time of each peak, and a span around it.

    `flows` are times and discharges, the first at even intervals. A flood counts if any of them has it, so
    that one which the model misses is shown too.
    """
    times, flow = flows[0][0], np.array(flows[0][1], float)
    for at, values in flows[1:]:
        np.maximum.at(flow, np.searchsorted(times, at).clip(max=len(times) - 1), values)
    after = times >= timeline.warm_up
    times, flow = times[after], flow[after]
    if not timeline.is_long or len(times) < 3:
        return {}
    step = float(np.median(np.diff(times)))
    length = max(6 * _width(times, flows[0][1][after], step), DAY, 24 * step)
    length = min(length, max(timeline.end / 8, DAY, 8 * step))
    window = 2 * round(length / step / 2) + 1
    # A rise is from what came before, since the start of a recession is highest in its window too.
    rise = flow - minimum_filter1d(flow, window, mode="nearest", origin=window // 2)
    peaks = np.flatnonzero(flow == maximum_filter1d(flow, window, mode="nearest"))
    peaks = peaks[rise[peaks] > max(_SLIGHT * rise[peaks].max(initial=0), 1e-6 * flow.max())]
    spans: dict[float, Span] = {}
    for time in times[peaks[np.argsort(-flow[peaks], kind="stable")]]:
        if len(spans) < MOST_STORMS and not any(first <= time <= last for first, last in spans.values()):
            first = max(min(time - 0.4 * length, timeline.end - length), 0)
            spans[float(time)] = float(first), float(min(first + length, timeline.end))
    return spans


def _width(times: np.ndarray, flow: np.ndarray, step: float) -> float:
    """How long the highest flood stays above half its rise over the usual flow."""
    top, low = flow.argmax(), np.flatnonzero(flow <= (flow.max() + np.median(flow)) / 2)
    ends = low[low < top].max(initial=0), low[low > top].min(initial=len(flow) - 1)
    return max(float(times[ends[1]] - times[ends[0]]) - step, step)


def _hours(seconds: float) -> str:
    return f"{seconds / DAY:g} d" if seconds >= DAY else f"{seconds / 3600:g} h"


def _within(trace: Trace, first: float, last: float) -> Trace | None:
    kept = (trace.x >= first) & (trace.x <= last)
    return trace.select(kept) if kept.any() else None


def _with_gaps(trace: Trace, length: float) -> Trace:
    """Values that are known only at the readings get no line across gaps."""
    if trace.at_readings:
        steps = np.diff(trace.x)
        usual = np.median(steps) if len(steps) else 0
        gaps = steps > np.clip(4 * usual, _GAPS[0] * length, _GAPS[1] * length)
        trace = replace(trace, pieces=np.append(0, np.cumsum(gaps)))
    return trace


def _with_dots(traces: list[Trace]) -> list[Trace]:
    """Many readings become small dots under the lines. A few of one kind, such as spikes, stay large."""
    counts = [len(trace.x) * (trace.style == "points") for trace in traces]
    if sum(counts) <= _MANY_READINGS:
        return traces
    small = [count > _FEW_READINGS for count in counts]
    dots = [replace(trace, style="dots") for trace in compress(traces, small)]
    return dots + [trace for trace, is_small in zip(traces, small, strict=True) if not is_small]
