"""Steady flow on the pixels without a simulation, by sweeps up and down the drainage.

Given each pixel's discharge, its level depends only on lower neighbours, so one sweep from the exits upwards
finds the whole surface, backwater included. That is the fast marching method (Sethian, 1996). Given the
surface, one sweep down it shares out the discharge. A few rounds of both let a stream spread over its banks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from jaxshed.terrain.grid import LEVEL_EXIT_SLOPE
from jaxshed.terrain.subgrid.compiling import compiled, kernel, prefetch
from jaxshed.terrain.subgrid.heap import pop, push
from jaxshed.terrain.subgrid.pixels import (
    EXIT,
    Pixels,
    Values,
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

SWEPT, SINK, _DONE, _LISTED = 1, 2, 4, 8
"""Bits of a pixel's `role`. A sink swallows what reaches it, as the floor of a pond or a held stage does."""
_LEAST_FALL = 1e-9
"""In m. It gives still water a way down."""


class Surface(NamedTuple):
    """The work space of the sweeps. `order` lists each swept pixel after its neighbours with lower water."""

    level: Values
    discharge: Values
    role: UInt8[np.ndarray, " pixels"]
    order: Int[np.ndarray, " swept"]


@compiled
def sweep_up(pixels: Pixels, surface: Surface, swept: np.ndarray) -> int:
    """Find the level at which each of the `swept` pixels passes its discharge. Returns how many drain."""
    level, role = surface.level, surface.role
    keys, items, size, count = np.empty(1024), np.empty(1024, np.int32), 0, 0
    for pixel in swept:
        role[pixel] &= ~(_DONE | _LISTED)
        level[pixel] = np.inf
    for pixel in swept:
        if pixels.faces[pixel] >> EXIT or role[pixel] & SINK:
            if size == len(keys):
                keys, items = np.concatenate((keys, keys)), np.concatenate((items, items))
            level[pixel] = _passing_level(pixels, surface, pixel, pixels.bed[pixel])
            size = push(keys, items, size, level[pixel], pixel)
    while size:
        if size + 4 > len(keys):
            keys, items = np.concatenate((keys, keys)), np.concatenate((items, items))
        size, count = _march(pixels, surface, keys, items, size, count)
    _order_by_place(pixels, surface, swept, count)
    return count


@kernel
def _order_by_place(pixels: Pixels, surface: Surface, swept: np.ndarray, count: int) -> None:
    """List each pixel after its lower neighbours, and otherwise row by row, as the memory holds them.

    The search is depth first, and its stack grows down from the end of the list.
    """
    level, role, order, listed, top = surface.level, surface.role, surface.order, 0, count
    for start in swept:
        if role[start] & (_DONE | _LISTED) == _DONE:
            top -= 1
            order[top], role[start] = start, role[start] | _LISTED
        while top < count:
            pixel, lower = order[top], -1
            for face in range(4):
                other = neighbour(pixels, pixel, face)
                if is_open(pixels, pixel, face) and role[other] & (SWEPT | _DONE | _LISTED) == SWEPT | _DONE:
                    lower = other if level[other] < level[pixel] else lower
            if lower >= 0:
                top -= 1
                order[top], role[lower] = lower, role[lower] | _LISTED
            else:
                order[listed] = pixel
                listed, top = listed + 1, top + 1


@kernel
def _march(
    pixels: Pixels, surface: Surface, keys: np.ndarray, items: np.ndarray, size: int, count: int
) -> tuple[int, int]:
    """Settle the lowest pixel and offer its neighbours a level, until the heap is empty or full."""
    level, role = surface.level, surface.role
    while size and size + 4 <= len(keys):
        pixel = items[0]
        size = pop(keys, items, size)
        # The next pixel may lie anywhere, and on a large DEM most of the time would go into waiting for it.
        for row in range(-2, 3):
            ahead = items[0] + row * pixels.columns
            prefetch(level, ahead), prefetch(role, ahead), prefetch(pixels.bed, ahead)
            if abs(row) < 2:
                prefetch(pixels.faces, ahead), prefetch(surface.discharge, ahead)
        if role[pixel] & _DONE:
            continue
        role[pixel] |= _DONE
        count += 1
        for face in range(4):
            other = neighbour(pixels, pixel, face)
            if is_open(pixels, pixel, face) and role[other] & (SWEPT | _DONE) == SWEPT:
                offer = _passing_level(pixels, surface, other, max(level[pixel], pixels.bed[other]))
                if offer < level[other]:
                    level[other] = offer
                    size = push(keys, items, size, offer, other)
    return size, count


