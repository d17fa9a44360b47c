"""The catchment of an outlet, and moving a point onto the stream that it is meant to be on."""

from dataclasses import dataclass

import numpy as np

from jaxshed.errors import InputError
from jaxshed.terrain.cells import Cell, Heights, Mask, pieces
from jaxshed.terrain.diversions import Diversion, diversions
from jaxshed.terrain.drainage import CellPairs, Drainage, drain, joined_to, rim, with_holes
from jaxshed.terrain.grid import LEVEL_EXIT_SLOPE, OFFSETS

# The slope at an outlet is taken over this many cells up and down the stream, or more on level ground.
_REACH = 3
BESIDE_STREAM = 20
"""A point has missed its stream if one close by drains this many times as much."""


@dataclass(frozen=True, eq=False)
class Catchment:
    """What drains to `outlet`, joined through faces, and the face and slope by which it leaves."""

    mask: Mask
    outlet: Cell
    direction: int
    slope: float
    beside_stream: bool
    diversions: tuple[Diversion, ...]


def delineate(
    bed: Heights,
    cell_size: tuple[float, float],
    near: Cell,
    area: float | None = None,
    radius: float | None = None,
    walled: bool = False,
    culverts: CellPairs = (),
) -> Catchment:
    """The catchment of the cell `near`, or of the cell within `radius` of it that best drains `area`.

    Ground that is `walled` has no other way out than `near`.
    """
    exits = np.zeros(bed.shape, bool) if walled else _exits(bed, near)
    exits[near] |= walled
    drainage = drain(bed, cell_size, exits, diagonal=True, culverts=culverts)
    drained = drained_area(drainage, bed, cell_size)
    outlet = near if area is None else snap(drained, cell_size, near, area, radius)
    slope = _stream_slope(drainage, drained, bed, cell_size, outlet)
    beside_stream = is_beside_stream(drained, outlet)
    del drained
    within = drainage.catchment(outlet)
    diverted = diversions(drainage, bed, cell_size, outlet, within)
    mask = _join_corners(within, drainage, bed)
    return Catchment(
        mask, outlet, _leaving_face(mask, bed, cell_size, outlet), slope, beside_stream, diverted
    )


def is_beside_stream(drained: Heights, cell: Cell) -> bool:
    """Whether a cell close by drains far more, as when a point has missed its stream."""
    around = tuple(slice(max(index - 2, 0), index + 3) for index in cell)
    return bool(drained[around].max() > BESIDE_STREAM * drained[cell])


def drained_area(drainage: Drainage, bed: Heights, cell_size: tuple[float, float]) -> Heights:
    """The area that drains through each cell, its own included."""
    return drainage.gathered(np.isfinite(bed)) * float(cell_size[0] * cell_size[1])


def snap(
    drained: Heights, cell_size: tuple[float, float], near: Cell, area: float, radius: float | None = None
) -> Cell:
    """The cell near `near` that drains closest to `area`. Between equals, the nearer one wins."""
    radius = radius or snap_radius(cell_size, area)
    reach = np.divide(radius, cell_size[::-1]) + 2
    (top, left), (bottom, right) = np.clip([near - reach, near + reach], 0, drained.shape).astype(int)
    window = drained[top:bottom, left:right]
    # The best cell of each strip, after its score.
    bests = []
    for part in pieces(*window.shape) if window.size else ():
        rows, cols = np.nonzero(window[part] > 0)
        rows, cols = rows + top + part.start, cols + left
        distance = np.hypot((rows - near[0]) * cell_size[1], (cols - near[1]) * cell_size[0])
        score = np.abs(np.log(drained[rows, cols] / area)) + 0.05 * distance / radius
        if (distance <= radius).any():
            best = np.argmin(np.where(distance <= radius, score, np.inf))
            bests.append((score[best], (int(rows[best]), int(cols[best]))))
    closest = ""
    if bests:
        _, cell = min(bests)
        if abs(np.log(drained[cell] / area)) < np.log(2):
            return cell
        closest = f"; the closest is {drained[cell] / 1e6:.4g} km2"
    raise InputError(
        f"no cell within {radius:.0f} m drains about {area / 1e6:.4g} km2{closest}. "
        "Check the point and the area, or raise terrain.snap_distance."
    )


