"""Where each cell drains: a tree that follows the steepest descent and leaves pits by their lowest pass.

Sums and extremes along the tree visit each cell once, in batches of cells of which none drains to another.
So nothing here needs compiling, and Python loops only as often as the longest way has cells. With
`overwrite`, a result may take the memory of the `values`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from jaxshed.terrain.cells import Cell, Heights, Mask, Nodes, distinct, nodes_where, pieces, roots
from jaxshed.terrain.descent import descend
from jaxshed.terrain.passes import lead_out

CellPairs = tuple[tuple[Cell, Cell], ...]
_MOST_NESTED_CULVERTS = 6
"""How many culverts may lie in a row, each under the water that the bank of the next would hold."""


@dataclass(frozen=True, eq=False)
class Drainage:
    """The next cell downstream of each, by flat index. One more node, the last, is the world outside."""

    downstream: Nodes
    shape: tuple[int, ...]

    @property
    def outside(self) -> int:
        return len(self.downstream) - 1

    @cached_property
    def batches(self) -> list[Nodes]:
        """The cells that drain to another cell, each in a later batch than all that drain to it."""
        donors, one = np.zeros(self.outside + 1, np.uint8), np.uint8(1)
        for part in pieces(self.outside):
            np.add.at(donors, self.downstream[part], one)
        # A cell that drains to the outside has a donor that never comes, which keeps it out of the queue.
        donors += self.downstream == self.outside
        queue, batches = np.empty(np.count_nonzero(self.downstream != self.outside), np.int32), []
        ready = nodes_where(donors[:-1] == 0)
        start, stop = 0, len(ready)
        queue[:stop] = ready
        while start < stop:
            batches.append(batch := queue[start:][next(pieces(stop - start))])
            target = self.downstream.take(batch)
            np.subtract.at(donors, target, one)
            ready = distinct(target[donors.take(target) == 0])
            queue[stop : stop + len(ready)] = ready
            start, stop = start + len(batch), stop + len(ready)
        return batches

    def over_upstream(self, combine: np.ufunc, values: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
        """`values` combined over each cell and all that drains to it."""
        result = values.ravel() if overwrite else values.flatten()
        for batch in self.batches:
            combine.at(result, self.downstream.take(batch), result.take(batch))
        return result.reshape(self.shape)

    def highest_downstream(self, values: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
        """The greatest of `values` on the way from each cell to the outside."""
        result = values.ravel() if overwrite else values.flatten()
        for batch in reversed(self.batches):
            result[batch] = np.maximum(result.take(batch), result.take(self.downstream.take(batch)))
        return result.reshape(self.shape)

    def gathered(self, inside: Mask) -> np.ndarray:
        """How many cells `inside` drain through each cell, itself included."""
        return self.over_upstream(np.add, inside.astype(np.int32), overwrite=True)

    def catchment(self, cell: Cell) -> Mask:
        marked = np.zeros(self.shape, bool)
        marked[cell] = True
        return self.highest_downstream(marked, overwrite=True)


def drain(
    bed: Heights, cell_size: tuple[float, float], exits: Mask, *, diagonal: bool, culverts: CellPairs = ()
) -> Drainage:
    """Lead every cell of `bed` (NaN outside) to one of the `exits`, through faces or also corners.

    A culvert is a way out of the depression at either end, if water could stand higher there than at the
    other.
    """
    drainage = _over_ground(bed, cell_size, exits, diagonal)
    if not culverts:
        return drainage
    ends = np.asarray(np.ravel_multi_index(tuple(np.transpose(culverts)), bed.shape))
    is_used, tried = np.zeros(len(culverts), bool), np.full(len(culverts), -1)
    for _ in range(_MOST_NESTED_CULVERTS):
        spill = drainage.highest_downstream(bed).ravel()[ends]
        ends = np.where(~is_used & (spill[0] < spill[1]), ends[::-1], ends)
        is_ponded = (spill[0] != spill[1]) & (spill.max(0) > bed.ravel()[ends[0]])
        if not (is_new := is_ponded & ~is_used & (ends[0] != tried)).any():
            break
        tried, ways_out = np.where(is_new, ends[0], tried), exits.copy()
        ways_out.flat[ends[0, is_used | is_new]] = True
        drainage = _over_ground(bed, cell_size, ways_out, diagonal)
        # One that takes no water may yet serve the other way, once the pond at this end has gone.
        is_used = (is_used | is_new) & (drainage.downstream[ends[0]] == drainage.outside)
    return _joined(drainage, *ends[:, is_used & ~exits.ravel()[ends[0]]])


def _over_ground(bed: Heights, cell_size: tuple[float, float], exits: Mask, diagonal: bool) -> Drainage:
    downstream = descend(bed, cell_size, exits, diagonal)
    lead_out(downstream, bed, exits, diagonal)
    return Drainage(downstream, bed.shape)


def _joined(drainage: Drainage, inlets: Nodes, outlets: Nodes) -> Drainage:
    """The drainage with each inlet led on to its outlet, unless that would close a loop."""
    downstream, last = drainage.downstream.copy(), drainage.downstream.copy()
    last[inlets] = inlets
    onward: dict[int, int] = {}
    for inlet, outlet, reached in zip(inlets, outlets, roots(last)[outlets], strict=True):
        end = reached
        while end in onward:
            end = onward[end]
        if end != inlet and inlet not in onward:
            downstream[inlet], onward[inlet] = outlet, reached
    return Drainage(downstream, drainage.shape)


def interior(inside: Mask) -> Mask:
    """The cells with a cell inside against each of their faces."""
    result = np.zeros(inside.shape, bool)
    result[1:-1, 1:-1] = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
    return result & inside


def rim(inside: Mask) -> Mask:
    """The cells with a face on the raster's edge or against a cell outside."""
    return inside & ~interior(inside)


def joined_to(inside: Mask, cell: Cell) -> Mask:
    """The cells inside that can be reached from `cell` through faces."""
    parts, _ = ndimage.label(inside)
    return inside & (parts == parts[cell])


def with_holes(inside: Mask) -> Mask:
    """The cells inside, and those that they enclose. SciPy's `binary_fill_holes` is far slower."""
    if inside.all():
        return inside.copy()
    gaps, count = ndimage.label(~inside)
    enclosed = np.ones(count + 1, bool)
    enclosed[np.concatenate([gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]])] = False
    return enclosed[gaps] | inside
