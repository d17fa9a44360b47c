"""The volume of each pool against two water surfaces: a level one, and one that slopes as in steady flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.partition import Partition
from jaxshed.terrain.subgrid.pixels import Pixels, Values, is_open, neighbour
from jaxshed.terrain.subgrid.steady import NOWHERE, SteadyFlow

KNOTS = 24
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


@compiled
def tabulate_storage(pixels: Pixels, flow: SteadyFlow, parts: Partition, initial: np.ndarray) -> Storage:
    """Each pool's `initial` volume is a knot, so that a lake starts level with its true volume."""
    pools, states, area = len(parts.starts) - 1, flow.pooled.shape[1], pixels.dx * pixels.dy
    shape, single = (pools, KNOTS), np.float32
    storage = Storage(
        np.empty(pools),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape, single),
        np.empty(shape, single),
        np.empty(shape, single),
        np.empty((pools, states)),
        _headroom(pixels, flow, parts),
    )
    for pool in range(pools):
        members = parts.members[parts.starts[pool] : parts.starts[pool + 1]]
        heights, above = np.sort(pixels.bed[members]), np.sort(storage.headroom[members].astype(np.float64))
        storage.bottom[pool], rim = heights[0], heights[-1]
        # Volumes are in pixels times metres until the end.
        steady, covered = np.zeros(states + 1), np.zeros(states + 1)
        for pixel in members:
            for state in range(states if flow.slot[pixel] >= 0 else 0):
                steady[state + 1] += flow.pooled[flow.slot[pixel], state]
                covered[state + 1] += flow.pooled[flow.slot[pixel], state] > 0
            for face in range(4):
                if is_open(pixels, pixel, face):
                    rim = max(rim, pixels.bed[neighbour(pixels, pixel, face)])
        heights = np.append(heights, rim + _FREEBOARD) - heights[0]
        filling, lifting = _filling(heights), _filling(above)
        knots = _choose_knots(heights, filling, steady, initial[pool] / area)
        for state in range(states):
            storage.steady_level[pool, state] = _surface(heights[:-1], filling[:-1], steady[state + 1])[0]
        for knot, volume in enumerate(knots):
            storage.volume[pool, knot] = volume * area
            storage.level[pool, knot] = _surface(heights[:-1], filling[:-1], volume)[0]
            upper = max(np.searchsorted(steady, volume), 1)
            if upper <= states:
                part = (volume - steady[upper - 1]) / (steady[upper] - steady[upper - 1]) if volume else 0.0
                place, lift = upper - 1 + part, 0.0
                wet = covered[upper - 1] + part * (covered[upper] - covered[upper - 1])
            else:
                place, (lift, wet) = float(states), _surface(above, lifting, volume - steady[-1])
                wet = max(wet, covered[-1])
            storage.state[pool, knot], storage.lift[pool, knot] = place, max(lift, 0.0)
            storage.wet[pool, knot] = wet * area
    return storage


@kernel
def sloping_depth(slot: int, pooled: np.ndarray, headroom: float, state: float, lift: float) -> float:
    """The depth of a pool's sloping surface at a pixel. Where the pixel is dry it may be negative."""
    if state >= pooled.shape[1]:
        return lift - headroom if slot < 0 or pooled[slot, -1] == 0 else pooled[slot, -1] + max(lift - headroom, 0)
    if slot < 0:
        return 0.0
    upper = int(state)
    lower = pooled[slot, upper - 1] if upper else 0.0
    return lower + (state - upper) * (pooled[slot, upper] - lower)


