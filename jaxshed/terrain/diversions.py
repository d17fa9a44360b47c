"""Ground whose water may be led to the wrong outlet, by the way out of a depression or by coarser cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import ndimage

from jaxshed.terrain.cells import Cell, Heights, Mask, pieces, roots
from jaxshed.terrain.drainage import Drainage

_SHARE = 0.05
"""The share of a catchment above which a diversion is reported."""
# In m: an embankment ponds water at least this deep, is at most this high, and is crossed within this reach.
_DEPTH, _HEIGHT, _REACH = 0.3, 15.0, 150.0
_TILE = 1000
"""The side of the squares in which the floor of a lake is searched for lower ground nearby."""


@dataclass(frozen=True)
class Diversion:
    """`cells` drain through depressions that spill one way, where a culvert would lead them another.

    `floor` is the lowest cell of the largest of them, and `height` is that of its bank. The cells are
    `gained` by the catchment or else lost to it.
    """

    cells: int
    floor: Cell
    height: float
    gained: bool


def diversions(
    drainage: Drainage, bed: Heights, cell_size: tuple[float, float], outlet: Cell | None, within: Mask
) -> tuple[Diversion, ...]:
    """Those that move a real share into the catchment of `outlet` or out of it, or else along the rim.

    `within` is that catchment, or else all the ground.
    """
    least, metres = _SHARE * np.count_nonzero(within), np.array(cell_size[::-1])
    last = cache(lambda: _last_cells(drainage))

    def apart(floor: Cell, target: Cell) -> bool:
        if outlet is None:
            first, second = [divmod(last()[cell], bed.shape[1]) for cell in (floor, target)]
            return _length(first, second, metres) > 2 * _length(floor, target, metres)
        # Beside the outlet, the two ways are one stream that passes it on either side.
        beside = _length(floor, outlet, metres) <= 2 * _length(floor, target, metres)
        return within[floor] != within[target] and not beside

    reach = np.clip(_REACH / metres, 4, 300).astype(int)
    gathered = drainage.gathered(np.isfinite(bed))
    large = (gathered >= max(least / 5, 10)) & ndimage.maximum_filter(within, 2 * reach + 1)
    spill = drainage.highest_downstream(bed)
    ponds, streams = _ponds(spill > bed, large, gathered)
    del gathered, large
    banks = sorted(
        _banks(drainage, bed, spill, ponds, metres, reach, apart), key=lambda bank: -streams[bank[2]]
    )
    found = []
    for gained in (False, True):
        chosen = [bank for bank in banks if (outlet is not None and within[bank[0]]) == gained]
        if chosen:
            marked = np.isin(np.arange(len(streams)), [pond for _, _, pond in chosen])[ponds]
            moved = drainage.highest_downstream(marked) & (within if gained or not outlet else ~within)
            if moved.sum() >= least:
                found.append(Diversion(int(moved.sum()), *chosen[0][:2], gained))
    return tuple(found)


def shifted(coarse: Mask, share: np.ndarray) -> tuple[int, int]:
    """The cells that a coarse catchment loses and gains, against the `share` of each in the true one.

    A divide may move by a cell, so only patches that reach further than that count.
    """
    true, around = share >= 0.5, np.ones((3, 3), bool)

    def beyond(patches: Mask, other: Mask) -> int:
        cores = patches & ~ndimage.binary_dilation(other, around)
        return int(np.sum(patches & ndimage.binary_dilation(cores, around)))

    return beyond(true & ~coarse, coarse), beyond(coarse & ~true, true)


def _ponds(flooded: Mask, large: Mask, gathered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The depressions that hold a `large` stream, numbered from 1, and the most `gathered` in each."""
    ponds, count = ndimage.label(flooded, np.ones((3, 3)))
    held = np.zeros(count + 1, bool)
    held[ponds[large & flooded]] = True
    number, streams = np.cumsum(held, dtype=np.int32) * held, np.zeros(held.sum() + 1, gathered.dtype)
    for rows in pieces(*ponds.shape):
        ponds[rows] = number[ponds[rows]]
        np.maximum.at(streams, ponds[rows].ravel(), gathered[rows].ravel())
    return ponds, streams


