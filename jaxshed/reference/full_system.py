"""Newton's method on all six states at once, as in the paper. `Implicit` takes the same step faster."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from jaxshed.numerics.arrays import Plane, as_float
from jaxshed.numerics.block_stencil import BlockJacobi, BlockStencilOperator
from jaxshed.numerics.newton import AbstractEquation, Root, implicit_root, newton
from jaxshed.physics.model import Model
from jaxshed.reference.dae import DAE, AppendixInfiltration, BDFStep, States
from jaxshed.reference.linearised import state_jacobian
from jaxshed.solvers.base import NO_FAILURE, AbstractSolver, Decision, Step, step_end
from jaxshed.solvers.state import State
from jaxshed.terrain.grid import Faces

_NEWTON_STEPS = 50
_MOST_HALVINGS = 12


class FullEquation(AbstractEquation):
    """The BDF residual with its algebraic rows divided by the cell's area, so that all six are depths."""

    step: BDFStep

    def _scales(self) -> Array:
        return as_float(DAE.E + (1 - DAE.E) / self.step.dae.model.grid.cell_area)

    def residual(self, x: States) -> States:
        return self._scales() * self.step.residual(x)

    def jacobian(self, x: States, *, exact: bool = True, extra: Any = None) -> BlockStencilOperator:
        matrix = state_jacobian(self.step, x)
        return BlockStencilOperator(matrix.blocks * self._scales()[:, None], matrix.offsets)

    def move(self, x: States, update: States, extra: Any) -> States:
        return jnp.maximum(x + update, 0)


@eqx.filter_jit
def solve_step(
    step: BDFStep, *, tolerance: float | None = None, linear_solver: lx.AbstractLinearSolver | None = None
) -> Root:
    """Solve r(x) = 0 from the previous state. Read `converged` before `value`.

    Args:
        step: The equations.
        tolerance: The greatest residual in m: by default 1e-13, or 1e-7 in float32.
        linear_solver: Any Lineax solver, such as `lineax.LU()` on a small grid. By default GMRES.
    """
    if tolerance is None:
        tolerance = 1e-13 if step.previous.dtype == jnp.float64 else 1e-7
    solver = linear_solver or _gmres()
    return newton(FullEquation(step), step.previous, solver, tolerance=tolerance, max_steps=_NEWTON_STEPS)


class FullSystem(AbstractSolver):
    """Backward Euler on the six-state DAE, as a scheme for `simulate`. Mass closes to Newton's tolerance.

    Args:
        step: The longest step in s, which is halved where Newton fails.
        infiltration: `AppendixInfiltration()` for that of the paper's appendix.
        tolerance, linear_solver: As for `solve_step`.
    """

    step: float = 1.0
    infiltration: AppendixInfiltration | None = None
    tolerance: float | None = None
    linear_solver: lx.AbstractLinearSolver | None = None

    def begin(self, model: Model, depth: Plane) -> Faces:
        return model.discharge(depth)

    def discharge(self, model: Model, state: State) -> Faces:
        return state.memory

    def decide(self, model: Model, state: State, until: Array) -> Decision:
        def attempt(carry: tuple[Decision, Array]) -> tuple[Decision, Array]:
            end = step_end(state.time, until, self.step / 2 ** as_float(carry[1]))
            step = self._step(model, state, end)
            root = solve_step(step, tolerance=self.tolerance, linear_solver=self.linear_solver)
            worst = jnp.argmax(jnp.abs(root.residual).max(0)).astype(jnp.int32)
            return Decision(end, jnp.where(root.converged, NO_FAILURE, worst), root.value), carry[1] + 1

        untried = Decision(until, jnp.int32(0), self._step(model, state, until).previous)
        return lax.while_loop(
            lambda carry: (carry[0].failure != NO_FAILURE) & (carry[1] <= _MOST_HALVINGS),
            attempt,
            (untried, jnp.int32(0)),
        )[0]

    def apply(self, model: Model, state: State, decision: Decision) -> Step:
        step, length = self._step(model, state, decision.end), decision.end - state.time
        solver = self.linear_solver or _gmres()
        x = implicit_root(FullEquation(step), step.previous, decision.detail, linear_solver=solver)
        depth, taken, transfer = x[0], x[1] - state.infiltration, tuple(length * x[2:])
        if model.stage:
            # The loop books the difference between this and the held depth.
            free = state.depth + model.supply(state.time, decision.end) - taken + model.net_inflow(transfer)
            depth = jnp.where(model.stage.held(model.grid), free, depth)
        return Step(depth, taken, transfer, tuple(x[2:]))

    def _step(self, model: Model, state: State, end: Array) -> BDFStep:
        previous = jnp.stack([state.depth, state.infiltration, *state.memory])
        return BDFStep(DAE(model, self.infiltration), previous, state.time, end)


def _gmres() -> BlockJacobi:
    tolerance = 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4
    return BlockJacobi(lx.GMRES(tolerance, tolerance, max_steps=100))
