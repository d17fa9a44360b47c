"""The rule by which noise is inflated where the model misses its data by more than was stated.

A group of whitened residuals has a sum of squares S. Its stated noise explains any S up to a limit T. Beyond
T the noise is taken to be λ = √(S / T) times larger. That λ minimises S / (2 λ²) + T ln λ, the negative
log-likelihood of T normal residuals, so the misfit is the profile likelihood

    S / 2  up to T,  and  T (1 + ln(S / T)) / 2  beyond it.

A model that cannot follow its data is then not bent to absurd values in the attempt. Where nobody has stated
the noise it starts from a small floor, and the same rule estimates it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

PerGroup = Float[Any, "*groups"]
POOR_FIT = 1.5
"""The inflation beyond which the user is warned."""
_SIGNIFICANCE = 0.05


def explained_squares(count: int, *, estimated_with: int | None = None) -> float:
    """T for `count` residuals: the value that χ² exceeds with a chance of 5 %.

    If the noise is not stated but `estimated_with` some fitted variables, T is the degrees of freedom that
    they leave, and at least half of `count`. λ times the floor is then the standard error of the regression.
    """
    if estimated_with is None:
        return float(chdtri(count, _SIGNIFICANCE))
    return max(count - estimated_with, count / 2)


def noise_inflation(squares: PerGroup, explained: PerGroup) -> PerGroup:
    """λ, in NumPy or JAX as `squares` comes."""
    xp: Any = jnp if isinstance(squares, jax.Array) else np
    return xp.sqrt(xp.maximum(squares / explained, 1))


def profile_misfit(squares: PerGroup, explained: PerGroup) -> PerGroup:
    """The misfit at the most likely λ. Its gradient is that of least squares with the noise held at λ."""
    inflation = noise_inflation(jnp.asarray(squares), explained)
    return squares / (2 * inflation**2) + explained * jnp.log(inflation)
