"""Where each hillslope drains in steady flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.links import face_flow
from jaxshed.terrain.subgrid.partition import Cells, Partition
from jaxshed.terrain.subgrid.pixels import Pixels, is_open, neighbour
from jaxshed.terrain.subgrid.steady import SHEET_RATE, SteadyFlow

_LEAST_SHARE = 0.05
"""A link with less of a hillslope's flow is left out, and the others take its water."""


class HillslopeLinks(NamedTuple):
    """Sorted by `source`. `discharge` is that under `SHEET_RATE`, in m³/s."""

    source: Int[np.ndarray, " links"]
    target: Int[np.ndarray, " links"]
    discharge: Float[np.ndarray, " links"]


@compiled
def link_hillslopes(pixels: Pixels, flow: SteadyFlow, parts: Partition, cells: Cells) -> HillslopeLinks:
    sources, targets, discharges = [np.int32(0)][:0], [np.int32(0)][:0], [0.0][:0]
    most = 4 * np.diff(cells.rows).max() * np.diff(cells.columns).max()
    keys, amounts, around, found = np.empty(most, np.int64), np.empty(most), np.zeros(4), np.empty(4)
    for i in range(len(cells.rows) - 1):
        for j in range(len(cells.columns) - 1):
            size = 0
            for row in range(cells.rows[i], cells.rows[i + 1]):
                for pixel in range(
                    row * pixels.columns + cells.columns[j], row * pixels.columns + cells.columns[j + 1]
                ):
                    if parts.store[pixel] < 0 or flow.is_channel[pixel]:
                        continue
                    if not _shares(pixels, flow, parts, pixel, around, found):
                        continue
                    for face in range(4):
                        target = parts.store[neighbour(pixels, pixel, face)] if found[face] > 0 else -1
                        if target >= 0 and target != parts.store[pixel]:
                            keys[size] = np.int64(parts.store[pixel]) << 32 | target
                            amounts[size] = found[face] * flow.drained[pixel] * SHEET_RATE
                            size += 1
            order = np.argsort(keys[:size])
            pairs, totals = _summed(keys[order], amounts[order])
            for source in np.unique(pairs >> 32):
                own = pairs >> 32 == source
                whole = totals[own].sum()
                kept = own & (totals >= min(_LEAST_SHARE * whole, totals[own].max()))
                for index in np.flatnonzero(kept):
                    sources.append(np.int32(source))
                    targets.append(np.int32(pairs[index] & 0xFFFFFFFF))
                    discharges.append(totals[index] * whole / totals[kept].sum())
    return HillslopeLinks(np.array(sources), np.array(targets), np.array(discharges))


@compiled
def _shares(
    pixels: Pixels, flow: SteadyFlow, parts: Partition, pixel: int, around: np.ndarray, found: np.ndarray
) -> bool:
    """Fill `found` with the share of each face, unless all the neighbours are in the pixel's own store."""
    at_edge = False
    for face in range(4):
        if is_open(pixels, pixel, face):
            around[face] = flow.sheet[neighbour(pixels, pixel, face)]
            at_edge |= parts.store[neighbour(pixels, pixel, face)] != parts.store[pixel]
    if at_edge:
        for face in range(4):
            found[face] = face_flow(pixels, pixel, face, np.float64(flow.sheet[pixel]), around)[0]
        # The main way down always has a share, so that no two hillslopes drain only into each other.
        found[flow.way_down[pixel]] = max(found.max(), 1e-30)
        found /= found.sum()
    return at_edge


@compiled
def _summed(keys: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of the sorted `keys` once, with the sum of its amounts."""
    size = 0
    for index in range(len(keys)):
        if size and keys[index] == keys[size - 1]:
            amounts[size - 1] += amounts[index]
        else:
            keys[size], amounts[size] = keys[index], amounts[index]
            size += 1
    return keys[:size], amounts[:size]
