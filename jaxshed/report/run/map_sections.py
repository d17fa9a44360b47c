"""The parts of a run's report that are built around maps."""

import numpy as np

from jaxshed.report.maps import Basemap, Layer
from jaxshed.report.page import Section
from jaxshed.report.run.site_sections import share_charts, share_table, source_label, threshold_table
from jaxshed.results.plots import colour_map
from jaxshed.results.results import Results
from jaxshed.results.text import band_name, duration

MOST_MAPS = 8
"""Of levels, and of sources."""
_CHANCES = (1, 5, 25, 50, 75, 95)
_SHARES = (5, 20, 40, 60, 80)


def depth_maps(results: Results, basemap: Basemap) -> Section:
    fields = results.fields

    def layers(name: str, title: str) -> list[Layer]:
        titles = {name: title.capitalize()}
        if band_name(results.summary):
            titles[f"{name}_std"] = f"σ of {title}"
        shape = (-1, *fields["elevation"].shape)
        return [Layer(titles[key], "m", fields[key].values.reshape(shape), colour_map(key)) for key in titles]

    labels = [duration(time) for time in fields["time"].values]
    wettest = int(np.nansum(fields["depth"].values, axis=(1, 2)).argmax())
    parts = [
        basemap.draw(layers("depth", "depth"), labels, wettest),
        basemap.draw(layers("max_depth", "greatest depth")),
        "North is up. Each colour starts at the value under its left edge; smaller values are left clear.",
    ]
    return Section("Maps", parts)


def exceedance(results: Results, basemap: Basemap) -> Section:
    layers = [
        Layer(
            f"Deeper than {float(field['level']):g} m",
            "%",
            100 * field.values[None],
            colour_map("exceedance"),
            _CHANCES,
        )
        for field in results.fields.get("exceedance", ())
    ]
    parts = threshold_table(results.summary)
    if layers:
        parts += ["The chance that water passes each depth at some time.", *_small_maps(basemap, layers)]
    return Section("Exceedance", parts)


def attribution(results: Results, basemap: Basemap) -> Section:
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
            parts += ["The shares in the variance of the greatest depth:", *_small_maps(basemap, layers)]
        if layers and slight:
            parts.append(f"Under {_SHARES[0]} % nearly everywhere, and not drawn: {', '.join(slight)}.")
    return Section("Where the uncertainty comes from", parts)


def _small_maps(basemap: Basemap, layers: list[Layer]) -> list[str]:
    rest = [f"The first {MOST_MAPS} are drawn. fields.nc holds them all."] if len(layers) > MOST_MAPS else []
    return [basemap.draw(layers[:MOST_MAPS]), *rest]
