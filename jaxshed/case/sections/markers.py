"""Values in a raster that look like no-data which the file does not declare."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from jaxshed.io.rasters.frame import Box, Frame
from jaxshed.io.rasters.raster import Raster
from jaxshed.terrain.drainage import with_holes

_MARKERS = (-32768, -32767, -128, -99, -9, -1, 127, 255, 999, 9999, 32767, 65535, 99999, 2**31 - 1, 2**32 - 1)
"""The ends of the integer types, and the usual nines."""

Suspects = dict[float, str]
"""Values, each with the reason to doubt it."""
Finder = Callable[[np.ndarray], Iterable[tuple[float, str]]]


def watched(raster: Raster, find: Finder) -> tuple[Raster, Suspects]:
    """The raster, and the suspects in what has been read of it. Resampling would blur them."""
    suspects: Suspects = {}

    def read(box: Box) -> np.ndarray:
        values = raster.read(box)
        if np.isfinite(values).any():
            suspects.update(find(values))
        return values

    return replace(raster, read=read), suspects


def cells_holding(raster: Raster, value: float, frame: Frame) -> np.ndarray:
    """The cells of `frame` that take something from a pixel of this value."""
    return replace(raster, read=lambda box: 1.0 * (raster.read(box) == value)).onto(frame, "average") > 1e-6


def stray_heights(
    heights: np.ndarray, size: float, packing: tuple[float, float]
) -> Iterator[tuple[float, str]]:
    """Heights, in units of `size` metres, that lie far from all others or in patches with sheer sides.

    A sea at zero differs from a collar in that some of its shore is low, or it does not lie all round.
    """
    low, high = np.nanmin(heights), np.nanmax(heights)
    if low == high:
        return
    gaps = {
        low: (heights.min(where=heights > low, initial=high) - low) * size,
        high: (high - heights.max(where=heights < high, initial=low)) * size,
    }
    markers = _unpacked((0, *_MARKERS), packing) | {0.0}
    for value in sorted({low, high, *(marker for marker in markers if low < marker < high)}):
        patch, gap = heights == value, gaps.get(value, 0.0)
        if gap > (100 if value == low else 1000):
            yield float(value), f"lie {gap:.0f} m from all the others"
        elif value in markers and patch.any():
            sides = _sides(heights, patch)
            step = np.quantile(np.abs(sides - value), 0.25) * size if sides.size else 0
            if step <= 2 or step <= (sheer := 5 * size * _usual_step(np.where(patch, np.nan, heights))):
                continue
            if value == low and gap > max(10, sheer):
                yield float(value), f"lie {gap:.0f} m below all the others"
            elif value != 0 or _is_collar(patch):
                yield float(value), f"are {step:.0f} m or so from the ground beside them"


def stray_values(
    values: np.ndarray, packing: tuple[float, float], zeros: bool
) -> Iterator[tuple[float, str]]:
    """Markers among the values of a parameter, and with `zeros` a collar of those."""
    known = values[np.isfinite(values)]
    low, high = known.min(), known.max()
    rest = known[(known != high) & (known > 0)]
    if high in _unpacked(_MARKERS, packing) and rest.size and high > 2 * rest.max():
        yield float(high), f"a usual marker, and {high / rest.max():.2g} times the next value"
    if low < 0:
        yield float(low), "below zero"
    elif zeros and low == 0 < high and _is_collar(values == 0):
        yield 0.0, "found only as a collar round the other values"


def _unpacked(markers: Iterable[float], packing: tuple[float, float]) -> set[float]:
    return {float(marker) * scale + offset for marker in markers for scale, offset in ((1, 0), packing)}


def _sides(heights: np.ndarray, patch: np.ndarray) -> np.ndarray:
    return heights[ndimage.binary_dilation(patch) & ~patch & np.isfinite(heights)]


def _usual_step(heights: np.ndarray) -> float:
    """The difference between neighbours that nine in ten stay under."""
    stride = 1 + int(heights.size**0.5 / 300)
    steps = np.abs(np.append(np.diff(heights[::stride], axis=1), np.diff(heights[:, ::stride], axis=0)))
    return float(np.nanquantile(steps, 0.9)) if np.isfinite(steps).any() else 0.0


def _is_collar(patch: np.ndarray) -> bool:
    """Whether a patch holds three corners or more, and nearly all of it is joined to the edge."""
    islands = with_holes(~patch) & patch
    return bool(patch[[0, 0, -1, -1], [0, -1, 0, -1]].sum() >= 3 and islands.sum() <= 0.01 * patch.sum())
