"""terrain.buildings: the cells under roofs, and the ground onto which their rain runs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxshed.case.sections.structures.attributes import name_of
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame
from jaxshed.io.shapes import numbered_cells, read_features, shapes_label
from jaxshed.io.text import Warn, naming
from jaxshed.terrain.cells import Mask
from jaxshed.terrain.drainage import with_holes
from jaxshed.terrain.lines import value_at

_YARD = 200.0
"""In m². A smaller yard would drown under the rain of the roofs round it, so it counts as roof."""
_FEW = 0.2
"""The share of the buildings that may be too small for the cells without a warning."""


@dataclass(frozen=True, eq=False)
class Building:
    """`x` and `y` are the middle of its footprint, in the coordinates of the model grid.

    `beside` holds the (row, column) of the ground round its walls, on `Domain.finest`. It is never empty.
    """

    name: str
    x: float
    y: float
    beside: Int[np.ndarray, "places 2"]


@dataclass(frozen=True, eq=False)
class Roofs:
    """`eaves` are the flat indices of the cells onto which roofs drain, and `area` is of those roofs."""

    covered: Mask
    eaves: Int[np.ndarray, " eaves"]
    area: Float[np.ndarray, " eaves"]
    buildings: tuple[Building, ...]


def read_buildings(source: Any, frame: Frame, dem: Frame, inside: Mask, noun: str, warn: Warn) -> Roofs:
    """A cell is covered if its centre is in a footprint, or in a small yard that buildings enclose."""
    from scipy.spatial import KDTree

    with naming(f"terrain.buildings: {shapes_label(source)}"):
        features = [each for each in read_features(source, dem.crs, "Polygon") if each.shapes.polygons]
        if not features:
            raise InputError("holds lines but no polygon. Convert the footprints to polygons.")
        number = numbered_cells([feature.shapes for feature in features], frame) * inside
        yards = ndimage.label(with_holes(number > 0) & (number == 0))[0]
        is_small = np.bincount(yards.ravel()) * math.prod(frame.cell_size) <= _YARD
        covered = (number > 0) | (inside & (yards > 0) & is_small[yards])
        middles = np.array([feature.shapes.paths(frame)[0][:-1].mean(0) for feature in features])
        boxes = ndimage.find_objects(number, len(features))
        is_here = (value_at(inside, np.floor(middles).astype(int)) == 1) | [box is not None for box in boxes]
        if not is_here.any():
            raise InputError(
                f"has no building on the ground, which has {frame.extent()}. Check its coordinates."
            )
        eaves = np.argwhere(ndimage.binary_dilation(covered) & inside & ~covered)
        if covered.any() and not len(eaves):
            raise InputError("covers all the ground. Give the footprints of buildings, and not the boundary.")
    if (small := sum(box is None for box in boxes) - np.sum(~is_here)) > _FEW * is_here.sum():
        warn(
            f"{small:,} of the {is_here.sum():,} buildings cover the centre of none of the {noun}, so water "
            "flows through them. Use a finer DEM, or raise the roughness there."
        )
    sides = np.array(frame.cell_size[::-1])
    nearest = KDTree(eaves * sides)
    area = np.bincount(nearest.query(np.argwhere(covered) * sides)[1], minlength=len(eaves)) * sides.prod()

    def beside(index: int) -> np.ndarray:
        middle, box = np.floor(middles[index]).astype(int), boxes[index]
        if box is None and not covered[tuple(middle)]:
            return middle[None]
        if box is not None:
            box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
            around = ndimage.binary_dilation(number[box] == index + 1) & inside[box] & ~covered[box]
            if around.any():
                return np.argwhere(around) + [side.start for side in box]
        return eaves[nearest.query(middle * sides)[1]][None]

    x, y = frame.coordinates(*middles.T)
    buildings = tuple(
        Building(name_of(features[i].attributes) or str(i + 1), float(x[i]), float(y[i]), beside(i))
        for i in np.flatnonzero(is_here).tolist()
    )
    return Roofs(covered, eaves @ [inside.shape[1], 1], area, buildings)
