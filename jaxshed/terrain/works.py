"""Culverts and weirs, as delineation and conditioning see them."""

from dataclasses import dataclass

import numpy as np

from jaxshed.terrain.cells import Cell, Heights, Mask, roots
from jaxshed.terrain.conditioning import breach, fill
from jaxshed.terrain.descent import descend
from jaxshed.terrain.drainage import CellPairs, drain


@dataclass(frozen=True)
class Works:
    """The two ends of each culvert; and the higher cell beside each face of a weir, with the crest there."""

    culverts: CellPairs = ()
    banks: tuple[tuple[Cell, float], ...] = ()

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
            tuple((moved(cell), crest) for cell, crest in self.banks if holds(cell)),
        )


def conditioned(bed: Heights, cell_size: tuple[float, float], exits: Mask, works: Works, how: str) -> Heights:
    """`bed`, which is overwritten, after "breach" or "fill". A depression that a weir holds back stays."""
    ends = {cell for pair in works.culverts for cell in pair}
    banks = [(cell, crest) for cell, crest in works.banks if cell not in ends]
    cells = tuple(np.array([cell for cell, _ in banks], int).reshape(-1, 2).T)
    ground = bed[cells]
    np.maximum.at(bed, cells, [crest for _, crest in banks])
    crests = bed[cells]
    if banks:
        exits = exits | _held_back(bed, cell_size, exits, works.culverts, cells)
    if how == "breach":
        bed = breach(bed, cell_size, exits, overwrite=True, culverts=works.culverts)
    else:
        bed = fill(bed, exits, overwrite=True, culverts=works.culverts)
    bed[cells] = np.where(bed[cells] > crests, bed[cells], np.minimum(bed[cells], ground))
    return bed


def _held_back(
    bed: Heights,
    cell_size: tuple[float, float],
    exits: Mask,
    culverts: CellPairs,
    banks: tuple[np.ndarray, ...],
) -> Mask:
    """The pits below the `banks` that would fill at least half way up to them."""
    spill = drain(bed, cell_size, exits, diagonal=False, culverts=culverts).highest_downstream(bed).ravel()
    pit, floors = roots(descend(bed, cell_size, exits, False)), np.zeros(bed.size, bool)
    for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        below = pit[np.ravel_multi_index((banks[0] + down, banks[1] + right), bed.shape, mode="clip")]
        crest, below = bed[banks][below < bed.size], below[below < bed.size]
        floor = bed.ravel()[below]
        floors[below[(spill[below] > floor) & (2 * spill[below] >= floor + crest)]] = True
    return floors.reshape(bed.shape)
