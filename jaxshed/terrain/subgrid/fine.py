"""The DEM's own pixels under a model with sub-grid terrain: from values on pixels to stores, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxshed.numerics.arrays import as_float
from jaxshed.runtime.cache import cached_jit
from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.network import Pools, Reading, Subgrid
from jaxshed.terrain.subgrid.partition import Cells
from jaxshed.terrain.subgrid.pixels import Pixels
from jaxshed.terrain.subgrid.storage import sloping_depth
from jaxshed.terrain.subgrid.tables import Tables, store_sums

PerStore = Float[np.ndarray, " stores"]


@dataclass(frozen=True, eq=False)
class FineGround:
    pixels: Pixels
    cells: Cells
    tables: Tables

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pixels.bed) // self.pixels.columns, self.pixels.columns

    @cached_property
    def counts(self) -> PerStore:
        """The pixels in each store."""
        return store_sums(self.tables.parts.store, np.ones(1, np.float32), len(self.tables.parts.cell))

    @cached_property
    def mean_sheet(self) -> PerStore:
        return self.store_means(self.tables.flow.sheet)

    def store_means(self, values: ArrayLike) -> PerStore:
        """The mean over each store of a number, or of a value for each pixel."""
        return store_sums(self.tables.parts.store, np.ravel(values), len(self.counts)) / self.counts

    def cell_means(self, values: PerStore) -> Float[np.ndarray, "rows cols"]:
        """The mean over the stores of each cell, by area. NaN where it has none."""
        cell, size = self.tables.parts.cell, np.prod(self.cells.shape)
        with np.errstate(invalid="ignore"):
            means = np.bincount(cell, values * self.counts, size) / np.bincount(cell, self.counts, size)
        return means.reshape(self.cells.shape)

    def depth(self, subgrid: Subgrid, stores: ArrayLike, rows: slice = slice(None)) -> np.ndarray:
        """The depth on the pixels of some `rows`, given the depth of each store. NaN outside the domain."""
        return self.depth_of(self.surfaces(subgrid, stores), rows)

    def surfaces(self, subgrid: Subgrid, stores: ArrayLike) -> tuple[Any, ...]:
        """What `depth_of` needs to know of the stores. It serves for any number of strips of rows."""
        storage, depth = self.tables.storage, np.maximum(np.asarray(stores, float), 0)
        with jax.enable_x64(subgrid.area.dtype == np.float64):
            tables = subgrid.pools, storage.state, storage.lift
            by_pool = np.array(
                cached_jit(_pool_surfaces)(*tables, as_float(depth[: subgrid.pool_count])), float
            )
        by_pool[0] += storage.bottom
        sheets = np.where(np.arange(len(depth)) < subgrid.pool_count, 0, depth / self.mean_sheet)
        return by_pool, sheets

    def depth_of(self, surfaces: tuple[Any, ...], rows: slice = slice(None)) -> np.ndarray:
        first, last, _ = rows.indices(self.shape[0])
        depth = np.empty((last - first, self.shape[1]), np.float32)
        by_pool, sheets = surfaces
        _fill_depth(self.pixels, self.tables, by_pool, sheets, first * self.shape[1], depth.reshape(-1))
        return depth


def _pool_surfaces(pools: Pools, state: Array, lift: Array, depth: Array) -> tuple[Array, ...]:
    reading = Reading.at(pools.depth, depth)
    level = reading.of(pools.level)
    return level, pools.tilt(level), reading.of(state), reading.of(lift)


@compiled
def _fill_depth(
    pixels: Pixels, tables: Tables, by_pool: np.ndarray, sheets: np.ndarray, first: int, depth: np.ndarray
) -> None:
    """A pool's sloping and level surfaces are weighted by its tilt. A hillslope's sheet shows above both."""
    flow, parts = tables.flow, tables.parts
    for index in range(len(depth)):
        pixel = first + index
        pool = parts.pool[pixel]
        if pool < 0:
            depth[index] = np.nan
            continue
        level, tilt, state, lift = by_pool[0, pool], by_pool[1, pool], by_pool[2, pool], by_pool[3, pool]
        sloping = sloping_depth(flow.slot[pixel], flow.pooled, tables.storage.headroom[pixel], state, lift)
        pooled = tilt * max(sloping, 0) + (1 - tilt) * max(level - pixels.bed[pixel], 0)
        depth[index] = max(pooled, sheets[parts.store[pixel]] * flow.sheet[pixel])
