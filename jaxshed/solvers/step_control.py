"""The local error of an implicit step, and the length of the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import Plane
from jaxshed.physics.balance import Budget
from jaxshed.physics.stores import AbstractStores
from jaxshed.solvers.equation import relative_size
from jaxshed.solvers.ground import Ground
from jaxshed.solvers.state import State

_SOIL_ALLOWANCE = 5.0
"""The soil's error is a share of its flow and not of its water, so it may be this many times as large."""
_LEAST_SOIL_FLOW = 0.02e-3 / 3600
"""In m/s. The soil's error is judged as if at least this much left each store."""


class Control(NamedTuple):
    """What step control carries from one step to the next."""

    routed: Plane
    """The depth that routing added in the last step, with `Ground.seeping`."""
    next_step: Float[Array, ""]
    work: Int[Array, "3"]
    """Attempted steps, Newton iterations and Krylov iterations so far."""


def local_error(
    stores: AbstractStores, state: State, ground: Ground, budget: Budget, step: Array, before: Plane
) -> tuple[Float[Array, ""], Plane]:
    """The error as a share of the water, and the step's `Control.routed`.

    The change in the rate of routing since `before` estimates the error of backward Euler.
    """
    # Base flow passes through the surface without changing it, and must not count as change.
    routed = (budget.available - budget.released - ground.base + ground.seeping).astype(jnp.float32)
    ratio = (step / state.memory.last_step).astype(jnp.float32)
    half = jnp.where(ratio > 0, ratio / (1 + ratio), 0.5)
    depth = jnp.maximum(budget.available - budget.released - budget.capacity, 0)
    error = relative_size((routed - ratio * before) * half, depth.astype(jnp.float32))
    if state.soil is not None and ground.soil is not None:
        now, last = (stores.downhill.leaving * soil.passed for soil in (ground.soil, state.soil))
        change = stores.volume(jnp.abs(now - ratio * last)) / stores.volume(now + _LEAST_SOIL_FLOW * step)
        in_soil = jnp.where(ratio > 0, change * half / _SOIL_ALLOWANCE, 0)
        error = jnp.maximum(error, in_soil.astype(error.dtype))
    return error, routed


def proposed_step(step: Array, error: Array) -> Array:
    """`error` is a multiple of the tolerance."""
    return step * jnp.maximum(0.9 * lax.rsqrt(error), 0.2)