def _floors(bed: Heights, ponds: np.ndarray) -> np.ndarray:
    """The number of each pond in its lowest cells, and 0 elsewhere."""
    lowest, floors = np.full(ponds.max() + 1, np.inf), np.zeros_like(ponds)
    for rows in pieces(*bed.shape):
        np.minimum.at(lowest, ponds[rows][ponds[rows] > 0], bed[rows][ponds[rows] > 0])
    for rows in pieces(*bed.shape):
        floors[rows] = ponds[rows] * (bed[rows] == lowest[ponds[rows]])
    return floors


def _banks(
    drainage: Drainage,
    bed: Heights,
    spill: Heights,
    ponds: np.ndarray,
    metres: np.ndarray,
    reach: np.ndarray,
    apart: Callable[[Cell, Cell], bool],
) -> Iterator[tuple[Cell, float, int]]:
    """The floor, the bank's height and the number of each pond with a much shorter way out than its own.

    The short way must lie within `reach` rows and columns, and the two ways must end `apart`.
    """
    floors = _floors(bed, ponds)
    for number, box in enumerate(ndimage.find_objects(floors), 1):
        lowest = floors[box] == number
        first = box[0].start, box[1].start + int(lowest[0].argmax())
        if spill[first] - bed[first] < _DEPTH:
            continue
        if not (way := _shortest_way(bed, spill, first, lowest, box, metres, reach)):
            continue
        floor, target = way
        line = (
            np.linspace(floor, target, 2 * np.abs(np.subtract(floor, target)).max() + 1).round().astype(int)
        )
        height = float(bed[tuple(line.T)].max() - bed[floor])
        length = _length(floor, target, metres)
        if (
            height <= _HEIGHT
            and _runs_further(drainage, bed, metres, floor, 1.5 * length)
            and apart(floor, target)
        ):
            yield floor, height, number


def _shortest_way(
    bed: Heights,
    spill: Heights,
    first: Cell,
    lowest: Mask,
    box: tuple[slice, ...],
    metres: np.ndarray,
    reach: np.ndarray,
) -> tuple[Cell, Cell] | None:
    """The two ends of the shortest way from the `lowest` cells in `box`, such as `first`, to lower ground."""
    corner, longest = np.array([side.start for side in box]), (reach * metres).max()
    bounds = np.maximum(corner - reach, 0), corner + lowest.shape + reach
    # Lower ground is mostly close by, and a small window is much quicker to search.
    for radius in (longest / 16, longest / 4, longest):
        ways: list[tuple[float, Cell, Cell]] = []
        margin = np.ceil(radius / metres).astype(int)
        for top, left in product(*(range(0, size, _TILE) for size in lowest.shape)):
            tile, origin = lowest[top : top + _TILE, left : left + _TILE], np.add(corner, (top, left))
            if not tile.any():
                continue
            start = np.maximum(origin - margin, bounds[0])
            window = tuple(map(slice, start, np.minimum(origin + tile.shape + margin, bounds[1])))
            lower = (bed[window] <= bed[first]) & (spill[window] < spill[first])
            if not lower.any():
                continue
            cells = np.argwhere(tile) + origin - start
            distance, nearest = ndimage.distance_transform_edt(~lower, metres, return_indices=True)
            row, column = cell = cells[np.argmin(distance[tuple(cells.T)])]
            ends = np.add([cell, nearest[:, row, column]], start).tolist()
            ways.append((distance[row, column], tuple(ends[0]), tuple(ends[1])))
        if ways:
            _, floor, target = min(ways)
            if _length(floor, target, metres) <= radius:
                return floor, target
    return None


def _runs_further(drainage: Drainage, bed: Heights, metres: np.ndarray, floor: Cell, length: float) -> bool:
    """Whether the way from `floor` is longer than `length` before the ground falls below it."""
    node = floor[0] * bed.shape[1] + floor[1]
    while length > 0:
        after = drainage.downstream[node]
        if after == drainage.outside or bed.flat[node] < bed[floor]:
            return False
        length -= _length(divmod(node, bed.shape[1]), divmod(after, bed.shape[1]), metres)
        node = after
    return True


def _last_cells(drainage: Drainage) -> np.ndarray:
    """The flat index of the exit by which each cell's water leaves."""
    target = np.arange(drainage.outside, dtype=np.int32)
    np.copyto(target, drainage.downstream[:-1], where=drainage.downstream[:-1] != drainage.outside)
    return roots(target).reshape(drainage.shape)


def _length(first: Cell, second: Cell, metres: np.ndarray) -> float:
    return float(np.hypot(*(np.subtract(first, second) * metres)))
