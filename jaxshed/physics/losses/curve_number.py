"""The curve-number method of the USDA Natural Resources Conservation Service."""

import equinox as eqx
import jax.numpy as jnp

from jaxshed.numerics.arrays import Field, Plane, as_float, divide
from jaxshed.physics.losses.base import AbstractLoss

_TEN_INCHES = 0.254


class CurveNumber(AbstractLoss):
    """The curve-number loss model. It acts on rain alone, so water that runs onto a cell is never lost.

    Of the rain P that has fallen on a cell, none runs off up to I_a, and then

        Q = (P − I_a)² / (P − I_a + S),        S = 254 mm × (100 / CN − 1),        I_a = λ S

    Args:
        curve_number: CN, above 0 and at most 100, as a number or a field.
        initial_abstraction_ratio: λ.
        impervious: The share of each cell that takes nothing in.
    """

    curve_number: Field = eqx.field(converter=as_float)
    initial_abstraction_ratio: Field = eqx.field(converter=as_float, default=0.2)

    def potential(self, depth: Plane, infiltration: Plane, rain: Plane, step: Field) -> Plane:
        """The exact growth of F = P − Q. It needs no P, since F gives the retention that is left."""
        retention = _TEN_INCHES * (100 / self.curve_number - 1)
        unfilled = self.initial_abstraction_ratio * retention - infiltration
        abstracted = jnp.where(unfilled > 0, jnp.where(rain < unfilled, rain, unfilled), 0)
        left, beyond = jnp.maximum(retention + jnp.where(unfilled > 0, 0, unfilled), 0), rain - abstracted
        return abstracted + beyond * divide(left**2, retention**2 + left * beyond)
