"""The DEM's own pixels, as flat arrays for compiled loops, and the routing law between them."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from jaxshed.terrain.catchment import Catchment
from jaxshed.terrain.drainage import Heights
from jaxshed.terrain.grid import LEVEL_EXIT_SLOPE
from jaxshed.terrain.subgrid.compiling import compiled, kernel

Values = Float[np.ndarray, " pixels"]
EXIT = 4
"""Bit d of a pixel's `faces` says that face d is open to a neighbour, and bit `EXIT` + d that it drains."""
SLOPE_FLOOR = 1e-4
_INVERSE_CUBE_ROOT = round(4 / 3 * 2**23 * (127 - 0.045))


class Pixels(NamedTuple):
    """`bed` is NaN outside the domain. `manning` has one value, or one for each pixel.

    Every exit has the slope `exit_slope`, or if that is zero the slope of the ground that leads to it.
    """

    bed: Values
    faces: UInt8[np.ndarray, " pixels"]
    manning: Values
    columns: int
    dx: float
    dy: float
    exit_slope: float


def pixels_of(
    bed: Heights,
    size: tuple[float, float],
    manning: Any,
    catchment: Catchment | None,
    exit_slope: float | None,
) -> Pixels:
    """The pixels, with the walls and exits that `Grid` would give them."""
    slope = exit_slope or (catchment.slope if catchment else 0.0)
    roughness = np.ravel(np.asarray(manning, np.float32))
    # Numba compiles anew for arrays that can be written.
    flat = np.ascontiguousarray(bed, np.float64).ravel().view()
    flat.flags.writeable = False
    pixels = Pixels(flat, np.zeros(bed.size, np.uint8), roughness, bed.shape[1], *map(float, (*size, slope)))
    _open_faces(pixels, catchment is None)
    if catchment is not None:
        outlet, face = int(np.ravel_multi_index(catchment.outlet, bed.shape)), catchment.direction
        if pixels.faces[outlet] >> face & 1:
            pixels.faces[outlet] ^= 1 << face
            pixels.faces[neighbour(pixels, outlet, face)] ^= 1 << (face ^ 1)
        pixels.faces[outlet] |= 1 << (EXIT + face)
    return pixels


@kernel
def neighbour(pixels: Pixels, pixel: int, face: int) -> int:
    """Faces are west, east, north and south, so `face ^ 1` is the opposite one."""
    return pixel + (1 if face < 2 else pixels.columns) * (1 if face & 1 else -1)


@kernel
def spacing(pixels: Pixels, face: int) -> float:
    return pixels.dx if face < 2 else pixels.dy


@kernel
def width(pixels: Pixels, face: int) -> float:
    return pixels.dy if face < 2 else pixels.dx


@kernel
def roughness(pixels: Pixels, pixel: int) -> float:
    return pixels.manning[pixel if len(pixels.manning) > 1 else 0]


@kernel
def is_open(pixels: Pixels, pixel: int, face: int) -> bool:
    return pixels.faces[pixel] >> face & 1 == 1


@kernel
def is_exit(pixels: Pixels, pixel: int, face: int) -> bool:
    return pixels.faces[pixel] >> (EXIT + face) & 1 == 1


@kernel
def slope_of_exit(pixels: Pixels, pixel: int, face: int) -> float:
    if pixels.exit_slope > 0:
        return pixels.exit_slope
    fall = pixels.bed[neighbour(pixels, pixel, face ^ 1)] - pixels.bed[pixel]
    return fall / spacing(pixels, face) if fall > 0 else LEVEL_EXIT_SLOPE


@kernel
def power_5_3(depth: float) -> float:
    """The library's cube root would take a third of the sweeps' time, so this iterates from the exponent."""
    if depth < 1e-15:
        return 0.0
    root = np.float64(np.int32(_INVERSE_CUBE_ROOT - np.float32(depth).view(np.int32) // 3).view(np.float32))
    for _ in range(2):
        defect = 1 - depth * root**3
        root += root * defect * (1 / 3 + defect * (2 / 9))
    return depth * depth * root


@kernel
def mobility(steepness: float) -> float:
    """(ΣS² + S_floor²)^(−1/4), as in `DiffusiveRouting`."""
    return 1 / math.sqrt(math.sqrt(steepness + SLOPE_FLOOR**2))


@kernel
def sill(pixels: Pixels, pixel: int, face: int) -> float:
    """The higher of the two beds at a face."""
    beyond = pixels.bed[neighbour(pixels, pixel, face)] if is_open(pixels, pixel, face) else -np.inf
    return max(pixels.bed[pixel], beyond)


@kernel
def face_conveyance(pixels: Pixels, pixel: int, face: int, depth: float) -> float:
    """ℓ h_sill^(5/3) / n of a face, with `depth` on the pixel. That of an exit includes its slope."""
    over = depth - (sill(pixels, pixel, face) - pixels.bed[pixel])
    if over <= 0:
        return 0.0
    slope = slope_of_exit(pixels, pixel, face) if is_exit(pixels, pixel, face) else 0.0
    factor = slope * mobility(slope * slope) if slope else 1.0
    return factor * width(pixels, face) * power_5_3(over) / roughness(pixels, pixel)


@kernel
def face_flow(pixels: Pixels, pixel: int, face: int, depth: float, around: np.ndarray) -> tuple[float, float]:
    """The discharge out of a pixel through a face, and the fall across it, given the depths `around`."""
    steepness = across = 0.0
    for side in range(4):
        slope = slope_of_exit(pixels, pixel, side) if is_exit(pixels, pixel, side) else 0.0
        if is_open(pixels, pixel, side):
            drop = pixels.bed[pixel] - pixels.bed[neighbour(pixels, pixel, side)] + (depth - around[side])
            slope = max(drop / spacing(pixels, side), 0.0)
        steepness, across = steepness + slope * slope, slope if side == face else across
    if across == 0:
        return 0.0, 0.0
    over = depth - (sill(pixels, pixel, face) - pixels.bed[pixel])
    passed = width(pixels, face) * power_5_3(over) * across * mobility(steepness) / roughness(pixels, pixel)
    return passed, across * spacing(pixels, face)


@compiled
def _open_faces(pixels: Pixels, rim_drains: bool) -> None:
    bed, columns = pixels.bed, pixels.columns
    for pixel in range(len(bed)):
        if math.isnan(bed[pixel]):
            continue
        no_way_down = True
        for face in range(4):
            other = neighbour(pixels, pixel, face)
            within = 0 <= other < len(bed) and (face >= 2 or other // columns == pixel // columns)
            if within and not math.isnan(bed[other]):
                pixels.faces[pixel] |= 1 << face
                no_way_down = no_way_down and bed[other] >= bed[pixel]
        for face in range(4 if rim_drains else 0):
            on_rim = not is_open(pixels, pixel, face) and is_open(pixels, pixel, face ^ 1)
            if on_rim and (no_way_down or bed[neighbour(pixels, pixel, face ^ 1)] > bed[pixel]):
                pixels.faces[pixel] |= 1 << (EXIT + face)
