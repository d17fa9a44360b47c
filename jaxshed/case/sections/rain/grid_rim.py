"""With sub-grid terrain a cell on the rim is only partly in the domain, and gets the rain of that part."""

import math

import numpy as np
from scipy import sparse

from jaxshed.case.sections.domain import Domain
from jaxshed.io.rasters.frame import Frame
from jaxshed.io.rasters.overlap import Overlap, overlap
from jaxshed.terrain.cells import pieces

COVERED = 0.999
"""The share of a cell that a grid must reach to cover it."""


def domain_overlap(rain: Frame, domain: Domain) -> Overlap:
    """How the pixels of the `rain` share out the ground of each cell."""
    whole = overlap(rain, domain.frame, domain.inside)
    if domain.pixels is None or domain.edges is None or not len(whole.pixels):
        return whole
    (top, left), fine = domain.edges, domain.pixels
    is_full = domain.counts == np.outer(np.diff(top), np.diff(left))
    is_full &= whole.shares.sum(axis=1).reshape(is_full.shape) >= COVERED
    # The outermost cells may reach past the DEM.
    is_full[[0, -1]] = is_full[:, [0, -1]] = False
    cell, place, share = _entries(whole, rain)
    found = [tuple(part[is_full.ravel()[cell]] for part in (cell, place, share))]
    column_of = np.repeat(np.arange(len(left) - 1), np.diff(left))
    for rows in pieces(len(top) - 1, int(np.diff(top).max() * left[-1])):
        strip = slice(int(top[rows.start]), int(top[rows.stop]))
        row_of = np.repeat(np.arange(rows.start, rows.stop), np.diff(top)[rows])
        cell_of = row_of[:, None] * is_full.shape[1] + column_of
        if (wanted := np.isfinite(fine.terrain.bed[strip]) & ~is_full.ravel()[cell_of]).any():
            frame = fine.frame.part((strip, fine.frame.whole[1]))
            pixel, place, share = _entries(overlap(rain, frame, wanted), rain)
            cell = cell_of.ravel()[pixel]
            found.append((cell, place, share / domain.counts.ravel()[cell]))
    cell, place, share = map(np.concatenate, zip(*found, strict=True))
    places, index = np.unique(place, return_inverse=True)
    shares = sparse.csr_array((share, (cell, index)), shape=(math.prod(is_full.shape), len(places)))
    if not len(places):
        return Overlap(whole.box, places, shares)
    row, column = np.divmod(places, rain.shape[1])
    box = slice(int(row.min()), int(row.max()) + 1), slice(int(column.min()), int(column.max()) + 1)
    return Overlap(box, (row - row.min()) * (np.ptp(column) + 1) + column - column.min(), shares)


def _entries(found: Overlap, rain: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell, the flat index in all of the `rain`'s grid, and the share."""
    entries, (rows, columns) = found.shares.tocoo(), found.box
    row, column = np.divmod(found.pixels[entries.col].astype(int), max(columns.stop - columns.start, 1))
    return entries.row, (row + rows.start) * rain.shape[1] + column + columns.start, entries.data
