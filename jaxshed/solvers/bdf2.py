"""BDF2, written for the volumes V that leave a store in a step, so that it conserves mass.

With ω = Δt / Δt_last,

    V = ω² / (1 + 2ω) V_last + (1 + ω) / (1 + 2ω) Δt Q

A store with less water than the first term is blended towards backward Euler, so that none goes below zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxshed.numerics.arrays import Field, Plane, divide, freeze, materialise

MOST_GROWTH = 2.0
"""Variable-step BDF2 is zero-stable while steps grow by less than 1 + √2."""


class Weights(NamedTuple):
    """V = `carried` V_last + `weight` Q. `kept` is the depth that a store has left after the first term."""

    carried: Field
    weight: Field
    kept: Plane


def bdf2_weights(step: Array, last_step: Array, released: Plane, base: Plane) -> Weights:
    """`released` is the depth that left each store in the last step, and `base` what it has for this one."""
    ratio = step / freeze(last_step)
    ratio = jnp.where(ratio < 1.2 * MOST_GROWTH, ratio, 0)
    carried = ratio * ratio / (1 + 2 * ratio)

    def blend() -> tuple[Plane, Plane]:
        wanted = carried * released
        return jnp.where(wanted > base, divide(base, wanted), 1), jnp.where(wanted > base, 0, base - wanted)

    share, kept = materialise(blend)
    return Weights(carried * share, step * (1 - share * (ratio / (1 + 2 * ratio))), kept)
