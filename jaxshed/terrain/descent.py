"""The neighbour that each cell drains to, by steepest descent (O'Callaghan and Mark, 1984) and over flats."""

import numpy as np

from jaxshed.terrain.cells import (
    Heights,
    Mask,
    Nodes,
    distinct,
    flat_steps,
    links,
    neighbours,
    nodes_where,
    pieces,
)


def descend(bed: Heights, cell_size: tuple[float, float], exits: Mask, diagonal: bool) -> Nodes:
    """The receiver of each cell. A pit is its own, and so is one more node, the last, for the outside."""
    inside, outside, columns = np.isfinite(bed), bed.size, bed.shape[1]
    steps = flat_steps(columns)[: 8 if diagonal else 4]
    lengths = np.repeat([*cell_size, np.hypot(*cell_size)], [2, 2, 4])[: len(steps)]
    receiver = np.arange(outside + 1, dtype=np.int32)
    # Bit k of `level` says that neighbour k is at the cell's own height.
    level, stuck = np.zeros(bed.shape, np.uint8), np.zeros(bed.shape, bool)
    for rows in pieces(*bed.shape):
        steepest, way = np.zeros(bed[rows].shape), np.zeros(bed[rows].shape, np.uint8)
        around = neighbours(bed, rows, np.nan)
        for k, joined in enumerate(links(inside, rows, diagonal)):
            slope = (bed[rows] - around[k]) / lengths[k]
            if diagonal:
                slope[~joined] = 0
            np.maximum(way, (slope > steepest) * np.uint8(k + 1), out=way)
            np.fmax(steepest, slope, out=steepest)
            level[rows] |= (joined & (slope == 0)) * np.uint8(1 << k)
        leaves = ~inside[rows] | (exits[rows] & (way == 0))
        stuck[rows] = (way == 0) & ~leaves
        strip = receiver[rows.start * columns : rows.stop * columns]
        strip += np.append(np.int32(0), steps).take(way.ravel())
        strip[leaves.ravel()] = outside
    _cross_flats(receiver, level.ravel(), stuck.ravel(), steps, lengths)
    return receiver


def _cross_flats(
    receiver: Nodes, level: np.ndarray, stuck: np.ndarray, steps: Nodes, lengths: np.ndarray
) -> None:
    """Point level cells along the shortest way to an edge of their flat that drains."""
    flat = nodes_where(stuck & (level > 0))
    if not len(flat):
        return
    distance = _distances(level, stuck, steps, lengths)
    for part in pieces(len(flat)):
        closed = np.isinf(distance[flat[part]])
        _join_floors(receiver, flat[part][closed], level, steps)
        cells = flat[part][~closed]
        sides, own, nearest = level[cells], distance[cells], np.full(len(cells), np.inf)
        # Of equally short ways, the neighbour nearest the edge wins, and then the last in the grid.
        for k in np.argsort(-steps):
            beside = distance.take(cells + steps[k], mode="clip")
            better = np.flatnonzero(
                (sides >> int(k) & 1 > 0) & (beside + lengths[k] == own) & (beside < nearest)
            )
            receiver[cells[better]], nearest[better] = cells[better] + steps[k], beside[better]


def _distances(level: np.ndarray, stuck: np.ndarray, steps: Nodes, lengths: np.ndarray) -> np.ndarray:
    """How far each `stuck` cell is from one that drains, over level ground.

    This is Dijkstra's method with buckets (Dial, 1969): all cells within one step of the nearest are final.
    """
    distance, shortest = np.where(stuck, np.inf, 0.0), lengths.min()
    final, waiting = nodes_where(~stuck & (level > 0)), [np.zeros(0, np.int32)]
    while len(final):
        for part in pieces(len(final)):
            sides = np.flatnonzero(np.unpackbits(level[final[part]], bitorder="little").view(bool))
            source, k = final[part][sides >> 3], sides & 7
            target, length = source + steps[k], distance.take(source) + lengths[k]
            known = distance.take(target)
            shorter = np.flatnonzero(length < known)
            np.minimum.at(distance, target[shorter], length[shorter])
            waiting.append(distinct(target[np.isinf(known)]))
        front = np.concatenate(waiting)
        reached = distance[front]
        settled = reached <= reached.min(initial=np.inf) + shortest
        final, waiting = front[settled], [front[~settled]]
    return distance


def _join_floors(receiver: Nodes, cells: Nodes, level: np.ndarray, steps: Nodes) -> None:
    """Join the `cells` of flats with no way down into rows, so that a lake is not a pit for every cell.

    Each takes the level link that ranks first as a pass, which is therefore in the spanning tree of passes.
    """
    if not len(cells):
        return
    # Links rank by their direction, and then by their first cell: so the one that ends at a cell leads.
    ranked = [k ^ 1 for k in range(len(steps))]
    first = np.array([next((k for k in ranked if sides >> k & 1), 0) for sides in range(256)])
    way = first[level[cells]]
    target = cells + steps[way]
    pit = (first[level[target]] == way ^ 1) & (cells < target)
    receiver[cells] = np.where(pit, cells, target)
