"""The cell grid: bed slopes across faces, walls, and the faces that drain the domain."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Neighbours, Plane, as_float, shift, shifts, summed
from jaxshed.runtime.tracing import is_concrete

DIRECTIONS = ("west", "east", "north", "south")
"""The paper's L, R, U and D. Rows run from north to south."""
OFFSETS = ((0, -1), (0, 1), (-1, 0), (1, 0))
OPPOSITE = (1, 0, 3, 2)
Faces = tuple[Plane, ...]
"""One plane for each direction."""

LEVEL_EXIT_SLOPE = 1e-3
"""The slope at which an exit drains where the ground is level, and so gives normal depth no slope."""


class Grid(eqx.Module):
    """Rectangular cells over a bed. Each face is open to a neighbour, a wall, or an exit.

    Args:
        bed: Ground heights in m, rows from north to south. NaN marks cells outside the domain. Pass float64:
            slopes are taken before any rounding to JAX's precision.
        cell_size: The side of a cell in m, or its (west-east, north-south) sides.
        mask: True for cells inside the domain.
        outlet: The (row, column) of the one cell that drains. Without it the rim drains at normal depth
            wherever the ground slopes outward, or is level and leaves water no other way down.
        outlet_direction: The face through which the outlet drains, as an index into west, east, north,
            south. By default, the face on the rim that looks most steeply downhill.
        outlet_slope: The slope of every exit. By default, the bed slope there.
        closed: Wall the whole rim.
    """

    bed: Plane
    mask: Bool[Array, "rows cols"]
    bed_slope: Faces
    """Fall of the bed per metre towards the neighbour; at an exit, its slope; at a wall, zero."""
    is_open: tuple[Bool[Array, "rows cols"], ...]
    outlet_cell: Int[Array, "2"]
    """Where the site `outlet` reads depth: the given outlet, or else the lowest cell that drains."""
    dx: float = eqx.field(static=True)
    dy: float = eqx.field(static=True)
    _packed: Neighbours | None
    """Only inside the time loop, which may leave out the cells beyond the domain."""

    def __init__(
        self,
        bed: ArrayLike,
        cell_size: float | tuple[float, float],
        *,
        mask: ArrayLike | None = None,
        outlet: tuple[int, int] | None = None,
        outlet_direction: int | None = None,
        outlet_slope: float | None = None,
        closed: bool = False,
    ) -> None:
        self.dx, self.dy = (float(side) for side in np.broadcast_to(cell_size, 2))
        xp: Any = np if is_concrete((bed, mask, outlet_slope)) else jnp
        z = np.ma.filled(np.ma.asarray(bed, np.float64), np.nan) if xp is np else as_float(bed)
        if z.ndim != 2 or (mask is not None and np.shape(mask) != z.shape):
            raise InputError(
                f"The bed has shape {z.shape}. Give rows by columns, and any mask in that shape."
            )
        if not (0 < self.dx < np.inf and 0 < self.dy < np.inf):
            raise InputError(f"cell_size is {cell_size}. Give a positive length in metres.")
        inside = xp.isfinite(z) if mask is None else xp.isfinite(z) & xp.asarray(mask, bool)
        if xp is np:
            _check_domain(inside, outlet, outlet_slope)
        z = xp.where(inside, z, 0)
        is_open = [inside & shift(inside, offset) for offset in OFFSETS]
        slope = [xp.where(is_open[d], (z - shift(z, OFFSETS[d])) / self.spacing[d], 0) for d in range(4)]
        # Past the rim, the ground is taken to go on as it arrived.
        onward = [-slope[OPPOSITE[d]] for d in range(4)]
        if closed:
            exits = [xp.zeros_like(inside)] * 4
        elif outlet is None:
            exits = _rim_exits(xp, inside, is_open, slope)
        else:
            exits = _outlet_exit(xp, outlet, outlet_direction, is_open, onward)
        for d in range(4):
            is_open[d] = is_open[d] & ~exits[d] & ~shift(exits[OPPOSITE[d]], OFFSETS[d])
            natural = xp.where(onward[d] > 0, onward[d], LEVEL_EXIT_SLOPE)
            exit_slope = natural if outlet_slope is None else outlet_slope
            slope[d] = xp.where(exits[d], exit_slope, xp.where(is_open[d], slope[d], 0))
        self.outlet_cell = _lowest(xp, z, exits[0] | exits[1] | exits[2] | exits[3], inside)
        self.bed, self.mask, self._packed = as_float(z), jnp.asarray(inside), None
        self.bed_slope = tuple(as_float(plane) for plane in slope)
        self.is_open = tuple(jnp.asarray(plane) for plane in is_open)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    @property
    def cell_area(self) -> float:
        return self.dx * self.dy

    @property
    def spacing(self) -> tuple[float, ...]:
        """Δs_d, the distance to each neighbour."""
        return (self.dx, self.dx, self.dy, self.dy)

    @property
    def width(self) -> tuple[float, ...]:
        """ℓ_d, the length of each face."""
        return (self.dy, self.dy, self.dx, self.dx)

    def fill(self, field: ArrayLike) -> Plane:
        """A number or a field as a plane that is zero outside the domain."""
        return jnp.where(self.mask, jnp.asarray(field, self.bed.dtype), 0)

    def volume(self, depth: ArrayLike) -> Array:
        """The volume of a layer over the domain, in m³."""
        return self.cell_area * jnp.sum(self.fill(depth))

    def neighbours(self, plane: Plane) -> Faces:
        """The value in the next cell in each direction."""
        return shifts(plane, OFFSETS, self._packed)

    def raised(self, depth: Plane, neighbours: Faces) -> "Grid":
        """This grid with the slopes of a surface `depth` above the bed. Exits keep their own."""
        rises = (
            jnp.where(self.is_open[d], (depth - neighbours[d]) * (1 / self.spacing[d]), 0) for d in range(4)
        )
        slopes = tuple(slope + rise for slope, rise in zip(self.bed_slope, rises, strict=True))
        return eqx.tree_at(lambda grid: grid.bed_slope, self, slopes)

    def _walled(
        self, walls: Bool[np.ndarray, "4 rows cols"], covered: Bool[np.ndarray, "rows cols"]
    ) -> "Grid":
        """This grid with walls on some open faces, and without the `covered` cells."""
        is_open, mask = np.array(self.is_open), np.asarray(self.mask) & ~covered
        walls = covered | is_open & (walls | [shift(covered, offset) for offset in OFFSETS])
        is_open, slope = is_open & ~walls, np.where(walls, 0, self.bed_slope)
        outlet = _lowest(np, np.asarray(self.bed), (~is_open & (slope > 0)).any(0), mask)
        parts = jnp.asarray(mask), tuple(map(jnp.asarray, is_open)), tuple(map(as_float, slope)), outlet
        return eqx.tree_at(
            lambda grid: (grid.mask, grid.is_open, grid.bed_slope, grid.outlet_cell), self, parts
        )

    def arriving(self, leaving: Faces) -> Plane:
        """Σ_d B_d Q_d: what a cell's neighbours send to it, given what leaves every cell."""
        return total(tuple(self._across(d, leaving[OPPOSITE[d]]) for d in range(4)))

    def _across(self, d: int, plane: Plane) -> Plane:
        """The value in the neighbour in direction `d`, or zero where that face is not open."""
        return jnp.where(self.is_open[d], shift(plane, OFFSETS[d], self._packed), 0)

    def exiting(self, leaving: Faces) -> Array:
        """The total that leaves the domain, given what leaves every cell."""
        return summed(total(tuple(jnp.where(self.is_open[d], 0, leaving[d]) for d in range(4))))


