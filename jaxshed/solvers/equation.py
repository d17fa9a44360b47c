"""The balance of a step as a problem for Newton's method: its Jacobian, and when it counts as solved."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Bool

from jaxshed.numerics.arrays import Field, Plane, as_float, freeze, materialise, summed
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.numerics.newton import AbstractEquation, root_change
from jaxshed.physics.balance import Budget, StepBalance
from jaxshed.terrain.grid import Faces

_FILM, _DEEP = 1e-4, 0.1
"""Errors are taken relative to the depth, but as if it were within these bounds, in m."""
_WORST_CELL = 100
"""How far the error of one cell may exceed the tolerance on the whole."""


class Flows(NamedTuple):
    transfer: Faces
    budget: Budget


class BudgetSlopes(NamedTuple):
    """∂r/∂h with the transfers held, and ∂r in the depths that are available and released."""

    by_depth: Plane
    by_available: Plane
    by_released: Plane


class AbstractStepEquation(AbstractEquation):
    """The unknown is the rise of the water above `datum`.

    A datum near the root avoids cancellation in the slopes, so float32 serves even under deep, level water.
    """

    balance: StepBalance
    datum: Field

    @abc.abstractmethod
    def transfer(self, x: Plane) -> Faces: ...

    @abc.abstractmethod
    def transfer_slopes(self, x: Plane, exact: bool = True) -> Any:
        """The derivative of each transfer in each depth on which it depends."""

    def lumped_slopes(self, x: Plane) -> Any:
        """The exact slopes, with each transfer taken to depend on the stores at its two ends alone."""
        return self.transfer_slopes(x)

    @abc.abstractmethod
    def matrix(self, budget: BudgetSlopes, slopes: Any) -> lx.AbstractLinearOperator: ...

    @abc.abstractmethod
    def rise(self, x: Plane) -> Plane:
        """The height of the water's level above that of the datum, in each store that has a level."""

    @abc.abstractmethod
    def through(self, slopes: Any, change: Plane) -> Faces:
        """The change in the transfers that follows from a `change` in the depths."""

    def residual(self, x: Plane) -> Plane:
        return self.inspect(x)[0]

    def inspect(self, x: Plane) -> tuple[Plane, Flows]:
        return self.settle(x, materialise(self.transfer, x))

    def settle(self, x: Plane, transfer: Faces) -> tuple[Plane, Flows]:
        budget = self.balance.budget(self.datum + x, transfer)
        return self.balance.imbalance(self.datum + x, budget), Flows(transfer, budget)

    def jacobian(
        self, x: Plane, *, exact: bool = True, extra: Flows | None = None
    ) -> lx.AbstractLinearOperator:
        """By the chain rule through two store-by-store Jacobians.

        Without `exact`, the slopes inside the mobility are held, so that Newton's method does not overshoot
        where the water is nearly level.
        """
        return self.assemble(x, (extra or self.inspect(x)[1]).budget, self.transfer_slopes(x, exact))

    def assemble(self, x: Plane, budget: Budget, slopes: Any) -> lx.AbstractLinearOperator:
        return self.matrix(self.budget_slopes(x, budget), slopes)

    def budget_slopes(self, x: Plane, budget: Budget) -> BudgetSlopes:
        balance, (available, released, _) = self.balance, budget

        def imbalance(depth: Plane, available: Plane, released: Plane) -> Plane:
            return balance.imbalance(depth, Budget(available, released, balance.capacity(depth)))

        by_depth, by_available = materialise(
            lambda: cellwise_jacobian(imbalance, self.datum + x, available, released)[:2]
        )
        by_released = cellwise_jacobian(imbalance, self.datum + x, available, released)[2]
        return BudgetSlopes(by_depth, by_available, by_released)

    def move(self, x: Plane, update: Plane, extra: Flows) -> Plane:
        """No depth falls by more than nine tenths, except to zero where the soil takes all there is."""
        budget, model = extra.budget, self.balance.model
        moved = jnp.maximum(x + update, 0.1 * (self.datum + x) - self.datum)
        moved = jnp.where(budget.available <= budget.capacity, -self.datum, moved)
        return jnp.where(self.balance.stores.held(), x, moved) if model.stage else moved

    def accepts(self, x: Plane, residual: Plane, extra: Flows, tolerance: float) -> Bool[Array, ""]:
        """The new depth is computed from the fluxes, so no cell may release more than it has."""
        budget, depth, error = extra.budget, self.datum + x, jnp.abs(residual)
        left = budget.available - (1 + 8 * jnp.finfo(x.dtype).eps) * budget.released
        funded = self.balance.stores.hold(left, self.balance.end) >= -_FILM * jnp.finfo(as_float(0)).eps
        sound = funded & (error <= _WORST_CELL * tolerance * (depth + 10 * _FILM))

        def small() -> Array:
            # The few cells that carry the flood make the hydrograph, so they are also judged on their own.
            flow = budget.released
            carried = summed(flow * (tolerance * (flow + depth + _FILM) - error)) >= 0
            return carried & (relative_size(error, depth) <= tolerance)

        return lax.cond(jnp.all(sound), small, lambda: False)


@eqx.filter_custom_jvp
def converged_step(
    equation: AbstractStepEquation,
    guess: Plane,
    root: Plane,
    transfer: Faces,
    *,
    linear_solver: lx.AbstractLinearSolver,
    exact: bool = True,
) -> tuple[Plane, Faces]:
    """The root and its transfers, with the derivatives that the implicit function theorem gives them.

    The derivative of `guess` is the starting point of the linear solve. A solve that fails gives NaN.

    The linearised equation's residual at that point is always exact. Without `exact`, the correction is found
    with `lumped_slopes`, whose error then touches only the error of the guess.
    """
    return root, transfer


@converged_step.def_jvp
def _converged_step_jvp(
    primals: Any, tangents: Any, *, linear_solver: lx.AbstractLinearSolver, exact: bool = True
) -> Any:
    (equation, guess, *found), (d_equation, d_guess, _, _) = primals, tangents
    root, transfer = converged_step(equation, guess, *freeze(found), linear_solver=linear_solver, exact=exact)
    # The exact Jacobian gives the guess's part of the residual more cheaply than the equation does.
    in_equation, in_solve = (None, d_guess) if exact else (d_guess, None)
    direct = materialise(
        lambda: eqx.filter_jvp(lambda e, x: e.transfer(x), (equation, root), (d_equation, in_equation))[1]
    )
    (_, flows), (defect, _) = eqx.filter_jvp(
        lambda equation, x, transfer: equation.settle(x, transfer),
        (equation, root, transfer),
        (d_equation, in_equation, direct),
    )
    slopes = equation.transfer_slopes(root) if exact else equation.lumped_slopes(root)
    jacobian = materialise(equation.assemble, root, flows.budget, slopes)
    change = root_change(jacobian, materialise(lambda: defect), in_solve, linear_solver)
    through = equation.through(slopes, change)
    d_transfer = materialise(
        lambda: tuple(b if a is None else a + b for a, b in zip(direct, through, strict=True))
    )
    return (root, transfer), (change if in_equation is None else in_equation + change, d_transfer)


def relative_size(error: Plane, depth: Plane) -> Array:
    """Σ|error| / Σ depth over wet cells, weighted so that a lake or the sea does not hide the hillslopes."""
    weight = 1 / (depth + _DEEP)
    water = summed(jnp.where((depth > 0) | (error != 0), (depth + _FILM) * weight, 0))
    return summed(jnp.abs(error) * weight) / (water + _FILM)
