"""The balance of a step with culverts or weirs. Each link adds two entries to the Jacobian."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx

from jaxshed.numerics.arrays import Plane, materialise, pick
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.numerics.links import with_links
from jaxshed.physics.structures.base import AbstractStructures, PerEnd, PerLink
from jaxshed.solvers.equation import AbstractStepEquation, BudgetSlopes
from jaxshed.terrain.grid import Faces

Slopes = tuple[Any, tuple[PerEnd, PerEnd]]
"""Those of the rest; and ∂transfer/∂h of the first end of each link, and of the second."""


class StructureEquation(AbstractStepEquation):
    """The equation `rest`, with one more kind of structure.

    `levels` and `drop` are those of the datum, and `rate` turns a discharge into a transfer.
    """

    rest: AbstractStepEquation
    structures: AbstractStructures
    levels: PerEnd
    drop: PerLink
    rate: PerEnd

    @classmethod
    def around(cls, rest: AbstractStepEquation, structures: AbstractStructures) -> "StructureEquation":
        balance, ends = rest.balance, structures.ends
        stores, rate = balance.stores, pick(balance.weight, ends) / balance.stores.transfer_unit
        levels = stores.levels(rest.datum, ends) if jnp.ndim(rest.datum) else jnp.zeros(ends.shape)
        return cls(balance, rest.datum, rest, structures, levels, structures.drop(levels), rate)

    def rise(self, x: Plane) -> Plane:
        return self.rest.rise(x)

    def transfer(self, x: Plane) -> Faces:
        rises = pick(self.rise(x), self.structures.ends)
        return *self.rest.transfer(x), materialise(self._transfer, *rises)

    def _transfer(self, first: PerLink, second: PerLink, lagged: bool = False) -> PerEnd:
        levels, drop = self.levels + jnp.stack([first, second]), self.drop + (first - second)
        return self.rate * self.structures.leaving(levels, drop, lagged)

    def transfer_slopes(self, x: Plane, exact: bool = True) -> Slopes:
        return self.rest.transfer_slopes(x, exact), materialise(self._slopes, x, not exact)

    def lumped_slopes(self, x: Plane) -> Slopes:
        return self.rest.lumped_slopes(x), materialise(self._slopes, x, False)

    def _slopes(self, x: Plane, lagged: bool) -> tuple[PerEnd, PerEnd]:
        rises, by_depth = jax.jvp(lambda x: pick(self.rise(x), self.structures.ends), (x,), (x * 0 + 1,))
        by_rise = cellwise_jacobian(functools.partial(self._transfer, lagged=lagged), *rises)
        return by_rise[0] * by_depth[0], by_rise[1] * by_depth[1]

    def matrix(self, budget: BudgetSlopes, slopes: Slopes) -> lx.AbstractLinearOperator:
        ends, as_depth = self.structures.ends, self.balance.stores.as_depth
        released, available = (pick(as_depth(by), ends) for by in (budget.by_released, budget.by_available))
        # What leaves one end is available at the other.
        by_first, by_second = (released * slope + available * slope[::-1] for slope in slopes[1])
        own, other = jnp.stack([by_first[0], by_second[1]]), jnp.stack([by_second[0], by_first[1]])
        return with_links(self.rest.matrix(budget, slopes[0]), ends, own, other)

    def through(self, slopes: Slopes, change: Plane) -> Faces:
        (by_first, by_second), (first, second) = slopes[1], pick(change, self.structures.ends)
        return *self.rest.through(slopes[0], change), by_first * first + by_second * second
