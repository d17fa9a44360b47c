"""The mass balance of one implicit step, with discharge and infiltration eliminated."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import Field, Plane
from jaxshed.physics.losses.base import Capacity
from jaxshed.physics.model import Model
from jaxshed.physics.stores import AbstractStores
from jaxshed.physics.subgrid import stores_of
from jaxshed.terrain.grid import Faces


class Budget(NamedTuple):
    """The depths that a cell gains and loses in a step."""

    available: Plane
    """What it held, with rain and run-on."""
    released: Plane
    capacity: Plane


class StepBalance(eqx.Module):
    """One equation for each cell's depth h at the end of a step:

        r(h) = h + ΔF + γ Σ_d Q_d(h) / A − W = 0
        W    = base + Σ_d B_d γ Q_d(h) / A
        ΔF   = min(capacity(h), W)

    Run-on counts as supply within the step, so long steps do not misplace transmission losses.
    """

    model: Model
    capacity: Capacity
    """The most that can infiltrate in the step, as a function of h."""
    base: Plane
    """`depth` with the step's rain, inflow and any transfer that is already known."""
    weight: Field
    """γ, the time for which the final discharges act: Δt in backward Euler."""
    step: Float[Array, ""]
    end: Float[Array, ""]
    unchanged: Plane | None = None
    """For sub-grid stores, the depth from which dh/dt = (h − unchanged) / γ."""

    @property
    def stores(self) -> AbstractStores:
        return stores_of(self.model)

    def transfer(self, discharge: Faces) -> Faces:
        """γ Q_d / A."""
        return tuple(self.weight / self.model.grid.cell_area * face for face in discharge)

    def budget(self, depth: Plane, transfer: Faces) -> Budget:
        stores = self.stores
        return Budget(self.base + stores.gained(transfer), stores.released(transfer), self.capacity(depth))

    def imbalance(self, depth: Plane, budget: Budget) -> Plane:
        """r. In a cell whose stage is held, it is the distance from that stage."""
        free = depth + intake(budget.available, budget.capacity) + budget.released - budget.available
        if self.model.stage is None:
            return free
        return jnp.where(self.stores.held(), depth - self.stores.hold(depth, self.end), free)


def intake(supply: Plane, capacity: Plane) -> Plane:
    """min(supply, capacity), with the right one-sided derivatives where both are zero."""
    return jnp.where(supply < capacity, supply, jnp.where(supply > 0, capacity, 0))
