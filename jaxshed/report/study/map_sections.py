"""The parts of a study's report that are built around maps."""

import math

import numpy as np
import xarray as xr

from jaxshed.report.maps import MOST_PIXELS, Basemap, Layer
from jaxshed.report.page import Section
from jaxshed.results.fine_maps import FineMaps, file_name, opened
from jaxshed.results.plots import colour_map
from jaxshed.results.study.maps import PROBABILITY, map_name
from jaxshed.results.study.study import Study
from jaxshed.results.text import band_name, number

_CHANCES = (0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)
_JUST_ABOVE = 1 + 1e-5
"""Puts a value that is a class's lower edge inside that class, whatever its rounding."""


def map_sections(study: Study) -> list[Section]:
    basemap = Basemap(study.fields, study.summary["sites"])
    return [_envelopes(study, basemap), _probability(study, basemap)]


def _envelopes(study: Study, basemap: Basemap) -> Section:
    summary, fields = study.summary, study.fields
    periods = summary["return_periods"]
    slider = [f"{period:g} years" for period in periods], len(periods) - 1
    depths = {"max_depth": "Greatest depth"}
    if band := band_name(summary):
        depths |= {f"max_depth_{end}": f"{end.capitalize()} edge of the {band}" for end in ("lower", "upper")}
    levels = _depth_levels(fields[list(depths)[-1]].values)
    layers = [Layer(title, "m", fields[name].values, "Blues", levels) for name, title in depths.items()]
    if len(summary["durations_s"]) > 1:
        layers.append(_critical(study))
    parts: list[str] = [basemap.draw(layers, *slider)]
    if study._fine:
        fine = np.array([_on_pixels(study, "max_depth", period)["max_depth"].values for period in periods])
        layer = Layer("Greatest depth on the DEM's own pixels", "m", fine, "Blues")
        note = "The maps below spread each cell's water over the whole cell, so they are shallower."
        parts = [_fine_basemap(study).draw([layer], *slider), note, *parts]
    key = (
        "Each map is the greatest of all the durations, so it shows no single storm. North is up. Each "
        "colour starts at the value under its left edge; smaller values are left clear."
    )
    return Section("Envelope maps", [*parts, key])


def _depth_levels(depths: np.ndarray) -> list[float]:
    """One scale for a depth and its band."""
    top = max(float(np.nanmax(depths)), 1e-3)
    powers = range(math.floor(math.log10(top)) - 3, math.ceil(math.log10(top)) + 1)
    return [level for power in powers for digit in (1, 2, 5) if (level := float(f"{digit}e{power}")) <= top][
        -8:
    ]


def _critical(study: Study) -> Layer:
    durations, fields = study.summary["durations_s"], study.fields
    unit, size = ("h", 3600) if durations[0] >= 1800 and durations[-1] > 6 * 3600 else ("min", 60)
    # On sub-grid terrain a cell's mean depth is far less than that of its channel.
    level = study.summary["flood_depth_m"] / 10
    frames = fields["critical_duration"].where(fields["max_depth"] > level).values * _JUST_ABOVE / size
    title = f"Critical duration where deeper than {level:g} m"
    return Layer(title, unit, np.nan_to_num(frames), "viridis_r", [duration / size for duration in durations])


def _probability(study: Study, basemap: Basemap) -> Section:
    summary, chances = study.summary, study.fields[PROBABILITY].values
    if study._fine:
        basemap, chances = _fine_basemap(study), _on_pixels(study, PROBABILITY)["max_depth"].values
    periods, probabilities = summary["return_periods"], summary["annual_probabilities"]
    least = 100 * probabilities[-1] / (10 if band_name(summary) else 1)
    levels = [level for level in _CHANCES if 0.999 * least <= level <= 100.1 * probabilities[0]] or [least]
    title = f"Annual probability of water deeper than {summary['flood_depth_m']:g} m"
    layer = Layer(title, "%", 100 * _JUST_ABOVE * chances[None], colour_map("exceedance"), levels)
    note = (
        f"Storms commoner than the {periods[0]:g}-year one are left out, so no place shows more than "
        f"{number(100 * probabilities[0], 2)} %. Storms rarer than the {periods[-1]:g}-year one are taken to "
        f"flood as it does, so any place may be up to {number(100 * probabilities[-1], 2)} % a year too low."
    )
    if band_name(summary):
        note = f"This adds up the chance of flooding over the return periods, given the band. {note}"
    return Section("Annual probability of flooding", [basemap.draw([layer]), note])


def _on_pixels(study: Study, variable: str, period: float | None = None) -> xr.Dataset:
    """A fine map, as `max_depth`, at the size of the page."""
    return _pooled(study._fine[map_name(variable, period, fine=True)], "max_depth")


def _fine_basemap(study: Study) -> Basemap:
    return Basemap(_pooled(study._fine["elevation"], "elevation"), study.summary["sites"])


def _pooled(content: bytes, variable: str) -> xr.Dataset:
    with opened(content) as raster:
        shape = raster.shape
    return FineMaps({file_name(variable): content}, shape, ()).to_xarray(most_pixels=MOST_PIXELS)
