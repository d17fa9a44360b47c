"""The `StoreMap` of flat cells, and that of sub-grid terrain."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxshed.case.sections.structures.links import Signs, StoreMap, crossing_ways
from jaxshed.terrain.grid import OFFSETS
from jaxshed.terrain.lines import Line, crossings, cuts, value_at

if TYPE_CHECKING:
    from jaxshed.terrain.subgrid.fine import FineGround
    from jaxshed.terrain.subgrid.network import Subgrid

_Across = tuple[list[Signs], Callable[[np.ndarray], np.ndarray]]


def flat_map(bed: np.ndarray, cell_size: tuple[float, float]) -> StoreMap:
    def across(line: Line) -> _Across:
        cut = cuts(line, bed.shape, cell_size)
        cells, faces = np.concatenate([cut.left, cut.right]), np.append(cut.face, cut.face ^ 1)
        sign, inside = np.repeat([1, -1], len(cut.face)), np.isfinite(value_at(bed, cells))
        chosen = (inside & (faces == face) for face in range(4))
        signs = [(np.ravel_multi_index(cells[each].T, bed.shape), sign[each]) for each in chosen]
        return signs, functools.partial(_centres, shape=bed.shape)

    area = np.broadcast_to(math.prod(cell_size), bed.shape)
    return StoreMap(np.asarray, np.asarray, bed.ravel(), area, np.asarray, across)


def subgrid_map(ground: FineGround, subgrid: Subgrid) -> StoreMap:
    """A link crosses a line if the straight path between its two stores does, so no water counts twice."""
    parts, pixels, shape = ground.tables.parts, ground.pixels, ground.shape

    @functools.cache
    def middles() -> np.ndarray:
        places = (np.broadcast_to(index, shape) for index in np.indices(shape, np.float32, sparse=True))
        return np.transpose([ground.store_means(np.array(place)) for place in places]) + 0.5

    def across(line: Line) -> _Across:
        # A winding stream can miss the path between the middles of its pools. So a pool that touches the line
        # stands at its busiest pixel there, on the side on which most of it lies.
        cut, position = cuts(line, shape, (pixels.dx, pixels.dy)), middles().copy()
        cut = cut.select(np.isfinite(value_at(pixels.bed.reshape(shape), cut.left)))
        cut = cut.select(np.isfinite(value_at(pixels.bed.reshape(shape), cut.right)))
        beside = np.ravel_multi_index(np.concatenate([cut.left, cut.right]).T, shape)
        beside = beside[parts.store[beside] < parts.pools]
        pool, centres = parts.store[beside], _centres(beside, shape)
        with_most = crossings(line, centres, position[pool]) == 0
        order = np.lexsort((ground.tables.flow.drained[beside], with_most))
        position[pool[order]] = centres[order]
        source, target = np.asarray(subgrid.source), np.asarray(subgrid.target)
        leaves = (target == len(position))[:, None]
        end = np.where(leaves, _beyond_exits(ground)[source], position[target % len(position)])
        return [crossing_ways(crossings(line, position[source], end))], position.__getitem__

    area, floor = ground.counts * pixels.dx * pixels.dy, ground.tables.storage.bottom
    return StoreMap(
        parts.store.__getitem__, parts.pool.__getitem__, floor, area, parts.cell.__getitem__, across
    )


def _beyond_exits(ground: FineGround) -> np.ndarray:
    """For each store that drains out of the domain, the position just past its lowest exit."""
    from jaxshed.terrain.subgrid.pixels import EXIT

    pixels, beyond = ground.pixels, np.zeros((len(ground.counts), 2))
    exits = np.flatnonzero(pixels.faces >> EXIT)
    exits = exits[np.argsort(-pixels.bed[exits])]
    face = np.log2(pixels.faces[exits] >> EXIT).astype(int)
    beyond[ground.tables.parts.pool[exits]] = _centres(exits, ground.shape) + np.array(OFFSETS)[face]
    return beyond


def _centres(squares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.stack(np.unravel_index(squares, shape), -1) + 0.5
