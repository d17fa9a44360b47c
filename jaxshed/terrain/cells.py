"""The cells of a DEM and their neighbours, taken a piece at a time so that temporary arrays stay small."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

Cell = tuple[int, int]
Heights = Float[np.ndarray, "rows cols"]
Mask = Bool[np.ndarray, "rows cols"]
Nodes = Int[np.ndarray, " nodes"]
"""Cells by flat index, in int32."""

NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1))
"""Rows down and columns right: faces, then corners, each before its opposite. The order settles ties."""
_PIECE = 2**17
"""The cells that are worked on at once. It changes no result."""


def pieces(count: int, each: int = 1) -> Iterator[slice]:
    """Slices that cover `count` items of `each` cells, such as the rows of a raster."""
    step = max(_PIECE // each, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def nodes_where(mask: np.ndarray) -> Nodes:
    """As `np.flatnonzero`, in half the memory."""
    flat = mask.ravel()
    found = [np.flatnonzero(flat[part]).astype(np.int32) + part.start for part in pieces(len(flat))]
    return np.concatenate(found)


def distinct(nodes: Nodes) -> Nodes:
    """As `np.unique`, which hashes integers and is many times slower than this sort."""
    nodes = np.sort(nodes)
    return np.concatenate([nodes[:1], nodes[1:][nodes[1:] != nodes[:-1]]])


def flat_steps(columns: int) -> Nodes:
    """What each of the `NEIGHBOURS` adds to a flat index."""
    return np.array([down * columns + right for down, right in NEIGHBOURS], np.int32)


def neighbours(values: np.ndarray, rows: slice, beyond: Any) -> list[np.ndarray]:
    """The values of each of the `NEIGHBOURS` of the cells in `rows`, with `beyond` off the raster."""
    count, columns = rows.stop - rows.start, values.shape[1]
    above, padded = min(rows.start, 1), np.full((count + 2, columns + 2), beyond, values.dtype)
    strip = values[rows.start - above : rows.stop + 1]
    padded[1 - above : 1 - above + len(strip), 1:-1] = strip
    return [padded[1 + down :, 1 + right :][:count, :columns] for down, right in NEIGHBOURS]


def links(inside: Mask, rows: slice, diagonal: bool) -> list[Mask]:
    """Which cells in `rows` are joined to each of their `NEIGHBOURS`. A corner between two holes is shut."""
    around = dict(zip(NEIGHBOURS, neighbours(inside, rows, False), strict=True))
    joined = [inside[rows] & around[face] for face in NEIGHBOURS[:4]]
    for down, right in NEIGHBOURS[4:] if diagonal else ():
        joined.append(inside[rows] & around[down, right] & (around[down, 0] | around[0, right]))
    return joined


def roots(target: Nodes) -> Nodes:
    """Where the way from each node ends, at one that is its own `target`. It overwrites `target`."""
    moving = list(pieces(len(target)))
    while moving:
        parts, moving = moving, []
        for part in parts:
            further = target.take(target[part])
            if not np.array_equal(further, target[part]):
                target[part] = further
                moving.append(part)
    return target
