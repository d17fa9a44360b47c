"""The pixels' steady flow under uniform rain at a few rates, which the tables are made to reproduce."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.pixels import EXIT, Pixels, Values, is_open, neighbour
from jaxshed.terrain.subgrid.sweeps import SINK, SWEPT, Surface, shares, sink_ponds, sweep_down, sweep_up

RATES = np.array([0.5, 4.0, 16.0, 64.0]) / 3.6e6
"""Of rain, in m/s."""
SHEET_RATE = 4 / 3.6e6
"""The rate at which hillslopes are told from channels, and measured. Their depths go as its power 3/5."""
TYPICAL = 1 + int(np.argmin(np.abs(RATES - SHEET_RATE)))
"""The steady state that stands for them all, where one must."""
NOWHERE = 4
_MOST_ROUNDS, _SWEEP_BUDGET = 4, 40_000_000
"""Each rate has as many rounds as sweep this number of pixels, but at least one."""
_MOST_NESTED_PONDS = 8
_PUDDLE = 1e-3
"""In m. A pixel that holds still water as deep as this is part of a pool."""
_OWN_RAIN = 0.5
"""A pixel is part of a channel if less than this share of its water comes straight from hillslopes."""
_FED = 0.02
"""The share of an inflow that makes a pixel part of a channel."""


class SteadyFlow(NamedTuple):
    """The drainage of every pixel, and the depths of those that a channel can flood.

    Attributes:
        order: The pixels of the domain, each after all those to which it drains.
        way_down: The face that takes most of a pixel's flow, or `NOWHERE` if that leaves the domain.
        drained: The area that drains through a pixel, in m². On a hillslope, only that of hillslopes.
        is_channel: Whether a pixel is part of a pool's bed, and not of a hillslope.
        sheet: The depth at `SHEET_RATE`.
        slot: Where a pixel stands in `pooled`, or −1 if no channel reaches it.
        pooled: The depth that is not a hillslope's own sheet: in still water, and then at each of `RATES`.
        fed, fed_share: The pixels below the inflows, and the share of an inflow that passes each.
        sinks: The floors of the ponds, and the held pixels.
    """

    order: Int[np.ndarray, " inside"]
    way_down: UInt8[np.ndarray, " pixels"]
    drained: Values
    is_channel: Bool[np.ndarray, " pixels"]
    sheet: Values
    slot: Int[np.ndarray, " pixels"]
    pooled: Float[np.ndarray, "slots states"]
    fed: Int[np.ndarray, " fed"]
    fed_share: Float[np.ndarray, " fed"]
    sinks: Int[np.ndarray, " sinks"]


def steady_flow(
    pixels: Pixels, channel_area: float, hollow: float, held: np.ndarray, fed: np.ndarray
) -> SteadyFlow:
    """Pixels that drain more than `channel_area` are channel, as are those below the inflows at `fed`.

    A pond deeper than `hollow` is left empty, so that the slopes within it are measured as slopes. Water
    leaves at its floor, and at the `held` pixels.
    """
    role = np.isfinite(pixels.bed).astype(np.uint8)
    role[held] |= SINK
    surface = Surface(pixels.bed.copy(), np.zeros(len(role), np.float32), role, _where(role))
    still, drained, sheet = _sweep_all(pixels, surface, hollow)
    is_channel = (drained > channel_area) | (still > _PUDDLE) | (role & SINK > 0) | (pixels.faces >> EXIT > 0)
    fed, fed_share = _below(pixels, surface, fed)
    is_channel[fed] = True
    is_channel |= _from_hillslopes(pixels, surface, is_channel) < _OWN_RAIN * drained
    way_down = _trace_channels(pixels, surface, is_channel)
    floodable = _floodable(
        pixels, surface.order, way_down, is_channel, sheet, (RATES[-1] / SHEET_RATE) ** 0.6
    )
    valley = _where(floodable)
    side, through, still = (
        _from_hillslopes(pixels, surface, floodable)[valley],
        drained[valley],
        still[valley],
    )
    del floodable
    # What a channel sheds onto a hillslope goes straight to a pool, so the hillslope's own rain must fill it.
    np.copyto(drained, _from_hillslopes(pixels, surface, is_channel), where=~is_channel)
    pooled = np.zeros((len(valley), 1 + len(RATES)), np.float32)
    np.copyto(pooled[:, 0], still, where=still > _PUDDLE / 100)
    order, surface = surface.order, surface._replace(order=np.empty_like(valley))
    del still
    role &= ~np.uint8(SWEPT)
    role[valley] |= SWEPT
    for state, rate in enumerate(RATES, 1):
        _sweep_valley(pixels, surface, valley, side, through, rate)
        _record(pixels, surface, valley, is_channel, sheet, (rate / SHEET_RATE) ** 0.6, pooled, state)
    del surface, side, through
    slot = np.full(len(role), -1, np.int32)
    slot[valley] = np.arange(len(valley), dtype=np.int32)
    return SteadyFlow(
        order, way_down, drained, is_channel, sheet, slot, pooled, fed, fed_share, np.flatnonzero(role & SINK)
    )


def _where(mask: np.ndarray) -> Int[np.ndarray, " chosen"]:
    return np.arange(len(mask), dtype=np.int32)[mask.astype(bool, copy=False)]


def _sweep_all(pixels: Pixels, surface: Surface, hollow: float) -> tuple[Values, Values, Values]:
    """The depth of still water, and the area drained and the depth at `SHEET_RATE`."""
    inside = surface.order.copy()
    for _ in range(_MOST_NESTED_PONDS):
        sweep_up(pixels, surface, inside)
        if not sink_ponds(pixels, surface, hollow):
            break
    else:
        sweep_up(pixels, surface, inside)
    still, passing = _depths(pixels, surface), surface.discharge
    passing[:] = SHEET_RATE * pixels.dx * pixels.dy
    sweep_down(pixels, surface, surface.order, passing)
    sweep_up(pixels, surface, inside)
    del inside
    drained, sheet = np.full(len(still), pixels.dx * pixels.dy, np.float32), _depths(pixels, surface)
    sweep_down(pixels, surface, surface.order, drained)
    # The depths were found for the discharges over still water. Scale them to those over this surface.
    np.divide(drained, passing, out=passing)
    passing *= SHEET_RATE
    sheet *= np.power(passing, 0.6, out=passing)
    return still, drained, sheet


def _below(pixels: Pixels, surface: Surface, inflows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels below the `inflows`, and the share of one that passes each."""
    tracer = np.zeros(len(pixels.bed) if len(inflows) else 0, np.float32)
    if len(inflows):
        tracer[inflows] = 1
        sweep_down(pixels, surface, surface.order, tracer)
    fed = np.flatnonzero(tracer > _FED)
    return fed, tracer[fed]


