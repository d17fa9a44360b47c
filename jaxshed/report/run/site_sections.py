"""The parts of a run's report that follow its sites through time."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxshed.report.charts import BLACK, GREEN, GREY, ORANGE, PALETTE, VERMILION, Panel, Trace
from jaxshed.report.page import Section, grid, table
from jaxshed.report.time_charts import MOST_WIDE, Span, rain_panel, round_intervals, time_chart
from jaxshed.results.results import Results
from jaxshed.results.text import answers, band_name, number, percent
from jaxshed.results.timeline import Timeline, duration
from jaxshed.results.variables import VARIABLES

MOST_SITES = 25
"""That are drawn. Tables list them all."""
_READINGS = {
    "Readings used": (["used"], BLACK),
    "Only scored": (["scored"], GREEN),
    "Rejected": (["spike", "stuck"], VERMILION),
    "Read in the warm-up": (["warm-up"], ORANGE),
}


def hydrographs(results: Results) -> Section:
    summary = results.summary
    outlet, *others = summary["sites"]
    parts: list[str] = [hydrograph(results, outlet, wide=True)]
    flow = results.series["discharge"].sel(site=outlet, statistic="mean").values
    if flow[-1] == flow.max() > 1.001 * flow[-2]:
        parts.append(
            "The outflow is still rising when the run ends. A longer run.duration would reach its peak."
        )
    elif summary["sites"][outlet]["peak_m3s"]["mean"] > 1.05 * flow.max():
        parts.append(
            "The curve averages floods that peak at different times, so it stays below the expected peak."
        )
    if others:
        wide = Timeline.of(summary).is_long and len(others) < MOST_WIDE
        charts = [hydrograph(results, site, wide) for site in others[: MOST_SITES - 1]]
        parts += charts if wide else [grid(charts)]
        header = ["Site", *(f"{a.label} [{a.unit}]" if a.unit else a.label for a in answers(summary, outlet))]
        rows = [
            [site, *(f"{a.value} ({a.band})" if a.band else a.value for a in answers(summary, site))]
            for site in summary["sites"]
        ]
        parts.append(table(header, rows))
    if len(others) >= MOST_SITES:
        parts.append(f"The first {MOST_SITES} sites are drawn. series.csv holds them all.")
    return Section("Hydrographs", parts)


def hydrograph(results: Results, site: str, wide: bool) -> Markup:
    """Discharge at a site under the hyetograph, and below it any other measure, or a headwater."""
    variables = ["discharge", results.summary["sites"][site]["measures"] or "discharge"]
    variables += ["depth"] * results.summary["sites"][site].get("is_culvert", False)
    # The outlet's own soil, in the channel, says little about the catchment's.
    variables += ["saturation"] * ("saturation" in results.series and site != "outlet")
    panels = [site_panel(results, site, variable) for variable in dict.fromkeys(variables)]
    timeline = Timeline.of(results.summary)
    return time_chart(site, timeline, [hyetograph(results), *panels], wide=wide)


def hyetograph(results: Results, span: Span | None = None) -> Panel:
    rain = results.series["rain"]
    return rain_panel(Timeline.of(results.summary), rain["time"].values, rain.values[1:], span)


def site_panel(results: Results, site: str, variable: str) -> Panel:
    """One variable with its band and any readings, against seconds."""
    values = results.series[variable].sel(site=site, statistic=["nominal", "mean", "lower", "upper"])
    nominal, mean, lower, upper = values.values
    times, band = values["time"].values, band_name(results.summary)
    name = VARIABLES[variable].long_name.capitalize()
    traces = [Trace("Best estimate" if band else name, times, mean, (lower, upper) if band else None, band)]
    if f"{variable}_prior" in results.series:
        prior = (
            results.series[f"{variable}_prior"].sel(site=site, statistic=["mean", "lower", "upper"]).values
        )
        traces.insert(0, Trace("Without gauges", times, prior[0], (prior[1], prior[2]), band, "dashed", GREY))
    elif np.abs(nominal - mean).max() > 1e-2 * mean.max():
        traces.append(Trace("Nominal run", times, nominal, style="dashed", colour=GREY))
    for label, (roles, colour) in _READINGS.items():
        x, y = readings_of(results, site, variable, roles)
        traces += [Trace(label, x, y, style="points", colour=colour)] * bool(len(x))
    return Panel(name, VARIABLES[variable].symbol, traces)


def readings_of(
    results: Results, site: str, variable: str, roles: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The times, in order, and the values of a site's readings of a variable that played one of `roles`."""
    series = results.series
    if results.summary["sites"][site]["measures"] != variable or "reading_role" not in series:
        return np.zeros(0), np.zeros(0)
    kept = (series["reading_site"].values == site) & np.isin(series["reading_role"].values, roles)
    times, values = (series[name].values[kept] for name in ("reading_time", "reading_value"))
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def scores(summary: Mapping[str, Any]) -> Section:
    """A row for each score and a column for each gauge."""
    gauges = summary["scores"]
    names = dict.fromkeys(name for gauge in gauges.values() for name in gauge)

    def text(value: Any) -> str:
        return number(value) if isinstance(value, float) else "–" if value is None else str(value)

    def row(name: str) -> list[str]:
        values = [gauge.get(name) for gauge in gauges.values()]
        if name.endswith("_s") and Timeline.of(summary).is_long:
            name, values = name.removesuffix("_s"), [value and duration(value) for value in values]
        return [name.replace("_", " "), *map(text, values)]

    rows = list(map(row, names))
    return Section("Scores against the readings", [table(["", *gauges], rows)] if rows else [])


