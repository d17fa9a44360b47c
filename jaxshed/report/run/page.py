"""The report of a run: the order of its sections, and those that are words and tables."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxshed.physics.variables import BALANCE
from jaxshed.report.page import Section, cards, columns, notices, page, table
from jaxshed.report.run.gauge_sections import conditioning
from jaxshed.report.run.hazard_sections import buildings, hazard
from jaxshed.report.run.map_sections import MapSheets, attribution, depth_maps, exceedance, saturation_maps
from jaxshed.report.run.site_sections import hydrographs, scores
from jaxshed.report.run.storm_section import storms
from jaxshed.results.results import Results
from jaxshed.results.text import answers, band_name, band_scope, number, percent
from jaxshed.results.timeline import duration
from jaxshed.solvers.state import WaterBalance


def run_page(results: Results) -> str:
    """The text of report.html."""
    summary = results.summary
    rain = summary["water_balance"]["rain_m3"] / summary["area_km2"] / 1e3
    start = f" from {summary['start'].replace('T', ' ')}" if summary["start"] else ""
    subtitle = (
        f"{number(rain)} mm of rain on {number(summary['area_km2'])} km², "
        f"simulated for {duration(float(results.series['time'][-1]))}{start}"
    )
    maps = MapSheets(results)
    sections = [
        answer(summary),
        hydrographs(results),
        storms(results),
        conditioning(results),
        scores(summary),
        depth_maps(results, maps),
        hazard(results, maps),
        buildings(results),
        *(section(results, maps) for section in (saturation_maps, exceedance, attribution)),
        water_balance(summary),
        settings(summary),
    ]
    return page(summary["name"], subtitle, sections)


def answer(summary: Mapping[str, Any]) -> Section:
    band = band_name(summary)
    figures = []
    for label, value, unit, ends in answers(summary, "outlet"):
        # Of a date and its hour, only the date is set large.
        large, _, small = f"{value} {unit}".strip().partition(" ")
        figures.append((label, large, small, ends and f"{band}: {ends}"))
    note = method(summary) if band else "No uncertainty was propagated, so these figures have no bands."
    parts = [cards(figures), *filter(None, [band_scope(summary)]), notices(summary["warnings"]), note]
    outlet, warm_up = summary["sites"]["outlet"], summary.get("warm_up_s", 0)
    if outlet["peak_m3s"]["mean"] > 0 and outlet["peak_time_s"]["mean"] < warm_up:
        parts.append("The peak falls in the warm-up, where the flow still depends on the state at the start.")
    if summary["settings"]["terrain"].get("outlet") is None:
        parts.append("The case has no terrain.outlet, so the outlet stands for all that leaves over the rim.")
    return Section("At the outlet", parts)


def method(summary: Mapping[str, Any]) -> str:
    """Which method gave the bands, and why."""
    used = summary["uncertainty"]
    reason = f" ({used['reason']})" if used["reason"] else ""
    error = f" The sampling error of σ is {percent(used['std_error'])}." if used["std_error"] else ""
    return f"Uncertainty method: {used['method']}{reason}.{error}"


def water_balance(summary: Mapping[str, Any]) -> Section:
    balance = summary["water_balance"]
    volumes = {key.removesuffix("_m3"): volume for key, volume in balance.items() if key.endswith("_m3")}
    known = WaterBalance(**{name: volumes[name] for name in BALANCE if name in volumes})
    terms = [(term, float(volume)) for term, volume in known.terms().values()]
    supply = sum(max(volume, 0) for term, volume in terms if term.sign > 0)
    rows = [
        [
            term.label,
            number(volume, 4),
            number(volume / summary["area_km2"] / 1e3),
            f"{100 * volume / supply:.1f}" if supply else "–",
        ]
        for term, volume in terms
        if term.sign and (volume or not term.optional)
    ]
    closure = (
        f"These are the nominal run's terms. Their relative error is {abs(balance['relative_error']):.1e}."
    )
    if "soil_stored" in volumes:
        depth = number(volumes["infiltrated"] / summary["area_km2"] / 1e3)
        closure += f" The {depth} mm that infiltrated went into the soil store, so it has no row."
    return Section("Water balance", [table(["", "Volume [m³]", "Depth [mm]", "Share [%]"], rows), closure])


def settings(summary: Mapping[str, Any]) -> Section:
    timing = summary["timing"]
    cost = (
        f"{summary['cells']:,} cells and {summary['steps']:,} steps: {timing['run_s']:.1f} s of computing "
        f"after {timing['compile_s']:.1f} s of compiling."
    )
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    groups = {name: list(flattened(group)) for name, group in summary["settings"].items()}
    tables = [table([name, ""], rows, numeric=False) for name, rows in groups.items() if rows]
    return Section("Settings", [columns(tables), f"{cost} Versions: {versions}."])


def flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from flattened(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        for index, item in enumerate(value, 1):
            yield from flattened(item, f"{key}[{index}]")
    elif value not in (None, []):
        yield key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)
