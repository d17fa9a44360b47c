"""The stores of a grid with sub-grid terrain and the links between them, as the solver reads them.

A store's depth is its volume over its own area. The pools come first, and then the hillslopes.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import divide

Stores = Float[Array, " stores"]
Links = Float[Array, " links"]


class Reading(NamedTuple):
    """A place in the tables of some pools: past the `knot`, by the share `part` of the way to the next."""

    knot: Int[Array, " rows"]
    part: Float[Array, " rows"]

    @classmethod
    def at(cls, knots: Float[Array, "rows knots"], value: Float[Array, " rows"]) -> "Reading":
        knot = jnp.sum(knots[:, 1:-1] <= value[:, None], 1, dtype=jnp.int32)
        low, high = _pair(knots, knot)
        return cls(knot, (value - low) / (high - low))

    def of(self, table: Float[Array, "all knots"], first: int = 0) -> Float[Array, " rows"]:
        """The values in the rows of a `table` from its `first` on."""
        low, high = (value.astype(self.part.dtype) for value in _pair(table, self.knot, first))
        return low + self.part * (high - low)

    def step(self, table: Float[Array, "rows knots"]) -> Float[Array, " rows"]:
        """How much a `table` rises from the knot to the next."""
        low, high = _pair(table, self.knot)
        return high - low

    def rows(self, index: Int[Array, " chosen"]) -> "Reading":
        return Reading(take(self.knot, index), take(self.part, index))


class Pools(eqx.Module):
    """Tables on each pool's knots.

    Attributes:
        depth: The knots.
        level: The height of a level surface above the pool's lowest pixel.
        wet: The area under water as a multiple of the pool's own.
        free: (n Q)^(3/5) of all that would leave it at the slopes of steady flow.
        weighting: Muskingum's X.
        below: The pool that takes most of its steady flow; the number of stores if that leaves the domain.
        fall: From its lowest pixel to that of the pool `below`.
        steady_fall: The same between their levels in steady flow; infinite if nothing flows out.
    """

    depth: Float[Array, "pools knots"]
    level: Float[Array, "pools knots"]
    wet: Float[Array, "pools knots"]
    free: Float[Array, "pools knots"]
    weighting: Float[Array, " pools"]
    below: Int[Array, " pools"]
    fall: Float[Array, " pools"]
    steady_fall: Float[Array, " pools"]

    def tilt(self, level: Float[Array, " pools"]) -> Float[Array, " pools"]:
        """1 where the water slopes as in steady flow, and 0 where the water below has backed it up level."""
        beyond = level.at[self.below].get(mode="fill", fill_value=0)
        return jnp.where(
            self.below < len(level), jnp.clip(divide(self.fall + level - beyond, self.steady_fall), 0, 1), 1
        )


class Probes(eqx.Module):
    """Pixels at which a site can read.

    Attributes:
        store, pool: Where the pixel's rain falls, and the pool that floods it.
        height: Above that pool's lowest pixel.
        sloping: Its depth under the pool's sloping surface, at each knot. It is negative above the water.
        sheet: Its depth as a multiple of its hillslope's. Zero in a pool's bed.
        stream, share: Its discharge is this share of all that leaves this store.
    """

    store: Int[Array, " probes"]
    pool: Int[Array, " probes"]
    height: Float[Array, " probes"]
    sloping: Float[Array, "probes knots"]
    sheet: Float[Array, " probes"]
    stream: Int[Array, " probes"]
    share: Float[Array, " probes"]


class SoilPaths(eqx.Module):
    """Where soil water goes. Each value is a width times a slope.

    Attributes:
        source, target, arriving: Of each path between two stores. Its value is over the target's area.
        leaving: The sum over all that leave each store, over its area.
        exits: The sum over those that leave the domain.
    """

    source: Int[Array, " paths"]
    target: Int[Array, " paths"]
    arriving: Float[Array, " paths"]
    leaving: Stores
    exits: Stores


class Places(eqx.Module):
    """What a (row, column) stands for: `listed[k]` if it is the k-th of its kind, and in `cells[k]`."""

    cells: Int[Array, "places 2"]
    listed: Int[Array, " places"]

    def find(self, cells: Int[Array, "asked 2"], otherwise: Int[Array, " asked"]) -> Int[Array, " asked"]:
        count = min(len(cells), len(self.cells))
        same = jnp.all(cells[:count] == self.cells[:count], 1)
        return otherwise.at[:count].set(jnp.where(same, self.listed[:count], otherwise[:count]))


class Subgrid(eqx.Module):
    """Sub-grid terrain. `load_case` builds it from the DEM's own pixels.

    Attributes:
        cell, area: Of each store. The cell is a flat index, and the area in m² is that on which rain falls.
        source, target: Of each link: one for each pair of pools, the same pairs the other way, the exits,
            and last those of hillslopes. An exit's target is the number of stores.
        fall, length: For each pair, between the lowest pixels of its pools, and between their middles.
        drive: The √S of each link from a pool in steady flow.
        conveyance: (n K)^(3/5) of each link from a pool, at the knots of that pool.
        coefficient: n Q / h^(5/3) of each link from a hillslope.
        face: Where each link stands among the four discharges of the cells, as a flat index. A link within
            a cell has an index past the end.
        overflow_pool, overflow_cell, overflow: The volume that a pool holds in another cell, at its knots.
        probe: The probe of each cell: a site of the case, or else where most water passes. The outlet's is 0.
        sites, inflows, stages: The probes of the case's sites, and the pools of its boundaries.
        relative: For a parameter that varies within cells, each store's value over that of its cell.
    """

    cell: Int[Array, " stores"]
    area: Stores
    pools: Pools
    source: Int[Array, " links"]
    target: Int[Array, " links"]
    fall: Float[Array, " pairs"]
    length: Float[Array, " pairs"]
    drive: Float[Array, " from_pools"]
    conveyance: Float[Array, "from_pools knots"]
    coefficient: Float[Array, " from_hillslopes"]
    face: Int[Array, " links"]
    overflow_pool: Int[Array, " parts"]
    overflow_cell: Int[Array, " parts"]
    overflow: Float[Array, "parts knots"]
    probes: Probes
    probe: Int[Array, "rows cols"]
    sites: Places
    inflows: Places
    stages: Places
    relative: dict[str, Stores]
    soil_paths: SoilPaths

    @property
    def pool_count(self) -> int:
        return len(self.pools.depth)

    @property
    def pairs(self) -> int:
        return len(self.fall)

    def reading(self, depth: Stores) -> Reading:
        return Reading.at(self.pools.depth, depth[: self.pool_count])

    def gather(self, field: Array) -> Array:
        """A number as it is, or a field's value in each store's cell."""
        return take(field.ravel(), self.cell) if jnp.ndim(field) else field

    def leaving(self, links: Links) -> Stores:
        return add_up(links, self.source, len(self.area))

    def arriving(self, links: Links) -> Stores:
        return add_up(links, self.target, len(self.area))

    def exiting(self, links: Links) -> Float[Array, ""]:
        return jnp.sum(links[2 * self.pairs : len(self.conveyance)])

    def pools_at(self, places: Places, cells: Int[Array, "asked 2"]) -> Int[Array, " asked"]:
        return places.find(cells, self.probes.pool[self.probe[tuple(cells.T)]])


def take(values: Array, index: Int[Array, " chosen"]) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def add_up(values: Array, index: Int[Array, " values"], count: int) -> Array:
    """The sum of the values that have each index. One past the end is dropped."""
    return jnp.zeros(count, values.dtype).at[index].add(values, mode="drop")


def _pair(
    table: Float[Array, "rows knots"], knot: Int[Array, " rows"], first: int = 0
) -> tuple[Array, Array]:
    flat, place = (
        table.ravel(),
        jnp.arange(first, first + len(knot), dtype=knot.dtype) * table.shape[1] + knot,
    )
    return take(flat, place), take(flat, place + 1)
