"""What the explicit baselines share: rain, then infiltration, then routing, at a step that is stable."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import Plane, as_float, divide, materialise
from jaxshed.physics.balance import intake
from jaxshed.physics.losses.base import AbstractLoss
from jaxshed.physics.model import Model
from jaxshed.solvers.base import NO_FAILURE, AbstractSolver, Decision, Step, step_end
from jaxshed.solvers.state import State
from jaxshed.terrain.grid import Faces, Grid, total

GRAVITY = 9.81
_LONGEST_STEP = 10.0
"""In s. It bounds the error of splitting while the water is too thin to limit the step."""
_SHORTEST_STEP = 1e-5
_WAVE_COURANT = 0.9
_MOST_RELEASED = 0.5
"""The share of its water that a cell may release in a step. A kinematic wave is unstable above 3/5."""


class Routed(NamedTuple):
    """The outcome of routing for one step."""

    gain: Plane
    """The depth that it adds to each cell."""
    demand: Plane
    """The share of each cell's water that it draws on."""
    flow: Any
    """What the scheme keeps for its next step."""
    outflow: Float[Array, ""] | None = None


class Memory(NamedTuple):
    flow: Any
    lost: Plane | None
    """In float32, what rounding has kept out of the depth. A lake would otherwise not feel light rain."""
    turnover: Float[Array, ""]
    """The greatest share of its water that a cell released in a second."""
    stable_step: Float[Array, ""]


class AbstractExplicit(AbstractSolver):
    """A split step, in HydroPol2D's order: the step's rain can infiltrate, and its run-on cannot."""

    infiltrates: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def at_rest(self, model: Model, depth: Plane) -> Any:
        """The first `flow`."""

    @abc.abstractmethod
    def route(self, model: Model, depth: Plane, flow: Any, step: Array) -> Routed: ...

    @abc.abstractmethod
    def leaving(self, grid: Grid, flow: Any) -> Faces:
        """The four discharges that leave each cell, in m³/s."""

    def wave_depth(self, grid: Grid, depth: Plane) -> Plane:
        """H, such that the step is stable while Δt² g H (1/Δx² + 1/Δy²) < 1."""
        return depth

    def specialise(self, model: Model) -> AbstractSolver:
        return dataclasses.replace(self, infiltrates=False) if model.soil.takes_nothing() else self

    def begin(self, model: Model, depth: Plane) -> Memory:
        turnover = jnp.max(divide(total(model.discharge(depth)), model.grid.cell_area * depth))
        lost = jnp.zeros_like(depth) if depth.dtype == jnp.float32 else None
        return Memory(self.at_rest(model, depth), lost, lax.stop_gradient(turnover), as_float(jnp.inf))

    def discharge(self, model: Model, state: State) -> Faces:
        return self.leaving(model.grid, state.memory.flow)

    def decide(self, model: Model, state: State, until: Array) -> Decision:
        grid, memory = model.grid, state.memory
        longest = jnp.minimum(self.step or _LONGEST_STEP, 2 * memory.stable_step)
        # Water that is about to arrive counts, or a dry start would allow any step.
        end = jnp.minimum(state.time + longest, until)
        depth = model.hold(state.depth + model.supply(state.time, end), end)
        # XLA takes several times as long over a maximum with which it has fused other work.
        deepest = jnp.max(materialise(self.wave_depth, grid, depth))
        frequency = jnp.sqrt(GRAVITY * deepest * (grid.dx**-2 + grid.dy**-2))
        stable = jnp.minimum(_WAVE_COURANT / frequency, _MOST_RELEASED / memory.turnover)
        failure = lax.cond(
            stable > _SHORTEST_STEP,
            lambda: jnp.int32(NO_FAILURE),
            lambda: jnp.argmax(state.depth).astype(jnp.int32),
        )
        longest = jnp.where(stable > _SHORTEST_STEP, jnp.minimum(longest, stable), longest)
        return Decision(step_end(state.time, until, longest), failure, stable)

    def apply(self, model: Model, state: State, decision: Decision) -> Step:
        step, lost = decision.end - state.time, state.memory.lost
        supply = model.supply(state.time, decision.end)
        wetted, taken = materialise(jnp.add, state.depth, supply), None
        if self.infiltrates:
            rain = model.rainfall(state.time, decision.end)
            taken = materialise(_infiltrate, model.soil, wetted, state.infiltration, rain, step)
            wetted, supply = materialise(jnp.subtract, wetted, taken), supply - taken
        routed = self.route(model, wetted, state.memory.flow, step)
        if lost is None:
            depth = not_negative(wetted + routed.gain)
        else:
            change = materialise(lambda: supply + routed.gain + lost)
            depth = not_negative(state.depth + change)
            lost = lax.stop_gradient(change - (depth - state.depth))
        turnover = lax.stop_gradient(jnp.minimum(jnp.max(routed.demand), 1) / step)
        transfer = tuple(step * face for face in self.leaving(model.grid, routed.flow))
        memory = Memory(routed.flow, lost, turnover, decision.detail)
        return Step(depth, taken, transfer, memory, routed.outflow)


def not_negative(depth: Plane) -> Plane:
    """Cut off what rounding leaves below zero. On dry ground the derivative is that of added water."""
    return jnp.where(depth < 0, 0, depth)


def _infiltrate(soil: AbstractLoss, depth: Plane, infiltration: Plane, rain: Plane, step: Array) -> Plane:
    return intake(depth, soil.explicit_capacity(depth, infiltration, rain, step))
