"""Derivatives in float32, beside a flood in float64.

Their linear solves work in float32 at default settings anyway, so this loses little and halves their memory.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxshed.numerics.arrays import T, cast
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.rain import AbstractRain
from jaxshed.physics.model import Model
from jaxshed.solvers.state import State

_FORCING = AbstractRain | Inflow | Stage


def suits_single(model: Model) -> bool:
    """Sub-grid tables, deep level water and the sums over a long record all need float64."""
    return model.subgrid is None and not (model.impounds or model.is_continuous)


def in_single(tree: T) -> T:
    """Models and states in float32, except for the clock and the forcing that is looked up by it."""

    def convert(node: Any) -> Any:
        if isinstance(node, State):
            return dataclasses.replace(cast(node, jnp.float32), time=node.time)
        return node if isinstance(node, _FORCING) else cast(node, jnp.float32)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, State | _FORCING))
