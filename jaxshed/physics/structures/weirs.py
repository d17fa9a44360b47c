"""Broad-crested weirs. h₁ and h₂ are the upstream and downstream levels above the crest:

    Q = C L h₁^(3/2) √(1 − (h₂ / h₁)^p)

The root is a fit to FHWA's factor for a drowned paved road. FHWA's table ends at 0.4 for level water, so that
its flow jumps as it reverses. The root goes to zero there.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import divide
from jaxshed.physics.structures.base import AbstractStructures, PerEnd, PerLink, power_3_2, soft_root

_DROWNING = 17.8
"""p. It gives FHWA's 0.92 at h₂ / h₁ = 0.9."""
_LEVEL = 0.01
"""Below this value under the root, the flow is linear in the drop."""


class Weirs(AbstractStructures):
    """Each link is the part of a weir that stands on one face.

    Attributes:
        crest, weir_coefficient: Of each weir: the level of its lowest point, and C.
        surveyed: The `crest` at which the `heights` hold.
        weir, length: Of each link: whose part it is, and L.
        heights: Of the link's crest above the floor of its first store.
        ground: The same for the higher ground beside it. A crest acts no lower than that.
        faces: Where each way stands among the four discharges of the cells, or past their end.
    """

    crest: Float[Array, " weirs"]
    weir_coefficient: Float[Array, " weirs"]
    surveyed: Float[Array, " weirs"]
    weir: Int[Array, " links"]
    length: PerLink
    heights: PerLink
    ground: PerLink
    faces: Int[Array, "2 links"]

    def discharge(self, levels: PerEnd, drop: PerLink, lagged: bool = False) -> PerLink:
        crest = self.heights + (self.crest - self.surveyed)[self.weir]
        crest = jnp.where(crest < self.ground, self.ground, crest)
        sign = jnp.where(drop > 0, 1, -1).astype(drop.dtype)
        head = jnp.where(drop > 0, levels[0] - crest, levels[1] - (crest + self.fall))
        return sign * over_weir(self.weir_coefficient[self.weir], self.length, head, sign * drop, lagged)


def over_weir(coefficient: Array, length: Array, head: Array, drop: Array, lagged: bool = False) -> Array:
    """Q for the head h₁, and the `drop` h₁ − h₂."""
    is_drowned = drop < 0.9 * head
    share = divide(jnp.where(is_drowned, drop, 0), jnp.where(is_drowned, head, 1))
    unfelt = jnp.where(is_drowned, -jnp.expm1(_DROWNING * jnp.log1p(-share)), 1)
    drowned = soft_root(unfelt, _LEVEL, lagged) * (1 + _LEVEL**2) ** 0.25
    return coefficient * length * power_3_2(head) * drowned
