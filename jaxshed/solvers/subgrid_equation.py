"""The balance of a step on sub-grid stores. Its Jacobian has one entry for each link."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import as_float, materialise
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.numerics.links import LinkOperator
from jaxshed.physics.balance import StepBalance
from jaxshed.physics.subgrid import End, SubgridStores
from jaxshed.solvers.equation import AbstractStepEquation, BudgetSlopes
from jaxshed.terrain.grid import Faces
from jaxshed.terrain.subgrid.network import Links, Reading, Stores, add_up, take

Slopes = tuple[Links, Float[Array, " 2*pairs"]]
"""∂transfer/∂h of each link's source; and between pools, of its target."""


class SubgridEquation(AbstractStepEquation):
    """`rate` turns each link's n Q into a transfer, and `filling` a pool's rise in the step into n dV/dt.

    `start` is the datum's place in the tables, and `fall` that of its level across each pair of pools.
    """

    rate: Links
    filling: Float[Array, " pools"]
    start: Reading | None
    fall: Float[Array, " pairs"]

    @classmethod
    def above(cls, balance: StepBalance, datum: Stores | None = None) -> "SubgridEquation":
        stores = SubgridStores(balance.model)
        subgrid, rate = stores.subgrid, materialise(lambda: balance.weight / stores.parameter("manning"))
        rates = stores.of_source(rate), (subgrid.area / rate)[: subgrid.pool_count]
        if datum is None:
            return cls(balance, as_float(0), *rates, None, subgrid.fall)
        start = subgrid.reading(datum)
        level = materialise(start.of, subgrid.pools.level)
        first, second = take(level, subgrid.source[: 2 * subgrid.pairs]).reshape(2, -1)
        return cls(balance, datum, *rates, start, subgrid.fall + (first - second))

    @property
    def stores(self) -> SubgridStores:
        return SubgridStores(self.balance.model)

    def transfer(self, x: Stores) -> Faces:
        first, second, one_way = self._ends(x)
        return (self.rate * jnp.concatenate([*self.stores.between_pools(self.fall, first, second), one_way]),)

    def _ends(self, x: Stores) -> tuple[End, End, Array]:
        assert self.balance.unchanged is not None
        reading, rise = materialise(self._rise, x)
        filling = self.filling * (self.datum - self.balance.unchanged + x)[: len(rise)]
        return self.stores.ends(self.datum + x, reading, rise, self.stores.held_back(reading, filling))

    def rise(self, x: Stores) -> Float[Array, " pools"]:
        return self._rise(x)[1]

    def _rise(self, x: Stores) -> tuple[Reading, Array]:
        """Each pool's place in its tables, and the height of its level above that of the datum."""
        tables, reading = self.stores.subgrid.pools, self.stores.subgrid.reading(self.datum + x)
        if self.start is None:
            return reading, reading.of(tables.level)
        # Between two knots the rise is in proportion to x, and need not be rounded as a difference is.
        slope = reading.step(tables.level) / reading.step(tables.depth)
        far = reading.of(tables.level) - self.start.of(tables.level)
        return reading, jnp.where(reading.knot == self.start.knot, slope * x[: len(slope)], far)

    def transfer_slopes(self, x: Stores, exact: bool = True) -> Slopes:
        """Each end depends on one store, so all the stores are one colour, and the two ends of a pair two."""
        (first, second, _), (d_first, d_second, one_way) = jax.jvp(self._ends, (x,), (jnp.ones_like(x),))

        def moved(end: End, slope: End, change: Array) -> Any:
            return jax.tree.map(lambda value, slope: value + slope * change, end, slope)

        def flows(at_first: Array, at_second: Array) -> tuple[Array, Array]:
            ends = moved(first, d_first, at_first), moved(second, d_second, at_second)
            return self.stores.between_pools(self.fall, *ends, lagged=not exact)

        def slopes() -> Slopes:
            by_first, by_second = cellwise_jacobian(flows, 0 * self.fall, 0 * self.fall)
            by_target = jnp.concatenate([by_second[0], by_first[1]])
            by_source = jnp.concatenate([by_first[0], by_second[1], one_way])
            return self.rate * by_source, self.rate[: len(by_target)] * by_target

        return materialise(slopes)

    def matrix(self, budget: BudgetSlopes, slopes: Slopes) -> LinkOperator:
        subgrid, (by_source, by_target) = self.stores.subgrid, slopes
        by_depth, by_available, by_released = budget
        by_available, by_released = materialise(
            lambda: (by_available / subgrid.area, by_released / subgrid.area)
        )
        between, from_pools = len(by_target), len(subgrid.conveyance)
        source, target = (
            jnp.concatenate([end[:between], end[from_pools:]]) for end in (subgrid.source, subgrid.target)
        )
        # A pool's depth also holds back what the pool at the other end of a link sends the opposite way.
        back = jnp.roll(by_target, subgrid.pairs)
        pooled = (
            take(by_available, target[:between]) * by_source[:between]
            + take(by_released, target[:between]) * back
        )
        values = jnp.concatenate([pooled, take(by_available, target[between:]) * by_source[from_pools:]])
        centre = by_released * subgrid.leaving(by_source) + by_available * add_up(
            back, source[:between], len(by_depth)
        )
        # Only the long steps between storms repay a sweep along the streams.
        below = subgrid.pools.below if self.balance.model.is_continuous else None
        return LinkOperator(by_depth + centre, values, target, source, below)

    def through(self, slopes: Slopes, change: Stores) -> Faces:
        subgrid, (by_source, by_target) = self.stores.subgrid, slopes
        held_back = by_target * take(change, subgrid.target[: len(by_target)])
        return ((by_source * take(change, subgrid.source)).at[: len(by_target)].add(held_back),)
