"""When a step may end, and how long it is."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.physics.forcing.lookup import next_edge
from jaxshed.physics.model import Model
from jaxshed.runtime.snapshots import STOP
from jaxshed.solvers.base import step_end
from jaxshed.solvers.state import State


class Span(NamedTuple):
    """A step. Late in a long record float32 cannot tell seconds apart, so `start` and `end` are rounded down.

    `lost` is what that takes from the end, as `State.time_lost` is for the start. Both are None in float64.
    """

    start: Float[Array, ""]
    end: Float[Array, ""]
    length: Float[Array, ""]
    lost: Float[Array, ""] | None

    @classmethod
    def to(cls, state: State, end: Array, lost: Array | None) -> "Span":
        length = end - state.time
        if lost is not None and state.time_lost is not None:
            length += lost - state.time_lost
        return cls(state.time, end, length.astype(state.depth.dtype), lost)

    @classmethod
    def towards(cls, state: State, until: Array, longest: Array) -> "Span":
        """The first of the equal steps, of at most `longest`, into which the time to `until` is cut."""
        if state.time_lost is None:
            return cls.to(state, step_end(state.time, until, longest), None)
        whole = until - state.time
        reach = step_end(state.time_lost, whole, longest)
        end = jnp.where(reach < whole, state.time + reach, until)
        end = jnp.where(end - state.time > reach, jnp.nextafter(end, 0), end)
        return cls.to(state, end, reach - (end - state.time))

    def integral(self, between: Callable[[Array, Array], Array]) -> Array:
        """Of a forcing over this step, given its integral `between` any two rounded times."""
        if self.lost is None:
            return between(self.start, self.end)
        after = jnp.where(self.lost > 0, jnp.nextafter(self.end, jnp.inf), self.end)
        return between(self.start, after) * (self.length / (after - self.start))


def next_stop(model: Model, time: Array, until: Array) -> Array:
    """When the forcing next changes before `until`. A step across that would smooth a burst that runs off.

    A change within a second of either end is passed over, or it would leave a sliver of a step.
    """
    changes = [next_edge(part.times, time + 1, until) for part in (model.inflow, model.stage) if part]
    if model.is_continuous:
        multiple = STOP * (jnp.floor(time / STOP) + 1)
        until = jnp.minimum(until, jnp.where(multiple > time, multiple, multiple + STOP))
        changes.append(model.rain.next_change(time + 1, until))
    else:
        changes.append(next_edge(model.rain.times, time + 1, until))
    change = jnp.min(jnp.stack(changes))
    return jnp.where(change < until - 1, change, until)
