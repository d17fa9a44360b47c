"""Storage and conveyance with sub-grid terrain: hillslopes that drain into pools, and pools into each other.

    From a hillslope:    Q = c h^(5/3) / n
    Between two pools:   Q = K(h) S / (n (S² + S_floor²)^(1/4)),    S = max(η − η_beyond, 0) / L
    Through an exit:     Q = K(h) / n

h is a store's volume over its area, and η(h) the level at which a pool would hold that volume at rest. c, η
and K come from the pixels: see `terrain.subgrid`.

One store smooths a wave more than the row of pixels that it stands for. As in the Muskingum method, X dV/dt
is therefore taken from the outflow of a pool. That fades as backwater slows the pool, and never turns a flow.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import (
    Field,
    Plane,
    divide,
    materialise,
    power_5_3,
    ramp,
    select,
)
from jaxshed.numerics.links import LinkOperator
from jaxshed.physics.losses.base import AbstractLoss, Capacity
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.physics.sections import Sites
from jaxshed.physics.stores import AbstractStores, Downhill, FlatCells
from jaxshed.terrain.grid import Faces
from jaxshed.terrain.subgrid.network import Reading, Stores, Subgrid, add_up, take

_STILL = 1e-5
"""Below this slope, the water between two pools counts as level."""
_MOST_DRIVE = 1.25
"""Water is held back only from the flow at up to this multiple of the steady √S, so that X stays below 1."""


class End(NamedTuple):
    """What a link needs to know of the pool that it leaves: (n K)^(3/5), η, and the share held back."""

    conveyance: Float[Array, " links"]
    level: Float[Array, " links"]
    held_back: Float[Array, " links"]


def stores_of(model: Model) -> AbstractStores:
    return FlatCells(model) if model.subgrid is None else SubgridStores(model)


class SubgridStores(AbstractStores):
    """There is one array of faces, the links. Transfers are volumes."""

    @property
    def subgrid(self) -> Subgrid:
        assert self.model.subgrid is not None
        return self.model.subgrid

    @property
    def soil(self) -> AbstractLoss:
        soil, names = self.model.soil, self.model.soil.parameter_names
        values = [self._parameter(name) for name in names]
        return eqx.tree_at(lambda soil: [getattr(soil, name) for name in names], soil, values)

    @property
    def downhill(self) -> Downhill:
        paths = self.subgrid.soil_paths
        return Downhill(LinkOperator(-paths.leaving, paths.arriving, paths.target, paths.source), paths.exits)

    def parameter(self, name: str) -> Stores:
        return jnp.broadcast_to(self._parameter(name), self.subgrid.area.shape)

    def _parameter(self, name: str) -> Field:
        value, bound = self.subgrid.gather(self.model.parameter(name)), PARAMETERS[name].bound
        if name in self.subgrid.relative:
            value = value * self.subgrid.relative[name]
            value = jnp.where(value > bound, bound, value) if PARAMETERS[name].bounded else value
        return value

    def fill(self, field: Field) -> Stores:
        area = self.subgrid.area
        return jnp.broadcast_to(self.subgrid.gather(jnp.asarray(field, area.dtype)), area.shape)

    def volume(self, depth: Stores) -> Float[Array, ""]:
        return jnp.sum(self.subgrid.area * depth)

    def supply(self, start: Array, end: Array) -> Stores:
        subgrid, inflow = self.subgrid, self.model.inflow
        rain = self.model.with_roofs(self.fill(self.model.rain.depth(start, end)))
        if inflow is None:
            return rain
        pools = subgrid.pools_at(subgrid.inflows, inflow.cells)
        return rain.at[pools].add(inflow.volumes(start, end) / subgrid.area[pools])

    def hold(self, depth: Stores, time: Array) -> Stores:
        """A stage's depth is the level above the lowest pixel of its pool."""
        if (stage := self.model.stage) is None:
            return depth
        tables, pools = self.subgrid.pools, self.subgrid.pools_at(self.subgrid.stages, stage.cells)
        held = Reading.at(tables.level[pools], stage.depths(time)).of(tables.depth[pools])
        return depth.at[pools].set(held.astype(depth.dtype))

    def held(self) -> Bool[Array, " stores"]:
        subgrid, stage = self.subgrid, self.model.stage
        held = jnp.zeros(subgrid.area.shape, bool)
        return held if stage is None else held.at[subgrid.pools_at(subgrid.stages, stage.cells)].set(True)

    def capacity(self, soil: Capacity, start: Stores, rain: Stores) -> Capacity:
        return eqx.Partial(_over_wet_ground, soil, rain, self._wet(start))

    def flooded_share(self, depth: Stores) -> Stores:
        return 1 - 1 / jnp.maximum(self._wet(depth), 1)

    def _wet(self, depth: Stores) -> Stores:
        subgrid = self.subgrid
        reading = subgrid.reading(depth)
        # Past the last knot all of a pool's ground is under water.
        wet = reading._replace(part=jnp.minimum(reading.part, 1)).of(subgrid.pools.wet)
        if self.model.inflow or self.model.stage or self.model.structures:
            # Water that has backed up into a pool lies at its bottom, and not all over it as rain does.
            pools = subgrid.pools
            sloping = jnp.minimum(2 * pools.tilt(reading.of(pools.level)), 1)
            wet = sloping * wet + (1 - sloping) * reading.step(pools.depth) / reading.step(pools.level)
        return jnp.concatenate([wet, jnp.ones(len(depth) - len(wet), wet.dtype)])

    def levels(self, depth: Stores, stores: Int[Array, "*chosen"]) -> Float[Array, "*chosen"]:
        return take(self.subgrid.reading(depth).of(self.subgrid.pools.level), stores)

    def _discharge(self, depth: Stores) -> Faces:
        reading = self.subgrid.reading(depth)
        level = reading.of(self.subgrid.pools.level)
        first, second, one_way = self.ends(depth, reading, level, 0 * level)
        flow = jnp.concatenate([*self.between_pools(self.subgrid.fall, first, second), one_way])
        return (flow * self.of_source(1 / self.parameter("manning")),)

    def held_back(self, reading: Reading, filling: Array) -> Array:
        """Muskingum's X dV/dt as a share of a pool's free outflow, from −1 to 1. `filling` is n dV/dt."""
        pools = self.subgrid.pools
        wanted, free = pools.weighting * filling, power_5_3(materialise(reading.of, pools.free))
        within = jnp.abs(wanted) < free
        return jnp.where(within, divide(wanted, jnp.where(within, free, 1)), jnp.sign(wanted))

    def ends(self, depth: Stores, reading: Reading, level: Array, held_back: Array) -> tuple[End, End, Array]:
        """The two ends of each pair of pools, and n Q of the exits and the hillslopes."""
        subgrid, pairs, from_pools = self.subgrid, self.subgrid.pairs, len(self.subgrid.conveyance)
        held_back, sheet = materialise(lambda: (held_back, ramp(depth[len(level) :])))
        sheet = materialise(power_5_3, sheet)

        def end(links: slice) -> End:
            pools = subgrid.source[links]
            conveyance = reading.rows(pools).of(subgrid.conveyance, links.start)
            return End(conveyance, take(level, pools), take(held_back, pools))

        def gathered() -> tuple[End, End, Array]:
            exits = end(slice(2 * pairs, from_pools))
            leaving = power_5_3(ramp(exits.conveyance)) * (1 - exits.held_back * subgrid.drive[2 * pairs :])
            sheets = subgrid.coefficient * take(sheet, subgrid.source[from_pools:] - len(level))
            return end(slice(0, pairs)), end(slice(pairs, 2 * pairs)), jnp.concatenate([leaving, sheets])

        return materialise(gathered)

    def between_pools(
        self, fall: Array, first: End, second: End, lagged: bool = False
    ) -> tuple[Array, Array]:
        """n Q from the `first` pool of each pair, and back. `fall` is between the zeros of their levels.

        `lagged` hides the slope under the root from differentiation.
        """
        subgrid, floor = self.subgrid, self.model.routing.slope_floor
        slope = (fall + (first.level - second.level)) / subgrid.length
        steepness = (lax.stop_gradient(slope) if lagged else slope) ** 2
        drive = slope / jnp.sqrt(jnp.sqrt(steepness + floor**2))
        upper, least = select(slope > 0, first, second), jnp.minimum(first.conveyance, second.conveyance)
        # Level water has one conveyance both ways, or Newton's method would rock a lake.
        excess = (ramp(upper.conveyance) - ramp(least)) * (_STILL**2 / (slope**2 + _STILL**2))
        ahead, back = (_MOST_DRIVE * subgrid.drive[: 2 * subgrid.pairs]).reshape(2, -1)
        usual = jnp.where(drive > ahead, ahead, jnp.where(drive < -back, -back, drive))
        flow = materialise(
            lambda: power_5_3(ramp(upper.conveyance) - excess) * (drive - upper.held_back * usual)
        )
        return ramp(flow), ramp(-flow)

    def of_source(self, values: Field) -> Field:
        return take(values, self.subgrid.source) if jnp.ndim(values) else values

    def _arriving(self, faces: Faces) -> Stores:
        return self.subgrid.arriving(*faces)

    def _leaving(self, faces: Faces) -> Stores:
        return self.subgrid.leaving(*faces)

    def _exiting(self, faces: Faces) -> Float[Array, ""]:
        return self.subgrid.exiting(*faces)

    @property
    def transfer_unit(self) -> float:
        return 1.0

    def as_depth(self, transferred: Stores) -> Stores:
        return transferred / self.subgrid.area

    def _at_cells(self, name: str, values: Stores, sites: Sites) -> Float[Array, " 1+sites"]:
        subgrid, probes = self.subgrid, self.subgrid.probes
        probe = jnp.concatenate([jnp.zeros(1, jnp.int32), self._probes(sites)])
        store, pool = probes.store[probe], probes.pool[probe]
        if name != "depth":
            return values[store]
        reading = subgrid.reading(values)
        level = reading.of(subgrid.pools.level)
        tilt, sloping = subgrid.pools.tilt(level)[pool], reading.rows(pool).of(probes.sloping[probe])
        pooled = tilt * ramp(sloping) + (1 - tilt) * ramp(level[pool] - probes.height[probe])
        sheet = probes.sheet[probe] * values[store]
        return jnp.where(sheet > pooled, sheet, pooled)

    def _through_cells(self, faces: Faces, sites: Sites) -> Float[Array, " sites"]:
        if not len(sites):
            return jnp.zeros(0, faces[0].dtype)
        probes, probe = self.subgrid.probes, self._probes(sites)
        return probes.share[probe] * self.leaving(faces)[probes.stream[probe]]

    def _probes(self, sites: Sites) -> Int[Array, " sites"]:
        return self.subgrid.sites.find(sites, self.subgrid.probe[tuple(sites.T)])

    def map(self, name: str, values: Stores) -> Plane:
        """A depth is each cell's volume over its whole area, so that a map adds up to the true volume."""
        subgrid, grid = self.subgrid, self.model.grid
        volume = values * subgrid.area
        by_cell = jnp.zeros(grid.mask.size, volume.dtype)
        if name == "saturation":
            filled, area = (add_up(part, subgrid.cell, grid.mask.size) for part in (volume, subgrid.area))
            return divide(filled, area).reshape(grid.shape)
        if name == "depth":
            beyond = ramp(subgrid.reading(values).rows(subgrid.overflow_pool).of(subgrid.overflow))
            volume = ramp(volume - add_up(beyond, subgrid.overflow_pool, len(volume)))
            by_cell = add_up(beyond, subgrid.overflow_cell, grid.mask.size)
        return (by_cell + add_up(volume, subgrid.cell, grid.mask.size)).reshape(grid.shape) / grid.cell_area

    def _face_maps(self, faces: Faces) -> Float[Array, "4 rows cols"]:
        grid = self.model.grid
        return add_up(faces[0], self.subgrid.face, 4 * grid.mask.size).reshape(4, *grid.shape)

    def cell_of(self, store: Any) -> Int[Array, ""]:
        return self.subgrid.cell[store]


def _over_wet_ground(soil: Capacity, rain: Stores, wet: Stores, depth: Stores) -> Stores:
    """Rain soaks in on all of a store, and other water on the `wet` ground, which may be more or less."""
    capacity = soil(depth / jnp.maximum(wet, 1))
    return capacity + (wet - 1) * jnp.where(capacity > rain, capacity - rain, 0)
