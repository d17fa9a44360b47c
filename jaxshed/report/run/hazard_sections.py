"""The parts of a run's report on hazard, and on buildings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxshed.report.maps import Layer
from jaxshed.report.page import Section, table
from jaxshed.report.run.map_sections import MapSheets
from jaxshed.results.plots import colour_map
from jaxshed.results.results import Results
from jaxshed.results.styles import CHANCES, CLASS_COLOURS, even_steps
from jaxshed.results.text import band_name, number, percent

MOST_BUILDINGS = 20
_SCALES = {"australian": "the Australian classes", "uk": "the UK's classes"}
_TIME_UNITS = ((5 * 86400, 86400, "d"), (5 * 3600, 3600, "h"), (0, 60, "min"))
"""The least duration for which each is used, and its length, in s."""


def hazard(results: Results, sheets: MapSheets) -> Section:
    if not (about := results.summary.get("hazard")):
        return Section("", [])
    finest, names = sheets.finest_fields, [each["name"] for each in about["classes"]]
    colours, levels = CLASS_COLOURS[about["scale"]], range(1, 1 + len(names))
    classes = Layer("Hazard class", "", finest["hazard"].values[None], colours, levels, names)
    speed = Layer("Greatest speed", "m/s", finest["max_speed"].values[None], colour_map("max_speed"))
    parts = [
        f"The worst that the flow becomes at any time, in {_SCALES[about['scale']]}.",
        sheets.finest.draw([classes, speed]),
        _class_table(about, results.summary["area_km2"]),
    ]
    if sheets.has_pixels:
        parts.append("The two maps above are on the DEM's pixels. Below, each cell shows its worst pixel.")
    parts.append(sheets.cells.draw(_other_layers(results)))
    depth = f"{about['flood_depth_m']:g} m"
    if results.fields["flood_duration"].max() > 0:
        parts.append(f"Level, arrival and duration are shown where the water passes {depth}.")
    else:
        parts.append(f"The water passes {depth} nowhere, so there is no map of its arrival or duration.")
    chances = [
        Layer(f"{name} or worse", "%", 100 * field.values[None], colour_map("exceedance"), _percentages())
        for name, field in list(zip(names, results.fields.get("hazard_probability", ()), strict=False))[1:]
        if field.max() >= CHANCES[0]
    ]
    if chances:
        parts += ["The chance of reaching each class.", sheets.cells.draw(chances)]
    return Section("Hazard", parts)


def buildings(results: Results) -> Section:
    if results.buildings is None:
        return Section("", [])
    about, band = results.summary["hazard"], band_name(results.summary)
    depth, names = f"{about['flood_depth_m']:g} m", ["Dry", *(each["name"] for each in about["classes"])]
    worst = results.buildings.sort_values("depth_mean", ascending=False, kind="stable")[:MOST_BUILDINGS]
    columns = {"Building": list(worst["name"]), "Depth [m]": [f"{d:.2f}" for d in worst["depth_mean"]]}
    if band:
        ends = zip(worst["depth_lower"], worst["depth_upper"], strict=True)
        columns[f"{band} [m]"] = [f"{lower:.2f} to {upper:.2f}" for lower, upper in ends]
        columns[f"Over {depth}"] = list(map(percent, worst["flood_probability"]))
    columns["Class"] = [names[index] for index in worst["hazard"]]
    columns["Speed [m/s]"] = [f"{speed:.2f}" for speed in worst["speed"]]
    columns["Level [m]"] = [f"{level:.2f}" for level in worst["level"]]
    count, flooded = about["buildings"]["count"], about["buildings"]["flooded"]
    note = f"Water is over {depth} deep beside {flooded:,} of the {count:,} buildings."
    if count > len(worst):
        note += f" These are the {len(worst)} with the deepest, and buildings.csv has them all."
    note += " Depths are above the ground outside, and not above the floor."
    # On a phone the table scrolls, rather than break a figure over lines.
    rows = [
        [name, *(cell.replace(" ", "\u00a0") for cell in rest)]
        for name, *rest in zip(*columns.values(), strict=True)
    ]
    return Section("Buildings", [note, table(list(columns), rows)])


def _class_table(about: Mapping[str, Any], area: float) -> str:
    rows = [
        [
            f"{each['name']}: {each['meaning']}",
            number(100 * each["area_km2"]),
            percent(each["area_km2"] / area),
        ]
        for each in about["classes"]
    ]
    return table(["Class", "Area [ha]", "Share"], rows)


def _other_layers(results: Results) -> list[Layer]:
    fields = results.fields

    def layer(name: str, title: str, unit: str, values: Any = None, levels: Any = None) -> Layer:
        values = fields[name].values if values is None else values
        return Layer(title, unit, values[None], colour_map(name), levels)

    layers = [layer("max_depth_speed", "Greatest depth × speed", "m²/s")]
    if "max_speed_std" in fields:
        layers.append(layer("max_speed_std", "σ of greatest speed", "m/s"))
    if not (flooded := fields["flood_duration"].values > 0).any():
        return layers
    seconds, unit = next(row[1:] for row in _TIME_UNITS if results.summary["duration_s"] >= row[0])
    for name, title, symbol, size in (
        ("max_level", "Greatest water level", "m", 1),
        ("arrival_time", "Arrival", unit, seconds),
        ("flood_duration", "Duration", unit, seconds),
    ):
        values = np.where(flooded, fields[name].values / size, np.nan)
        levels = even_steps(float(np.nanmin(values)), float(np.nanmax(values)))
        layers.append(layer(name, title, symbol, values, levels))
    return layers


def _percentages() -> list[float]:
    return [100 * chance for chance in CHANCES]
