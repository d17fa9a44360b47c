"""The uncertain inputs as the paper takes them: independent, each with a coefficient of variation."""

from collections.abc import Mapping
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshed.errors import InputError
from jaxshed.reference.dae import INPUTS
from jaxshed.terrain.grid import Grid


class Uncertainty(Protocol):
    """What is read of a `jaxshed.Uncertainty`, whose package stands above this one."""

    @property
    def sources(self) -> Mapping[str, Any]: ...

    @property
    def correlations(self) -> Mapping[tuple[str, str], float]: ...

    @property
    def factor(self) -> Any: ...


def variations(uncertainty: Uncertainty, grid: Grid) -> Float[Array, "7 rows cols"]:
    """The coefficients of variation of θ, and then of h and F at the start."""
    if any(uncertainty.correlations.values()) or uncertainty.factor is not None:
        raise InputError(
            'The method "paper" assumes independent inputs. Remove the correlations and any factor, '
            'or use the method "auto".'
        )
    sources = uncertainty.sources
    for name, source in sources.items():
        if np.shape(source.cv) not in ((), grid.shape):
            raise InputError(
                f"The cv of {name} has shape {np.shape(source.cv)}. Give a number, or {grid.shape}."
            )
    names = (*INPUTS, "initial_depth", "initial_infiltration")
    return jnp.stack([grid.fill(sources[name].cv if name in sources else 0.0) for name in names])
