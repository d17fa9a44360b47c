"""What the implicit step asks of a kind of structure."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import ramp

PerLink = Float[Array, " links"]
PerEnd = Float[Array, "2 links"]


class AbstractStructures(eqx.Module):
    """All the structures of one kind, as links between two stores.

    Heights are above the floor of a store: the bed of a flat cell, or the lowest pixel of a pool.

    Attributes:
        ends: The two stores of each link, as flat indices.
        fall: From the floor of the first to that of the second.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    ends: Int[Array, "2 links"]
    fall: PerLink

    @abc.abstractmethod
    def discharge(self, levels: PerEnd, drop: PerLink, lagged: bool = False) -> PerLink:
        """In m³/s, from the first end to the second.

        `drop` is the fall of the water's surface. It is given apart from the `levels`, whose rounding would
        stir still water. `lagged` hides it from differentiation where it stands under a root.
        """

    def drop(self, levels: PerEnd) -> PerLink:
        return self.fall + (levels[0] - levels[1])

    def leaving(self, levels: PerEnd, drop: PerLink, lagged: bool = False) -> PerEnd:
        """What leaves each end for the other. One of the two is zero."""
        flow = self.discharge(levels, drop, lagged)
        return jnp.stack([ramp(flow), ramp(-flow)])

    def index(self, name: str) -> int:
        if name not in self.names:
            listed = ", ".join(self.names[:10]) + ", …" * (len(self.names) > 10)
            raise InputError(f'"{name}" is not among the {type(self).__name__.lower()}, which are {listed}.')
        return self.names.index(name)


def soft_root(x: Array, floor: float, lagged: bool) -> Array:
    """√x, but linear below `floor`, so that its slope is finite where a flow reverses."""
    held = lax.stop_gradient(x) if lagged else x
    return x / jnp.sqrt(jnp.sqrt(held * held + floor**2))


def power_3_2(x: Array) -> Array:
    """x^(3/2), and zero for x ≤ 0. Its derivatives are finite."""
    return jnp.where(x > 1e-12, x * jnp.sqrt(jnp.where(x > 1e-12, x, 1)), 0)
