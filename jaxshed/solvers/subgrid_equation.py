"""The balance of a step on sub-grid stores. Its Jacobian has one entry for each link."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import as_float, materialise
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.numerics.links import LinkOperator
from jaxshed.physics.balance import Budget, StepBalance
from jaxshed.physics.subgrid import SubgridStores
from jaxshed.solvers.equation import AbstractStepEquation
from jaxshed.terrain.grid import Faces
from jaxshed.terrain.subgrid.network import Links, Reading, Stores, add_up, take


class SubgridEquation(AbstractStepEquation):
    """`rate` turns each link's n Q into a transfer, and `filling` a pool's rise in the step into n dV/dt.

    `start` and `falls` are those of the datum.
    """

    rate: Links
    filling: Float[Array, " pools"]
    start: Reading | None
    falls: Float[Array, " between"] | None

    @classmethod
    def above(cls, balance: StepBalance, datum: Stores | None = None) -> "SubgridEquation":
        stores = SubgridStores(balance.model)
        rate = balance.weight / stores.parameter("manning")
        rates = stores.of_source(rate), (stores.subgrid.area / rate)[: stores.subgrid.pool_count]
        if datum is None:
            return cls(balance, as_float(0), *rates, None, None)
        start = stores.subgrid.reading(datum)
        level = start.of(stores.subgrid.pools.level)
        return cls(balance, datum, *rates, start, stores.falls(level, level))

    def transfer(self, x: Stores, *beyond: Stores, lagged: bool = False) -> Faces:
        """`beyond`, if given, stands for x in the pools at which links end."""
        stores = SubgridStores(self.balance.model)
        conveyance, rise, held_back = self._pools(x)
        opposing, rise_beyond, _ = self._pools(*beyond) if beyond else (conveyance, rise, None)
        falls = stores.falls(rise, rise_beyond, self.falls)
        return (
            self.rate * stores.along_links(self.datum + x, conveyance, opposing, falls, held_back, lagged),
        )

    def _pools(self, x: Stores) -> tuple[Array, Array, Array]:
        stores, (reading, rise) = SubgridStores(self.balance.model), materialise(self._rise, x)
        filling = self.filling * (self.datum - self.balance.unchanged + x)[: len(rise)]
        return materialise(lambda: (stores.conveyance(reading), rise, stores.held_back(reading, filling)))

    def _rise(self, x: Stores) -> tuple[Reading, Array]:
        """Each pool's place in its tables, and the height of its level above that of the datum."""
        subgrid = SubgridStores(self.balance.model).subgrid
        tables, reading = subgrid.pools, subgrid.reading(self.datum + x)
        if self.start is None:
            return reading, reading.of(tables.level)
        # Between two knots the rise is in proportion to x, and need not be rounded as a difference is.
        low, high = Reading(reading.knot, 0 * reading.part), Reading(reading.knot, 0 * reading.part + 1)
        slope = (high.of(tables.level) - low.of(tables.level)) / (
            high.of(tables.depth) - low.of(tables.depth)
        )
        far = reading.of(tables.level) - self.start.of(tables.level)
        return reading, jnp.where(reading.knot == self.start.knot, slope * x[: len(slope)], far)

    def transfer_slopes(self, x: Stores, exact: bool = True) -> tuple[Links, Links]:
        """∂transfer/∂h of each link's source, and of its target."""
        by_source, by_target = materialise(
            lambda: cellwise_jacobian(lambda x, beyond: self.transfer(x, beyond, lagged=not exact)[0], x, x)
        )
        return by_source, by_target

    def assemble(self, x: Stores, budget: Budget, slopes: tuple[Links, Links]) -> LinkOperator:
        subgrid, (by_source, by_target) = SubgridStores(self.balance.model).subgrid, slopes
        by_depth, by_available, by_released = self.budget_slopes(x, budget)
        by_available, by_released = by_available / subgrid.area, by_released / subgrid.area
        between, from_pools = len(subgrid.reverse), len(subgrid.conveyance)
        source, target = (
            jnp.concatenate([end[:between], end[from_pools:]]) for end in (subgrid.source, subgrid.target)
        )
        # A pool's depth also holds back what the pool at the other end of a link sends the opposite way.
        back = take(by_target, subgrid.reverse)
        values = take(by_available, target) * jnp.concatenate([by_source[:between], by_source[from_pools:]])
        values = values.at[:between].add(take(by_released, target[:between]) * back)
        centre = by_released * subgrid.leaving(by_source) + by_available * add_up(
            back, source[:between], len(x)
        )
        return LinkOperator(by_depth + centre, values, target, source)

    def through(self, slopes: tuple[Links, Links], change: Stores) -> Faces:
        subgrid, (by_source, by_target) = SubgridStores(self.balance.model).subgrid, slopes
        between = len(subgrid.reverse)
        held_back = by_target[:between] * take(change, subgrid.target[:between])
        return ((by_source * take(change, subgrid.source)).at[:between].add(held_back),)
