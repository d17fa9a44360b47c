"""The volume of each pool against two water surfaces: a level one, and one that slopes as in steady flow."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.heap import sort
from jaxshed.terrain.subgrid.partition import Partition
from jaxshed.terrain.subgrid.pixels import Pixels, Values, neighbour, sill
from jaxshed.terrain.subgrid.steady import NOWHERE, SteadyFlow

KNOTS = 20
_BEYOND_STEADY = (2.0, 4.0, 10.0)
"""Knots at these multiples of the greatest steady volume follow the conveyance of larger floods."""
_FREEBOARD = 1.0
"""In m: the last knot is this far above all of a pool's ground."""
_MAIN_STREAM = 0.25
"""A pool's main stream is its pixels that carry at least this share of what the busiest one does."""
_SHALLOW = 0.02
"""In m. The error of a table is judged against at least this depth of water on one pixel."""

Table = Float[np.ndarray, "pools knots"]


class Storage(NamedTuple):
    """Tables on knots of volume. Between knots all are linear, and beyond the last they go straight on.

    Attributes:
        bottom: The height of each pool's lowest pixel.
        volume: The knots, in m³, from zero.
        level: The height above `bottom` of a level surface.
        state: The place of the sloping surface among the steady states, of which the first is 1 and no
            water is 0. Between two states each pixel's depth is interpolated.
        lift: Beyond the last steady state, the height by which its surface is raised.
        wet: The area under the sloping surface, in m².
        steady_level: `level` at each steady state.
        headroom: For each pixel, the lift at which the pool's main stream reaches it, or the water on it.
    """

    bottom: Float[np.ndarray, " pools"]
    volume: Table
    level: Table
    state: Table
    lift: Table
    wet: Table
    steady_level: Float[np.ndarray, "pools states"]
    headroom: Values


class _Curve(NamedTuple):
    """Sorted `heights`, and the volume with which a surface reaches each, in pixels times metres."""

    heights: Values
    volumes: Values


def tabulate_storage(pixels: Pixels, flow: SteadyFlow, parts: Partition, initial: np.ndarray) -> Storage:
    """Each pool's `initial` volume is a knot, so that a lake starts level with its true volume."""
    pools, states, most = parts.pools, flow.pooled.shape[1], np.diff(parts.starts).max()
    volume, level = np.zeros((2, pools, KNOTS))
    state, lift, wet = np.empty((3, pools, KNOTS), np.float32)
    headroom = flow.drained.copy()
    headroom[flow.fed] += flow.fed_share * (len(headroom) * pixels.dx * pixels.dy)
    _find_headroom(pixels, flow, parts.pool, pools, headroom)
    storage = Storage(np.empty(pools), volume, level, state, lift, wet, np.empty((pools, states)), headroom)
    _tabulate(pixels, flow, parts, initial, storage, np.empty((4, most)), np.empty((2, states + 1)))
    return storage


@compiled
def _tabulate(
    pixels: Pixels,
    flow: SteadyFlow,
    parts: Partition,
    initial: np.ndarray,
    storage: Storage,
    curves: np.ndarray,
    sums: np.ndarray,
) -> None:
    states, area, spare = flow.pooled.shape[1], pixels.dx * pixels.dy, np.empty(curves.shape[1], np.int32)
    steady, covered = sums[0], sums[1]
    for pool in range(len(storage.bottom)):
        size, rim = parts.starts[pool + 1] - parts.starts[pool], -np.inf
        ground, banks = _Curve(curves[0][:size], curves[1][:size]), _Curve(curves[2][:size], curves[3][:size])
        sums[:] = 0
        for index, pixel in enumerate(parts.members[parts.starts[pool] : parts.starts[pool + 1]]):
            ground.heights[index], banks.heights[index] = pixels.bed[pixel], storage.headroom[pixel]
            for state in range(states if flow.slot[pixel] >= 0 else 0):
                steady[state + 1] += flow.pooled[flow.slot[pixel], state]
                covered[state + 1] += flow.pooled[flow.slot[pixel], state] > 0
            for face in range(4):
                rim = max(rim, sill(pixels, pixel, face))
        storage.bottom[pool] = _fill_curve(ground, spare)
        _fill_curve(banks, spare)
        full = ground.volumes[-1] + size * (rim + _FREEBOARD - storage.bottom[pool] - ground.heights[-1])
        knots = storage.volume[pool]
        _choose_knots(knots, ground, steady, initial[pool] / area, full)
        for state in range(states):
            storage.steady_level[pool, state] = _surface(ground, steady[state + 1])[0]
        for knot, volume in enumerate(knots):
            upper = _first_from(steady, volume)
            if upper <= states:
                part = (volume - steady[upper - 1]) / (steady[upper] - steady[upper - 1]) if volume else 0.0
                place, lift = upper - 1 + part, 0.0
                wet = covered[upper - 1] + part * (covered[upper] - covered[upper - 1])
            else:
                place, (lift, wet) = float(states), _surface(banks, volume - steady[-1])
                wet = max(wet, covered[-1])
            storage.level[pool, knot], storage.wet[pool, knot] = _surface(ground, volume)[0], wet * area
            storage.state[pool, knot], storage.lift[pool, knot], knots[knot] = place, lift, volume * area


