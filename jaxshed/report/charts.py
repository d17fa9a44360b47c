"""Charts for the page. Shapes are SVG that stretches; labels are HTML, so they stay legible on a phone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from jaxshed.report.page import render

PALETTE = ("#0072b2", "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
"""Okabe and Ito's hues, which differ under the common kinds of colour blindness."""
BLUE, ORANGE, GREEN, YELLOW, PURPLE, SKY, VERMILION, BLACK = PALETTE
GREY = "#555555"

MOST_POINTS = 1000
_NEAREST_NAMES = 12
"""In per cent of the axis, so that they do not touch on a phone."""
_HOUR, _DAY = "%H:%M", "%d %b"
_DATE_STEPS = (
    ("h", (1, 3, 6, 12), _HOUR),
    ("D", (1, 2, 4, 7, 14), _DAY),
    ("M", (1, 2, 3, 6), "%b %Y"),
    ("Y", (1, 2, 5, 10), "%Y"),
)


@dataclass(frozen=True)
class Trace:
    """Values against x, with an optional band.

    A "bars" value holds from the previous x, or `since`, to its own. A "stack" fills its band, and has no
    line. "dots" are small points. A trace `at_readings` is unknown between its values, and its line joins
    only those that have the same number in `pieces`.
    """

    label: str
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None
    band_label: str = ""
    style: Literal["line", "dashed", "points", "dots", "bars", "stack"] = "line"
    colour: str = BLUE
    since: float = 0.0
    at_readings: bool = False
    pieces: np.ndarray | None = None

    def select(self, kept: np.ndarray) -> "Trace":
        band = self.band and (self.band[0][kept], self.band[1][kept])
        pieces = None if self.pieces is None else self.pieces[kept]
        return replace(self, x=self.x[kept], y=self.y[kept], band=band, pieces=pieces)


@dataclass(frozen=True)
class Panel:
    """Traces on one y axis. A hanging panel is short and grows downward, as a hyetograph does."""

    label: str
    unit: str
    traces: Sequence[Trace]
    hanging: bool = False


@dataclass(frozen=True)
class Dates:
    """Labels an x axis that is in days from `origin`."""

    origin: np.datetime64

    def ticks(self, low: float, high: float, most: int = 6) -> list[tuple[float, str]]:
        """Whole hours, days, months or years: the finest of which there are few enough."""
        first, last = (self.origin + np.timedelta64(round(86400 * days), "s") for days in (low, high))
        for unit, counts, layout in _DATE_STEPS:
            dates = np.arange(first.astype(f"datetime64[{unit}]"), last.astype(f"datetime64[{unit}]") + 1)
            for count in counts:
                kept = dates[(dates.astype(int) % count == 0) & (dates >= first)].astype("datetime64[s]")
                if len(kept) <= most:
                    days = (kept - self.origin) / np.timedelta64(1, "D")
                    return [
                        (day, _date_text(date, layout)) for day, date in zip(days, kept.tolist(), strict=True)
                    ]
        return []


def _date_text(date: datetime, layout: str) -> str:
    is_day = layout == _DAY or (layout == _HOUR and not date.hour)
    return date.strftime(_DAY).lstrip("0") if is_day else date.strftime(layout)


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    flipped: bool = False

    def percent(self, values: Any) -> np.ndarray:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return np.round(100 * (1 - share if self.flipped else share), 2)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        slack = 1e-9 * (self.high - self.low)
        inside = [
            t for t in _round_values(self.low, self.high, most) if self.low - slack <= t <= self.high + slack
        ]
        return [(float(self.percent(tick)), f"{tick + 0:,.6g}") for tick in inside]


