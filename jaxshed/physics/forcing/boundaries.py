"""Water that enters other than as rain: inflow hydrographs, and cells whose depth is held."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Plane, as_float, divide
from jaxshed.physics.forcing.lookup import Cut, edges_reached, in_window, window_sizes
from jaxshed.runtime.tracing import is_concrete
from jaxshed.terrain.grid import Grid


def _as_cells(cells: ArrayLike) -> Int[Array, "cells 2"]:
    return jnp.asarray(cells, jnp.int32).reshape(-1, 2)


def _check_series(name: str, cells: Array, times: Array, values: Array) -> None:
    if times.ndim != 1 or values.shape != (len(times), len(cells)):
        raise InputError(f"{name} has values of shape {values.shape}. Give one for each time and cell.")
    if is_concrete((times, values)):
        usable = np.isfinite(times).all() and np.isfinite(values).all() and (np.asarray(values) >= 0).all()
        if not (usable and np.all(np.diff(times) >= 0)):
            raise InputError(f"{name} needs increasing times, and finite values of zero or more.")


class Inflow(eqx.Module):
    """Hydrographs that enter at cells: linear between their times, and zero outside them.

    Args:
        cells: A (row, column) for each hydrograph.
        times: In s.
        discharge: In m³/s, for each time and cell.
    """

    cells: Int[Array, "cells 2"] = eqx.field(converter=_as_cells)
    times: Float[Array, " times"] = eqx.field(converter=as_float)
    discharge: Float[Array, "times cells"] = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        _check_series("Inflow", self.cells, self.times, self.discharge)

    def volumes(self, start: ArrayLike, end: ArrayLike) -> Float[Array, " cells"]:
        """The exact volume that each hydrograph brings from `start` to `end`."""

        def weigh(cut: Cut) -> Array:
            times, discharge = cut(self.times), cut(self.discharge)
            edges = jnp.clip(times, start, end)
            # Differences come first, since in float32 a sum of two late times loses their seconds.
            middle = divide(edges[:-1] - times[:-1] + jnp.diff(edges) / 2, jnp.diff(times))
            mean = discharge[:-1] + middle[:, None] * jnp.diff(discharge, axis=0)
            return jnp.sum(jnp.diff(edges)[:, None] * mean, axis=0)

        return in_window(weigh, self.times, start, end, window_sizes(self.discharge))

    def depth(self, grid: Grid, start: ArrayLike, end: ArrayLike) -> Plane:
        """The exact volume that enters from `start` to `end`, as a depth."""
        depths = (self.volumes(start, end) / grid.cell_area).astype(grid.bed.dtype)
        return jnp.zeros_like(grid.bed).at[tuple(self.cells.T)].add(depths)


class Stage(eqx.Module):
    """Depths held in cells: linear between their times, and constant outside them.

    Args:
        cells: A (row, column) for each series.
        times: In s.
        depth: In m, for each time and cell.
    """

    cells: Int[Array, "cells 2"] = eqx.field(converter=_as_cells)
    times: Float[Array, " times"] = eqx.field(converter=as_float)
    depth: Float[Array, "times cells"] = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        _check_series("Stage", self.cells, self.times, self.depth)

    def held(self, grid: Grid) -> Bool[Array, "rows cols"]:
        return jnp.zeros_like(grid.mask).at[tuple(self.cells.T)].set(True)

    def depths(self, time: ArrayLike) -> Float[Array, " cells"]:
        times, depth = self.times, self.depth
        if window_sizes(depth):
            at = jnp.clip(edges_reached(times, time) - 1, 0, len(times) - 2)
            times, depth = (lax.dynamic_slice_in_dim(table, at, 2) for table in (times, depth))
        return jax.vmap(lambda series: jnp.interp(time, times, series), 1)(depth)

    def impose(self, depth: Plane, time: ArrayLike) -> Plane:
        """`depth` with the held cells set to their values at `time`."""
        return depth.at[tuple(self.cells.T)].set(self.depths(time).astype(depth.dtype))
