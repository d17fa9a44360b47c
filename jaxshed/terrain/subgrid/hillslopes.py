"""Where each hillslope drains in steady flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.partition import Partition, grouped
from jaxshed.terrain.subgrid.pixels import Pixels, face_flow, is_open, neighbour
from jaxshed.terrain.subgrid.steady import SHEET_RATE, SteadyFlow

_LEAST_SHARE = 0.05
"""A link with less of what leaves a hillslope's ground is left out, and the others take its water."""


class HillslopeLinks(NamedTuple):
    """Sorted by `source`. `discharge` is that under `SHEET_RATE`, in m³/s."""

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    discharge: Float[np.ndarray, " links"]


def link_hillslopes(pixels: Pixels, flow: SteadyFlow, parts: Partition) -> HillslopeLinks:
    count = len(parts.cell)
    members, starts = grouped(parts.store, count)
    targets = np.empty(4 * np.diff(starts).max(), np.int32)
    size = 0
    # One pass counts the links, and a second fills them.
    for _ in range(2):
        links = HillslopeLinks(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size))
        size = _link(pixels, flow, parts, members, starts, np.zeros(count), targets, links)
    return links


@compiled
def _link(
    pixels: Pixels,
    flow: SteadyFlow,
    parts: Partition,
    members: np.ndarray,
    starts: np.ndarray,
    sent: np.ndarray,
    targets: np.ndarray,
    links: HillslopeLinks,
) -> int:
    """`sent` gathers the area that one hillslope drains into each store, and `targets` lists those."""
    count, store, around, found = 0, parts.store, np.empty(4), np.empty(4)
    pools = len(parts.starts) - 1
    for source in range(pools, len(sent)):
        size, lowest, last = 0, np.inf, 0
        for pixel in members[starts[source] : starts[source + 1]]:
            for face in range(4 if _shares(pixels, flow, store, pixel, around, found) else 0):
                if found[face] > 0 and store[neighbour(pixels, pixel, face)] != source:
                    targets[size] = store[neighbour(pixels, pixel, face)]
                    beside = targets[size]
                    size += sent[beside] == 0
                    sent[beside] += found[face] * flow.drained[pixel]
                    if face == flow.way_down[pixel] and pixels.bed[pixel] + flow.sheet[pixel] < lowest:
                        lowest, last = pixels.bed[pixel] + flow.sheet[pixel], beside
        # The hillslopes of one cell may pass water to and fro, so their links all stay as they are. So does
        # the lowest way out, without which two hillslopes could be left to drain only into each other.
        whole = largest = kept = 0.0
        for target in targets[:size]:
            if not _is_twin(parts, pools, source, target):
                whole, largest = whole + sent[target], max(largest, sent[target])
        for target in targets[:size]:
            if not _is_twin(parts, pools, source, target):
                sent[target] *= sent[target] >= min(_LEAST_SHARE * whole, largest) or target == last
                kept += sent[target]
        for target in targets[:size]:
            if sent[target] > 0 and count < len(links.source):
                scale = 1.0 if _is_twin(parts, pools, source, target) else whole / kept
                links.source[count], links.target[count] = source, target
                links.discharge[count] = SHEET_RATE * scale * sent[target]
            count, sent[target] = count + (sent[target] > 0), 0
    return count


@kernel
def _is_twin(parts: Partition, pools: int, source: int, target: int) -> bool:
    return target >= pools and parts.cell[target] == parts.cell[source]


@kernel
def _shares(
    pixels: Pixels, flow: SteadyFlow, store: np.ndarray, pixel: int, around: np.ndarray, found: np.ndarray
) -> bool:
    """Fill `found` with the share of each face, unless all the neighbours are in the pixel's own store."""
    at_edge, largest = False, 1e-30
    for face in range(4):
        if is_open(pixels, pixel, face):
            around[face] = flow.sheet[neighbour(pixels, pixel, face)]
            at_edge |= store[neighbour(pixels, pixel, face)] != store[pixel]
    if at_edge:
        for face in range(4):
            found[face] = face_flow(pixels, pixel, face, np.float64(flow.sheet[pixel]), around)[0]
            largest = max(largest, found[face])
        # Rounding must not close the main way down.
        found[flow.way_down[pixel]] = largest
        total = found[0] + found[1] + found[2] + found[3]
        for face in range(4):
            found[face] /= total
    return at_edge
