"""The depth and speed of the water itself in a store of sub-grid terrain, which covers only part of it.

Water that takes the time V / Q to pass through a store, along a path of length L, has the mean speed Q L / V.
Q is the mean of what leaves the store and what comes from other pools, each as the root of the sum of the
squares of its links' flows. No more counts as arriving than leaves, lest a nearly dry pool have any speed.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import ramp
from jaxshed.numerics.namespace import safe_sqrt
from jaxshed.physics.stores import AbstractStores
from jaxshed.terrain.grid import Faces
from jaxshed.terrain.subgrid.network import Stores, add_up, take


class Streams(eqx.Module):
    """For each store, its deepest pixel in steady flow, and the path of its water.

    Attributes:
        pool, height, sloping, sheet: Of that pixel, as in `Probes`.
        path: L over the store's area.
    """

    pool: Int[Array, " stores"]
    height: Stores
    sloping: Float[Array, "stores knots"]
    sheet: Stores
    path: Stores

    def depths(self, stores: AbstractStores, depth: Stores) -> tuple[Stores, Stores]:
        """The depth of each store's own water; and that of any water, since a pool may flood a hillslope."""
        subgrid = stores.model.subgrid
        assert subgrid is not None
        reading = subgrid.reading(depth)
        level = reading.of(subgrid.pools.level)
        tilt, sloping = take(subgrid.pools.tilt(level), self.pool), reading.rows(self.pool).of(self.sloping)
        pooled = tilt * ramp(sloping) + (1 - tilt) * ramp(take(level, self.pool) - self.height)
        own = jnp.where(self.sheet > 0, self.sheet * depth, pooled)
        return own, jnp.maximum(own, pooled)

    def unit_discharge(self, stores: AbstractStores, discharge: Faces) -> Stores:
        """The mean over each store's area, in m²/s."""
        subgrid, squares = stores.model.subgrid, tuple(flow**2 for flow in discharge)
        assert subgrid is not None
        between = slice(2 * subgrid.pairs)
        leaving, arriving = (
            stores.leaving(squares),
            add_up(squares[0][between], subgrid.target[between], len(self.path)),
        )
        return self.path * (safe_sqrt(leaving) + safe_sqrt(jnp.minimum(arriving, leaving))) / 2
