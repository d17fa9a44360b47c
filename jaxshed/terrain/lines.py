"""Lines on a grid: the faces that they cut, the paths that cross them, and the cells under them.

A position is a row and a column with their fractions, so the centre of the first cell is (0.5, 0.5).
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.terrain.grid import OFFSETS

Line = Float[np.ndarray, "points 2"]
_NUDGE = np.array([1.0e-6, 1.7e-6])
"""A line is moved by this, so that it passes through no centre. Each cell is then on one side of it."""
_OVERRUN = 1e-4
"""A line that ends level with a centre reaches past it."""
_SAMPLES = 8
"""For each cell of a line's length."""


class Cuts(NamedTuple):
    """Faces whose two centres lie on either side of a line. Some of those may be off the grid.

    Attributes:
        left, face: The cell on the line's left, and its face towards the one on the right.
        place: Where the line cuts the face: the index of the point before, and the share of the way on.
        length: Of the part of the line that is nearer to this cut than to the next, in m.
    """

    left: Int[np.ndarray, "cuts 2"]
    face: Int[np.ndarray, " cuts"]
    place: Float[np.ndarray, " cuts"]
    length: Float[np.ndarray, " cuts"]

    @property
    def right(self) -> Int[np.ndarray, "cuts 2"]:
        return self.left + np.array(OFFSETS)[self.face]

    def select(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(*(part[chosen] for part in self))


def cuts(line: Line, shape: tuple[int, ...], cell_size: tuple[float, float]) -> Cuts:
    """The faces form a chain with no gap, so that a wall on them holds water."""
    points, found = _nudged(line), []
    for axis in (0, 1):
        start, end = points[:-1, axis] - 0.5, points[1:, axis] - 0.5
        first, last = (np.clip(np.ceil(f(start, end)), -1, shape[axis] + 1) for f in (np.minimum, np.maximum))
        segment, within = _ranges((last - first).astype(int))
        index = first[segment] + within
        share = (index - start[segment]) / (end - start)[segment]
        across = points[segment, 1 - axis] + share * np.diff(points[:, 1 - axis])[segment]
        # Heading south the east is on the left, and heading east the north.
        left_is_later = (end > start)[segment] == (axis == 0)
        other = np.floor(np.clip(across, -9, shape[1 - axis] + 9) - 0.5) + left_is_later
        left = np.stack([index, other] if axis == 0 else [other, index], 1).astype(int)
        found.append((left, 2 * axis + ~left_is_later, segment + share))
    left, face, place = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(place)
    distances = _distances(line, cell_size)
    along = np.interp(place[order], np.arange(len(line)), distances)
    edges = np.concatenate([[0], (along[1:] + along[:-1]) / 2, distances[-1:]])[: len(along) + 1]
    reach = float(np.hypot(*cell_size))
    length = np.minimum(along - edges[:-1], reach) + np.minimum(edges[1:] - along, reach)
    return Cuts(left[order], face[order], place[order], length)


def crossings(line: Line, start: Line, end: Line) -> Int[np.ndarray, " paths"]:
    """How often each straight path crosses the line from left to right, less how often it crosses back."""
    points, count = _nudged(line), np.zeros(len(start), int)
    near = (np.maximum(start, end) >= points.min(0)) & (np.minimum(start, end) <= points.max(0))
    near = np.flatnonzero(near.all(1))
    if not len(near):
        return count
    start, end = start[near], end[near]
    for first, second in pairwise(points):
        was_left, is_left = (_is_left(first, second, at) for at in (start, end))
        between = _is_left(start, end, first) != _is_left(start, end, second)
        count[near] += between * (was_left.astype(int) - is_left)
    return count


def lengths_within(
    line: Line, shape: tuple[int, ...], cell_size: tuple[float, float]
) -> tuple[Int[np.ndarray, "pieces 2"], Float[np.ndarray, " pieces"]]:
    """The cell under each short piece of a line, and its length. A line on the grid's edge is inside."""
    counts = np.ceil(_SAMPLES * np.minimum(np.abs(np.diff(line, axis=0)).max(1), 10 * sum(shape))).astype(int)
    segment, within = _ranges(counts)
    middles = line[segment] + ((within + 0.5) / counts[segment])[:, None] * np.diff(line, axis=0)[segment]
    inside = ((middles > -_OVERRUN) & (middles < np.add(shape, _OVERRUN))).all(1)
    cells = np.clip(np.floor(middles[inside] + 1e-9), 0, np.subtract(shape, 1)).astype(int)
    return cells, (np.diff(_distances(line, cell_size))[segment] / counts[segment])[inside]


def gaps(lines: list[Line]) -> Iterator[tuple[int, int, Line]]:
    """Each end within a cell of another line or of its own other end: its line, 0 or −1, and the gap."""
    first, second = (np.concatenate([line[part] for line in lines]) for part in (slice(-1), slice(1, None)))
    owner, way = np.repeat(np.arange(len(lines)), [len(line) - 1 for line in lines]), second - first
    for index, line in enumerate(lines):
        for end in (0, -1):
            share = np.sum((line[end] - first) * way, 1) / np.maximum(np.sum(way * way, 1), 1e-30)
            nearest = (first + share.clip(0, 1)[:, None] * way)[owner != index]
            nearest = np.concatenate([nearest, line[[-1 - end]]]) if len(line) > 3 else nearest
            distance = np.hypot(*(nearest - line[end]).T)
            if len(distance) and _OVERRUN < distance.min() < 1:
                yield index, end, np.array([line[end], nearest[distance.argmin()]])


def value_at(values: np.ndarray, cells: Int[np.ndarray, "cells 2"]) -> Float[np.ndarray, " cells"]:
    """NaN off the grid."""
    inside = ((cells >= 0) & (cells < values.shape)).all(1)
    return np.where(inside, values[tuple(np.where(inside, cells.T, 0))], np.nan)


def _nudged(line: Line) -> Line:
    points = line + _NUDGE
    if (line[0] != line[-1]).any():
        for end, inward in ((0, line), (-1, line[::-1])):
            way = line[end] - inward[(inward != line[end]).any(1).argmax()]
            points[end] += _OVERRUN * way / np.hypot(*way)
    return points


def _is_left(first: np.ndarray, second: np.ndarray, point: np.ndarray) -> np.ndarray:
    way, to_point = second - first, point - first
    return way[..., 0] * to_point[..., 1] > way[..., 1] * to_point[..., 0]


def _distances(line: Line, cell_size: tuple[float, float]) -> Float[np.ndarray, " points"]:
    return np.append(0, np.cumsum(np.hypot(*(np.diff(line, axis=0) * cell_size[::-1]).T)))


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ranges of these lengths, end to end: the range of each entry, and its place there."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
