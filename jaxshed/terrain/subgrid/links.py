"""The links between stores, with the conveyances that make them pass the pixels' steady flow."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.partition import Partition
from jaxshed.terrain.subgrid.pixels import (
    SLOPE_FLOOR,
    Pixels,
    is_exit,
    is_open,
    mobility,
    neighbour,
    power_5_3,
    roughness,
    slope_of_exit,
    spacing,
    width,
)
from jaxshed.terrain.subgrid.steady import SteadyFlow
from jaxshed.terrain.subgrid.storage import KNOTS, Storage, greatest_level, sloping_depth

OUTSIDE = -1
_CORRECTION = (0.02, 20.0)
"""The least and the greatest factor by which steady flow may correct the conveyance of a link's faces."""
_LEVEL = 1e-5
"""Below this slope between two pools, steady flow says nothing of their link."""
_DROWNED = 2.0
"""A pool's conveyance is half that of level water when it is lifted by this many times its surface's fall."""


class PoolLinks(NamedTuple):
    """One link for each way between two pools, sorted by `source`, and one for each pool's exits.

    Attributes:
        target: A pool, or `OUTSIDE`.
        length: The distance between the pools.
        conveyance: K^(3/5) at the knots of the source, where Q = K √S. An exit's K includes its slope. The
            entries below a link's sill are negative, such that the line between knots meets zero at the sill.
        steady: The discharge in each steady state.
        drive: The greatest √S of those states, or 1 for an exit. Zero if none of them flows this way.
        face: One of the pixels' faces in the link.
    """

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    length: Float[np.ndarray, " links"]
    conveyance: Float[np.ndarray, "links knots"]
    steady: Float[np.ndarray, "links states"]
    drive: Float[np.ndarray, " links"]
    face: Int[np.ndarray, " links"]


class _Faces(NamedTuple):
    """The faces round one pool, and the place of each in the list of its links."""

    pixel: np.ndarray
    face: np.ndarray
    link: np.ndarray


@compiled
def link_pools(pixels: Pixels, flow: SteadyFlow, parts: Partition, storage: Storage) -> PoolLinks:
    pools, states = storage.steady_level.shape
    most = 4 * np.diff(parts.starts).max()
    faces = _Faces(np.empty(most, np.int32), np.empty(most, np.int8), np.empty(most, np.int32))
    targets, place, count = np.empty(most, np.int32), np.full(pools + 1, -1, np.int32), 0
    for pool in range(pools):
        count += _faces_round(pixels, parts, pool, faces, targets, place)[1]
    links = PoolLinks(
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty(count),
        np.empty((count, KNOTS), np.float32),
        np.empty((count, states), np.float32),
        np.zeros(count),
        np.empty(count, np.int8),
    )
    x, y, fall = _measure_pools(pixels, flow, parts, storage)
    count = 0
    for pool in range(pools):
        size, found = _faces_round(pixels, parts, pool, faces, targets, place)
        here, own = (
            _Faces(faces.pixel[:size], faces.face[:size], faces.link[:size]),
            slice(count, count + found),
        )
        links.source[own], links.target[own] = pool, targets[:found]
        apart = np.hypot(x[targets[:found]] - x[pool], y[targets[:found]] - y[pool])
        links.length[own] = np.maximum(apart, min(pixels.dx, pixels.dy))
        for index in range(size):
            links.face[count + here.link[index]] = here.face[index]
        sills = _sills(pixels, here, found) - storage.bottom[pool]
        corrections = _corrections(pixels, flow, storage, pool, here, links, count, sills)
        _tabulate(pixels, flow, storage, pool, here, corrections, sills, fall[pool], links.conveyance[own])
        count += found
    return links


@kernel
def _faces_round(
    pixels: Pixels, parts: Partition, pool: int, faces: _Faces, targets: np.ndarray, place: np.ndarray
) -> tuple[int, int]:
    """Fill `faces` and `targets`, and count them."""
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
                faces.pixel[size], faces.face[size], faces.link[size] = pixel, face, place[target]
                size += 1
    for target in targets[:found]:
        place[target] = -1
    return size, found