@kernel
def _passing_level(pixels: Pixels, surface: Surface, pixel: int, least: float) -> float:
    """The level above `least` at which a pixel passes its discharge, by Newton's method in logarithms."""
    wanted = surface.discharge[pixel] * roughness(pixels, pixel)
    if wanted <= 0:
        return least + _LEAST_FALL
    known = surface.level[pixel] - least
    rise = known if 0 < known < np.inf else (5 * wanted / pixels.dx) ** 0.6
    for _ in range(12):
        passed, growth = _outflow(pixels, surface, pixel, least + rise)
        if passed <= 0:
            break
        ratio = wanted / passed
        if abs(ratio - 1) < 0.1:
            rise += min(max((wanted - passed) / growth, -rise / 2), rise)
            break
        rise *= min(max(ratio ** min(passed / (growth * rise), 10.0), 0.01), 100.0)
        if rise < _LEAST_FALL:
            break
    return least + max(rise, _LEAST_FALL)


@kernel
def _outflow(pixels: Pixels, surface: Surface, pixel: int, level: float) -> tuple[float, float]:
    """n Σ_d Q_d towards exits and settled neighbours, and its derivative in the level."""
    total = growth = steepness = steepening = 0.0
    full = power_5_3(level - pixels.bed[pixel])
    for face in range(5):
        depth, slope, by_level = _way_down(pixels, surface, pixel, face, level)
        if slope > 0 and depth > 0:
            conveyance = width(pixels, face) * (
                full if depth == level - pixels.bed[pixel] else power_5_3(depth)
            )
            total += conveyance * slope
            growth += conveyance * (5 / 3 * slope / depth + by_level)
            steepness += slope * slope
            steepening += slope * by_level
    factor = mobility(steepness)
    return total * factor, factor * max(growth - total * steepening * factor**4 / 2, growth / 2)


@kernel
def _way_down(pixels: Pixels, surface: Surface, pixel: int, face: int, level: float) -> tuple[float, ...]:
    """The depth over a face, the slope across it, and that slope's derivative. Face 4 leads into a sink."""
    bed = pixels.bed[pixel]
    if face == 4:
        return level - bed, LEVEL_EXIT_SLOPE if surface.role[pixel] & SINK else 0.0, 0.0
    if is_open(pixels, pixel, face):
        other = neighbour(pixels, pixel, face)
        if surface.role[other] & (SWEPT | _DONE) == SWEPT | _DONE:
            by_level = 1 / spacing(pixels, face)
            return level - max(bed, pixels.bed[other]), (level - surface.level[other]) * by_level, by_level
    elif is_exit(pixels, pixel, face):
        return level - bed, slope_of_exit(pixels, pixel, face), 0.0
    return 0.0, 0.0, 0.0


@kernel
def shares(pixels: Pixels, surface: Surface, pixel: int, found: np.ndarray) -> None:
    """Fill `found` with the share of a pixel's discharge that takes each face, and last that of a sink."""
    level, total = surface.level[pixel], 0.0
    for face in range(5):
        depth, slope, _ = _way_down(pixels, surface, pixel, face, level)
        relative = depth / (level - pixels.bed[pixel])
        weight = 1.0 if relative == 1 else power_5_3(relative)
        found[face] = width(pixels, face) * weight * slope if slope > 0 else 0.0
        total += found[face]
    for face in range(5):
        found[face] = found[face] / total if total > 0 else 0.0


@compiled
def sweep_down(pixels: Pixels, surface: Surface, order: np.ndarray, amounts: Values) -> None:
    """Add to each pixel's entry of `amounts` all that flows to it from the others."""
    found = np.empty(5)
    for pixel in order[::-1]:
        if amounts[pixel] > 0:
            shares(pixels, surface, pixel, found)
            for face in range(4):
                if found[face] > 0 and is_open(pixels, pixel, face):
                    amounts[neighbour(pixels, pixel, face)] += found[face] * amounts[pixel]


@compiled
def sink_ponds(pixels: Pixels, surface: Surface, deeper: float) -> int:
    """Make a sink of the floor of each pond in a still `surface` that is `deeper`. Returns how many.

    Ground from which no water drains at all is such a pond.
    """
    level, bed, count = surface.level, pixels.bed, 0
    seen, stack = np.zeros(len(bed), np.bool_), np.empty(len(bed), np.int32)
    for start in range(len(bed)):
        if seen[start] or not level[start] - bed[start] > deeper:
            continue
        seen[start], stack[0], size, lowest = True, start, 1, start
        while size:
            size -= 1
            pixel = stack[size]
            lowest = pixel if bed[pixel] < bed[lowest] else lowest
            for face in range(4):
                other = neighbour(pixels, pixel, face)
                if is_open(pixels, pixel, face) and not seen[other] and level[other] - bed[other] > deeper:
                    seen[other], stack[size] = True, other
                    size += 1
        surface.role[lowest] |= SINK
        count += 1
    return count
