"""Culverts and weirs, as delineation and conditioning see them."""

from dataclasses import dataclass

import numpy as np

from jaxshed.terrain.cells import Cell, Heights, Mask, roots
from jaxshed.terrain.conditioning import breach, fill
from jaxshed.terrain.descent import descend
from jaxshed.terrain.drainage import CellPairs, drain

_CROWN = 0.75
"""A weir may stand this share of the way up its bank, and still be on its top."""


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
    """The pits that spill over a weir's bank; or that lie below one, and fill half way up it."""
    banks, height = np.ravel_multi_index(tuple(np.transpose(works.banks)), bed.shape), bed.ravel()
    pit = roots(descend(bed, cell_size, exits, False))
    drainage = drain(bed, cell_size, exits, diagonal=False, culverts=works.culverts)
    depth = drainage.highest_downstream(bed).ravel() - height
    passed, beside = np.full(bed.size, -np.inf), np.full(bed.size + 1, np.inf)
    passed[banks] = height[banks]
    np.minimum.at(beside, pit[banks], height[banks])
    passed, beside = (
        drainage.highest_downstream(passed, overwrite=True).ravel() - height,
        beside[:-1] - height,
    )
    is_held = (passed >= _CROWN * depth) | ((depth <= beside) & (beside <= 2 * depth))
    return (is_held & (depth > 0) & (pit[:-1] == np.arange(bed.size))).reshape(bed.shape)