@compiled
def _measure_pools(pixels: Pixels, flow: SteadyFlow, parts: Partition, storage: Storage) -> np.ndarray:
    """The x and y of the middle of each pool's bed, and the fall of its greatest steady surface."""
    measures = np.zeros((3, len(storage.bottom)))
    for pool in range(len(storage.bottom)):
        count, low, high = 0, np.inf, -np.inf
        for pixel in parts.members[parts.starts[pool] : parts.starts[pool + 1]]:
            if flow.is_channel[pixel]:
                measures[0, pool] += pixel % pixels.columns * pixels.dx
                measures[1, pool] += pixel // pixels.columns * pixels.dy
                level = greatest_level(pixels, flow, pixel) - storage.headroom[pixel]
                count, low, high = count + 1, min(low, level), max(high, level)
        measures[:2, pool] /= count
        measures[2, pool] = high - low
    return measures


@compiled
def _sills(pixels: Pixels, faces: _Faces, count: int) -> np.ndarray:
    """The lowest pass of each link."""
    sills = np.full(count, np.inf)
    for index, link in enumerate(faces.link):
        sills[link] = min(sills[link], _sill(pixels, faces.pixel[index], faces.face[index]))
    return sills


@kernel
def _sill(pixels: Pixels, pixel: int, face: int) -> float:
    beyond = pixels.bed[neighbour(pixels, pixel, face)] if is_open(pixels, pixel, face) else -np.inf
    return max(pixels.bed[pixel], beyond)


@kernel
def _conveyance(pixels: Pixels, pixel: int, face: int, depth: float) -> float:
    """ℓ h_sill^(5/3) / n of a face, with `depth` on the pixel. That of an exit includes its slope."""
    over = depth - (_sill(pixels, pixel, face) - pixels.bed[pixel])
    if over <= 0:
        return 0.0
    slope = slope_of_exit(pixels, pixel, face) if is_exit(pixels, pixel, face) else 0.0
    factor = slope * mobility(slope * slope) if slope else 1.0
    return factor * width(pixels, face) * power_5_3(over) / roughness(pixels, pixel)


@kernel
def face_flow(pixels: Pixels, pixel: int, face: int, depth: float, around: np.ndarray) -> tuple[float, float]:
    """The discharge out of a pixel through a face, and the fall across it, given the depths `around`."""
    steepness = across = 0.0
    for side in range(4):
        slope = slope_of_exit(pixels, pixel, side) if is_exit(pixels, pixel, side) else 0.0
        if is_open(pixels, pixel, side):
            drop = pixels.bed[pixel] - pixels.bed[neighbour(pixels, pixel, side)] + (depth - around[side])
            slope = max(drop / spacing(pixels, side), 0.0)
        steepness, across = steepness + slope * slope, slope if side == face else across
    over = depth - (_sill(pixels, pixel, face) - pixels.bed[pixel])
    passed = width(pixels, face) * power_5_3(over) * across * mobility(steepness) / roughness(pixels, pixel)
    return passed, across * spacing(pixels, face)


@kernel
def _pooled(flow: SteadyFlow, pixel: int, state: int) -> float:
    return np.float64(flow.pooled[flow.slot[pixel], state]) if flow.slot[pixel] >= 0 else 0.0


@kernel
def _steady_flow(
    pixels: Pixels, flow: SteadyFlow, pixel: int, face: int, state: int, around: np.ndarray
) -> tuple[float, float]:
    if _pooled(flow, pixel, state) <= 0:
        return 0.0, 0.0
    for side in range(4):
        if is_open(pixels, pixel, side):
            around[side] = _pooled(flow, neighbour(pixels, pixel, side), state)
    return face_flow(pixels, pixel, face, _pooled(flow, pixel, state), around)