def threshold_table(summary: Mapping[str, Any]) -> list[str]:
    rows = [
        [name, f"{entry['threshold_m3s']:,.4g}", percent(entry["probability"])]
        for name, site in summary["sites"].items()
        for entry in site["exceedance"]
    ]
    return [table(["Site", "Discharge [m³/s]", "Chance that the peak exceeds it"], rows)] if rows else []


def share_table(summary: Mapping[str, Any]) -> Markup:
    outlet = summary["sites"]["outlet"]
    figures = [outlet[key]["shares"] for key in ("peak_m3s", "peak_time_s", "volume_m3")]
    rows = [[source_label(source), *(percent(shares[source]) for shares in figures)] for source in figures[0]]
    return table(["At the outlet", "Peak", "Time of peak", "Volume"], rows)


def share_charts(results: Results) -> list[str]:
    """Each source's share of the variance of discharge, stacked through time."""
    charts, timeline = [], Timeline.of(results.summary)
    for site in list(results.summary["sites"])[:MOST_SITES]:
        series = results.series.sel(site=site)
        times, shares = series["time"].values, 100 * series["discharge_share"].values
        if timeline.is_long:
            variance = series["discharge"].sel(statistic="std").values ** 2
            times, shares = _pooled_shares(timeline, times, shares, variance)
        traces = [
            Trace(source_label(source), times, share, (top - share, top), style="stack", colour=colour)
            for source, share, top, colour in zip(
                series["source"].values, shares, shares.cumsum(axis=0), cycle(PALETTE)
            )
        ]
        charts.append(time_chart(site, timeline, [Panel("Share of the variance of discharge", "%", traces)]))
    return [charts[0], grid(charts[1:])]


def _pooled_shares(
    timeline: Timeline, times: np.ndarray, shares: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shares in the summed variance of each of some 200 intervals. Thinned, they would not stack."""
    starts = np.unique(np.searchsorted(times, round_intervals(timeline, times[0], times[-1], 200)[:-1]))
    middles = np.add.reduceat(times, starts) / np.diff(starts, append=len(times))
    parts, whole = np.add.reduceat(shares * variance, starts, axis=1), np.add.reduceat(variance, starts)
    return middles, parts / np.where(whole > 0, whole, 1)


def source_label(source: str) -> str:
    special = {
        "manning": "Manning's n",
        "factor": "Fitted or supplied covariance",
        "grid": "Cell size",
        "model": "The model's own error",
    }
    return special.get(source, str(source).replace("_", " ").capitalize())
