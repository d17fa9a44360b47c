"""Newton's method with a line search, and the derivative of its root."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import freeze

Unknown = Float[Array, "*shape"]
_MOST_HALVINGS = 2
_FORCING = 0.5
"""The greatest ‖J Δx + r‖ / ‖r‖ at which an unfinished linear solve still gives an inexact Newton step."""


class AbstractEquation(eqx.Module):
    """A system r(x) = 0."""

    @abc.abstractmethod
    def residual(self, x: Unknown) -> Unknown: ...

    @abc.abstractmethod
    def jacobian(self, x: Unknown, *, exact: bool = True, extra: Any = None) -> lx.AbstractLinearOperator:
        """∂r/∂x. Without `exact`, anything close enough to it for the iteration to converge."""

    def inspect(self, x: Unknown) -> tuple[Unknown, Any]:
        """The residual, and any by-products that the other methods take as `extra`."""
        return self.residual(x), None

    def accepts(self, x: Unknown, residual: Unknown, extra: Any, tolerance: float) -> Bool[Array, ""]:
        return jnp.max(jnp.abs(residual)) <= tolerance

    def move(self, x: Unknown, update: Unknown, extra: Any) -> Unknown:
        """x + Δx, kept where the equation has meaning."""
        return x + update


class Root(NamedTuple):
    value: Unknown
    residual: Unknown
    extra: Any
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    linear_iterations: Int[Array, ""]


class _Search(NamedTuple):
    root: Root
    anchor: Unknown
    """The last point at which a linear system was solved."""
    trial: Unknown
    size: Float[Array, ""]
    """Σr² at the anchor."""
    halvings: Int[Array, ""]
    finished: Bool[Array, ""]


def newton(
    equation: AbstractEquation,
    guess: Unknown,
    linear_solver: lx.AbstractLinearSolver,
    *,
    tolerance: float,
    max_steps: int = 20,
    exact: bool = True,
) -> Root:
    """Solve J Δx = −r and move along Δx, halving the move while it makes the residual larger.

    A linear solve that fails ends the iteration; see `_is_usable`. Failure is returned as `converged`. To
    differentiate the root, pass it to `implicit_root`.
    """

    def iterate(search: _Search) -> _Search:
        x, last = search.trial, search.root
        residual, extra = equation.inspect(x)
        size = jnp.sum(residual**2)
        solved = equation.accepts(x, residual, extra, tolerance)
        # The guess is accepted only if exact, or its error would be extrapolated from step to step.
        converged = jnp.where(last.iterations > 0, solved, jnp.all(residual == 0))
        spent = converged | (last.iterations >= max_steps)
        retreat = (last.iterations > 0) & ~(size < search.size) & (search.halvings < _MOST_HALVINGS)

        def advance() -> tuple[Unknown, Unknown, Array, Array]:
            jacobian = equation.jacobian(x, exact=exact, extra=extra)
            update = lx.linear_solve(jacobian, -residual, linear_solver, throw=False)
            work = jnp.int32(update.stats.get("num_steps", 1))
            return x, equation.move(x, update.value, extra), work, _is_usable(update, jacobian, residual)

        def halve() -> tuple[Unknown, Unknown, Array, Array]:
            return search.anchor, (search.anchor + x) / 2, jnp.int32(0), jnp.array(True)

        anchor, trial, work, usable = lax.cond(spent | retreat, halve, advance)
        count = last.iterations + ~(spent | retreat)
        root = Root(x, residual, extra, converged, count, last.linear_iterations + work)
        halvings = jnp.where(retreat, search.halvings + 1, 0)
        return _Search(root, anchor, trial, jnp.where(retreat, search.size, size), halvings, spent | ~usable)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: equation.inspect(guess)))
    zero, no = jnp.int32(0), jnp.array(False)
    start = _Search(
        Root(guess, blank[0], blank[1], no, zero, zero), guess, guess, jnp.zeros((), guess.dtype), zero, no
    )
    return lax.while_loop(lambda search: ~search.finished, iterate, start).root


def _is_usable(
    update: lx.Solution, jacobian: lx.AbstractLinearOperator, residual: Unknown
) -> Bool[Array, ""]:
    """Whether Newton may move along the result of a linear solve.

    An iterative solver that ran out of steps or stagnated may still have found a descent direction, so its
    residual decides. After any other failure, such as a breakdown, the value means nothing. Lineax reports a
    value that is not finite as a failure.
    """
    result = update.result
    unfinished = (result == lx.RESULTS.max_steps_reached) | (result == lx.RESULTS.stagnation)
    # Measuring the residual again would add to the compiling of every program.
    if "residual_ratio" in update.stats:
        return (result == lx.RESULTS.successful) | (unfinished & (update.stats["residual_ratio"] < _FORCING))

    def descends() -> Array:
        return jnp.sum((jacobian.mv(update.value) + residual) ** 2) < _FORCING**2 * jnp.sum(residual**2)

    return lax.cond(unfinished, descends, lambda: result == lx.RESULTS.successful)


@eqx.filter_custom_jvp
def implicit_root(
    equation: AbstractEquation, guess: Unknown, root: Unknown, *, linear_solver: lx.AbstractLinearSolver
) -> Unknown:
    """`root`, with the derivative that the implicit function theorem gives it: J dx = −∂r.

    The derivative of `guess` is the starting point of that solve. A solve that fails gives NaN.
    """
    return root


@implicit_root.def_jvp
def _implicit_root_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...], *, linear_solver: lx.AbstractLinearSolver
) -> tuple[Unknown, Unknown]:
    equation, guess, root = primals
    d_equation, d_guess, _ = tangents
    root = implicit_root(equation, guess, freeze(root), linear_solver=linear_solver)
    _, defect = eqx.filter_jvp(lambda equation: equation.residual(root), (equation,), (d_equation,))
    return root, root_change(equation.jacobian(root), defect, d_guess, linear_solver)


def root_change(
    jacobian: lx.AbstractLinearOperator,
    defect: Unknown | None,
    guess: Unknown | None,
    linear_solver: lx.AbstractLinearSolver,
) -> Unknown:
    """The dx that solves J dx = −`defect`, found as a correction to `guess`. None stands for zero."""
    zero = jnp.zeros(jacobian.in_structure().shape, jacobian.in_structure().dtype)
    terms = [term for term in (defect, None if guess is None else jacobian.mv(guess)) if term is not None]

    def solver_of(operator: lx.AbstractLinearOperator) -> Callable[[Any, Unknown], Unknown]:
        state = linear_solver.init(operator, {})

        def solve(_: Any, vector: Unknown) -> Unknown:
            value, result, _ = linear_solver.compute(state, vector, {})
            return jnp.where(result == lx.RESULTS.successful, value, jnp.nan)

        return solve

    # Lineax's own transposed solve raises from inside the loop, which would tie the program to the host.
    forward, backward = solver_of(freeze(jacobian)), solver_of(freeze(jacobian).transpose())
    correction = lax.custom_linear_solve(jacobian.mv, sum(terms, zero), forward, backward)
    return -correction if guess is None else guess - correction