def total(faces: Faces) -> Plane:
    """The sum over directions, paired so that a mirrored grid rounds in the same way."""
    west, east, north, south = faces
    return (west + east) + (north + south)


def _lowest(xp: Any, bed: Any, drains: Any, inside: Any) -> Int[Array, "2"]:
    """The lowest cell that `drains`, or if none does the lowest of all."""
    lowest = xp.argmin(xp.where(xp.where(drains.any(), drains, inside), bed, xp.inf))
    return jnp.asarray(xp.unravel_index(lowest, bed.shape), jnp.int32)


def _check_domain(inside: np.ndarray, outlet: tuple[int, int] | None, outlet_slope: float | None) -> None:
    if not inside.any():
        raise InputError("No cell of the bed is inside the domain. Check its NaNs and the mask.")
    if outlet is not None:
        row, col = outlet
        if not (0 <= row < inside.shape[0] and 0 <= col < inside.shape[1] and inside[row, col]):
            raise InputError(f"The outlet {tuple(outlet)} is outside the domain. Give a (row, column) in it.")
    if outlet_slope is not None and not outlet_slope > 0:
        raise InputError(f"outlet_slope is {outlet_slope}. Give a positive slope, or use closed=True.")


def _rim_exits(xp: Any, inside: Any, is_open: list[Any], slope: list[Any]) -> list[Any]:
    # A level rim beside a slope is a streamline, and must not leak.
    no_way_down = xp.all(xp.stack(slope) <= 0, axis=0)
    exits = []
    for d in range(4):
        behind, has_behind = slope[OPPOSITE[d]], is_open[OPPOSITE[d]]
        exits.append(inside & ~is_open[d] & has_behind & ((behind < 0) | no_way_down))
    return exits


def _outlet_exit(
    xp: Any, outlet: tuple[int, int], direction: int | None, is_open: list[Any], onward: list[Any]
) -> list[Any]:
    row, col = outlet
    if direction is None:
        on_rim = xp.stack([~plane[row, col] for plane in is_open])
        fall = xp.stack([plane[row, col] for plane in onward])
        direction = xp.argmax(xp.where(on_rim | ~on_rim.any(), fall, -xp.inf))
    rows, cols = xp.indices(onward[0].shape)
    return [(rows == row) & (cols == col) & (direction == d) for d in range(4)]
