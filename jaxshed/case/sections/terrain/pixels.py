"""The pixels under sub-grid terrain: how many are kept, and which of them is the outlet."""

import math
from dataclasses import replace

import numpy as np
from affine import Affine

from jaxshed.case import limits
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame
from jaxshed.io.text import Warn
from jaxshed.terrain.catchment import BESIDE_STREAM, snap_radius
from jaxshed.terrain.preparation import Recipe, Terrain, prepare

_FEW_CELLS = 10
"""An outlet that drains no more than this many cells may be on the bank of the stream that was meant."""


def kept_pixels(frame: Frame) -> Frame:
    """The DEM's own `frame`, or if that has too many pixels, blocks of them."""
    if (count := math.prod(frame.shape)) <= limits.SUBGRID_PIXELS:
        return frame
    factor = math.ceil(math.sqrt(count / limits.SUBGRID_PIXELS))
    rows, columns = (max(round(size / factor), 1) for size in frame.shape)
    return replace(frame, transform=frame.transform @ Affine.scale(factor), shape=(rows, columns))


def review_kept(own: Frame, kept: Frame, warn: Warn) -> None:
    if kept is not own:
        width, height = kept.cell_size
        warn(
            f"The DEM has {math.prod(own.shape):,} pixels, and sub-grid terrain keeps at most "
            f"{limits.SUBGRID_PIXELS:,}. So it is first averaged to {width:.4g} m × {height:.4g} m, "
            "which blurs narrower channels and banks. To keep them, clip it with terrain.boundary."
        )


def prepare_pixels(heights: np.ndarray, recipe: Recipe, frame: Frame, cells: Frame, warn: Warn) -> Terrain:
    """The terrain on the pixels of `frame`. Its outlet need be placed only as well as the `cells` ask."""
    try:
        terrain = prepare(heights, recipe)
    except InputError:
        if recipe.area is None or recipe.radius:
            raise
        return prepare(heights, replace(recipe, radius=snap_radius(cells.cell_size, recipe.area)))
    if recipe.near is None or recipe.area is not None:
        return terrain
    area = np.isfinite(terrain.bed).sum() * math.prod(frame.cell_size)
    if area > _FEW_CELLS * math.prod(cells.cell_size):
        return terrain
    row, column = np.floor(cells.position(*frame.coordinates(*np.add(recipe.near, 0.5))))
    corners = np.array([1e-6, 1 - 1e-6])
    box = frame.box_around(*cells.coordinates(row + corners, column + corners))
    whole, drained = (
        prepare(heights, Recipe(recipe.cell_size, "keep", works=recipe.works)),
        np.zeros(heights.shape, np.float32),
    )
    drained[whole.box] = whole.drained
    if drained[box].max() <= BESIDE_STREAM * area:
        return terrain
    down, right = divmod(int(drained[box].argmax()), drained[box].shape[1])
    warn(
        "terrain.outlet is beside a stream that passes through its cell, and is moved onto it. Give "
        "terrain.area to choose the stream."
    )
    del whole, drained
    return prepare(heights, replace(recipe, near=(box[0].start + down, box[1].start + right)))
