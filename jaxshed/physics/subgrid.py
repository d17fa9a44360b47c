"""Storage and conveyance with sub-grid terrain: hillslopes that drain into pools, and pools into each other.

    From a hillslope:    Q = c h^(5/3) / n
    Between two pools:   Q = K(h) S / (n (S² + S_floor²)^(1/4)),    S = max(η − η_beyond, 0) / L
    Through an exit:     Q = K(h) / n

h is a store's volume over its area, and η(h) the level at which a pool would hold that volume at rest. c, η
and K come from the pixels: see `terrain.subgrid`.

One store smooths a wave more than the row of pixels that it stands for. As in the Muskingum method, X dV/dt
is therefore taken from the outflow of a pool. That fades as backwater slows the pool, and never turns a flow.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import Field, Plane, divide, inverse_fourth_root, power_5_3, ramp
from jaxshed.physics.losses.base import AbstractLoss, Capacity
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.physics.stores import AbstractStores, FlatCells, Sites
from jaxshed.terrain.grid import Faces
from jaxshed.terrain.subgrid.network import Links, Reading, Stores, Subgrid, add_up, take

_STILL = 1e-5
"""Below this slope, the water between two pools counts as level."""
_MOST_DRIVE = 1.25
"""Water is held back only from the flow at up to this multiple of the steady √S, so that X stays below 1."""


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
        subgrid, inflow, rain = self.subgrid, self.model.inflow, self.fill(self.model.rain.depth(start, end))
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
        return 1 - 1 / self._wet(depth)

    def _wet(self, depth: Stores) -> Stores:
        subgrid = self.subgrid
        wet = subgrid.reading(depth)
        # Past the last knot all of a pool's ground is under water.
        wet = wet._replace(part=jnp.minimum(wet.part, 1)).of(subgrid.pools.wet)
        return jnp.concatenate([wet, jnp.ones(len(depth) - len(wet), wet.dtype)])

    def discharge(self, depth: Stores) -> Faces:
        reading = self.subgrid.reading(depth)
        level = reading.of(self.subgrid.pools.level)
        conveyance = self.conveyance(reading)
        flow = self.along_links(depth, conveyance, conveyance, self.falls(level, level), 0 * level)
        return (flow * self.of_source(1 / self.parameter("manning")),)

    def falls(self, level: Array, beyond: Array, datum: Array | None = None) -> Array:
        """η − η_beyond between pools, from heights above the pools' lowest pixels or above a `datum`."""
        subgrid, count = self.subgrid, len(self.subgrid.reverse)
        rise = take(level, subgrid.source[:count]) - take(beyond, subgrid.target[:count])
        return (subgrid.fall if datum is None else datum) + rise

    def held_back(self, reading: Reading, filling: Array) -> Array:
        """Muskingum's X dV/dt as a share of a pool's free outflow, from −1 to 1. `filling` is n dV/dt."""
        pools = self.subgrid.pools
        wanted, free = pools.weighting * filling, power_5_3(reading.of(pools.free))
        within = jnp.abs(wanted) < free
        return jnp.where(within, divide(wanted, jnp.where(within, free, 1)), jnp.sign(wanted))

    def conveyance(self, reading: Reading) -> Array:
        """n K of each link from a pool."""
        table = self.subgrid.conveyance
        return power_5_3(ramp(reading.rows(self.subgrid.source[: len(table)]).of(table)))

    def along_links(
        self,
        depth: Stores,
        conveyance: Array,
        beyond: Array,
        falls: Array,
        held_back: Array,
        lagged: bool = False,
    ) -> Links:
        """n Q. `beyond` is `conveyance` again, for the links that lead back.

        `lagged` hides the slope under the root from differentiation.
        """
        subgrid, exits, floor = (
            self.subgrid,
            (0, len(conveyance) - len(falls)),
            self.model.routing.slope_floor,
        )
        slope = ramp(falls) / subgrid.length
        steepness = (lax.stop_gradient(slope) if lagged else slope) ** 2
        drive = jnp.pad(slope * inverse_fourth_root(steepness + floor**2), exits, constant_values=1)
        usual = jnp.minimum(drive, _MOST_DRIVE * subgrid.drive)
        # Level water has one conveyance both ways, or Newton's method would rock a lake.
        excess = ramp(conveyance[: len(falls)] - take(beyond, subgrid.reverse))
        conveyance -= jnp.pad(excess * _STILL**2 / (slope**2 + _STILL**2), exits)
        pooled = conveyance * (drive - take(held_back, subgrid.source[: len(drive)]) * usual)
        sheets = subgrid.coefficient * take(power_5_3(ramp(depth)), subgrid.source[len(drive) :])
        return jnp.concatenate([pooled, sheets])

    def of_source(self, values: Field) -> Field:
        return take(values, self.subgrid.source) if jnp.ndim(values) else values

    def arriving(self, faces: Faces) -> Stores:
        return self.subgrid.arriving(*faces)

    def leaving(self, faces: Faces) -> Stores:
        return self.subgrid.leaving(*faces)

    def exiting(self, faces: Faces) -> Float[Array, ""]:
        return self.subgrid.exiting(*faces)

    @property
    def transfer_unit(self) -> float:
        return 1.0

    def as_depth(self, transferred: Stores) -> Stores:
        return transferred / self.subgrid.area

    def at_sites(self, name: str, values: Stores, sites: Sites) -> Float[Array, " 1+sites"]:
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

    def through_sites(self, faces: Faces, sites: Sites) -> Float[Array, " sites"]:
        if not len(sites):
            return jnp.zeros(0, faces[0].dtype)
        probes, probe = self.subgrid.probes, self._probes(sites)
        return probes.share[probe] * self.leaving(faces)[probes.stream[probe]]

    def _probes(self, sites: Sites) -> Int[Array, " sites"]:
        return self.subgrid.sites.find(sites, self.subgrid.probe[tuple(sites.T)])

    def map(self, name: str, values: Stores) -> Plane:
        """The volume in each cell over the whole cell's area, so that a map adds up to the true volume."""
        subgrid, grid = self.subgrid, self.model.grid
        volume = values * subgrid.area
        by_cell = jnp.zeros(grid.mask.size, volume.dtype)
        if name == "depth":
            beyond = ramp(subgrid.reading(values).rows(subgrid.overflow_pool).of(subgrid.overflow))
            volume = ramp(volume - add_up(beyond, subgrid.overflow_pool, len(volume)))
            by_cell = add_up(beyond, subgrid.overflow_cell, grid.mask.size)
        return (by_cell + add_up(volume, subgrid.cell, grid.mask.size)).reshape(grid.shape) / grid.cell_area

    def face_maps(self, faces: Faces) -> Float[Array, "4 rows cols"]:
        grid = self.model.grid
        return add_up(faces[0], self.subgrid.face, 4 * grid.mask.size).reshape(4, *grid.shape)

    def cell_of(self, store: Any) -> Int[Array, ""]:
        return self.subgrid.cell[store]


def _over_wet_ground(soil: Capacity, rain: Stores, wet: Stores, depth: Stores) -> Stores:
    """A pool also soaks into the banks that it floods, as far as their own rain leaves room."""
    capacity = soil(depth / wet)
    return capacity + (wet - 1) * jnp.where(capacity > rain, capacity - rain, 0)
