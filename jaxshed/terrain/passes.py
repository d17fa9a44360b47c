"""Leads each pit out by its lowest pass, along a minimum spanning tree of the basins.

A pass is a pair of neighbours in two basins, or an exit and the outside. Passes rank by their higher cell,
then by their lower, by their direction and by their place. No two rank alike, so there is only one such tree.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxshed.terrain.cells import (
    Heights,
    Mask,
    Nodes,
    flat_steps,
    links,
    neighbours,
    nodes_where,
    pieces,
    roots,
)

_Passes = list[tuple[int, Nodes]]
"""Batches of first cells, each after its direction: 0 for an exit, then east, south and the two diagonals."""
_NONE = np.iinfo(np.int64).max


def lead_out(receiver: Nodes, bed: Heights, exits: Mask, diagonal: bool) -> None:
    """Turn round the way from each pass down to its pit. Ground that no exit reaches leads straight out."""
    outside = bed.size
    basin, count = _number(receiver.copy())
    first, second = _spanning_tree(bed, exits, diagonal, basin, count)
    ends = basin[first], basin[second]
    tree = sparse.csr_matrix((np.ones(len(first)), ends), (count, count))
    below = csgraph.breadth_first_order(tree, basin[outside], directed=False)[1]
    for part in pieces(len(first)):
        forward = below[ends[0][part]] == ends[1][part]
        cell, target = np.where(forward, (first[part], second[part]), (second[part], first[part]))
        while len(cell):
            onward = receiver[cell]
            receiver[cell] = target
            cell, target = onward[onward != cell], cell[onward != cell]
    shut = below < 0
    shut[basin[outside]] = False
    if shut.any():
        for part in pieces(outside):
            receiver[part][shut[basin[part]]] = outside


def _number(target: Nodes) -> tuple[Nodes, int]:
    """The number of the tree that holds each node, and the count of trees. It overwrites `target`."""
    tree, count = roots(target), 0
    # A root holds its number, as a negative, until all its nodes have looked it up.
    for part in pieces(len(tree)):
        own = np.flatnonzero(tree[part] == np.arange(part.start, part.stop, dtype=np.int32))
        tree[part][own] = ~np.arange(count, count + len(own))
        count += len(own)
    for part in pieces(len(tree)):
        tree[part] = np.where(tree[part] < 0, tree[part], tree.take(tree[part], mode="clip"))
    return np.invert(tree, out=tree), count


def _spanning_tree(bed: Heights, exits: Mask, diagonal: bool, basin: Nodes, count: int) -> np.ndarray:
    """The two cells of each pass in the tree.

    In each round of Borůvka's method, every group of basins joins another by its lowest pass. That sorts
    nothing, and at least halves the groups.
    """
    inside, height = np.isfinite(bed), bed.ravel()
    steps, labels = np.append(np.int32(0), flat_steps(bed.shape[1])[::2]), basin[:-1].reshape(bed.shape)
    passes: _Passes = [(0, nodes_where(exits & inside))]
    for rows in pieces(*bed.shape):
        around = neighbours(labels, rows, 0)[::2]
        for way, joined in enumerate(links(inside, rows, diagonal)[::2]):
            found = nodes_where(joined & (around[way] != labels[rows]))
            passes.append((way + 1, found + rows.start * bed.shape[1]))

    group, chosen = np.arange(count, dtype=np.int32), [np.zeros((2, 0), np.int32)]
    while True:
        lowest = _lowest(passes, steps, height, basin, group, count)
        if not passes:
            return np.concatenate(chosen, axis=1)
        joins = np.arange(count, dtype=np.int32)
        for part in pieces(count):
            own = nodes_where(lowest[part] != _NONE) + part.start
            way, first = np.divmod(lowest[own], bed.size)
            cells = np.array([first, np.where(way > 0, first + steps[way], bed.size)], np.int32)
            one, other = group[basin[cells]]
            other = np.where(one == own, other, one)
            # Of two groups that choose the same pass, one stays as the root.
            moves = (lowest[other] != lowest[own]) | (own > other)
            joins[own[moves]] = other[moves]
            chosen.append(cells[:, moves])
        joins, count = _number(joins)
        group = joins[group]


def _lowest(
    passes: _Passes, steps: Nodes, height: np.ndarray, basin: Nodes, group: Nodes, count: int
) -> np.ndarray:
    """The lowest pass out of each group, as direction × cells + first cell. Drops `passes` within a group."""
    best = [np.full(count, np.inf), np.full(count, np.inf), np.full(count, _NONE)]
    for index, (way, first) in enumerate(passes):
        second = first + steps[way] if way else np.full_like(first, len(height))
        sides = group.take(basin.take(first)), group.take(basin.take(second))
        between = np.flatnonzero(sides[0] != sides[1])
        first = first[between]
        passes[index] = way, first
        one, other = height.take(first), height.take(second[between]) if way else -np.inf
        rank = [np.maximum(one, other), np.minimum(one, other), first + np.int64(way * len(height))]
        for side in sides:
            _keep_least(best, side[between].astype(np.intp), rank)
    passes[:] = [batch for batch in passes if len(batch[1])]
    return best[-1]


def _keep_least(best: list[np.ndarray], group: np.ndarray, rank: list[np.ndarray]) -> None:
    """Lower the `best` of each `group` to `rank`. Both are lists of keys, compared in turn like tuples."""
    leading: slice | np.ndarray = slice(None)
    for index, least in enumerate(best):
        key, before = rank[index][leading], least[group]
        np.minimum.at(least, group, key)
        ties = np.flatnonzero(key == least[group])
        group, leading = group[ties], ties if isinstance(leading, slice) else leading[ties]
        beaten = group[key[ties] < before[ties]]
        for later in best[index + 1 :]:
            later[beaten] = np.inf if later.dtype.kind == "f" else _NONE
