"""Draws the greatest flow of a sub-grid run on the DEM's own pixels, a strip of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxshed.physics.hazard import Intensity
from jaxshed.physics.pixel_flow import PixelFlow, PoolSpeeds
from jaxshed.results import fine_maps
from jaxshed.results.datasets import finite
from jaxshed.uncertainty.intervals import ratio

if TYPE_CHECKING:
    from jaxshed.case.case import Case
    from jaxshed.terrain.subgrid.fine import FineGround


def cell_strips(ground: FineGround) -> Iterator[np.ndarray]:
    """For each strip, the first row of pixels in each of its rows of cells, and the end of the last."""
    edges = ground.cells.rows
    count = max(1, fine_maps.STRIP_PIXELS // (ground.shape[1] * int(np.diff(edges).max())))
    return (edges[first : first + count + 1] for first in range(0, len(edges) - 1, count))


class PixelFlood:
    """One flood, from the greatest depth and the `greatest` flow of each store.

    Args:
        like: A flood that is near enough for this one to share its pattern of slopes.
    """

    def __init__(
        self, case: Case, stored: np.ndarray, greatest: Intensity, like: PixelFlood | None = None
    ) -> None:
        assert case._fine is not None and case.model.subgrid is not None
        self._ground, self._scale = case._fine, case.hazard
        self._surfaces = self._ground.surfaces(case.model.subgrid, finite(stored, "greatest depth"))
        self._speeds: PoolSpeeds = like._speeds if like else PoolSpeeds(self._ground, self._surfaces[0][2])
        greatest = jax.tree.map(lambda values: np.maximum(finite(values, "greatest flow"), 0), greatest)
        self._mean_speed = greatest.speed
        # The greatest depth and speed need not come together, and each store knows by how much they missed.
        self._with_depth = ratio(greatest.depth_speed, greatest.depth * greatest.speed)
        together = Intensity.of(self._scale, greatest.depth, greatest.speed, greatest.depth_speed)
        self._kept = jax.tree.map(ratio, greatest, together)
        water, flow = np.zeros((2, self._ground.tables.parts.pools))
        for edges in cell_strips(self._ground):
            depth, _, wet, pool, speed = self._waters(slice(edges[0], edges[-1]))
            water += np.bincount(pool, depth[wet], len(water))
            flow += np.bincount(pool, depth[wet] * speed, len(water))
        self._pool_factor = greatest.speed[: len(water)] * ratio(water, flow)

    def on(self, rows: slice) -> Intensity:
        """Zero outside the domain."""
        depth, sheet, wet, pool, speed = self._waters(rows)
        pixels = self._pixels(rows)
        store = self._ground.tables.parts.store[pixels]
        sheet_speed = self._mean_speed[store] * PixelFlow.of(self._ground).sheet_speed[pixels]
        found = self._intensity(sheet, sheet_speed, store)
        pooled = self._intensity(depth[wet], self._pool_factor[pool] * speed, pool)

        def worse(everywhere: np.ndarray, in_pools: np.ndarray) -> np.ndarray:
            values = everywhere.astype(np.float32)
            values[wet] = np.maximum(values[wet], in_pools)
            return values.reshape(-1, self._ground.shape[1])

        return jax.tree.map(worse, found, pooled)

    def _intensity(self, depth: np.ndarray, speed: np.ndarray, store: np.ndarray) -> Intensity:
        found = Intensity.of(self._scale, depth, speed, depth * speed * self._with_depth[store])
        if found.rating is None:
            return found
        without = found.without_debris * self._kept.without_debris[store]
        return replace(
            found,
            rating=(found.rating + without - found.without_debris) * (found.rating > 0),
            without_debris=without,
            with_debris=found.with_debris * self._kept.with_debris[store],
        )

    def _waters(self, rows: slice) -> tuple[np.ndarray, ...]:
        """The depth, and that of the sheet; the pixels that pools cover, their pools and relative speeds."""
        tables, pixels, (by_pool, sheets) = self._ground.tables, self._pixels(rows), self._surfaces
        depth, store = (
            np.fmax(self._ground.depth_of(self._surfaces, rows).ravel(), 0),
            tables.parts.store[pixels],
        )
        sheet = np.where(store >= 0, sheets[store] * tables.flow.sheet[pixels], 0).astype(np.float32)
        wet = np.flatnonzero(depth > sheet)
        index = pixels.start + wet
        return depth, sheet, wet, tables.parts.pool[index], self._speeds.at(index, depth[wet], by_pool[1])

    def _pixels(self, rows: slice) -> slice:
        return slice(rows.start * self._ground.shape[1], rows.stop * self._ground.shape[1])
