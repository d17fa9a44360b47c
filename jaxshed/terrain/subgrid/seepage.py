"""Where the soil water of each store goes, and how much it can pass on.

A pixel that drains the area a, through faces with Σ width × slope = w, saturates under a steady rain of
T w / a. A store is given the w at which its own a / w is the geometric mean of its pixels'. That keeps the
mean topographic index of TOPMODEL.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.grid import LEVEL_EXIT_SLOPE
from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.pixels import Pixels, is_exit, is_open, neighbour, slope_of_exit, spacing, width
from jaxshed.terrain.subgrid.steady import TYPICAL
from jaxshed.terrain.subgrid.tables import area_passed


class Seepage(NamedTuple):
    """Paths within the soil. `width` is a width times a slope, and an exit's `target` is `OUTSIDE`."""

    source: Int[np.ndarray, " paths"]
    target: Int[np.ndarray, " paths"]
    width: Float[np.ndarray, " paths"]


def seepage_of(ground: FineGround) -> Seepage:
    """Soil water leaves a store by the links of the surface, in their shares of its steady flow."""
    tables, count = ground.tables, len(ground.counts)
    links, hillslopes = tables.links, tables.hillslopes
    flow = np.concatenate([links.steady[:, TYPICAL], hillslopes.discharge]).astype(float)
    source = np.concatenate([links.source, hillslopes.source])[flow > 0]
    target = np.concatenate([links.target, hillslopes.target])[flow > 0]
    share = flow[flow > 0] / np.bincount(source, flow[flow > 0], count)[source]
    index = _index_sums(ground.pixels, tables.parts.store, tables.flow.drained, count) / ground.counts
    return Seepage(source, target, share * (area_passed(tables) * np.exp(-index))[source])


@compiled
def _index_sums(pixels: Pixels, store: np.ndarray, drained: np.ndarray, count: int) -> np.ndarray:
    """The sum of ln(a / w) over each store's pixels. Level ground counts as barely sloping."""
    sums = np.zeros(count)
    for pixel, index in enumerate(store):
        if index < 0:
            continue
        downhill = 0.0
        for face in range(4):
            if is_exit(pixels, pixel, face):
                downhill += width(pixels, face) * slope_of_exit(pixels, pixel, face)
            elif is_open(pixels, pixel, face):
                fall = pixels.bed[pixel] - pixels.bed[neighbour(pixels, pixel, face)]
                downhill += width(pixels, face) * max(fall, 0.0) / spacing(pixels, face)
        area = max(np.float64(drained[pixel]), pixels.dx * pixels.dy)
        sums[index] += math.log(area / max(downhill, LEVEL_EXIT_SLOPE * pixels.dx))
    return sums
