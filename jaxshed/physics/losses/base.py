"""What the solvers ask of a loss model."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxshed.numerics.arrays import Field, Plane, as_float, divide, freeze
from jaxshed.physics.parameters import PARAMETERS

Capacity = Callable[[Plane], Plane]
"""The most that a cell can take in a step, given its depth at the end of the step. It is a tree of arrays."""


def _as_optional_float(value: ArrayLike | None) -> Field | None:
    return None if value is None else as_float(value)


class AbstractLoss(eqx.Module):
    """A loss model: the depth that the ground can take in a step. Its fields are its parameters.

    Its state is F, the depth that it has taken so far. A subclass describes pervious ground, and this class
    turns that into the mean over a cell of which the share a is `impervious`:

        ΔF_cell = (1 − a) ΔF(F_cell / (1 − a))

    A cell has one depth of water, so rain on its impervious share can soak into the rest, as run-on does.
    """

    impervious: Field | None = eqx.field(converter=_as_optional_float, default=None, kw_only=True)

    @abc.abstractmethod
    def potential(self, depth: Plane, infiltration: Plane, rain: Plane, step: Field) -> Plane:
        """ΔF over `step` seconds in which `rain` falls, if the supply lasts and `depth` stays constant."""

    def implicit_potential(
        self, start: Plane | None, infiltration: Plane, rain: Plane, step: Field
    ) -> Capacity:
        """The same as a function of the final depth. A model that feels the depth overrides this.

        `start` is the depth at the start for a rule of second order, and None for backward Euler.
        """
        return eqx.Partial(_constant, self.potential(jnp.zeros_like(infiltration), infiltration, rain, step))

    def takes_nothing(self) -> bool:
        """True only if it is certain, now, that nothing ever infiltrates."""
        return False

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The model's own parameters, and then `impervious` if it was given."""
        fields = (field.name for field in dataclasses.fields(self))
        names = tuple(name for name in fields if name in PARAMETERS and name != "impervious")
        return names if self.impervious is None else (*names, "impervious")

    def cell_mean(self, depth: Plane) -> Plane:
        """A depth on the pervious ground, spread over the whole cell."""
        return depth if self.impervious is None else _pervious(self.impervious) * depth

    def on_pervious(self, depth: Plane) -> Plane:
        """A mean depth over the cell, gathered on its pervious ground."""
        return depth if self.impervious is None else divide(depth, _pervious(self.impervious))

    def explicit_capacity(self, depth: Plane, infiltration: Plane, rain: Plane, step: Field) -> Plane:
        """`potential`, with F and ΔF as means over the cell."""
        return self.cell_mean(self.potential(depth, self.on_pervious(infiltration), rain, step))

    def implicit_capacity(
        self, start: Plane | None, infiltration: Plane, rain: Plane, step: Field
    ) -> Capacity:
        """`implicit_potential`, with F and ΔF as means over the cell."""
        potential = self.implicit_potential(start, self.on_pervious(infiltration), rain, step)
        return eqx.Partial(_over_cell, self, potential)


def _pervious(impervious: Field) -> Field:
    """1 − a. A paved cell keeps a vanishing speck of soil, whose wetting gives the derivative in a."""
    share = 1 - impervious
    return jnp.maximum(freeze(share), jnp.finfo(share.dtype).tiny ** 0.25) + (share - freeze(share))


def _constant(value: Plane, depth: Plane) -> Plane:
    return value


def _over_cell(loss: AbstractLoss, potential: Capacity, depth: Plane) -> Plane:
    return loss.cell_mean(potential(depth))
