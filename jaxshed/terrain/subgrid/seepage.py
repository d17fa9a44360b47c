"""How much each store can pass on within the soil."""

import numpy as np

from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.pixels import Pixels, is_exit, is_open, neighbour, slope_of_exit, spacing, width


@compiled
def downhill_widths(pixels: Pixels, store: np.ndarray, count: int) -> np.ndarray:
    """Σ width × bed slope, over the faces that lead downhill out of each store."""
    sums = np.zeros(count)
    for pixel, index in enumerate(store):
        for face in range(4 if index >= 0 else 0):
            if is_exit(pixels, pixel, face):
                sums[index] += width(pixels, face) * slope_of_exit(pixels, pixel, face)
            elif is_open(pixels, pixel, face) and store[neighbour(pixels, pixel, face)] != index:
                fall = pixels.bed[pixel] - pixels.bed[neighbour(pixels, pixel, face)]
                sums[index] += width(pixels, face) * max(fall, 0.0) / spacing(pixels, face)
    return sums
