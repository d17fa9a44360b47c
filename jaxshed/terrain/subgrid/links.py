"""The links between pools."""

import math

import numpy as np

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.conveyance import (
    OUTSIDE,
    PoolLinks,
    Rim,
    Span,
    match_steady_flow,
    tabulate_conveyance,
)
from jaxshed.terrain.subgrid.partition import Partition
from jaxshed.terrain.subgrid.pixels import Pixels, is_exit, is_open, neighbour, sill
from jaxshed.terrain.subgrid.steady import SteadyFlow
from jaxshed.terrain.subgrid.storage import KNOTS, Storage, greatest_level

_ASKEW = 0.92
"""Each link is driven by the root of its own slope, which overstates a flow that is askew to it by up to a
fifth. This factor on the conveyance of level water is tuned on four made-up rivers."""
_LEAST_FACING = 0.3


def link_pools(pixels: Pixels, flow: SteadyFlow, parts: Partition, storage: Storage) -> PoolLinks:
    pools, states = storage.steady_level.shape
    most, single = 4 * np.diff(parts.starts).max(), np.float32
    rim = Rim(*np.empty((3, most), np.int64), *map(np.empty, (most, (most, 4), (most, states), 4)))
    targets, place = np.empty(most, np.int32), np.full(pools + 1, -1, np.int32)
    count, middles = _measure_pools(pixels, flow, parts, storage, rim, targets, place)
    links = PoolLinks(
        source=np.empty(count, np.int32),
        target=np.empty(count, np.int32),
        length=np.empty(count),
        sill=np.full(count, np.inf),
        conveyance=np.zeros((count, KNOTS), single),
        steady=np.zeros((count, states), single),
        drive=np.zeros(count),
        face=np.empty(count, np.int8),
    )
    _link(pixels, flow, parts, storage, rim, targets, place, middles, links)
    return links


@compiled
def _measure_pools(
    pixels: Pixels,
    flow: SteadyFlow,
    parts: Partition,
    storage: Storage,
    rim: Rim,
    targets: np.ndarray,
    place: np.ndarray,
) -> tuple[int, np.ndarray]:
    """The number of links; and the x and y of each pool's middle, and the fall of its main stream."""
    links, measures = 0, np.empty((len(storage.bottom), 3))
    for pool in range(len(storage.bottom)):
        links += _faces_round(pixels, parts, pool, rim, targets, place)[1]
        count, x, y, low, high = 0, 0.0, 0.0, np.inf, -np.inf
        for pixel in parts.members[parts.starts[pool] : parts.starts[pool + 1]]:
            if flow.is_channel[pixel]:
                x, y = x + pixel % pixels.columns * pixels.dx, y + pixel // pixels.columns * pixels.dy
                level = greatest_level(pixels, flow, pixel) - storage.headroom[pixel]
                count, low, high = count + 1, min(low, level), max(high, level)
        measures[pool, 0], measures[pool, 1], measures[pool, 2] = x / count, y / count, high - low
    return links, measures


@compiled
def _link(
    pixels: Pixels,
    flow: SteadyFlow,
    parts: Partition,
    storage: Storage,
    rim: Rim,
    targets: np.ndarray,
    place: np.ndarray,
    middles: np.ndarray,
    links: PoolLinks,
) -> None:
    first = 0
    for pool in range(len(storage.bottom)):
        faces, count = _faces_round(pixels, parts, pool, rim, targets, place)
        for index in range(faces):
            pixel, face, link = rim.pixel[index], rim.face[index], first + rim.link[index]
            target = targets[rim.link[index]]
            x, y = middles[target, 0] - middles[pool, 0], middles[target, 1] - middles[pool, 1]
            apart = math.sqrt(x * x + y * y)
            facing = max(abs(x if face < 2 else y) / apart, _LEAST_FACING) if apart else 1.0
            rim.facing[index] = 1.0 if target == OUTSIDE else _ASKEW * facing
            links.source[link], links.target[link], links.face[link] = pool, target, face
            links.length[link] = max(apart, min(pixels.dx, pixels.dy))
            links.sill[link] = min(links.sill[link], sill(pixels, pixel, face) - storage.bottom[pool])
        span = Span(pool, first, count, faces)
        for state in range(1, flow.pooled.shape[1]):
            match_steady_flow(pixels, flow, storage, links, rim, span, state)
        tabulate_conveyance(pixels, flow, storage, links, rim, span, middles[pool, 2])
        first += count


@kernel
def _faces_round(
    pixels: Pixels, parts: Partition, pool: int, rim: Rim, targets: np.ndarray, place: np.ndarray
) -> tuple[int, int]:
    """List a pool's faces in `rim` and the pools beyond them in `targets`, and count both."""
    size = found = 0
    for pixel in parts.members[parts.starts[pool] : parts.starts[pool + 1]]:
        for face in range(4):
            target = OUTSIDE if is_exit(pixels, pixel, face) else pool
            if is_open(pixels, pixel, face):
                target = parts.pool[neighbour(pixels, pixel, face)]
            if target != pool:
                if place[target] < 0:
                    place[target], targets[found] = found, target
                    found += 1
                rim.pixel[size], rim.face[size], rim.link[size] = pixel, face, place[target]
                size += 1
    for target in targets[:found]:
        place[target] = -1
    return size, found
