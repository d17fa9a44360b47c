"""Writes the data files of a study, and the styles that QGIS loads with its maps."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from jaxshed.io.ownership import matching
from jaxshed.io.writers import write_csv, write_json
from jaxshed.results.files import own_styles
from jaxshed.results.formats import write_geotiff
from jaxshed.results.plots import colour_map
from jaxshed.results.study.maps import MAP_FILES, PROBABILITY, at_period, map_name, pooled
from jaxshed.results.study.study import Study
from jaxshed.results.styles import class_colours, class_style, even_steps, rising_steps, stepped_style

DURATION_COLOURS = "viridis_r"
_ANNUAL_CHANCES = (0.0001, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_TABLES = {name: f"{name}.csv" for name in ("design", "design_depth", "frequency")}
_TABLES["buildings"] = "design_buildings.csv"
_SUMMARY = "study.json"
STUDY_DATA = (*_TABLES.values(), *MAP_FILES, _SUMMARY)
JUST_UNDER = 1 - 1e-6
"""Puts the edge of a class under the values that equal it, whatever their rounding."""


def write_study_data(study: Study, folder: Path) -> None:
    for attribute, name in _TABLES.items():
        if (table := getattr(study, attribute)) is not None:
            write_csv(table, folder / name)
    for (variable, period), field in _maps(study).items():
        colours = class_colours(study.summary["hazard_scale"]) if variable == "hazard" else None
        write_geotiff(field, study.fields, folder / map_name(variable, period), colours)
    for name in matching(MAP_FILES, study._fine):
        (folder / name).write_bytes(study._fine[name])
    write_json(study.summary, folder / _SUMMARY)


def study_styles(study: Study) -> dict[str, str]:
    """By the name of each style's file. A variable has the same colours at every return period."""
    styles: dict[str, str] = {}
    rarest = study.summary["return_periods"][-1]
    for variable in dict.fromkeys(variable for variable, _ in _maps(study)):
        like = variable.removesuffix("_lower").removesuffix("_upper")
        kinds = {False: study.fields[like]}
        if content := study._fine.get(map_name(variable, rarest, fine=True)):
            kinds[True] = pooled(content, 1000)["elevation"]
        for fine, values in kinds.items():
            names = (map_name(variable, period, fine=fine) for period in study.summary["return_periods"])
            styles |= dict.fromkeys(map(_style_name, names), _style(study, like, values))
    return styles


def own_study_styles(folder: Path, styles: Iterable[str]) -> list[str]:
    return own_styles(folder, styles, list(map(_style_name, MAP_FILES)))


def probability_steps(study: Study) -> list[float]:
    """Round probabilities within the study's range. With a band, a place may flood more seldom than that."""
    first, *_, last = 2 * study.summary["annual_probabilities"]
    least = last / (1 if study.summary["uncertainty"]["method"] == "none" else 10)
    return [step for step in _ANNUAL_CHANCES if 0.99 * least <= step <= first] or [least]


def _maps(study: Study) -> dict[tuple[str, float | None], xr.DataArray]:
    """The fields that have a GeoTIFF, by variable and return period."""
    maps: dict[tuple[str, float | None], xr.DataArray] = {(PROBABILITY, None): study.fields[PROBABILITY]}
    for variable, fields in study.fields.data_vars.items():
        for field in fields if "return_period" in fields.dims else ():
            period = float(field["return_period"])
            maps[str(variable), period] = field.assign_attrs(at_period(field.attrs, period))
    return maps


def _style_name(name: str) -> str:
    return name.replace(".tif", ".qml")


def _style(study: Study, variable: str, values: xr.DataArray) -> str:
    if variable == "hazard":
        return class_style(study.summary["hazard_scale"])
    if variable == "critical_duration":
        return stepped_style(
            [JUST_UNDER * each for each in study.summary["durations_s"]], DURATION_COLOURS, "s"
        )
    if variable == PROBABILITY:
        return stepped_style(
            [JUST_UNDER * step for step in probability_steps(study)], colour_map(variable), ""
        )
    low, top = float(values.min()), float(values.max())
    steps = even_steps(low - 1e-3, top) if variable == "max_level" else rising_steps(top)
    return stepped_style(steps, colour_map(variable), "m/s" if variable == "max_speed" else "m")
