"""From raw heights to the ground of a model: clipped to an outlet, cropped, and rid of depressions."""

import hashlib
from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy import ndimage

from jaxshed.terrain.catchment import Catchment, delineate, drained_area
from jaxshed.terrain.cells import Cell, Heights, Mask
from jaxshed.terrain.diversions import Diversion, diversions
from jaxshed.terrain.drainage import Drainage, drain, joined_to, rim
from jaxshed.terrain.works import Works, conditioned

# A drawn boundary is taken as the catchment if the outlet drains at least this share of it.
_AGREEMENT = 0.8
_MOST_KEPT = 4_000_000
"""A terrain of more cells is remembered only for as long as it is in use."""


@dataclass(frozen=True)
class Recipe:
    """`near`, `area` and `radius` place the outlet. With `bounded`, the heights end at a drawn boundary.

    With `walled`, all of them drain to the outlet, whatever their slopes say.
    """

    cell_size: tuple[float, float]
    depressions: str
    near: Cell | None = None
    area: float | None = None
    radius: float | None = None
    bounded: bool = False
    walled: bool = False
    works: Works = field(default_factory=Works)


@dataclass(frozen=True, eq=False)
class Terrain:
    """The conditioned `bed` within the `box` of the raw heights, and the catchment in the box's cells.

    The `diversions` are in the cells of the raw heights.
    """

    bed: Heights
    cell_size: tuple[float, float]
    box: tuple[slice, slice]
    catchment: Catchment | None
    diversions: tuple[Diversion, ...]
    works: Works = field(default_factory=Works)

    @property
    def exits(self) -> Mask:
        if self.catchment is None:
            return rim(np.isfinite(self.bed))
        exits = np.zeros(self.bed.shape, bool)
        exits[self.catchment.outlet] = True
        return exits

    def drainage(self) -> Drainage:
        return drain(self.bed, self.cell_size, self.exits, diagonal=True, culverts=self.works.culverts)

    @cached_property
    def drained(self) -> Heights:
        """The area that drains through each cell."""
        return drained_area(self.drainage(), self.bed, self.cell_size)


# Many events on one terrain prepare it once.
_prepared: WeakValueDictionary[tuple[bytes, tuple[int, ...], Recipe], Terrain] = WeakValueDictionary()
# One case may need its catchment on fine cells, on coarse ones, and walled.
_recent: deque[Terrain] = deque(maxlen=3)


def prepare(heights: Heights, recipe: Recipe) -> Terrain:
    """The terrain of a model. Its arrays are shared between calls, and are read-only."""
    heights = np.ascontiguousarray(heights, np.float64)
    key = hashlib.sha256(heights.data).digest(), heights.shape, recipe
    terrain = _prepared[key] = _prepared.get(key) or _prepare(heights, recipe)
    if terrain in _recent:
        _recent.remove(terrain)
    if terrain.bed.size <= _MOST_KEPT:
        _recent.append(terrain)
    return terrain


def _prepare(heights: Heights, recipe: Recipe) -> Terrain:
    catchment, culverts = None, recipe.works.culverts
    inside = np.isfinite(heights)
    diverted: tuple[Diversion, ...] = ()
    if recipe.near is not None:
        catchment = delineate(
            heights, recipe.cell_size, recipe.near, recipe.area, recipe.radius, recipe.walled, culverts
        )
        if recipe.bounded and catchment.mask.sum() >= _AGREEMENT * inside.sum():
            # What a culvert brings may touch the rest nowhere.
            inside = joined_to(inside, catchment.outlet) | (catchment.mask if culverts else False)
        else:
            inside, diverted = catchment.mask, catchment.diversions
    elif recipe.depressions != "keep":
        drainage = drain(heights, recipe.cell_size, rim(inside), diagonal=True, culverts=culverts)
        diverted = diversions(drainage, heights, recipe.cell_size, None, inside)
        del drainage
    (box,) = ndimage.find_objects(inside.view(np.int8))
    inside = inside[box].copy()
    if catchment is not None:
        outlet = (catchment.outlet[0] - box[0].start, catchment.outlet[1] - box[1].start)
        catchment = replace(catchment, mask=inside, outlet=outlet)
    bed, works = np.where(inside, heights[box], np.nan), recipe.works.within(box, inside)
    terrain = Terrain(bed, recipe.cell_size, box, catchment, diverted, works)
    if recipe.depressions != "keep":
        terrain = replace(
            terrain, bed=conditioned(bed, recipe.cell_size, terrain.exits, works, recipe.depressions)
        )
    terrain.bed.flags.writeable = False
    return terrain
