"""All that is measured on the pixels, once for each ground."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.conveyance import PoolLinks
from jaxshed.terrain.subgrid.hillslopes import HillslopeLinks, link_hillslopes
from jaxshed.terrain.subgrid.links import link_pools
from jaxshed.terrain.subgrid.partition import Cells, Partition, partition
from jaxshed.terrain.subgrid.pixels import Pixels, Values
from jaxshed.terrain.subgrid.steady import RATES, SHEET_RATE, TYPICAL, SteadyFlow, steady_flow
from jaxshed.terrain.subgrid.storage import KNOTS, Storage, tabulate_storage

_FED_KIND = 2**14
_SHEET = 0.01
"""In m. Deeper water at the start is no hillslope's sheet."""
_HOLLOW = 0.1
"""In m. A pit or a ridge of less than this, or of less than a twentieth of the cell's side, is roughness."""


class Survey(NamedTuple):
    """All that the tables depend on.

    Attributes:
        kind: Pixels of different kinds share no pool. Hillslopes are parted by the lowest bit alone.
        held, fed: The pixels whose stage is held, and those that receive an inflow or end a culvert.
        initial_depth: One value, or one for each pixel.
    """

    pixels: Pixels
    cells: Cells
    kind: Int[np.ndarray, " pixels"]
    held: Int[np.ndarray, " held"]
    fed: Int[np.ndarray, " fed"]
    initial_depth: Values


class Overflow(NamedTuple):
    """The `volume` that a level pool holds in a `cell` other than its own, at each of its knots."""

    pool: Int[np.ndarray, " parts"]
    cell: Int[np.ndarray, " parts"]
    volume: Float[np.ndarray, "parts knots"]


class Tables(NamedTuple):
    """`initial` is the volume in each store at the start."""

    flow: SteadyFlow
    parts: Partition
    storage: Storage
    links: PoolLinks
    hillslopes: HillslopeLinks
    overflow: Overflow
    initial: Float[np.ndarray, " stores"]


def tabulate(survey: Survey) -> Tables:
    pixels, cells = survey.pixels, survey.cells
    area = np.diff(cells.rows).max() * np.diff(cells.columns).max() * pixels.dx * pixels.dy
    hollow = min(_HOLLOW, math.sqrt(area) / 20)
    flow = steady_flow(pixels, area, hollow, survey.held, survey.fed)
    kind = survey.kind.copy() if len(flow.fed) else survey.kind
    # An inflow wets only its own path, so that is kept apart from the ground beside it.
    kind[flow.fed] |= _FED_KIND
    parts = partition(pixels, flow, cells, kind, hollow)
    initial = np.zeros(len(parts.cell))
    if survey.initial_depth.any():
        _add_initial_water(pixels, parts, survey.initial_depth, initial)
    storage = tabulate_storage(pixels, flow, parts, initial)
    # The order and the members are large, and are dropped as soon as they have served.
    flow = flow._replace(order=flow.order[:0].copy())
    links, overflow = link_pools(pixels, flow, parts, storage), _overflow(pixels, parts, storage)
    parts = parts._replace(members=parts.members[:0].copy())
    hillslopes = link_hillslopes(pixels, flow, parts)
    return Tables(flow, parts, storage, links, hillslopes, overflow, initial)


def area_passed(tables: Tables) -> np.ndarray:
    """The area whose steady runoff leaves each store."""
    count, links, hillslopes = len(tables.parts.cell), tables.links, tables.hillslopes
    from_pools = np.bincount(links.source, links.steady[:, TYPICAL] / RATES[TYPICAL - 1], count)
    return np.maximum(
        from_pools + np.bincount(hillslopes.source, hillslopes.discharge / SHEET_RATE, count), 1e-30
    )


@compiled
def store_spreads(store: np.ndarray, flow: SteadyFlow, count: int) -> np.ndarray:
    """The sum over each store's pixels of the square of the steady depth, over the area drained."""
    sums = np.zeros(count)
    for pixel, index in enumerate(store):
        if index >= 0:
            sums[index] += np.float64(flow.sheet[pixel]) ** 2 / flow.drained[pixel]
    return sums


@compiled
def store_sums(store: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum over each store's pixels. `values` has one value, or one for each pixel."""
    sums = np.zeros(count)
    for pixel, index in enumerate(store):
        if index >= 0:
            sums[index] += values[pixel if len(values) > 1 else 0]
    return sums


@compiled
def _add_initial_water(pixels: Pixels, parts: Partition, depth: Values, volumes: np.ndarray) -> None:
    """Water belongs to a pixel's pool, unless it is a thin sheet on ground above that pool's surface."""
    for pool in range(len(parts.starts) - 1):
        members = parts.members[parts.starts[pool] : parts.starts[pool + 1]]
        lowest = members[0]
        for pixel in members:
            lowest = pixel if pixels.bed[pixel] < pixels.bed[lowest] else lowest
        level = pixels.bed[lowest] + depth[lowest if len(depth) > 1 else 0]
        for pixel in members:
            water = depth[pixel if len(depth) > 1 else 0]
            store = pool if pixels.bed[pixel] < level or water > _SHEET else parts.store[pixel]
            volumes[store] += water * pixels.dx * pixels.dy


def _overflow(pixels: Pixels, parts: Partition, storage: Storage) -> Overflow:
    """One pass counts the parts, and a second fills them."""
    count = 0
    for _ in range(2):
        overflow = Overflow(
            np.empty(count, np.int32), np.empty(count, np.int32), np.zeros((count, KNOTS), "f4")
        )
        count = _fill_overflow(pixels, parts, storage, np.full(parts.cell.max() + 1, -1), overflow)
    return overflow


@compiled
def _fill_overflow(
    pixels: Pixels, parts: Partition, storage: Storage, place: np.ndarray, found: Overflow
) -> int:
    count = 0
    for pool in range(len(storage.bottom)):
        first = count
        for pixel in parts.members[parts.starts[pool] : parts.starts[pool + 1]]:
            cell = parts.cell[parts.store[pixel]]
            if cell == parts.cell[pool]:
                continue
            if place[cell] < first:
                place[cell], count = count, count + 1
            part = place[cell]
            if part < len(found.pool):
                found.pool[part], found.cell[part] = pool, cell
                for knot in range(KNOTS):
                    depth = storage.level[pool, knot] - (pixels.bed[pixel] - storage.bottom[pool])
                    found.volume[part, knot] += max(depth, 0) * pixels.dx * pixels.dy
    return count
