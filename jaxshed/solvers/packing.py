"""Steps only the cells of the domain, where that fills little of its rectangle.

A packed plane has two rows, one for each colour of a chessboard, and finds its neighbours by index. Each row
ends in spare cells, which are outside the domain and stand for all that is.
"""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxshed.numerics.arrays import Field, Neighbours, T, as_indices, take
from jaxshed.numerics.process import Layout
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.rain import AbstractRain
from jaxshed.physics.model import Model
from jaxshed.runtime.tracing import is_concrete
from jaxshed.solvers.state import State
from jaxshed.terrain.grid import Grid

_MOST_FILLED = 0.6
"""The share of the rectangle above which reading neighbours by index costs more than it saves."""
_FEWEST_CELLS = 2**13
"""In the rectangle. A smaller one has too little to gain."""
_OFFSETS = [at for at in itertools.product(range(-2, 3), repeat=2) if 0 < abs(at[0]) + abs(at[1]) <= 2]
"""Those of the exact Jacobian."""


class PackedRain(AbstractRain):
    rain: AbstractRain
    cells: Int[Array, "2 half"] | None
    times: Float[Array, " edges"]

    def depth(self, start: ArrayLike, end: ArrayLike) -> Field:
        depth = self.rain.depth(start, end)
        return depth if self.cells is None or not depth.ndim else take(depth.ravel(), self.cells)

    def next_change(self, time: ArrayLike, until: ArrayLike) -> Array:
        return self.rain.next_change(time, until)


class Packing(Layout):
    """`cells` has the flat index on the grid of each packed cell, and `places` the reverse."""

    def __init__(self, mask: Bool[np.ndarray, "rows cols"]) -> None:
        inside = np.flatnonzero(mask)
        is_black = np.add(*np.divmod(inside, mask.shape[1])) % 2 == 1
        colours = inside[~is_black], inside[is_black]
        half = _rounded_up(1 + max(map(len, colours)))
        self.cells = np.full((2, half), np.argmin(mask), np.int32)
        self.places = np.full(mask.shape, half - 1, np.int32)
        for colour, cells in enumerate(colours):
            self.cells[colour, : len(cells)] = cells
            self.places.flat[cells] = colour * half + np.arange(len(cells))
        self._mask = mask

    @classmethod
    def of(cls, model: Model) -> "Packing | None":
        """None where it would not pay, or where the model has tables that name cells by their flat index."""
        if model.subgrid or model.structures or model.sections or not is_concrete(model.grid.mask):
            return None
        mask = np.asarray(model.grid.mask)
        return cls(mask) if mask.size >= _FEWEST_CELLS and mask.mean() <= _MOST_FILLED else None

    def pack(self, tree: T) -> T:
        return _moved(tree, self.cells, self.places)

    def unpack(self, tree: T) -> T:
        return _moved(tree, self.places, self.cells)

    def model(self, model: Model, *, is_derivative: bool = False) -> Model:
        """A model, or derivatives of one, which have None in place of any indices."""
        cells = None if is_derivative else as_indices(self.cells)

        def convert(node: Any) -> Any:
            if isinstance(node, AbstractRain):
                return PackedRain(rain=node, cells=cells, times=node.times)
            if isinstance(node, Inflow | Stage):
                return node if is_derivative else eqx.tree_at(lambda n: n.cells, node, self.sites(node.cells))
            return self._grid(node, is_derivative) if isinstance(node, Grid) else self.pack(node)

        return jax.tree.map(
            convert, model, is_leaf=lambda n: isinstance(n, AbstractRain | Inflow | Stage | Grid)
        )

    def sites(self, cells: Int[Array, "*sites 2"]) -> Int[Array, "*sites 2"]:
        """The packed (row, column) of each (row, column) on the grid."""
        xp: Any = np if is_concrete(cells) else jnp
        places = xp.asarray(self.places)[tuple(xp.asarray(cells).T)]
        return jnp.asarray(xp.stack(xp.divmod(places, self.cells.shape[1]), -1))

    def _grid(self, grid: Grid, is_derivative: bool) -> Grid:
        more = (
            (None, dict.fromkeys(_OFFSETS))
            if is_derivative
            else (self.sites(grid.outlet_cell), self._neighbours())
        )
        return eqx.tree_at(lambda g: (g.outlet_cell, g._packed), self.pack(grid), more, is_leaf=_is_none)

    def _neighbours(self) -> Neighbours:
        """Beyond the domain stands the last cell of the colour that lies there."""
        half, (row, column) = self.cells.shape[1], np.divmod(self.cells, self._mask.shape[1])
        places = np.pad(np.where(self._mask, self.places, -1), 2, constant_values=-1)
        is_inside, found = self._mask.ravel()[self.cells], {}
        for i, j in _OFFSETS:
            there, colour = places[row + 2 + i, column + 2 + j], (np.arange(2)[:, None] + i + j) % 2
            found[i, j] = as_indices(np.where(is_inside & (there >= 0), there, (colour + 1) * half - 1))
        return found


def _moved(tree: T, sources: np.ndarray, targets: np.ndarray) -> T:
    """Each array that ends in the shape of `targets`, as one that ends in the shape of `sources`."""

    def move(node: Any) -> Any:
        if isinstance(node, State):
            planes = jax.tree.map(move, dataclasses.replace(node, passed=None))  # type: ignore[arg-type]
            return dataclasses.replace(
                planes, passed=node.passed, failure=_failure(node.failure, targets, sources.size)
            )
        if not eqx.is_array(node) or node.shape[-2:] != targets.shape:
            return node
        xp: Any = np if is_concrete(node) else jnp
        return jax.device_put(
            xp.take(xp.asarray(node).reshape(*node.shape[:-2], -1), sources, -1, mode="clip")
        )

    return jax.tree.map(move, tree, is_leaf=lambda node: isinstance(node, State))


def _failure(cell: Any, targets: np.ndarray, size: int) -> Any:
    """The flat index of a cell that failed. It is negative for none, and one past the last for any."""
    if cell is None:
        return None
    xp: Any = np if is_concrete(cell) else jnp
    table, cell = xp.asarray(np.append(targets, np.int32(size))), xp.asarray(cell)
    return jax.device_put(xp.where(cell < 0, cell, table[cell]))


def _rounded_up(count: int) -> int:
    """To one of eight lengths in each doubling, so that like catchments share a compiled program."""
    unit = 2 ** max(count.bit_length() - 4, 4)
    return unit * -(-count // unit)


def _is_none(value: Any) -> bool:
    return value is None