def _sweep_valley(
    pixels: Pixels, surface: Surface, valley: np.ndarray, side: Values, through: Values, rate: float
) -> None:
    """`side` is the area that drains into each pixel from outside the valley. `through` is all that does."""
    for _ in range(np.clip(_SWEEP_BUDGET // len(valley), 1, _MOST_ROUNDS)):
        surface.discharge[valley] = np.float32(rate) * through
        count = sweep_up(pixels, surface, valley)
        surface.discharge[valley] = side
        sweep_down(pixels, surface, surface.order[:count], surface.discharge)
        # Without the damping, a wide stream would swing from bank to bank.
        through += surface.discharge[valley]
        through /= 2


@compiled
def _record(
    pixels: Pixels,
    surface: Surface,
    valley: np.ndarray,
    is_channel: np.ndarray,
    sheet: Values,
    scale: float,
    pooled: np.ndarray,
    state: int,
) -> None:
    """A hillslope's pixel counts as flooded under twice its own depth, which is `scale` times its `sheet`."""
    for slot, pixel in enumerate(valley):
        depth, own = (
            surface.level[pixel] - pixels.bed[pixel],
            0.0 if is_channel[pixel] else scale * sheet[pixel],
        )
        pooled[slot, state] = max(depth - own if depth > 2 * own else 0.0, pooled[slot, state - 1])


def _depths(pixels: Pixels, surface: Surface) -> Values:
    return np.subtract(
        surface.level, pixels.bed, out=np.empty(len(pixels.bed), np.float32), casting="same_kind"
    )


@compiled
def _trace_channels(pixels: Pixels, surface: Surface, is_channel: np.ndarray) -> np.ndarray:
    """Each pixel's way down. A channel goes on along it, and takes in the pixels that its water covers."""
    way_down: np.ndarray = np.full(len(is_channel), NOWHERE, np.uint8)
    found = np.empty(5)
    for pixel in surface.order[::-1]:
        shares(pixels, surface, pixel, found)
        face = 0
        for other in range(1, 5):
            face = other if found[other] > found[face] else face
        if face < 4 and found[face] > 0 and is_open(pixels, pixel, face):
            way_down[pixel] = face
            is_channel[neighbour(pixels, pixel, face)] |= is_channel[pixel]
        else:
            is_channel[pixel] = True
    for pixel in surface.order:
        if not is_channel[pixel]:
            below = neighbour(pixels, pixel, way_down[pixel])
            is_channel[pixel] = is_channel[below] and surface.level[below] > pixels.bed[pixel]
    return way_down


@compiled
def _floodable(
    pixels: Pixels,
    order: np.ndarray,
    way_down: np.ndarray,
    is_channel: np.ndarray,
    sheet: Values,
    rise: float,
) -> np.ndarray:
    """The channels, and the ground that they would cover if they were `rise` times as deep."""
    reach, floodable = np.zeros(len(sheet), np.float32), np.zeros(len(sheet), np.bool_)
    for pixel in order:
        if is_channel[pixel]:
            reach[pixel] = rise * sheet[pixel]
        else:
            below = neighbour(pixels, pixel, way_down[pixel])
            reach[pixel] = min(reach[below], reach[below] - (pixels.bed[pixel] - pixels.bed[below]))
        floodable[pixel] = reach[pixel] > 0 or is_channel[pixel]
    return floodable


@compiled
def _from_hillslopes(pixels: Pixels, surface: Surface, valley: np.ndarray) -> Values:
    """The area that drains to each pixel without crossing the `valley`, its own included."""
    own, found = np.full(len(valley), pixels.dx * pixels.dy, np.float32), np.empty(5)
    for pixel in surface.order[::-1]:
        if not valley[pixel]:
            shares(pixels, surface, pixel, found)
            for face in range(4):
                if found[face] > 0 and is_open(pixels, pixel, face):
                    own[neighbour(pixels, pixel, face)] += found[face] * own[pixel]
    return own
