"""An initial loss, and then a constant rate."""

import equinox as eqx
import jax.numpy as jnp

from jaxshed.numerics.arrays import Field, Plane, as_float, divide
from jaxshed.physics.losses.base import AbstractLoss


class InitialContinuing(AbstractLoss):
    """The initial and continuing loss model. It takes rain, and water that runs onto a cell.

    The ground takes all the water that it gets until F reaches the initial loss, and then

        f = min(continuing loss, supply)

    Args:
        initial_loss: In m, as a number or a field.
        continuing_loss: In m/s.
        impervious: The share of each cell that takes nothing in.
    """

    initial_loss: Field = eqx.field(converter=as_float)
    continuing_loss: Field = eqx.field(converter=as_float)

    def potential(self, depth: Plane, infiltration: Plane, rain: Plane, step: Field) -> Plane:
        """The continuing loss acts for what is left of the step once the rain has met the initial loss."""
        unfilled = self.initial_loss - infiltration
        continuing, supply = self.continuing_loss * step, self.on_pervious(rain)
        # A remainder that is only rounding would be lost when added to F, and so never be filled.
        is_met = unfilled < 16 * jnp.finfo(jnp.result_type(unfilled)).eps * self.initial_loss
        share_left = jnp.where(supply >= unfilled, 1 - divide(unfilled, supply), is_met)
        return jnp.where(unfilled > 0, unfilled + share_left * continuing, continuing)
