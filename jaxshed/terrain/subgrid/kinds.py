"""Maps of soil and cover within cells."""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.partition import Cells
from jaxshed.terrain.subgrid.pixels import Pixels, Values

_CONTRAST = 0.1
"""A cell has two soils if a parameter's range in it is more than this share of the sum of its extremes."""


def soil_kinds(pixels: Pixels, cells: Cells, maps: Iterable[np.ndarray]) -> Int[np.ndarray, " pixels"]:
    """0 or 1 for each pixel. Each cell is parted by whichever of the `maps` varies most within it."""
    kind, contrast = np.zeros(len(pixels.bed), np.int16), np.full(cells.shape, _CONTRAST)
    for values in maps:
        _part_cells(pixels, cells, np.ravel(values), contrast, kind)
    return kind


@compiled
def _part_cells(pixels: Pixels, cells: Cells, values: Values, contrast: np.ndarray, kind: np.ndarray) -> None:
    """Part at the mean of the square roots, which sets paved ground apart from any that takes in water."""
    for i in range(len(cells.rows) - 1):
        for j in range(len(cells.columns) - 1):
            low, high, total, count = np.inf, 0.0, 0.0, 0
            for row in range(cells.rows[i], cells.rows[i + 1]):
                for column in range(cells.columns[j], cells.columns[j + 1]):
                    if not math.isnan(pixels.bed[row * pixels.columns + column]):
                        value = values[row * pixels.columns + column]
                        low, high, total, count = (
                            min(low, value),
                            max(high, value),
                            total + math.sqrt(value),
                            count + 1,
                        )
            if count and high - low > contrast[i, j] * (high + low):
                contrast[i, j] = (high - low) / (high + low)
                for row in range(cells.rows[i], cells.rows[i + 1]):
                    for column in range(cells.columns[j], cells.columns[j + 1]):
                        pixel = row * pixels.columns + column
                        kind[pixel] = values[pixel] > (total / count) ** 2


@compiled
def commonest(group: np.ndarray, index: np.ndarray, weight: np.ndarray, groups: int) -> np.ndarray:
    """The `index` that has more than half the `weight` of each group, or if none has, one of its others.

    This is the majority vote of Boyer and Moore. A group of −1 is passed over, and an empty one gets −1.
    """
    leader, lead = np.full(groups, -1), np.zeros(groups)
    for item, which in enumerate(group):
        if which >= 0:
            vote = weight[item if len(weight) > 1 else 0]
            lead[which] += vote if leader[which] == index[item] else -vote
            if lead[which] < 0:
                leader[which], lead[which] = index[item], -lead[which]
    return leader
