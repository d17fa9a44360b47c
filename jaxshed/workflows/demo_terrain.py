"""A made-up catchment with branching valleys."""

import itertools

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

_MOVES = np.array([move for move in itertools.product((-1, 0, 1), repeat=2) if any(move)])
_LENGTHS = np.hypot(*_MOVES.T)


def eroded_catchment(
    shape: tuple[int, int], cell_size: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Heights [m] above an outlet in the south, and drained areas [m²]. Both are NaN outside the catchment.

    Rivers in balance with uplift have a slope that falls as a power of the area drained. Routing the water
    and then rebuilding the heights by that law, again and again, settles into a network of valleys.
    """
    rows, columns = np.indices(shape)
    offset = (2 * columns / (shape[1] - 1) - 1) + 1j * (2 * rows / (shape[0] - 1) - 1)
    angle = np.angle(offset)
    outline = 0.86 + 0.07 * np.cos(3 * angle + 1.9) + 0.03 * np.sin(5 * angle) + 0.015 * np.cos(9 * angle)
    inside = np.abs(offset) < outline
    bed = _first_surface(inside, random)
    for _ in range(20):
        bed, area = _erode(bed, cell_size)
    weight = gaussian_filter(inside.astype(float), 1)
    rounded = gaussian_filter(np.where(inside, bed, 0), 1) / np.where(inside, weight, np.nan)
    # Ridges are rounded as creep would round them; channels keep their steady fall.
    return np.where(area > 30, bed, rounded), np.where(inside, area * cell_size**2, np.nan)


def _first_surface(inside: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The cost of reaching the outlet over patchy ground: it has no pits, and its ways down wander."""
    noise = gaussian_filter(random.standard_normal(inside.shape), 1.5)
    cost = np.where(inside, np.exp(2 * noise / noise.std()), np.inf).ravel()
    cells = np.flatnonzero(inside)
    neighbours = (cells[:, None] + _MOVES @ (inside.shape[1], 1)).ravel()
    weights = cost[neighbours] * np.tile(_LENGTHS, len(cells))
    ends = np.array([cells.repeat(len(_MOVES)), neighbours], np.int32)
    return dijkstra(coo_array((weights, ends), (inside.size,) * 2), indices=cells[-1]).reshape(inside.shape)


def _erode(bed: np.ndarray, cell_size: float) -> tuple[np.ndarray, np.ndarray]:
    """New heights, and the cells drained. The rim of `bed` must be outside, which is infinitely high."""
    heights = bed.ravel().copy()
    cells = np.argsort(heights, kind="stable")[1 : np.isfinite(heights).sum()]
    neighbours = cells[:, None] + _MOVES @ (bed.shape[1], 1)
    steepest = np.argmax((heights[cells, None] - heights[neighbours]) / _LENGTHS, axis=1)
    receivers = neighbours[np.arange(len(cells)), steepest]
    area = np.ones(bed.size)
    for cell, receiver in zip(cells[::-1], receivers[::-1], strict=True):
        area[receiver] += area[cell]
    rises = cell_size * _LENGTHS[steepest] * 0.25 * area[cells] ** -0.45
    for cell, receiver, rise in zip(cells, receivers, rises, strict=True):
        heights[cell] = heights[receiver] + rise
    return heights.reshape(bed.shape), area.reshape(bed.shape)