@kernel
def sloping_depth(slot: int, pooled: np.ndarray, headroom: float, state: float, lift: float) -> float:
    """The depth of a pool's sloping surface at a pixel. Where the pixel is dry it may be negative."""
    if state >= pooled.shape[1]:
        return (
            lift - headroom
            if slot < 0 or pooled[slot, -1] == 0
            else pooled[slot, -1] + max(lift - headroom, 0)
        )
    if slot < 0:
        return 0.0
    upper = int(state)
    lower = pooled[slot, upper - 1] if upper else 0.0
    return lower + (state - upper) * (pooled[slot, upper] - lower)


@compiled
def _find_headroom(pixels: Pixels, flow: SteadyFlow, pools: np.ndarray, count: int, headroom: Values) -> None:
    """A flood beyond the steady ones raises the main stream along its length, and is level across it.

    `headroom` comes in as what each pixel carries, in which an inflow outweighs all rain.
    """
    most, highest = np.zeros(count), np.full(count, -np.inf)
    for pixel, pool in enumerate(pools):
        if pool >= 0 and flow.is_channel[pixel]:
            most[pool] = max(most[pool], headroom[pixel])
    for pixel, pool in enumerate(pools):
        if pool >= 0 and flow.is_channel[pixel] and headroom[pixel] >= _MAIN_STREAM * most[pool]:
            headroom[pixel], highest[pool] = 0, max(highest[pool], greatest_level(pixels, flow, pixel))
    for pixel in flow.order:
        if headroom[pixel] > 0:
            pool, face, base = pools[pixel], flow.way_down[pixel], highest[pools[pixel]]
            if face != NOWHERE and pools[neighbour(pixels, pixel, face)] == pool:
                below = neighbour(pixels, pixel, face)
                base = greatest_level(pixels, flow, below) - headroom[below]
            headroom[pixel] = max(greatest_level(pixels, flow, pixel) - base, 0)


@kernel
def greatest_level(pixels: Pixels, flow: SteadyFlow, pixel: int) -> float:
    """The height of the water in the last steady state, or of the ground where that leaves it dry."""
    return pixels.bed[pixel] + (flow.pooled[flow.slot[pixel], -1] if flow.slot[pixel] >= 0 else 0)


@kernel
def _fill_curve(curve: _Curve, spare: np.ndarray) -> float:
    """Sort the heights, count them from the lowest, and add up the volumes. Returns that lowest height."""
    heights, volumes = curve
    sort(heights, spare, len(heights))
    lowest, heights[0], volumes[0] = heights[0], 0, 0
    for count in range(1, len(heights)):
        heights[count] -= lowest
        volumes[count] = volumes[count - 1] + count * (heights[count] - heights[count - 1])
    return lowest


@kernel
def _first_from(values: np.ndarray, value: float) -> int:
    """The first place but 0 at which the sorted `values` have reached `value`, or else their length."""
    low, high = 1, len(values)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < value else (low, middle)
    return low


@kernel
def _surface(curve: _Curve, volume: float) -> tuple[float, float]:
    """The height of the surface that holds `volume`, and the number of pixels under it."""
    count = _first_from(curve.volumes, volume)
    return curve.heights[count - 1] + (volume - curve.volumes[count - 1]) / count, float(count)


@kernel
def _choose_knots(knots: np.ndarray, ground: _Curve, steady: np.ndarray, initial: float, full: float) -> None:
    """The steady and initial volumes and a few beyond; then, one by one, wherever the level errs most."""
    size = _insert(knots, 1, initial)
    size = _insert(knots, size, max(full, 2 * _BEYOND_STEADY[-1] * steady[-1], 2 * initial))
    for volume in steady:
        size = _insert(knots, size, volume)
    for factor in _BEYOND_STEADY:
        size = _insert(knots, size, factor * steady[-1])
    while size < KNOTS:
        worst, chosen, upper, low, high = 1e-3, 0.0, 0, 0.0, 0.0
        for index in range(1, len(ground.heights), 1 + len(ground.heights) // 64):
            volume = ground.volumes[index]
            if volume > knots[upper]:
                upper = _first_from(knots[:size], volume)
                low, high = _surface(ground, knots[upper - 1])[0], _surface(ground, knots[upper])[0]
            if upper:
                part = (volume - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
                error = index * (ground.heights[index] - low - part * (high - low)) / (volume + _SHALLOW)
                if error > worst:
                    worst, chosen = error, volume
        before, size = size, _insert(knots, size, chosen)
        if size == before:
            widest = 1
            for knot in range(2, size - 1):
                widest = knot if knots[knot + 1] * knots[widest] > knots[widest + 1] * knots[knot] else widest
            size = _insert(knots, size, math.sqrt(knots[widest] * knots[widest + 1]))


@kernel
def _insert(knots: np.ndarray, size: int, volume: float) -> int:
    """Add a knot, unless there is one already at nearly that volume. Returns the number of knots."""
    for knot in knots[:size]:
        if abs(knot - volume) <= 1e-3 * volume:
            return size
    place = size
    while knots[place - 1] > volume:
        knots[place] = knots[place - 1]
        place -= 1
    knots[place] = volume
    return size + 1
