"""What a coefficient of variation means. Propagation, conditioning and calibration all take it from here.

An uncertain input is its stated value times exp(x), where x = scale × z − drift and z is a unit normal. The
scale gives it the stated coefficient of variation, and the drift keeps its mean at the stated value. It is
then log-normal. A parameter with an upper bound has its odds multiplied instead, and is logit-normal.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshed.numerics.arrays import Field, as_float, divide
from jaxshed.numerics.namespace import safe_sqrt
from jaxshed.physics.parameters import PARAMETERS

_MOST_EXTRA_SCALE = 1.0
"""How much more the logarithm of the odds may vary than that of a value without a bound would.

A value near its bound, such as a curve number of 98, has no room for a large coefficient of variation.
"""


def bound_of(name: str) -> float:
    """The upper bound of an input. Rain has none."""
    return PARAMETERS[name].bound if name in PARAMETERS else math.inf


def multiplied(name: str, value: Field, logarithm: Field) -> Field:
    """An input times exp(`logarithm`); or, if it has a bound, with its odds multiplied by that."""
    scaled, bound = value * jnp.exp(logarithm), bound_of(name)
    if math.isinf(bound):
        return scaled
    scaled = scaled / (1 + (scaled - value) / bound)
    # Rounding can lift a value that is at the bound over it.
    return jnp.where(scaled > bound, bound, scaled)


def log_moments(name: str, value: ArrayLike, cv: ArrayLike) -> tuple[Array, Array]:
    """The scale and the drift. They are exact without a bound, and of second order with one."""
    scale = jnp.sqrt(jnp.log1p(as_float(cv) ** 2))
    if math.isinf(bound_of(name)):
        return scale, scale**2 / 2
    share = as_float(value) / bound_of(name)
    # The odds change 1 / (1 − share) times as fast as the value.
    scale = scale / jnp.maximum(1 - share, scale / (scale + _MOST_EXTRA_SCALE)).clip(1e-9)
    return scale, scale**2 / 2 * (1 - 2 * share) / (1 + scale**2 * share * (1 - share))


def attainable_cv(name: str, value: ArrayLike, cv: ArrayLike) -> Array:
    """`cv`, or less where the value is so near its bound that `log_moments` limits the scale."""
    if math.isinf(bound_of(name)):
        return as_float(cv)
    room = 1 - as_float(value) / bound_of(name)
    free = safe_sqrt(jnp.log1p(as_float(cv) ** 2))
    return as_float(cv) * jnp.minimum(1, room * (1 + divide(_MOST_EXTRA_SCALE, free)))


def nearly_bounded(name: str, value: np.ndarray, cv: np.ndarray | float) -> np.ndarray:
    """Where `attainable_cv` is less than `cv`. This works on the host, and so compiles nothing."""
    free = np.sqrt(np.log1p(np.square(cv)))
    return (1 - value / bound_of(name)) * (free + _MOST_EXTRA_SCALE) < free
