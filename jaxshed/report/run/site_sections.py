"""The parts of a run's report that follow its sites through time."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxshed.report.charts import BLACK, GREEN, GREY, PALETTE, SKY, VERMILION, Panel, Trace, chart
from jaxshed.report.page import Section, grid, table
from jaxshed.results.results import Results
from jaxshed.results.text import answers, band_name, number, percent
from jaxshed.results.variables import VARIABLES

MOST_SITES = 25
"""That are drawn. Tables list them all."""
_READINGS = {
    "Readings used": (["used"], BLACK),
    "Only scored": (["scored"], GREEN),
    "Rejected": (["spike", "stuck"], VERMILION),
}


def hydrographs(results: Results) -> Section:
    summary = results.summary
    outlet, *others = summary["sites"]
    parts: list[str] = [hydrograph(results, outlet)]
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
        parts.append(grid([hydrograph(results, site) for site in others[: MOST_SITES - 1]]))
        header = ["Site", *(f"{a.label} [{a.unit}]" for a in answers(summary, outlet))]
        rows = [
            [site, *(f"{a.value} ({a.band})" if a.band else a.value for a in answers(summary, site))]
            for site in summary["sites"]
        ]
        parts.append(table(header, rows))
    if len(others) >= MOST_SITES:
        parts.append(f"The first {MOST_SITES} sites are drawn. series.csv holds them all.")
    return Section("Hydrographs", parts)


def hydrograph(results: Results, site: str) -> Markup:
    """Discharge at a site under the hyetograph, and below it whatever else the site measures."""
    rain = results.series["rain"][1:]
    bars = Trace("Rain", rain["time"].values / 60, rain.values * 3.6e6, style="bars", colour=SKY)
    variables = dict.fromkeys(["discharge", results.summary["sites"][site]["measures"] or "discharge"])
    panels = [_panel(results, site, variable) for variable in variables]
    return chart(site, "Time", "min", [Panel("Rain", "mm/h", [bars], hanging=True), *panels])


def _panel(results: Results, site: str, variable: str) -> Panel:
    values = results.series[variable].sel(site=site, statistic=["nominal", "mean", "lower", "upper"])
    nominal, mean, lower, upper = values.values
    minutes, band = values["time"].values / 60, band_name(results.summary)
    name = VARIABLES[variable].long_name.capitalize()
    traces = [Trace("Best estimate" if band else name, minutes, mean, (lower, upper) if band else None, band)]
    if f"{variable}_prior" in results.series:
        prior = (
            results.series[f"{variable}_prior"].sel(site=site, statistic=["mean", "lower", "upper"]).values
        )
        traces.insert(
            0, Trace("Without gauges", minutes, prior[0], (prior[1], prior[2]), band, "dashed", GREY)
        )
    elif np.abs(nominal - mean).max() > 1e-2 * mean.max():
        traces.append(Trace("Nominal run", minutes, nominal, style="dashed", colour=GREY))
    if results.summary["sites"][site]["measures"] == variable and "reading_role" in results.series:
        readings = results.series[["reading_site", "reading_role", "reading_time", "reading_value"]]
        readings = readings.isel(reading=readings["reading_site"].values == site).sortby("reading_time")
        for label, (roles, colour) in _READINGS.items():
            group = readings.isel(reading=np.isin(readings["reading_role"].values, roles))
            if group.sizes["reading"]:
                x, y = group["reading_time"].values / 60, group["reading_value"].values
                traces.append(Trace(label, x, y, style="points", colour=colour))
    return Panel(name, VARIABLES[variable].symbol, traces)


def scores(summary: Mapping[str, Any]) -> Section:
    """A row for each score and a column for each gauge."""
    gauges = summary["scores"]
    names = dict.fromkeys(name for gauge in gauges.values() for name in gauge)

    def text(value: Any) -> str:
        return number(value) if isinstance(value, float) else "–" if value is None else str(value)

    rows = [[name.replace("_", " "), *(text(gauge.get(name)) for gauge in gauges.values())] for name in names]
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
    charts = []
    for site in list(results.summary["sites"])[:MOST_SITES]:
        shares = 100 * results.series["discharge_share"].sel(site=site)
        minutes, tops = shares["time"].values / 60, shares.values.cumsum(axis=0)
        traces = [
            Trace(source_label(source), minutes, share, (top - share, top), style="stack", colour=colour)
            for source, share, top, colour in zip(
                shares["source"].values, shares.values, tops, cycle(PALETTE)
            )
        ]
        charts.append(chart(site, "Time", "min", [Panel("Share of the variance of discharge", "%", traces)]))
    return [charts[0], grid(charts[1:])]


def source_label(source: str) -> str:
    special = {
        "manning": "Manning's n",
        "factor": "Fitted or supplied covariance",
        "grid": "Cell size",
    }
    return special.get(source, str(source).replace("_", " ").capitalize())