def chart(
    title: str,
    x_label: str,
    x_unit: str,
    panels: Sequence[Panel],
    *,
    span: tuple[float, float] | None = None,
    dates: Dates | None = None,
    warm_up: float = 0.0,
    most_points: int = MOST_POINTS,
    names: Mapping[float, str] | None = None,
) -> Markup:
    """Panels stacked over one x axis, with their values shown on hover, touch or the arrow keys.

    The axis covers `span`, or else all the traces. It is shaded from zero to `warm_up`. `names` label
    each x of the traces, in rising order, where x is only a position such as a logarithm.
    """
    traces = [trace for panel in panels for trace in panel.traces]
    low, high = span or (
        min(trace.since if trace.style == "bars" else float(trace.x.min()) for trace in traces),
        max(float(trace.x.max()) for trace in traces),
    )
    x_axis = _Axis(low, high if high > low else low + 1)
    drawn, readout = [], []
    for panel in panels:
        shown = [_thinned(trace, most_points) for trace in panel.traces]
        values = np.concatenate([part for trace in shown for part in (trace.y, *(trace.band or ()))])
        most = 2 if panel.hanging else 5
        # Rounding must not add a whole tick to shares that sum to 100.
        top = values.max() * (1 - 1e-4) if values.max() > 1e-12 else float(values.min() > -1e-12)
        ends = _round_values(min(values.min(), 0) if values.min() < -1e-4 * top else 0, top, most)
        y_axis = _Axis(ends[0], ends[-1], flipped=not panel.hanging)
        shapes = [(trace, *_paths(trace, x_axis, y_axis)) for trace in shown]
        drawn.append({"panel": panel, "ticks": y_axis.ticks(most), "shapes": shapes})
        readout += [_readout(trace, panel.unit) for trace in shown]
    data = {"low": x_axis.low, "high": x_axis.high, "unit": x_unit, "traces": readout}
    x_ticks = x_axis.ticks(7)
    if dates:
        data["origin"] = int(dates.origin.astype("datetime64[ms]").astype(int))
        x_ticks = [(float(x_axis.percent(day)), text) for day, text in dates.ticks(low, high)]
    if names:
        data["names"], x_ticks = list(names.values()), []
        for x, text in reversed(list(names.items())):
            if not x_ticks or x_ticks[-1][0] - x_axis.percent(x) >= _NEAREST_NAMES:
                x_ticks.append((float(x_axis.percent(x)), text))
    legend = {(trace.label, trace.colour): trace for p in panels if not p.hanging for trace in p.traces}
    return render(
        "chart",
        title=title,
        legend=legend.values(),
        x_label=x_label,
        x_ticks=x_ticks,
        shaded=float(x_axis.percent(min(warm_up, high))) if warm_up > max(low, 0) else 0,
        is_dense=span is not None and max(len(trace.x) for trace in traces) > MOST_POINTS,
        panels=drawn,
        data=data,
    )


def _round_values(low: float, high: float, most: int) -> Sequence[float]:
    return MaxNLocator(most, steps=[1, 2, 3, 5, 10]).tick_values(low, high)


def _thinned(trace: Trace, most: int) -> Trace:
    """Bound the size of the page while keeping every peak and trough, and the area under bars."""
    count = len(trace.x)
    if count <= most:
        return trace
    curves = (trace.y, *(trace.band or ()))
    # Stretches of equal length, and not of equal count, leave sparse readings among dense ones whole.
    edges = np.linspace(trace.x[0], trace.x[-1], most // (2 * len(curves)) + 1)[1:-1]
    groups = [group for group in np.split(np.arange(count), np.searchsorted(trace.x, edges)) if len(group)]
    if trace.style == "bars":
        widths = np.diff(trace.x, prepend=trace.since)
        means = [np.average(trace.y[group], weights=widths[group]) for group in groups]
        return replace(trace, x=trace.x[[group[-1] for group in groups]], y=np.array(means))
    extremes = [group[pick(y[group])] for group in groups for y in curves for pick in (np.argmin, np.argmax)]
    breaks = np.flatnonzero(np.diff([] if trace.pieces is None else trace.pieces))
    return trace.select(np.unique([0, count - 1, *extremes, *breaks, *(breaks + 1)]))


def _paths(trace: Trace, x_axis: _Axis, y_axis: _Axis) -> tuple[str, str, str]:
    """SVG paths of the trace, of its band, and of any values that its line joins to no other."""

    def points(x: np.ndarray, y: np.ndarray) -> list[str]:
        return [f"{a:g},{b:g}" for a, b in zip(x_axis.percent(x), y_axis.percent(y), strict=True)]

    band = ""
    if trace.band is not None:
        band = "M" + " ".join(points(trace.x, trace.band[0]) + points(trace.x, trace.band[1])[::-1]) + "Z"
    if trace.style == "stack":
        return band, "", ""
    if trace.style == "bars":
        corners = points(np.repeat([trace.since, *trace.x], 2), np.pad(np.repeat(trace.y, 2), 1))
        return "M" + " ".join(corners) + "Z", band, ""
    corners = points(trace.x, trace.y)
    if trace.style in ("points", "dots"):
        return "".join(f"M{point}h0" for point in corners), band, ""
    if trace.pieces is None:
        return "M" + " ".join(corners), band, ""
    pieces = np.split(np.array(corners), np.flatnonzero(np.diff(trace.pieces)) + 1)
    line = "".join("M" + " ".join(piece) for piece in pieces if len(piece) > 1)
    return line, band, "".join(f"M{piece[0]}h0" for piece in pieces if len(piece) == 1)


def _readout(trace: Trace, unit: str) -> dict[str, Any]:
    def short(values: np.ndarray, digits: int = 4) -> list[float]:
        return [float(f"{value:.{digits}g}") for value in values]

    band = [short(edge) for edge in trace.band] if trace.band and trace.style != "stack" else None
    values = {"x": short(trace.x, 8), "y": short(trace.y), "band": band}
    return {"label": trace.label, "unit": unit, "bars": trace.style == "bars", **values}
