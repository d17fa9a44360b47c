"""Culverts and weirs, as delineation and conditioning see them."""

from dataclasses import dataclass

import numpy as np

from jaxshed.terrain.cells import Cell, Heights, Mask, roots
from jaxshed.terrain.conditioning import breach, fill
from jaxshed.terrain.descent import descend
from jaxshed.terrain.drainage import CellPairs, drain

_FOOT, _FOOT_CELLS = 100.0, 4
"""A pit within so many metres of a weir, or so many cells, lies at the foot of its bank."""


@dataclass(frozen=True)
class Works:
    """The two ends of each culvert, and the cells on both sides of weirs."""

    culverts: CellPairs = ()
    banks: tuple[Cell, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.culverts or self.banks)

    def within(self, box: tuple[slice, slice], inside: Mask) -> "Works":
        """Those on the cells `inside` a `box`, in its rows and columns."""

        def moved(cell: Cell) -> Cell:
            return cell[0] - box[0].start, cell[1] - box[1].start

        def holds(cell: Cell) -> bool:
            row, column = moved(cell)
            return 0 <= row < inside.shape[0] and 0 <= column < inside.shape[1] and bool(inside[row, column])

        return Works(
            tuple((moved(one), moved(other)) for one, other in self.culverts if holds(one) and holds(other)),
            tuple(moved(cell) for cell in self.banks if holds(cell)),
        )


def conditioned(bed: Heights, cell_size: tuple[float, float], exits: Mask, works: Works, how: str) -> Heights:
    """`bed`, which is overwritten, after "breach" or "fill". A depression that a weir holds back stays."""
    if works.banks:
        exits = exits | _held_back(bed, cell_size, exits, works)
    if how == "breach":
        return breach(bed, cell_size, exits, overwrite=True, culverts=works.culverts)
    return fill(bed, exits, overwrite=True, culverts=works.culverts)


def _held_back(bed: Heights, cell_size: tuple[float, float], exits: Mask, works: Works) -> Mask:
    """The pits into which the banks drain, if they are close by or would fill half way up to the bank."""
    banks = np.ravel_multi_index(tuple(np.transpose(works.banks)), bed.shape)
    pits = roots(descend(bed, cell_size, exits, False))[banks]
    banks, pits = np.array([banks, pits])[:, pits < bed.size]
    drainage = drain(bed, cell_size, exits, diagonal=False, culverts=works.culverts)
    spill, floor, top = drainage.highest_downstream(bed).flat[pits], bed.flat[pits], bed.flat[banks]
    down, right = np.subtract(np.unravel_index(pits, bed.shape), np.unravel_index(banks, bed.shape))
    is_near = np.hypot(right * cell_size[0], down * cell_size[1]) <= max(_FOOT, _FOOT_CELLS * max(cell_size))
    floors = np.zeros(bed.shape, bool)
    floors.flat[pits[(spill > floor) & (is_near | (2 * spill >= floor + top))]] = True
    return floors
