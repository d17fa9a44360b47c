"""Where each hillslope drains in steady flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.subgrid.compiling import compiled, kernel
from jaxshed.terrain.subgrid.partition import Partition, grouped
from jaxshed.terrain.subgrid.pixels import Pixels, face_flow, is_open, neighbour
from jaxshed.terrain.subgrid.steady import SHEET_RATE, SteadyFlow

_LEAST_SHARE = 0.15
"""A link with less of a hillslope's flow is left out, and the others take its water."""


class HillslopeLinks(NamedTuple):
    """Sorted by `source`. `discharge` is that under `SHEET_RATE`, in m³/s."""

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    discharge: Float[np.ndarray, " links"]


def link_hillslopes(pixels: Pixels, flow: SteadyFlow, parts: Partition) -> HillslopeLinks:
    count = len(parts.cell)
    members, starts = grouped(parts.store, count)
    most = (count - parts.pools) * round(1 / _LEAST_SHARE)
    links = HillslopeLinks(np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most))
    targets = np.empty(4 * np.diff(starts).max(), np.int32)
    size = _link(pixels, flow, parts.store, members, starts, parts.pools, np.zeros(count), targets, links)
    return HillslopeLinks(*(part[:size].copy() for part in links))


@compiled
def _link(
    pixels: Pixels,
    flow: SteadyFlow,
    store: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    first: int,
    sent: np.ndarray,
    targets: np.ndarray,
    links: HillslopeLinks,
) -> int:
    """`sent` gathers the area that one hillslope drains into each store, and `targets` lists those."""
    count, around, found = 0, np.empty(4), np.empty(4)
    for source in range(first, len(sent)):
        size = 0
        for pixel in members[starts[source] : starts[source + 1]]:
            for face in range(4 if _shares(pixels, flow, store, pixel, around, found) else 0):
                if found[face] > 0 and store[neighbour(pixels, pixel, face)] != source:
                    targets[size] = store[neighbour(pixels, pixel, face)]
                    beside = targets[size]
                    size += sent[beside] == 0
                    sent[beside] += found[face] * flow.drained[pixel]
        whole = largest = kept = 0.0
        for target in targets[:size]:
            whole, largest = whole + sent[target], max(largest, sent[target])
        least, start = min(_LEAST_SHARE * whole, largest), count
        for target in targets[:size]:
            if sent[target] >= least and count - start < round(1 / _LEAST_SHARE):
                links.source[count], links.target[count], links.discharge[count] = (
                    source,
                    target,
                    sent[target],
                )
                count, kept = count + 1, kept + sent[target]
            sent[target] = 0
        for link in range(start, count):
            links.discharge[link] *= SHEET_RATE * whole / kept
    return count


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
