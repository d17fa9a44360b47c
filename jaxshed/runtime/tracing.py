"""Whether numbers are known now, or are being traced by a transformation of JAX."""

from typing import Any

import jax
import numpy as np


def is_concrete(value: Any) -> bool:
    """Whether the numbers are known now, so that ordinary code can check them."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed(arguments: Any) -> bool:
    """Whether `jit`, `vmap` or differentiation is at work on this call."""
    return not is_concrete((arguments, jax.lax.stop_gradient(jax.device_put(np.float32(0)))))
