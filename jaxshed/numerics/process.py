"""What the time loop marches, and a wrapper that records the steps that it takes."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import T

StepEnds = Float[Array, " steps"]
"""The times at which the first steps of a run ended, padded with infinity."""
_MOST_RECORDED = 2**14


class Layout:
    """How the time loop lays out the arrays of a state or of maps. By default, as they are."""

    def pack(self, tree: T) -> T:
        return tree

    def unpack(self, tree: T) -> T:
        return tree


class AbstractProcess(eqx.Module):
    """Something to march through time. Its state is any tree of arrays with an attribute `time`."""

    @abc.abstractmethod
    def running(self, state: Any, until: Array) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def decide(self, state: Any, until: Array) -> Any:
        """All of a step that is a constant to its derivative, such as its length."""

    @abc.abstractmethod
    def apply(self, state: Any, decision: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def series(self, state: Any) -> Any:
        """What is kept at every output time."""

    @abc.abstractmethod
    def maps(self, state: Any) -> Any:
        """What is kept at the map times."""

    @property
    def passes_outputs(self) -> bool:
        """Whether steps pass over the output times, which are then interpolated. The last is always met."""
        return False

    def time_lost(self, state: Any) -> Array | float:
        """What rounding down has kept out of the state's `time`."""
        return 0.0

    def packed(self) -> tuple["AbstractProcess", Layout]:
        """The same process on arrays that are quicker to step, and the layout of those."""
        return self, Layout()

    @property
    def replays(self) -> bool:
        """Whether derivatives are taken through `replay`, in place of this process."""
        return False

    def replay(self, ends: StepEnds, state: Any) -> tuple["AbstractProcess", Any]:
        """A more accurate process whose steps end at `ends`, and `state` in the precision that it takes."""
        return self, state


class Recorded(NamedTuple):
    state: Any
    ends: StepEnds
    steps: Int[Array, ""]

    @classmethod
    def of(cls, state: Any) -> "Recorded":
        return cls(state, jnp.full(_MOST_RECORDED, jnp.inf, state.time.dtype), jnp.int32(0))

    @property
    def time(self) -> Array:
        return self.state.time


class Recorder(AbstractProcess):
    """`process`, with the end of each step noted beside its state."""

    process: AbstractProcess

    @property
    def passes_outputs(self) -> bool:
        return self.process.passes_outputs

    def time_lost(self, state: Recorded) -> Array | float:
        return self.process.time_lost(state.state)

    def running(self, state: Recorded, until: Array) -> Bool[Array, ""]:
        return self.process.running(state.state, until)

    def decide(self, state: Recorded, until: Array) -> Any:
        return self.process.decide(state.state, until)

    def apply(self, state: Recorded, decision: Any) -> Recorded:
        new = self.process.apply(state.state, decision)
        return Recorded(new, state.ends.at[state.steps].set(new.time, mode="drop"), state.steps + 1)

    def series(self, state: Recorded) -> Any:
        return self.process.series(state.state)

    def maps(self, state: Recorded) -> Any:
        return self.process.maps(state.state)
