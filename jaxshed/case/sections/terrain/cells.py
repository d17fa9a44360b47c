"""Cells coarser than the DEM: whether they keep its pixels as sub-grid terrain, and where they lie."""

import math
from dataclasses import replace

import numpy as np
from affine import Affine

from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame, metric_frame
from jaxshed.io.text import Warn
from jaxshed.terrain.preparation import Terrain

Edges = tuple[np.ndarray, np.ndarray]
"""The first row of pixels in each row of cells, and the first column, each with the end of the last."""
_LEAST_PIXELS = 4
_ROUNDING = 1.001


def uses_subgrid(values: Values, run: Values, source: Frame, warn: Warn) -> bool:
    """Whether the case has sub-grid terrain. Cells that average several pixels without it are warned of."""
    wanted, size = values["subgrid"], values["cell_size"]
    pixel = metric_frame(source, None).cell_size
    if size is None or size < _ROUNDING * max(pixel):
        if wanted:
            warn("terrain.subgrid has no effect, since the cells are no larger than the DEM's pixels.")
        return False
    pixels = size**2 / math.prod(pixel)
    other = f'run.solver = "{run["solver"]}"' if run["solver"] != "implicit" else ""
    other = other or (f'run.routing = "{run["routing"]}"' if run["routing"] != "diffusive" else "")
    other = other or ('uncertainty.method = "paper"' if run["method"] == "paper" else "")
    if wanted and other:
        raise InputError(f"terrain.subgrid: {other} has no sub-grid form. Remove one of the two.")
    if wanted or (wanted is None and not other and _ROUNDING * pixels >= _LEAST_PIXELS):
        return True
    remedy = f"There is no sub-grid terrain with {other}" if other else "Set terrain.subgrid = true"
    warn(
        f"Each cell is the mean of {pixels:.3g} pixels of the DEM. That widens the channels, so the peak "
        f"may be far too low, and the band does not show it. {remedy}."
    )
    return False


def cells_over(terrain: Terrain, pixels: Frame, cells: Frame) -> tuple[Terrain, Frame, Edges]:
    """The mean ground of the cells that hold the centres of the `terrain`'s `pixels`, and their frame.

    They are in line with `cells`, and may reach past it.
    """
    rows, columns = (np.arange(size) + 0.5 for size in pixels.shape)
    index = [
        np.floor(cells.position(*pixels.coordinates(*at))[axis] + 1e-9).astype(int)
        for axis, at in enumerate([(rows, 0 * rows), (0 * columns, columns)])
    ]
    top, left = (np.searchsorted(along, np.arange(along[0], along[-1] + 2)) for along in index)
    bed = np.empty((len(top) - 1, len(left) - 1))
    for row in range(len(bed)):
        strip = terrain.bed[top[row] : top[row + 1]]
        total, count = (
            np.add.reduceat(part, left[:-1]) for part in (np.nansum(strip, 0), np.isfinite(strip).sum(0))
        )
        bed[row] = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    frame = replace(
        cells, transform=cells.transform @ Affine.translation(index[1][0], index[0][0]), shape=bed.shape
    )
    return Terrain(bed, frame.cell_size, frame.whole, None, ()), frame, (top, left)
