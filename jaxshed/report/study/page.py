"""The report of a study: the order of its sections, and those that are words, charts and tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from jaxshed.io.units import describe_duration
from jaxshed.report.charts import BLUE, GREY, Panel, Trace, chart
from jaxshed.report.page import Section, cards, columns, folded, grid, notices, page, table
from jaxshed.report.run.page import flattened
from jaxshed.report.study.map_sections import map_sections
from jaxshed.results.study.files import DURATION_COLOURS
from jaxshed.results.study.study import Study, cost, curve_of
from jaxshed.results.styles import ramp_colours
from jaxshed.results.text import band_name, number

_MOST_CARDS, _MOST_CHARTS, _MOST_BUILDINGS = 6, 6, 20
_MOST_OPEN = 12
"""The tables of more sites start folded, or they would bury the maps."""
_QUANTITIES = {"discharge": ("Peak discharge", "m³/s"), "depth": ("Greatest depth", "m")}


def study_page(study: Study) -> str:
    """The text of study.html."""
    summary = study.summary
    periods, durations = summary["return_periods"], summary["durations_s"]
    subtitle = (
        f"Design storms on {number(summary['area_km2'])} km²: return periods of "
        f"{', '.join(f'{period:g}' for period in periods)} years, "
        f"lasting {', '.join(map(describe_duration, durations))}"
    )
    sections = [
        _answer(study),
        _frequency(study),
        _durations(study),
        _sites(study),
        _buildings(study),
        *map_sections(study),
        _storms(summary),
        _settings(summary),
    ]
    return page(summary["name"], subtitle, sections)


def _answer(study: Study) -> Section:
    summary, band, figures = study.summary, band_name(study.summary), []
    for row in curve_of(study, "outlet", "discharge").tail(_MOST_CARDS).itertuples():
        notes = [f"{band}: {number(row.lower)} to {number(row.upper)}."] * bool(band)
        notes += [f"Critical duration: {describe_duration(row.duration_s)}."] * (row.mean != 0)
        figures.append((f"{row.return_period:g}-year flood", number(row.mean), "m³/s", " ".join(notes)))
    scope = (
        summary["uncertainty"]["covers"] or "No uncertainty was propagated, so these figures have no bands."
    )
    parts = [cards(figures), scope, notices(summary["warnings"])]
    if summary["settings"]["terrain"].get("outlet") is None:
        parts.append("The case has no terrain.outlet, so the outlet stands for all that leaves over the rim.")
    return Section("At the outlet", parts)


def _frequency(study: Study) -> Section:
    """Empty for a single return period."""
    if len(study.summary["return_periods"]) == 1:
        return Section("", [])
    outlet, *others = study.summary["sites"]
    parts: list[str] = [_frequency_chart(study, outlet, ["discharge"])]
    if others:
        parts.append(
            grid([_frequency_chart(study, site, list(_QUANTITIES)) for site in others[:_MOST_CHARTS]])
        )
    if len(others) > _MOST_CHARTS:
        parts.append(f"The first {_MOST_CHARTS} sites are drawn. frequency.csv holds all their curves.")
    parts.append(
        "Each flood is the greatest of all the durations. It is taken to be as rare as its storm, although "
        "the ground is in the same state before every storm."
    )
    return Section("Flood frequency", parts)


def _frequency_chart(study: Study, site: str, variables: list[str]) -> Markup:
    periods, band, panels = study.summary["return_periods"], band_name(study.summary), []
    x = np.log10(periods)
    for variable in variables:
        curve = curve_of(study, site, variable)
        mean, nominal, lower, upper = (curve[s].to_numpy() for s in ("mean", "nominal", "lower", "upper"))
        traces = [Trace("Best estimate", x, mean, (lower, upper) if band else None, band, colour=BLUE)]
        if not np.allclose(mean, nominal):
            traces.append(Trace("Nominal run", x, nominal, style="dashed", colour=GREY))
        panels.append(Panel(*_QUANTITIES[variable], traces))
    names = {float(place): f"{period:g}" for place, period in zip(x, periods, strict=True)}
    return chart(site, "Return period", "years", panels, names=names)


def _durations(study: Study) -> Section:
    summary, outlet = study.summary, study.design[study.design["site"] == "outlet"]
    durations, rarest = summary["durations_s"], summary["return_periods"][-1]
    unit, size = ("h", 3600) if durations[-1] + summary["recession_s"] > 6 * 3600 else ("min", 60)
    flows = [
        Trace(describe_duration(duration), times / size, flow, colour=colour)
        for (duration, (times, flow)), colour in zip(
            study._hydrographs.items(), ramp_colours(DURATION_COLOURS, len(durations)), strict=True
        )
    ]
    drawn = chart(
        f"The {rarest:g}-year storms at the outlet", "Time", unit, [Panel("Discharge", "m³/s", flows)]
    )
    cells = [
        Markup("<strong>{}</strong>").format(text) if row.critical and row.mean else text
        for row in outlet.itertuples()
        for text in [number(row.mean)]
    ]
    note = "The best estimate of the outlet's peak in each storm, in m³/s. The critical storm is bold."
    if band_name(summary):
        note += " Each curve averages floods that peak at different times, so it may stay below its peak."
    return Section("Critical duration", [drawn, _by_storm(summary, cells), note])


def _sites(study: Study) -> Section:
    summary, parts = study.summary, []
    for variable, (label, unit) in _QUANTITIES.items():
        curves = study.frequency[study.frequency["variable"] == variable]
        is_few = len(summary["sites"]) <= _MOST_OPEN
        parts.append(folded(f"{label} [{unit}]", _by_period(summary, curves, "site"), is_open=is_few))
    band = f"its {band_name(summary)} and " if band_name(summary) else ""
    note = f"Under each figure: {band}its critical duration. A culvert's depth is its headwater."
    return Section("Sites", [note, *parts])


def _buildings(study: Study) -> Section:
    if (every := study.buildings) is None:
        return Section("", [])
    summary, periods = study.summary, len(study.summary["return_periods"])
    every, level = every.rename(columns=lambda name: name.removeprefix("depth_")), summary["flood_depth_m"]
    ends = {"Best estimate": "mean"}
    if band := band_name(summary):
        ends |= {f"{end.capitalize()} end of the {band}": end for end in ("lower", "upper")}
    flooded = (every[list(ends.values())] > level).groupby(every["return_period"]).sum()
    counts = [[label, *(f"{count:,}" for count in flooded[end])] for label, end in ends.items()]
    deepest = np.argsort(-every["mean"].to_numpy()[periods - 1 :: periods], kind="stable")[:_MOST_BUILDINGS]
    listed = every.iloc[(periods * deepest[:, None] + np.arange(periods)).ravel()]
    parts = [
        f"Buildings with water deeper than {level:g} m at a wall, out of {len(every) // periods:,}:",
        table(["", *_periods(summary)], counts),
        "The deepest, in m. design_buildings.csv holds them all.",
        _by_period(summary, listed, "name"),
    ]
    return Section("Buildings", parts)


def _by_period(summary: Mapping[str, Any], curves: pd.DataFrame, place: str) -> Markup:
    """A row for each place, from a table that has all the return periods of each in turn."""
    cells, count = [], len(summary["return_periods"])
    for row in curves.itertuples():
        notes = [f"{number(row.lower)} to {number(row.upper)}"] * bool(band_name(summary))
        notes += [describe_duration(row.duration_s)] * (row.mean != 0)
        cells.append(number(row.mean) + Markup().join(Markup("<small>{}</small>").format(n) for n in notes))
    rows = [
        [curves[place].iloc[first], *cells[first : first + count]] for first in range(0, len(cells), count)
    ]
    return table([place.capitalize(), *_periods(summary)], rows)


def _periods(summary: Mapping[str, Any]) -> list[str]:
    return [f"{period:g}-year" for period in summary["return_periods"]]


def _storms(summary: Mapping[str, Any]) -> Section:
    depths = [number(1e3 * storm["rain_m"]) for storm in summary["storms"]]
    note = (
        f"The rain of each storm, in mm. Its shape is {summary['settings']['rain']['storm']}, and it falls "
        f"evenly on the whole area. Each run lasts for {describe_duration(summary['recession_s'])} after it."
    )
    methods = ", ".join(dict.fromkeys(storm["method"] for storm in summary["storms"]))
    return Section("Storms", [_by_storm(summary, depths), note, f"Uncertainty method: {methods}."])


def _by_storm(summary: Mapping[str, Any], cells: list[str]) -> Markup:
    """A row for each duration and a column for each return period, as in a table of rainfall."""
    durations = summary["durations_s"]
    rows = [[describe_duration(d), *cells[index :: len(durations)]] for index, d in enumerate(durations)]
    return table(["Duration", *_periods(summary)], rows)


def _settings(summary: Mapping[str, Any]) -> Section:
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    groups = {name: list(flattened(group)) for name, group in summary["settings"].items()}
    tables = [table([name, ""], rows, numeric=False) for name, rows in groups.items() if rows]
    return Section("Settings", [columns(tables), f"{cost(summary)} Versions: {versions}."])
