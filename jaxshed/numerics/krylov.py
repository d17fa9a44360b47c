"""BiCGStab for stencils and links, as a Lineax solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from jaxshed.numerics.arrays import Plane, divide, summed
from jaxshed.numerics.links import LinkedStencil, LinkOperator
from jaxshed.numerics.red_black import NEIGHBOURS, LinkedRedBlack, PackedRedBlack, RedBlack
from jaxshed.numerics.stencil import StencilOperator
from jaxshed.numerics.stream_sweep import StreamSweep

SINGLE_PRECISION_REACH = 1e-4
"""The least relative residual that iterations in float32 can be trusted to reach."""
_BREAKDOWN = {"float32": 1e-8, "float64": 1e-24}
"""The squared cosine between the residual and its shadow below which the iteration starts again. A pond needs
hundreds of iterations in a row, so this is as low as each precision allows."""
_PATIENCE = 4
"""Iterations before `slow_rtol` applies. Tuned on flume 7, whose hydrograph jitters with fewer."""


class _Whole(NamedTuple):
    """A system with a unit diagonal, from which nothing can be eliminated."""

    off_diagonal: StencilOperator | LinkOperator | LinkedStencil

    def mv(self, x: Plane) -> Plane:
        return x + self.off_diagonal.mv(x)

    def reduce(self, right: Plane) -> Plane:
        return right

    def expand(self, x: Plane, right: Plane) -> Plane:
        return x


class _Scaled(NamedTuple):
    operator: StencilOperator | LinkOperator | LinkedStencil
    system: _Whole | RedBlack | PackedRedBlack | LinkedRedBlack | StreamSweep
    inverse_diagonal: Plane


class _Iterate(NamedTuple):
    solution: Plane
    residual: Plane
    direction: Plane
    rho: Array
    size: Array
    steps: Array


class StencilBiCGStab(lx.AbstractLinearSolver):
    """BiCGStab with each column scaled by its diagonal, and red-black reduction of a five-point stencil.

    Unlike Lineax's own it accepts a zero right-hand side and the identity matrix, and a dry catchment gives
    both. Where `rtol` allows and `single` is set, it iterates in float32 whatever the system's precision.
    After the first few iterations, a relative residual of `slow_rtol` is enough.
    """

    rtol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, default=2000)
    single: bool = eqx.field(static=True, default=True)
    slow_rtol: float = eqx.field(static=True, default=0.0)

    def init(self, operator: Any, options: dict[str, Any]) -> _Scaled:
        is_single = self.single and self.rtol >= SINGLE_PRECISION_REACH
        matrix = operator.astype(jnp.float32) if is_single else operator
        inverse_diagonal = divide(1, matrix.centre, 1.0)
        rest = matrix.off_diagonal().scale_columns(inverse_diagonal)
        if isinstance(rest, LinkOperator) and rest.below is not None:
            return _Scaled(operator, StreamSweep.of(rest), inverse_diagonal)
        if isinstance(rest, LinkedStencil) and _is_five_point(rest.stencil):
            return _Scaled(operator, LinkedRedBlack.of(rest), inverse_diagonal)
        if not _is_five_point(rest):
            return _Scaled(operator, _Whole(rest), inverse_diagonal)
        return _Scaled(operator, PackedRedBlack(rest) if rest.packed else RedBlack.of(rest), inverse_diagonal)

    def compute(
        self, state: _Scaled, vector: Plane, options: dict[str, Any]
    ) -> tuple[Plane, lx.RESULTS, dict[str, Any]]:
        inverse_diagonal = state.inverse_diagonal
        # The right-hand side is normalised so that no product of small numbers underflows.
        # XLA finds a sum several times as fast as a maximum.
        scale = jnp.sum(jnp.abs(vector)) / vector.size**0.5
        right = (vector / jnp.where(scale > 0, scale, 1)).astype(inverse_diagonal.dtype)
        system, size = state.system, _dot(right, right)

        def goal(steps: Array) -> Array:
            if self.slow_rtol <= self.rtol:
                return self.rtol**2 * size
            return jnp.where(steps < _PATIENCE, self.rtol**2 * size, self.slow_rtol**2 * size)

        end = _iterate(system.mv, system.reduce(right), goal, self.max_steps)
        solution = (system.expand(end.solution, right) * inverse_diagonal).astype(vector.dtype) * scale
        is_solved = end.size <= goal(end.steps)
        result = lx.RESULTS.where(is_solved, lx.RESULTS.successful, lx.RESULTS.max_steps_reached)
        ratio = jnp.sqrt(end.size / jnp.where(size == 0, 1, size))
        return solution, result, {"num_steps": end.steps, "residual_ratio": ratio}

    def transpose(self, state: _Scaled, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return self.init(state.operator.transpose(), options), options

    def conj(self, state: _Scaled, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


def _is_five_point(off_diagonal: Any) -> bool:
    return isinstance(off_diagonal, StencilOperator) and set(off_diagonal.offsets) == set(NEIGHBOURS)


def _dot(a: Plane, b: Plane) -> Array:
    return jnp.sum(a * a) if a is b else summed(a * b)


def _iterate(
    multiply: Callable[[Plane], Plane], right: Plane, goal: Callable[[Array], Array], max_steps: int
) -> _Iterate:
    def unfinished(it: _Iterate) -> Array:
        return (it.size > goal(it.steps)) & (it.steps < max_steps)

    def restart(it: _Iterate) -> _Iterate:
        """Iterate until near breakdown, where the residual is orthogonal to the shadow residual.

        Downhill flow makes the matrix nearly triangular, so that happens often.
        """
        shadow, shadow_size = it.residual, it.size

        def healthy(it: _Iterate) -> Array:
            return unfinished(it) & (it.rho**2 > _BREAKDOWN[right.dtype.name] * shadow_size * it.size)

        def advance(it: _Iterate) -> _Iterate:
            v = multiply(it.direction)
            alpha = divide(it.rho, _dot(shadow, v))
            s = it.residual - alpha * v
            t = multiply(s)
            omega = divide(_dot(t, s), _dot(t, t))
            residual = s - omega * t
            rho = _dot(shadow, residual)
            beta = divide(rho, it.rho) * divide(alpha, omega)
            solution = it.solution + alpha * it.direction + omega * s
            direction = residual + beta * (it.direction - omega * v)
            return _Iterate(solution, residual, direction, rho, _dot(residual, residual), it.steps + 1)

        return lax.while_loop(healthy, advance, it._replace(direction=shadow, rho=shadow_size))

    size = _dot(right, right)
    return lax.while_loop(
        unfinished, restart, _Iterate(jnp.zeros_like(right), right, right, size, size, jnp.int32(0))
    )
