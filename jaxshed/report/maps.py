"""Maps for the page: classed colours over a hillshade, with a scale, sites and a slider."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from markupsafe import Markup
from PIL import Image

from jaxshed.report.page import render
from jaxshed.results.datasets import map_unit_of, transform_of
from jaxshed.results.plots import hillshade
from jaxshed.results.styles import ramp_colours, rising_steps, round_steps

MOST_PIXELS = 720
"""Along the longer side. A larger grid shows the greatest value of each block, so that channels survive."""
MOST_FRAMES = 40
MOST_BYTES = 4_000_000
"""For the frames of one group of maps."""


@dataclass(frozen=True)
class Layer:
    """One map, with values by (frame, row, column). Values under the first of `levels` are left clear.

    `colours` is the name of a ramp, or a colour for each level. `names` stand for the levels in the key.
    """

    title: str
    unit: str
    frames: np.ndarray
    colours: str | Sequence[str]
    levels: Sequence[float] | None = None
    names: Sequence[str] | None = None


class Basemap:
    """The ground and the sites, on which any number of layers can be drawn.

    Args:
        fields: A dataset with `elevation` and `crs`.
        sites: The `x` and `y` of each named place.
    """

    def __init__(self, fields: xr.Dataset, sites: Mapping[str, Mapping[str, Any]]) -> None:
        transform = transform_of(fields)
        self._block = math.ceil(max(fields["elevation"].shape) / MOST_PIXELS)
        shade = hillshade(fields)[:: self._block, :: self._block]
        width = shade.shape[1] * self._block * transform.a
        height = shade.shape[0] * self._block * -transform.e
        bar = max(length for length in round_steps(width / 100, width) if length <= width / 3)
        unit = map_unit_of(fields).symbol
        label = f"{bar / 1000:g} km" if unit == "m" and bar >= 1000 else f"{bar:,g} {unit}"
        self._layout = {
            "ground": _png(
                1 + np.round(shade * 31), [(grey,) * 3 for grey in np.linspace(0.55, 1.08, 32).clip(max=1)]
            ),
            "aspect": round(min(max(width / height, 0.1), 10), 4),
            # Sharp cells suit a map that is enlarged; one that is shrunk would lose thin channels.
            "coarse": max(shade.shape) < 240,
            "stretched": not 0.1 <= width / height <= 10,
            "bar": (round(100 * bar / width, 2), label),
            "sites": [
                (name, 100 * (site["x"] - transform.c) / width, 100 * (transform.f - site["y"]) / height)
                for name, site in sites.items()
            ],
        }

    def draw(self, layers: Sequence[Layer], labels: Sequence[str] = ("",), first: int = 0) -> Markup:
        """Layers side by side. `labels` name the frames for the slider, which starts at frame `first`."""
        scales = [_scale(layer) for layer in layers]

        def images(frame: int) -> list[str]:
            return [
                _png(np.digitize(self._pooled(layer.frames[frame]), levels), colours)
                for layer, (levels, colours) in zip(layers, scales, strict=True)
            ]

        count = min(len(labels), MOST_FRAMES)
        while True:
            kept = sorted({first, *np.linspace(0, len(labels) - 1, count).round().astype(int).tolist()})
            frames = [images(frame) for frame in kept]
            size = sum(len(image) for frame in frames for image in frame)
            if size <= MOST_BYTES or count == 0:
                break
            count = min(count - 1, count * MOST_BYTES // size)
        keys = [
            list(
                zip(
                    layer.names or map("{:g}".format, levels),
                    map(matplotlib.colors.to_hex, colours),
                    strict=True,
                )
            )
            for layer, (levels, colours) in zip(layers, scales, strict=True)
        ]
        return render(
            "maps",
            layers=layers,
            keys=keys,
            frames=frames,
            labels=[labels[frame] for frame in kept],
            first=kept.index(first),
            **self._layout,
        )

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(values, nan=-np.inf)
        for axis in (0, 1):
            values = np.maximum.reduceat(values, np.arange(0, values.shape[axis], self._block), axis)
        return values


def _scale(layer: Layer) -> tuple[Sequence[float], np.ndarray]:
    """The lower edge and the colour of each class. By default they run 1, 2, 5 up to the greatest value."""
    levels = layer.levels or rising_steps(float(np.nanmax(layer.frames)))
    colours = ramp_colours(layer.colours, len(levels)) if isinstance(layer.colours, str) else layer.colours
    return levels, matplotlib.colors.to_rgba_array(colours)[:, :3]


def _png(classes: np.ndarray, colours: Any) -> str:
    """A data address for an image in which class 0, or NaN, is clear and class k has the k-th colour."""
    image = Image.fromarray(np.nan_to_num(classes).astype(np.uint8))
    image.putpalette(np.round(255 * np.vstack([(1, 1, 1), colours])).astype(np.uint8).tobytes())
    file = io.BytesIO()
    image.save(file, "PNG", transparency=0)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
