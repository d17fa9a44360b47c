"""What the explicit baselines share: rain, then infiltration, then routing, at a step that is stable."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Plane, as_float, divide, materialise
from jaxshed.physics.balance import intake
from jaxshed.physics.constants import GRAVITY
from jaxshed.physics.forcing.boundaries import Stage
from jaxshed.physics.losses.base import AbstractLoss
from jaxshed.physics.model import Model
from jaxshed.solvers.base import NO_FAILURE, AbstractSolver, Decision, Step, step_end
from jaxshed.solvers.state import State
from jaxshed.terrain.grid import Faces, Grid, total

_LONGEST_STEP = 10.0
"""In s. It bounds the error of splitting while the water is too thin to limit the step."""
_SHORTEST_STEP = 1e-5
_WAVE_COURANT = 0.9
_CLOSER = 4.0
"""A step is judged by the water that arrives within at most so many times its length."""
_MOST_RELEASED = 0.5
"""The share of its water that a cell may release in a step. A kinematic wave is unstable above 3/5."""


class Routed(NamedTuple):
    """The outcome of routing for one step."""

    gain: Plane
    """The depth that it adds to each cell."""
    demand: Plane
    """The Courant number of each cell's outflow: as a rule, the share of its water that it draws on."""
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
    def route(
        self, model: Model, depth: Plane, flow: Any, step: Array, supply: Plane | float = 0.0
    ) -> Routed:
        """Move water for one step. `depth` already holds `supply`, the step's rain and inflow less losses."""

    @abc.abstractmethod
    def leaving(self, grid: Grid, flow: Any) -> Faces:
        """The four discharges that leave each cell, in m³/s."""

    def wave_depth(self, grid: Grid, depth: Plane) -> Plane:
        """H, such that the step is stable while Δt² g H (1/Δx² + 1/Δy²) < 1."""
        return depth

    def specialise(self, model: Model) -> AbstractSolver:
        return dataclasses.replace(self, infiltrates=False) if model.soil.takes_nothing() else self

    def begin(self, model: Model, depth: Plane) -> Memory:
        if model.structures:
            raise InputError(
                f"{type(model.structures[0]).__name__} need the implicit solver, not {type(self).__name__}. "
                "Use the default solver, or leave them out."
            )
        turnover = jnp.max(divide(total(model.discharge(depth)), model.grid.cell_area * depth))
        lost = jnp.zeros_like(depth) if depth.dtype == jnp.float32 else None
        return Memory(self.at_rest(model, depth), lost, lax.stop_gradient(turnover), as_float(jnp.inf))

    def discharge(self, model: Model, state: State) -> Faces:
        return self.leaving(model.grid, state.memory.flow)

    def decide(self, model: Model, state: State, until: Array) -> Decision:
        memory = state.memory
        longest = jnp.minimum(self.step or _LONGEST_STEP, 2 * memory.stable_step)

        def too_far(carry: tuple[Array, Array]) -> Array:
            return (carry[1] < carry[0] / _CLOSER) & (carry[0] > _SHORTEST_STEP)

        def look_closer(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            ahead = carry[0] / _CLOSER
            return ahead, self._wave_step(model, state, jnp.minimum(state.time + ahead, until))

        # Seconds of a sudden inflow, heaped on one cell, would call for a far shorter step than it needs.
        longest, waves = lax.while_loop(too_far, look_closer, (_CLOSER * longest, jnp.zeros_like(longest)))
        stable = jnp.minimum(waves, _MOST_RELEASED / memory.turnover)
        failure = lax.cond(
            stable > _SHORTEST_STEP,
            lambda: jnp.int32(NO_FAILURE),
            lambda: jnp.argmax(state.depth).astype(jnp.int32),
        )
        longest = jnp.where(stable > _SHORTEST_STEP, jnp.minimum(longest, stable), longest)
        return Decision(step_end(state.time, until, longest), failure, stable)

    def _wave_step(self, model: Model, state: State, end: Array) -> Array:
        """What gravity waves allow. Water that arrives by `end` counts, or dry ground would allow any."""
        grid, depth = model.grid, model.hold(state.depth + model.supply(state.time, end), end)
        if model.stage:
            depth = depth.at[tuple(model.stage.cells.T)].max(_crest(model.stage, state.time, end))
        # XLA takes several times as long over a maximum with which it has fused other work.
        deepest = jnp.max(materialise(self.wave_depth, grid, depth))
        return _WAVE_COURANT / jnp.sqrt(GRAVITY * deepest * (grid.dx**-2 + grid.dy**-2))

    def apply(self, model: Model, state: State, decision: Decision) -> Step:
        step, lost = decision.end - state.time, state.memory.lost
        supply = model.supply(state.time, decision.end)
        wetted, taken = materialise(jnp.add, state.depth, supply), None
        if self.infiltrates:
            rain = model.rainfall(state.time, decision.end)
            taken = materialise(_infiltrate, model.soil, wetted, state.infiltration, rain, step)
            wetted, supply = materialise(jnp.subtract, wetted, taken), supply - taken
        routed = self.route(model, wetted, state.memory.flow, step, supply)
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


def _crest(stage: Stage, start: Array, end: Array) -> Float[Array, " cells"]:
    """The greatest depth that each held cell lists between two times, or zero."""
    first, last = jnp.searchsorted(stage.times, jnp.stack([start, end]), "right")
    none = jnp.zeros_like(stage.depth[0])
    return lax.fori_loop(first, last, lambda row, crest: jnp.maximum(crest, stage.depth[row]), none)


def _infiltrate(soil: AbstractLoss, depth: Plane, infiltration: Plane, rain: Plane, step: Array) -> Plane:
    return intake(depth, soil.explicit_capacity(depth, infiltration, rain, step))
