"""What the time loop asks of a scheme."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Plane
from jaxshed.numerics.process import StepEnds
from jaxshed.physics.model import Model
from jaxshed.solvers.state import SoilState, State
from jaxshed.terrain.grid import Faces

NO_FAILURE = -1


class Decision(NamedTuple):
    """The part of a step that is a constant to its derivative."""

    end: Float[Array, ""]
    """The time at which the step ends."""
    failure: Int[Array, ""]
    """The flat index of the cell that stopped the scheme, or `NO_FAILURE`."""
    detail: Any = None
    lost: Float[Array, ""] | None = None
    """The new `State.time_lost`."""


class Step(NamedTuple):
    """The outcome of a step."""

    depth: Plane
    intake: Plane | None
    """ΔF, or None where nothing infiltrates."""
    transfer: Faces
    """The volume that left each cell through each face. Where that is not open, it left the domain."""
    memory: Any
    outflow: Float[Array, ""] | None = None
    """The volume that left the domain, where the scheme knows it more cheaply than from `transfer`."""
    soil: SoilState | None = None
    evaporated: Plane | None = None


class AbstractSolver(eqx.Module):
    """A scheme, as one pure step. The loop imposes stage boundaries after it, and keeps the water balance."""

    step: eqx.AbstractVar[float | None]

    def __check_init__(self) -> None:
        if self.step is not None and not 0 < self.step < float("inf"):
            raise InputError(
                f"step is {self.step}. Give a positive time in seconds, or None to have it chosen."
            )

    def specialise(self, model: Model) -> "AbstractSolver":
        """The same scheme, less any work that this very model does not need."""
        return self

    @property
    def replays(self) -> bool:
        """Whether derivatives are taken through `replay`, in place of this scheme."""
        return False

    @property
    def packs(self) -> bool:
        """Whether it can step packed planes, by reading neighbours through the grid's own methods."""
        return False

    @property
    def has_default_derivatives(self) -> bool:
        """Whether they are only as accurate as float32 allows."""
        return False

    def replay(self, ends: StepEnds) -> "AbstractSolver":
        """The same scheme solved more accurately, with steps that end at `ends`."""
        return self

    def without_replay(self) -> "AbstractSolver":
        """The scheme that gives the same run, and takes its derivatives from that run itself."""
        return self

    @abc.abstractmethod
    def begin(self, model: Model, depth: Plane) -> Any:
        """The scheme's memory at the start: a tree of arrays."""

    @abc.abstractmethod
    def decide(self, model: Model, state: State, until: Array) -> Decision:
        """Choose a step that ends no later than `until`."""

    @abc.abstractmethod
    def apply(self, model: Model, state: State, decision: Decision) -> Step: ...

    @abc.abstractmethod
    def discharge(self, model: Model, state: State) -> Faces:
        """The four discharges that leave each cell, in m³/s."""


def step_end(time: Array, until: Array, longest: Array | float) -> Array:
    """Where the next step ends, if the time to `until` is cut into equal steps of at most `longest`."""
    count = jnp.ceil((until - time) / longest - 1e-3)
    return jnp.where(count <= 1, until, time + (until - time) / jnp.maximum(count, 1))
