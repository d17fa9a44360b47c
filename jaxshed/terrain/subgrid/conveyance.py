"""The conveyance of the links that leave one pool."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.subgrid.compiling import kernel
from jaxshed.terrain.subgrid.pixels import (
    SLOPE_FLOOR,
    Pixels,
    face_conveyance,
    face_flow,
    is_open,
    mobility,
    neighbour,
)
from jaxshed.terrain.subgrid.steady import SteadyFlow
from jaxshed.terrain.subgrid.storage import KNOTS, Storage, sloping_depth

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
        sill: The height of the link's lowest pass above the lowest pixel of its source.
        conveyance: K^(3/5) at the knots of the source, where Q = K √S. An exit's K includes its slope. The
            entries below the sill are negative, such that the line between knots meets zero at the sill.
        steady: The discharge in each steady state.
        drive: The greatest √S of those states, or 1 for an exit. Zero if none of them flows this way.
        face: One of the pixels' faces in the link.
    """

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    length: Float[np.ndarray, " links"]
    sill: Float[np.ndarray, " links"]
    conveyance: Float[np.ndarray, "links knots"]
    steady: Float[np.ndarray, "links states"]
    drive: Float[np.ndarray, " links"]
    face: Int[np.ndarray, " links"]


class Rim(NamedTuple):
    """Work space for one pool: the faces round it, and a row of `sums` and `factors` for each of its links.

    `link` counts from the pool's first. `facing` is the share of a face's width that the link's flow crosses.
    """

    pixel: Int[np.ndarray, " faces"]
    face: Int[np.ndarray, " faces"]
    link: Int[np.ndarray, " faces"]
    facing: Float[np.ndarray, " faces"]
    sums: Float[np.ndarray, "links 4"]
    factors: Float[np.ndarray, "links states"]
    around: Float[np.ndarray, " 4"]


class Span(NamedTuple):
    """A pool, its first link, and how many links and faces it has."""

    pool: int
    first: int
    links: int
    faces: int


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


@kernel
def match_steady_flow(
    pixels: Pixels, flow: SteadyFlow, storage: Storage, links: PoolLinks, rim: Rim, span: Span, state: int
) -> None:
    """Find the factor on the conveyance of each link's faces with which it passes their steady flow."""
    sums, level = rim.sums, storage.steady_level[span.pool, state]
    sums[: span.links] = 0
    for index in range(span.faces):
        pixel, face, link = rim.pixel[index], rim.face[index], rim.link[index]
        ahead, fall = _steady_flow(pixels, flow, pixel, face, state, rim.around)
        sums[link, 0] += face_conveyance(pixels, pixel, face, _pooled(flow, pixel, state))
        sums[link, 1] += ahead
        sums[link, 2] += ahead * fall
        sums[link, 3] += ahead
        if is_open(pixels, pixel, face):
            other = neighbour(pixels, pixel, face)
            sums[link, 3] -= _steady_flow(pixels, flow, other, face ^ 1, state, rim.around)[0]
    whole = reached = 0.0
    for link in range(span.links):
        whole += max(sums[link, 3], 0)
        reached += max(sums[link, 3], 0) * (links.sill[span.first + link] < level)
    for link in range(span.links):
        conveyance, ahead, falls, net = sums[link, 0], sums[link, 1], sums[link, 2], sums[link, 3]
        at, drive, least = span.first + link, 1.0, 0.0
        # What passes over a sill that the pool's level does not reach is given to its other links.
        net = net * whole / reached if net > 0 and links.sill[at] < level else 0.0
        links.steady[at, state], target = net, links.target[at]
        if target != OUTSIDE:
            fall = storage.bottom[span.pool] - storage.bottom[target]
            fall += level - storage.steady_level[target, state]
            slope = max(fall, falls / ahead / 2 if net > 0 else 0.0) / links.length[at]
            drive, least = slope * mobility(slope * slope), _LEVEL / math.sqrt(SLOPE_FLOOR)
        if net > 0:
            links.drive[at] = max(links.drive[at], drive)
        factor = (net / conveyance * drive + least**2) / (drive**2 + least**2) if conveyance > 0 else 1.0
        rim.factors[link, state] = min(max(factor, _CORRECTION[0]), _CORRECTION[1])


@kernel
def tabulate_conveyance(
    pixels: Pixels, flow: SteadyFlow, storage: Storage, links: PoolLinks, rim: Rim, span: Span, fall: float
) -> None:
    """The corrected conveyance of the sloping surface. As a pool drowns, it becomes that of level water.

    `fall` is that of the pool's greatest steady surface. Nothing passes below a link's sill.
    """
    pool, table, last = span.pool, links.conveyance[span.first :], flow.pooled.shape[1] - 1
    levels, sills, sums = storage.level[pool], links.sill[span.first :], rim.sums
    for knot in range(1, KNOTS):
        state, lift = storage.state[pool, knot], storage.lift[pool, knot]
        sums[: span.links] = 0
        for index in range(span.faces):
            pixel, face, link = rim.pixel[index], rim.face[index], rim.link[index]
            if levels[knot] > sills[link]:
                depth = sloping_depth(flow.slot[pixel], flow.pooled, storage.headroom[pixel], state, lift)
                sums[link, 0] += face_conveyance(pixels, pixel, face, depth)
                if lift > 0:
                    depth = storage.bottom[pool] + levels[knot] - pixels.bed[pixel]
                    # The level is that of the pool's middle, and a stream has fallen further at its end.
                    depth -= fall / 2 if links.drive[span.first + link] else 0.0
                    sums[link, 1] += rim.facing[index] * face_conveyance(pixels, pixel, face, depth)
        lower, upper = min(max(int(state) - 1, 1), last), min(max(int(state), 1), last)
        for link in range(span.links):
            sloping, level, factors = sums[link, 0], sums[link, 1], rim.factors[link]
            sloping *= factors[lower] + (state - int(state)) * (factors[upper] - factors[lower])
            drowned = 0.0 if lift == 0 else lift**2 / (lift**2 + (_DROWNED * fall) ** 2) if sloping else 1.0
            value = (1 - drowned) * sloping**0.6 + drowned * level**0.6 if sloping + level else 0.0
            table[link, knot] = max(value, table[link, knot - 1])
    for link in range(span.links):
        knot = 1
        while knot < KNOTS - 1 and levels[knot] <= sills[link]:
            knot += 1
        below = (sills[link] - levels[knot - 1]) / (levels[knot] - sills[link])
        table[link, :knot] = -table[link, knot] * below