def snap_radius(cell_size: tuple[float, float], area: float) -> float:
    return max(5 * max(cell_size), 0.1 * area**0.5)


def _exits(bed: Heights, outlet: Cell) -> Mask:
    """The outer rim: a void in the data is an island, and must not swallow the stream above it."""
    inside = np.isfinite(bed)
    exits = rim(with_holes(inside))
    # A flat that holds the outlet leaves by the nearest exit alone, or it would drain in parallel strips.
    level_exits = np.argwhere(exits & joined_to(bed == bed[outlet], outlet))
    if len(level_exits):
        exits[tuple(level_exits.T)] = False
        exits[tuple(level_exits[np.argmin(np.hypot(*(level_exits - outlet).T))])] = True
    exits[outlet] = exits[outlet] or rim(inside)[outlet]
    return exits


def _join_corners(mask: Mask, drainage: Drainage, bed: Heights) -> Mask:
    """Where the stream crosses a corner with neither side in the catchment, add the lower side."""
    joined, flat = mask.copy(), mask.ravel()
    for part in pieces(mask.size):
        source = np.flatnonzero(flat[part]) + part.start
        target = drainage.downstream[source]
        within = (target != drainage.outside) & flat.take(target, mode="clip")
        row, col = np.divmod(source[within], mask.shape[1])
        next_row, next_col = np.divmod(target[within], mask.shape[1])
        shut = ~mask[row, next_col] & ~mask[next_row, col]
        # A culvert leaps further.
        shut &= (abs(next_row - row) == 1) & (abs(next_col - col) == 1)
        row, col, next_row, next_col = row[shut], col[shut], next_row[shut], next_col[shut]
        across = np.isnan(bed[next_row, col]) | (bed[row, next_col] <= bed[next_row, col])
        joined[np.where(across, row, next_row), np.where(across, next_col, col)] = True
    return joined


def _leaving_face(mask: Mask, bed: Heights, cell_size: tuple[float, float], outlet: Cell) -> int:
    """The steepest way down among the outlet's faces, preferring those that lead out of the catchment."""
    around = tuple(slice(max(index - 1, 0), index + 2) for index in outlet)
    ground, within = np.pad(bed[around], 1, constant_values=np.nan), np.pad(mask[around], 1)
    row, col = (min(index, 1) + 1 for index in outlet)
    ranks = []
    for down, right in OFFSETS:
        fall = ground[row, col] - ground[row + down, col + right]
        if np.isnan(fall):
            fall = np.nan_to_num(ground[row - down, col - right] - ground[row, col])
        ranks.append((not within[row + down, col + right], fall / cell_size[abs(down)]))
    return ranks.index(max(ranks))


def _stream_slope(
    drainage: Drainage, drained: Heights, bed: Heights, cell_size: tuple[float, float], outlet: Cell
) -> float:
    """The fall of the main stream past the outlet, over the shortest reach in which it falls."""
    rows, cols = bed.shape
    stream = [outlet[0] * cols + outlet[1]]
    for step in range(1, 10 * _REACH):
        row, col = divmod(stream[0], cols)
        around = [
            r * cols + c
            for r in range(max(row - 1, 0), min(row + 2, rows))
            for c in range(max(col - 1, 0), min(col + 2, cols))
        ]
        if donors := [cell for cell in around if drainage.downstream[cell] == stream[0]]:
            stream.insert(0, max(donors, key=lambda cell: drained.flat[cell]))
        if drainage.downstream[stream[-1]] != drainage.outside:
            stream.append(drainage.downstream[stream[-1]])
        fall = bed.flat[stream[0]] - bed.flat[stream[-1]]
        if step >= _REACH and fall > 0:
            down, right = np.diff(np.divmod(stream, cols))
            return float(fall / np.hypot(down * cell_size[1], right * cell_size[0]).sum())
    return LEVEL_EXIT_SLOPE