@compiled
def _corrections(
    pixels: Pixels,
    flow: SteadyFlow,
    storage: Storage,
    pool: int,
    faces: _Faces,
    links: PoolLinks,
    first: int,
    sills: np.ndarray,
) -> np.ndarray:
    """For each link and steady state, the factor on its faces' conveyance with which it passes their flow."""
    count, states, around = len(sills), flow.pooled.shape[1], np.zeros(4)
    factors = np.ones((count, states))
    links.steady[first : first + count, 0] = 0
    for state in range(1, states):
        conveyance, ahead, back, drop = np.zeros((4, count))
        for index, link in enumerate(faces.link):
            pixel, face = faces.pixel[index], faces.face[index]
            conveyance[link] += _conveyance(pixels, pixel, face, _pooled(flow, pixel, state))
            passed, fall = _steady_flow(pixels, flow, pixel, face, state, around)
            ahead[link] += passed
            drop[link] += passed * fall
            if is_open(pixels, pixel, face):
                back[link] += _steady_flow(
                    pixels, flow, neighbour(pixels, pixel, face), face ^ 1, state, around
                )[0]
        net, level = np.maximum(ahead - back, 0), storage.steady_level[pool, state]
        # What passes over a sill that the pool's level does not reach is given to its other links.
        reached = np.sum(net * (sills < level))
        if reached > 0:
            net = net * (sills < level) * (net.sum() / reached)
        links.steady[first : first + count, state] = net
        for link in range(count):
            target, length, drive, least = links.target[first + link], links.length[first + link], 1.0, 0.0
            if target != OUTSIDE:
                fall = (
                    storage.bottom[pool]
                    - storage.bottom[target]
                    + level
                    - storage.steady_level[target, state]
                )
                slope = max(fall, drop[link] / ahead[link] / 2 if net[link] > 0 else 0.0) / length
                drive, least = slope * mobility(slope * slope), _LEVEL / math.sqrt(SLOPE_FLOOR)
            if net[link] > 0:
                links.drive[first + link] = max(links.drive[first + link], drive)
            if conveyance[link] > 0:
                factor = (net[link] / conveyance[link] * drive + least**2) / (drive**2 + least**2)
                factors[link, state] = min(max(factor, _CORRECTION[0]), _CORRECTION[1])
    factors[:, 0] = factors[:, 1]
    return factors


@compiled
def _tabulate(
    pixels: Pixels,
    flow: SteadyFlow,
    storage: Storage,
    pool: int,
    faces: _Faces,
    corrections: np.ndarray,
    sills: np.ndarray,
    fall: float,
    table: np.ndarray,
) -> None:
    """The corrected conveyance of the sloping surface. As a pool drowns, it becomes that of level water."""
    count, states = corrections.shape
    levels, sloping, level = storage.level[pool], np.empty(count), np.empty(count)
    table[:, 0] = 0
    for knot in range(1, KNOTS):
        state, lift = storage.state[pool, knot], storage.lift[pool, knot]
        sloping[:], level[:] = 0, 0
        for index, link in enumerate(faces.link):
            pixel, face = faces.pixel[index], faces.face[index]
            if levels[knot] > sills[link]:
                depth = sloping_depth(flow.slot[pixel], flow.pooled, storage.headroom[pixel], state, lift)
                sloping[link] += _conveyance(pixels, pixel, face, depth)
                if lift > 0:
                    depth = storage.bottom[pool] + levels[knot] - pixels.bed[pixel]
                    level[link] += _conveyance(pixels, pixel, face, depth)
        lower = min(max(int(state) - 1, 0), states - 1)
        upper, part = min(int(state), states - 1), state - int(state)
        drowned = lift**2 / (lift**2 + (_DROWNED * fall) ** 2) if lift > 0 else 0.0
        for link in range(count):
            factor = (1 - part) * corrections[link, lower] + part * corrections[link, upper]
            value = (1 - drowned) * (factor * sloping[link]) ** 0.6 + drowned * level[link] ** 0.6
            if lift > 0 and sloping[link] == 0:
                value = level[link] ** 0.6
            table[link, knot] = max(value, table[link, knot - 1])
    for link in range(count):
        knot = np.searchsorted(levels, sills[link], side="right")
        if 0 < knot < KNOTS:
            table[link, :knot] = (
                -table[link, knot] * (sills[link] - levels[knot - 1]) / (levels[knot] - sills[link])
            )
