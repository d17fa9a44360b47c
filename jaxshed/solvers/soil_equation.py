"""The balance of the soil store over one step, as a problem for Newton's method."""

from typing import Any

import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool

from jaxshed.numerics.arrays import Field, Plane, materialise
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.numerics.newton import AbstractEquation
from jaxshed.physics.soil_store import SoilStore
from jaxshed.physics.stores import Downhill

_TRICKLE = 1e-9
"""In m. No store's balance has to close better than the tolerance times this."""


class SoilEquation(AbstractEquation):
    """One equation for each store:

        S_max s + overflow + E_p s − (arriving − leaving)(V) − base = 0,     V = known + γ T s^p

    V is the volume that passes in the step for each unit of width and slope. A store is either short of full
    or overflows, so one unknown u serves for both: s = min(u, 1), and the overflow is `scale` (u − 1)⁺. The
    scale makes the residual's slope continuous at u = 1. Newton's unknown is the rise of u above `datum`.
    """

    store: SoilStore
    downhill: Downhill
    base: Plane
    """The water at the start, with the rain that soaks in."""
    demand: Field
    """The evaporation of a full soil."""
    known: Field
    weight: Field
    scale: Plane
    datum: Plane

    def saturation(self, x: Plane) -> Plane:
        return jnp.where(self.datum + x < 1, self.datum + x, 1)

    def passed(self, x: Plane) -> Plane:
        """V."""
        return self.known + self.weight * self.store.flow(self.saturation(x))

    def _taken_up(self, x: Plane) -> Plane:
        """What a store holds, overflows and evaporates."""
        saturation = self.saturation(x)
        held = self.store.storage * saturation + self.store.evaporation(self.demand, saturation)
        return held + self.scale * (self.datum + x - saturation)

    def inspect(self, x: Plane) -> tuple[Plane, Plane]:
        gained = self.downhill.gain.mv(materialise(self.passed, x))
        return self._taken_up(x) - self.base - gained, gained

    def residual(self, x: Plane) -> Plane:
        return self.inspect(x)[0]

    def jacobian(self, x: Plane, *, exact: bool = True, extra: Any = None) -> lx.AbstractLinearOperator:
        ((own, passing),) = materialise(
            lambda: cellwise_jacobian(lambda x: (self._taken_up(x), self.passed(x)), x)
        )
        return self.downhill.gain.scale_columns(-passing).plus_diagonal(own)

    def move(self, x: Plane, update: Plane, extra: Any) -> Plane:
        """No saturation falls by more than nine tenths."""
        return jnp.maximum(x + update, 0.1 * self.saturation(x) - self.datum)

    def accepts(self, x: Plane, residual: Plane, extra: Plane, tolerance: float) -> Bool[Array, ""]:
        """The residual is judged against the net flows. Far more water is held, or only passes through."""
        moving = jnp.abs(extra) + self.demand + _TRICKLE
        rounding = 8 * jnp.finfo(x.dtype).eps * (self.scale + self.base)
        return jnp.sum(jnp.abs(residual) - tolerance * moving - rounding) <= 0
