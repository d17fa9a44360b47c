"""The parts of a study's report that are built around maps."""

import numpy as np

from jaxshed.physics.hazard import SCALES
from jaxshed.report.maps import MOST_PIXELS, Basemap, Layer
from jaxshed.report.page import Section
from jaxshed.results.plots import colour_map
from jaxshed.results.study.files import DURATION_COLOURS, JUST_UNDER, probability_steps
from jaxshed.results.study.maps import PROBABILITY, map_name, pooled
from jaxshed.results.study.study import Study
from jaxshed.results.styles import CLASS_COLOURS, rising_steps
from jaxshed.results.text import band_name, number

_SHOWN = 0.1
"""The share of the depth of a flood from which the critical duration is drawn."""


class _Sheets:
    """The ground under the model's `cells`, and that under the `finest` maps that a study has."""

    def __init__(self, study: Study) -> None:
        self._study, sites, periods = study, study.summary["sites"], study.summary["return_periods"]
        self.cells = self.finest = Basemap(study.fields, sites)
        self.slider = [f"{period:g} years" for period in periods], len(periods) - 1
        if study._fine:
            self.finest = Basemap(pooled(study._fine["elevation"], MOST_PIXELS), sites)

    def frames(self, variable: str) -> np.ndarray:
        """The finest maps of a variable, by return period."""
        study = self._study
        if not study._fine:
            return study.fields[variable].values.reshape(-1, *study.fields["elevation"].shape)
        names = dict.fromkeys(map_name(variable, each, fine=True) for each in study.summary["return_periods"])
        return np.array([pooled(study._fine[name], MOST_PIXELS)["elevation"].values for name in names])


def map_sections(study: Study) -> list[Section]:
    sheets = _Sheets(study)
    return [section(study, sheets) for section in (_depths, _hazard, _probability)]


def _depths(study: Study, sheets: _Sheets) -> Section:
    summary, depths, band = study.summary, sheets.frames("max_depth"), band_name(study.summary)
    steps, level = rising_steps(float(np.nanmax(depths))), _SHOWN * summary["flood_depth_m"]
    layers = [Layer("Greatest depth", "m", depths, colour_map("max_depth"), steps)]
    if len(durations := summary["durations_s"]) > 1:
        unit, size = ("h", 3600) if durations[0] >= 1800 and durations[-1] > 6 * 3600 else ("min", 60)
        frames = np.where(depths > level, sheets.frames("critical_duration"), 0) / (JUST_UNDER * size)
        edges = [each / size for each in durations]
        layers.append(Layer("Critical duration", unit, frames, DURATION_COLOURS, edges))
    parts: list[str] = [sheets.finest.draw(layers, *sheets.slider)]
    if band:
        ends = {f"{end.capitalize()} end of the {band}": f"max_depth_{end}" for end in ("lower", "upper")}
        layers = [
            Layer(title, "m", study.fields[n].values, colour_map(n), steps) for title, n in ends.items()
        ]
        note = "The band's maps spread each cell's water over the whole cell, so they are shallower."
        parts += [*[note] * bool(study._fine), sheets.cells.draw(layers, *sheets.slider)]
    key = (
        "Each map is the greatest of all the durations, so it shows no single storm. North is up. Each "
        "colour starts at the value under its left edge; smaller values are left clear."
    )
    key += f" The critical duration is drawn where the water is deeper than {level:g} m." * (
        len(durations) > 1
    )
    return Section("Depth", [*parts, key])


def _hazard(study: Study, sheets: _Sheets) -> Section:
    scale = study.summary["hazard_scale"]
    classes, colours = SCALES[scale], CLASS_COLOURS[scale]
    names, levels = [each.name for each in classes], range(1, 1 + len(classes))
    layers = [
        Layer("Hazard class", "", sheets.frames("hazard"), colours, levels, names),
        Layer("Greatest speed", "m/s", sheets.frames("max_speed"), colour_map("max_speed")),
    ]
    key = " ".join(f"{each.name}: {each.meaning}." for each in classes)
    return Section("Hazard", [sheets.finest.draw(layers, *sheets.slider), key])


def _probability(study: Study, sheets: _Sheets) -> Section:
    summary, steps = study.summary, [100 * step for step in probability_steps(study)]
    periods, probabilities = summary["return_periods"], summary["annual_probabilities"]
    title = f"Annual probability of water deeper than {summary['flood_depth_m']:g} m"
    layer = Layer(title, "%", 100 / JUST_UNDER * sheets.frames(PROBABILITY), colour_map(PROBABILITY), steps)
    note = (
        f"Storms commoner than the {periods[0]:g}-year one are left out, so no place shows more than "
        f"{number(100 * probabilities[0], 2)} %. Storms rarer than the {periods[-1]:g}-year one are taken to "
        f"flood as it does, so any place may be up to {number(100 * probabilities[-1], 2)} % a year too low."
    )
    if band_name(summary):
        note = f"This adds up the chance of flooding over the return periods, given the band. {note}"
    return Section("Annual probability of flooding", [sheets.finest.draw([layer]), note])
