"""The parts of a run's report that are built around maps."""

import numpy as np
import xarray as xr

from jaxshed.report.maps import MOST_PIXELS, Basemap, Layer
from jaxshed.report.page import Section
from jaxshed.report.run.site_sections import share_charts, share_table, source_label, threshold_table
from jaxshed.results.plots import colour_map
from jaxshed.results.results import Results
from jaxshed.results.text import band_name
from jaxshed.results.timeline import Timeline

MOST_MAPS = 8
"""Of levels, and of sources."""
_CHANCES = (1, 5, 25, 50, 75, 95)
_SHARES = (5, 20, 40, 60, 80)
_SATURATIONS = (0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99)


class MapSheets:
    """The ground under the model's `cells`, and the `finest` maps that a run has, with their own ground."""

    def __init__(self, results: Results) -> None:
        fine, sites = results.fine, results.summary["sites"]
        self.cells = self.finest = Basemap(results.fields, sites)
        self.finest_fields = results.fields
        self.has_pixels = False
        if fine and set(fine.files) == set(results.summary["fine_maps"]["files"]):
            self.finest_fields = fine.to_xarray(most_pixels=MOST_PIXELS)
            self.finest, self.has_pixels = Basemap(self.finest_fields, sites), True


def depth_maps(results: Results, sheets: MapSheets) -> Section:
    def layers(fields: xr.Dataset, name: str, title: str) -> list[Layer]:
        titles = {name: title.capitalize()}
        if band_name(results.summary):
            titles[f"{name}_std"] = f"σ of {title}"
        shape = (-1, *fields["elevation"].shape)
        return [Layer(titles[key], "m", fields[key].values.reshape(shape), colour_map(key)) for key in titles]

    fields = results.fields
    wettest = int(np.nansum(fields["depth"].values, axis=(1, 2)).argmax())
    in_time = sheets.cells.draw(layers(fields, "depth", "depth"), _times(results), wettest)
    greatest = sheets.finest.draw(layers(sheets.finest_fields, "max_depth", "greatest depth"))
    parts: list[str] = [in_time, greatest]
    if sheets.has_pixels:
        note = (
            "The greatest depth, above, is on the DEM's own pixels. The maps through time, below, spread "
            "each cell's water over the whole cell, so they are shallower than its channel."
        )
        parts = [greatest, note, in_time]
    key = "North is up. Each colour starts at the value under its left edge; smaller values are left clear."
    return Section("Maps", [*parts, key])


def saturation_maps(results: Results, sheets: MapSheets) -> Section:
    """Empty for a run without a soil store."""
    fields = results.fields
    if "saturation" not in fields:
        return Section("", [])
    values = fields["saturation"].values
    layers = [Layer("Saturation", "", values, colour_map("saturation"), _SATURATIONS)]
    if band_name(results.summary):
        layers.append(
            Layer("σ of saturation", "", fields["saturation_std"].values, colour_map("saturation_std"))
        )
    note = "The share of the soil store that is full. Where it is 1, all rain runs off."
    if "fine_maps" in results.summary:
        note += " Each cell shows the mean over its ground, so its valley floor may be full sooner."
    wettest = int(np.nansum(values, axis=(1, 2)).argmax())
    return Section("Soil saturation", [sheets.cells.draw(layers, _times(results), wettest), note])


def exceedance(results: Results, sheets: MapSheets) -> Section:
    layers = [
        Layer(
            f"Deeper than {float(field['level']):g} m",
            "%",
            100 * field.values[None],
            colour_map("exceedance"),
            _CHANCES,
        )
        for field in sheets.finest_fields.get("exceedance", ())
    ]
    parts = threshold_table(results.summary)
    if layers:
        parts += [
            "The chance that water passes each depth at some time.",
            *_small_maps(sheets.finest, layers),
        ]
    return Section("Exceedance", parts)


def attribution(results: Results, sheets: MapSheets) -> Section:
    parts: list[str] = []
    if "source" in results.series.dims:
        colours = colour_map("max_depth_share")
        layers = [
            Layer(source_label(field["source"].item()), "%", 100 * field.values[None], colours, _SHARES)
            for field in results.fields["max_depth_share"]
        ]
        slight = [layer.title for layer in layers if np.nanquantile(layer.frames, 0.99) < _SHARES[0]]
        layers = [layer for layer in layers if layer.title not in slight]
        parts = [
            "Each source's share of the variance. Knowing the largest better narrows the band most.",
            share_table(results.summary),
            *share_charts(results),
        ]
        if layers:
            parts += ["The shares in the variance of the greatest depth:", *_small_maps(sheets.cells, layers)]
        if layers and slight:
            parts.append(f"Under {_SHARES[0]} % nearly everywhere, and not drawn: {', '.join(slight)}.")
    return Section("Where the uncertainty comes from", parts)


def _times(results: Results) -> list[str]:
    return list(map(Timeline.of(results.summary).moment, results.fields["time"].values))


def _small_maps(basemap: Basemap, layers: list[Layer]) -> list[str]:
    rest = (
        [f"The first {MOST_MAPS} are drawn. The results folder holds them all."]
        if len(layers) > MOST_MAPS
        else []
    )
    return [basemap.draw(layers[:MOST_MAPS]), *rest]
