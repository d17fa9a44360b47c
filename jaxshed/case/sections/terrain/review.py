"""Warnings about the ground of a model."""

import math

import numpy as np

from jaxshed.io.rasters.frame import Frame
from jaxshed.io.text import Warn
from jaxshed.terrain.cells import pieces
from jaxshed.terrain.drainage import interior, rim, with_holes
from jaxshed.terrain.preparation import Recipe, Terrain

_DEEP_CHANGE = 10.0


def review_cover(wanted: np.ndarray, heights: np.ndarray, noun: str, warn: Warn) -> None:
    """Warn where the cells `wanted` by a boundary lack heights, other than in voids or along its line."""
    bare = wanted & ~with_holes(np.isfinite(heights))
    if np.sum(bare & interior(interior(wanted))) > 0.01 * wanted.sum():
        warn(
            f"The DEM has no heights in {bare.sum():,} of the {wanted.sum():,} {noun} inside "
            "terrain.boundary. They are left out. Check that no tile is missing."
        )


def review_diversions(
    terrain: Terrain, recipe: Recipe, frame: Frame, source: Frame, noun: str, warn: Warn
) -> None:
    """`frame` is that of the heights before they were cropped, and `source` is the DEM's own."""
    cells, cell_area = int(np.isfinite(terrain.bed).sum()), math.prod(terrain.cell_size)
    for diversion in terrain.diversions:
        other = cells - diversion.cells if diversion.gained else cells + diversion.cells
        if recipe.area and abs(cells - recipe.area / cell_area) < abs(other - recipe.area / cell_area):
            continue
        if terrain.catchment is None:
            way = f"to another part of the rim. The domain has {cells:,}"
        else:
            way = f"{'into' if diversion.gained else 'out of'} the outlet's catchment, which has {cells:,}"
        x, y = frame.coordinates(diversion.floor[0] + 0.5, diversion.floor[1] + 0.5, source.crs)
        action = {"breach": "Breaching", "fill": "Filling", "keep": "Delineation"}[recipe.depressions]
        warn(
            f"{action} sends {diversion.cells:,} {noun} over the lowest pass of a depression and {way}. "
            f"At ({x:.8g}, {y:.8g}) a bank {diversion.height:.1f} m high, such as a road, shuts a shorter "
            "way to another outlet. If a culvert or bridge leads through it, add a [[culvert]], or "
            f"draw that in terrain.streams, with a terrain.burn_depth of {math.ceil(diversion.height)} m."
        )


def review_terrain(terrain: Terrain, heights: np.ndarray, recipe: Recipe, noun: str, warn: Warn) -> None:
    """Warn of what is allowed, but seldom meant."""
    inside, valid = np.isfinite(terrain.bed), np.isfinite(heights)
    if voids := np.sum(with_holes(inside) & ~valid[terrain.box]):
        effect = "water drains into them" if terrain.catchment is None else "they are walled, and get no rain"
        warn(f"The DEM has {voids:,} no-data {noun} inside the domain: {effect}.")
    changes = (np.abs(terrain.bed[rows] - heights[terrain.box][rows]) for rows in pieces(*inside.shape))
    if (change := max(np.nanmax(strip, initial=0) for strip in changes)) > _DEEP_CHANGE:
        warn(
            f"Removing depressions moved the ground by up to {change:.0f} m. "
            'If they are real, set terrain.depressions = "keep".'
        )
    if terrain.catchment is not None and recipe.area is None:
        cells = int(inside.sum())
        if cells < min(0.05 * valid.sum(), max(25, 1e-3 * valid.sum())) or terrain.catchment.beside_stream:
            warn(
                f"The outlet drains only {cells:,} of the DEM's {valid.sum():,} {noun}, "
                "and may have missed the stream. Give terrain.area to snap it."
            )
    if terrain.catchment is not None and not recipe.bounded and inside.sum() < 0.9 * valid.sum():
        cut = np.sum(rim(with_holes(valid))[terrain.box] & inside)
        if cut > max(10, math.sqrt(inside.sum())):
            warn(f"The catchment meets the edge of the DEM in {cut:,} {noun}, and may go on beyond it.")
