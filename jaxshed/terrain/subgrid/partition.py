"""Which store each pixel belongs to. The stores of a cell are its pools and its hillslopes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.heap import sort
from jaxshed.terrain.subgrid.pixels import Pixels, is_open, neighbour
from jaxshed.terrain.subgrid.steady import SteadyFlow

_BAND = 16
"""A hillslope is cut in two wherever the area that it drains has grown by about this factor."""
_MOST_BANDS = 4


class Cells(NamedTuple):
    """The first row of pixels in each row of cells, and the first column, each with the end of the last."""

    rows: Int[np.ndarray, " rows+1"]
    columns: Int[np.ndarray, " columns+1"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows) - 1, len(self.columns) - 1


class Partition(NamedTuple):
    """The pools are the first stores. Outside the domain `store` and `pool` are −1.

    Attributes:
        store: The store on which a pixel's rain falls.
        pool: The pool to which it drains first, and which floods it.
        cell: The cell of each store, as a flat index.
        members: The pixels of the domain, pool by pool. Those of pool i start at `starts[i]`.
    """

    store: Int[np.ndarray, " pixels"]
    pool: Int[np.ndarray, " pixels"]
    cell: Int[np.ndarray, " stores"]
    members: Int[np.ndarray, " inside"]
    starts: Int[np.ndarray, " pools+1"]

    @property
    def pools(self) -> int:
        return len(self.starts) - 1


def partition(pixels: Pixels, flow: SteadyFlow, cells: Cells, kind: np.ndarray, hollow: float) -> Partition:
    """Channel pixels of one `kind` in one cell are one pool, unless a ridge higher than `hollow` parts them.

    The other pixels of a kind are one hillslope, or in a large cell an upper and a lower one.
    """
    store = np.full(len(pixels.bed), -1, np.int32)
    per_cell = np.diff(cells.rows).max() * np.diff(cells.columns).max()
    pools = _label_pools(pixels, flow.is_channel, cells, kind, hollow, store, per_cell)
    bands = int(np.clip(math.ceil(math.log(per_cell) / math.log(_BAND) - 1e-9), 1, _MOST_BANDS))
    edges = pixels.dx * pixels.dy * float(per_cell) ** (np.arange(1, bands) / bands)
    count = _label_hillslopes(pixels, flow.drained, cells, kind, edges, store, pools)
    pool = _first_pools(pixels, flow, store)
    return Partition(store, pool, _cells_of(pixels, cells, store, count), *grouped(pool, pools))


@compiled
def _label_pools(
    pixels: Pixels,
    is_channel: np.ndarray,
    cells: Cells,
    kind: np.ndarray,
    hollow: float,
    store: np.ndarray,
    most: int,
) -> int:
    """Flood each cell from its lowest channel pixel up, and join two waters if one is still shallow."""
    bed, count = pixels.bed, 0
    heights, found, parent = np.empty(most), np.empty(most, np.int32), np.empty(most, np.int32)
    first, later = np.empty(most, np.int32), np.empty(most, np.int32)
    for i in range(len(cells.rows) - 1):
        for j in range(len(cells.columns) - 1):
            size = 0
            for row in range(cells.rows[i], cells.rows[i + 1]):
                for column in range(cells.columns[j], cells.columns[j + 1]):
                    at = row * pixels.columns + column
                    if is_channel[at]:
                        heights[size], found[size] = bed[at], at
                        size += 1
            sort(heights, found, size)
            rising = found[:size]
            # While its cell is flooded, a pixel's entry of `store` is −2 less its place in `rising`.
            for place, pixel in enumerate(rising):
                parent[place], store[pixel] = place, -2 - place
                for face in range(4):
                    if is_open(pixels, pixel, face) and store[neighbour(pixels, pixel, face)] < -1:
                        beside = -2 - store[neighbour(pixels, pixel, face)]
                        one, other = _root(parent, place), _root(parent, beside)
                        if bed[pixel] - bed[rising[max(one, other)]] <= hollow:
                            parent[max(one, other)] = min(one, other)
            # Each water keeps a list of one pixel of each kind.
            first[:size] = -1
            for place, pixel in enumerate(rising):
                root = _root(parent, place)
                alike = first[root]
                while alike >= 0 and kind[rising[alike]] != kind[pixel]:
                    alike = later[alike]
                if alike >= 0:
                    store[pixel] = store[rising[alike]]
                else:
                    store[pixel], later[place], first[root] = count, first[root], place
                    count += 1
    return count


@kernel
def _root(parent: np.ndarray, place: int) -> int:
    while parent[place] != place:
        parent[place] = parent[parent[place]]
        place = parent[place]
    return place


@compiled
def _label_hillslopes(
    pixels: Pixels,
    drained: np.ndarray,
    cells: Cells,
    kind: np.ndarray,
    edges: np.ndarray,
    store: np.ndarray,
    count: int,
) -> int:
    labels = np.empty((2, len(edges) + 1), np.int32)
    for i in range(len(cells.rows) - 1):
        for j in range(len(cells.columns) - 1):
            labels[:] = -1
            for row in range(cells.rows[i], cells.rows[i + 1]):
                for column in range(cells.columns[j], cells.columns[j + 1]):
                    pixel = row * pixels.columns + column
                    if store[pixel] < 0 and not math.isnan(pixels.bed[pixel]):
                        band = 0
                        while band < len(edges) and edges[band] < drained[pixel]:
                            band += 1
                        key = kind[pixel] & 1, band
                        if labels[key] < 0:
                            labels[key] = count
                            count += 1
                        store[pixel] = labels[key]
    return count


@compiled
def _first_pools(pixels: Pixels, flow: SteadyFlow, store: np.ndarray) -> np.ndarray:
    pool = store.copy()
    for pixel in flow.order:
        if not flow.is_channel[pixel]:
            pool[pixel] = pool[neighbour(pixels, pixel, flow.way_down[pixel])]
    return pool


@compiled
def _cells_of(pixels: Pixels, cells: Cells, store: np.ndarray, count: int) -> np.ndarray:
    cell = np.empty(count, np.int32)
    for i in range(len(cells.rows) - 1):
        for row in range(cells.rows[i], cells.rows[i + 1]):
            for j in range(len(cells.columns) - 1):
                for column in range(cells.columns[j], cells.columns[j + 1]):
                    if store[row * pixels.columns + column] >= 0:
                        cell[store[row * pixels.columns + column]] = i * (len(cells.columns) - 1) + j
    return cell


@compiled
def grouped(group: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that are in a group, sorted by it, and where each group starts. It is a counting sort."""
    starts = np.zeros(count + 2, np.int64)
    for index in group:
        if index >= 0:
            starts[index + 2] += 1
    for index in range(count):
        starts[index + 2] += starts[index + 1]
    members = np.empty(starts[-1], np.int32)
    for pixel, index in enumerate(group):
        if index >= 0:
            members[starts[index + 1]] = pixel
            starts[index + 1] += 1
    return members, starts[:-1]
