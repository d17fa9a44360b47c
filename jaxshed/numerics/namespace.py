"""Array functions that use NumPy on known numbers, and `jax.numpy` on traced ones.

Statistics of a finished run then stay on the host and compile nothing, and the same code runs under `jit`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxshed.runtime.tracing import is_concrete

AnyArray = np.ndarray | jax.Array


def array_namespace(*values: Any) -> Any:
    """`jax.numpy` if any leaf of `values` is traced, and else `numpy`."""
    return np if is_concrete(values) else jnp


def special_namespace(*values: Any) -> Any:
    """`jax.scipy.special` if any leaf of `values` is traced, and else `scipy.special`."""
    return scipy.special if is_concrete(values) else jax.scipy.special


def safe_sqrt(x: Any) -> Any:
    """√x, with a derivative of zero at zero. NaN stays NaN."""
    if is_concrete(x):
        return np.sqrt(np.asarray(x))
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def divide_where(usable: Any, numerator: Any, denominator: Any) -> Any:
    """The quotient where `usable`, and else zero. Its derivatives are finite for tiny denominators."""
    xp = array_namespace(usable, numerator, denominator)
    quotient: Any = np.divide if xp is np else _quotient
    return xp.where(usable, quotient(numerator, xp.where(usable, denominator, 1)), 0)


@jax.custom_jvp
def _quotient(numerator: Any, denominator: jax.Array) -> jax.Array:
    return numerator / denominator


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """JAX's own rule squares the denominator, which underflows in float32."""
    quotient = _quotient(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def sum_of_squares(rows: Any) -> Any:
    """Σ rows², over the first axis."""
    return np.einsum("i...,i...->...", rows, rows) if is_concrete(rows) else jnp.sum(rows * rows, 0)
