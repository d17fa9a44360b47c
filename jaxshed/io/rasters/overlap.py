"""How the pixels of one grid share out the cells of another, for resampling that keeps volume."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxshed.io.rasters.frame import Box, Frame, is_empty, same_crs
from jaxshed.runtime.memory import check_memory

_SAMPLES = 4
"""Points along a side of a cell or a pixel, whichever is smaller, where the grids are not aligned."""


@dataclass(frozen=True, eq=False)
class Overlap:
    """`shares[cell, k]` is the part of a cell in the pixel whose flat index in `box` is `pixels[k]`."""

    box: Box
    pixels: np.ndarray
    shares: sparse.csr_array


def overlap(source: Frame, target: Frame, inside: np.ndarray) -> Overlap:
    """For the cells `inside`: exact on grids with the same axes, and counted from points on others."""
    box = source.box_around(*target.outline(), target.crs, margin=1)
    if is_empty(box):
        return Overlap(box, np.zeros(0, int), sparse.csr_array((inside.size, 0)))
    source = source.part(box)
    check_memory(200 * (inside.size + math.prod(source.shape)), "Coarsen its grid.")
    if same_crs(source.crs, target.crs) and not source.is_rotated:
        rows, _ = source.position(*target.coordinates(np.arange(target.shape[0] + 1), 0))
        _, columns = source.position(*target.coordinates(0, np.arange(target.shape[1] + 1)))
        shares = sparse.kron(_along(rows, source.shape[0]), _along(columns, source.shape[1]), "csr")
        shares = sparse.diags_array(inside.ravel().astype(float)) @ shares
    else:
        shares = _sampled(source, target, inside)
    shares.eliminate_zeros()
    pixels = np.unique(shares.indices)
    return Overlap(box, pixels, sparse.csr_array(shares[:, pixels]))


def _along(edges: np.ndarray, size: int) -> sparse.csr_array:
    """The share of each interval between `edges` that lies in each of `size` unit intervals."""
    # Rounding must not give a cell a sliver of the next pixel.
    edges = np.where(np.abs(edges - np.round(edges)) < 1e-6, np.round(edges), edges)
    cuts = np.union1d(edges, np.arange(size + 1))
    cuts = cuts[(cuts >= max(edges[0], 0)) & (cuts <= min(edges[-1], size))]
    cell = np.searchsorted(edges, cuts[:-1], "right") - 1
    entries = (np.diff(cuts) / np.diff(edges)[cell], (cell, cuts[:-1].astype(int)))
    return sparse.csr_array(entries, shape=(len(edges) - 1, size))


def _sampled(source: Frame, target: Frame, inside: np.ndarray) -> sparse.csr_array:
    cells, (rows, columns) = np.flatnonzero(inside), np.nonzero(inside)
    # A projection is linear across one cell, so only a corner and two sides need projecting.
    corner, south, east = (
        np.array(source.position(*target.coordinates(rows + down, columns + right), target.crs))
        for down, right in ((0, 0), (1, 0), (0, 1))
    )
    south, east = (
        np.nan_to_num(south - corner, posinf=0, neginf=0),
        np.nan_to_num(east - corner, posinf=0, neginf=0),
    )
    if source.crs and source.crs.is_geographic and not source.is_rotated:
        # A cell may lie across the seam of a grid that goes round the Earth.
        turn = 360 / abs(source.transform.a)
        for side in (south, east):
            side[1] -= turn * np.round(side[1] / turn)
    else:
        turn = 0
    count = math.ceil(_SAMPLES * max(1.0, np.median(np.hypot(*south)), np.median(np.hypot(*east))))
    along = (np.arange(count) + 0.5) / count
    shares = sparse.csr_array((inside.size, math.prod(source.shape)))
    for down in along:
        row, column = np.floor(corner[:, None] + down * south[:, None] + along[:, None] * east[:, None])
        if turn and abs(turn - source.shape[1]) < 0.5:
            column %= source.shape[1]
        hit = (row >= 0) & (row < source.shape[0]) & (column >= 0) & (column < source.shape[1])
        entries = (
            np.broadcast_to(cells, hit.shape)[hit],
            (row[hit] * source.shape[1] + column[hit]).astype(int),
        )
        shares = shares + sparse.csr_array((np.ones(hit.sum()), entries), shape=shares.shape)
    return shares / count**2
