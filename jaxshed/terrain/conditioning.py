"""Removing depressions. Water moves through faces, so a pass that is open only at a corner is a dam.

With `overwrite`, the result takes the memory of `bed`.
"""

from functools import reduce

import numpy as np

from jaxshed.terrain.cells import Heights, Mask, neighbours, pieces
from jaxshed.terrain.drainage import CellPairs, drain


def fill(bed: Heights, exits: Mask, *, overwrite: bool = False, culverts: CellPairs = ()) -> Heights:
    """Raise each depression to the level at which it spills towards an exit."""
    drainage = drain(bed, (1.0, 1.0), exits, diagonal=False, culverts=culverts)
    return drainage.highest_downstream(bed, overwrite=overwrite)


def breach(
    bed: Heights,
    cell_size: tuple[float, float],
    exits: Mask,
    *,
    overwrite: bool = False,
    culverts: CellPairs = (),
) -> Heights:
    """Cut a level channel from the floor of each depression, through its lowest pass, until the ground falls.

    A hole of one cell is raised to its lowest neighbour instead: one bad height should not dig a trench.
    """
    bed = bed if overwrite else bed.copy()
    ends = tuple(np.array(culverts, int).reshape(-1, 2).T)
    inverts = bed[ends]
    for rows in pieces(*bed.shape):
        # It is NaN beside no-data, where no cell counts as a hole.
        lowest = reduce(np.minimum, neighbours(bed, rows, np.nan))
        np.copyto(bed[rows], lowest, where=(lowest > bed[rows]) & ~exits[rows])
    bed[ends] = inverts
    drainage = drain(bed, cell_size, exits, diagonal=False, culverts=culverts)
    return drainage.over_upstream(np.minimum, bed, overwrite=True)