@compiled
def _headroom(pixels: Pixels, flow: SteadyFlow, parts: Partition) -> Values:
    """A flood beyond the steady ones raises the main stream along its length, and is level across it."""
    pools, headroom = len(parts.starts) - 1, flow.drained.copy()
    for index, pixel in enumerate(flow.fed):
        headroom[pixel] += flow.fed_share[index] * len(headroom) * pixels.dx * pixels.dy
    most, highest = np.zeros(pools), np.full(pools, -np.inf)
    for pixel, pool in enumerate(parts.pool):
        if pool >= 0 and flow.is_channel[pixel]:
            most[pool] = max(most[pool], headroom[pixel])
    for pixel, pool in enumerate(parts.pool):
        if pool >= 0 and flow.is_channel[pixel] and headroom[pixel] >= _MAIN_STREAM * most[pool]:
            headroom[pixel], highest[pool] = 0, max(highest[pool], greatest_level(pixels, flow, pixel))
    for pixel in flow.order:
        if headroom[pixel] > 0:
            pool, face, base = parts.pool[pixel], flow.way_down[pixel], highest[parts.pool[pixel]]
            if face != NOWHERE and parts.pool[neighbour(pixels, pixel, face)] == pool:
                below = neighbour(pixels, pixel, face)
                base = greatest_level(pixels, flow, below) - headroom[below]
            headroom[pixel] = max(greatest_level(pixels, flow, pixel) - base, 0)
    return headroom


@kernel
def greatest_level(pixels: Pixels, flow: SteadyFlow, pixel: int) -> float:
    """The height of the water in the last steady state, or of the ground where that leaves it dry."""
    return pixels.bed[pixel] + (flow.pooled[flow.slot[pixel], -1] if flow.slot[pixel] >= 0 else 0)


@compiled
def _filling(heights: np.ndarray) -> np.ndarray:
    """The volume with which a surface reaches each of the sorted `heights`."""
    volumes = np.zeros(len(heights))
    for count in range(1, len(heights)):
        volumes[count] = volumes[count - 1] + count * (heights[count] - heights[count - 1])
    return volumes


@kernel
def _surface(heights: np.ndarray, filling: np.ndarray, volume: float) -> tuple[float, float]:
    """The height of the surface that holds `volume`, and the number of pixels under it."""
    count = np.searchsorted(filling, volume, side="right")
    return heights[count - 1] + (volume - filling[count - 1]) / count, float(count)


@compiled
def _choose_knots(heights: np.ndarray, filling: np.ndarray, steady: np.ndarray, initial: float) -> np.ndarray:
    """The steady and initial volumes and a few beyond; then, one by one, wherever the level errs most."""
    knots, size = np.zeros(KNOTS), 1
    last = max(filling[-1], 2 * _BEYOND_STEADY[-1] * steady[-1], 2 * initial)
    for volume in [initial, last, *steady, *[steady[-1] * factor for factor in _BEYOND_STEADY]]:
        if np.abs(knots[:size] - volume).min() > 1e-3 * volume:
            size = _insert(knots, size, volume)
    while size < KNOTS:
        worst, chosen, upper, low, high = 1e-3, -1.0, 0, 0.0, 0.0
        for index in range(1, len(heights) - 1, 1 + len(heights) // 256):
            if filling[index] > knots[upper]:
                upper = np.searchsorted(knots[:size], filling[index])
                low = _surface(heights[:-1], filling[:-1], knots[upper - 1])[0]
                high = _surface(heights[:-1], filling[:-1], knots[upper])[0]
            if upper:
                part = (filling[index] - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
                error = index * (heights[index] - low - part * (high - low)) / (filling[index] + _SHALLOW)
                if error > worst and 1e-3 * filling[index] < knots[upper] - filling[index]:
                    worst, chosen = error, filling[index]
        if chosen < 0:
            widest = 1 + np.argmax(knots[2:size] / knots[1 : size - 1])
            chosen = np.sqrt(knots[widest] * knots[widest + 1])
        size = _insert(knots, size, chosen)
    return knots


@kernel
def _insert(knots: np.ndarray, size: int, volume: float) -> int:
    place = size
    while knots[place - 1] > volume:
        knots[place] = knots[place - 1]
        place -= 1
    knots[place] = volume
    return size + 1
