"""What Newton's method and the time step do when a linear solve reports failure."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from basins import CELL, SHAPE, TIMES, rough_model

from jaxshed import Grid, Implicit, NumericalError, simulate
from jaxshed.numerics.krylov import StencilBiCGStab
from jaxshed.numerics.newton import AbstractEquation, newton


class Faulty(lx.AbstractLinearSolver):
    """Where the diagonal exceeds `limit`, it reports `result` and gives `share` of the solution."""

    inner: lx.AbstractLinearSolver
    result: lx.RESULTS
    share: jax.Array = eqx.field(converter=jnp.asarray, default=1.0)
    limit: jax.Array = eqx.field(converter=jnp.asarray, default=0.0)

    def init(self, operator, options):
        return self.inner.init(operator, options), jnp.diag(operator.as_matrix()).max()

    def compute(self, state, vector, options):
        value, result, stats = self.inner.compute(state[0], vector, options)
        fails = state[1] > self.limit
        value = jnp.where(fails, self.share.astype(value.dtype) * value, value)
        return value, lx.RESULTS.where(fails, self.result, result), stats

    def transpose(self, state, options):
        raise NotImplementedError

    def conj(self, state, options):
        raise NotImplementedError

    def assume_full_rank(self):
        return True


class Square(AbstractEquation):
    def residual(self, x):
        return x * x - 2

    def jacobian(self, x, *, exact=True, extra=None):
        return lx.DiagonalLinearOperator(2 * x)


@eqx.filter_jit
def solve(linear_solver):
    return newton(Square(), jnp.array([3.0]), linear_solver, tolerance=1e-9)


@pytest.mark.parametrize(
    ("result", "share"),
    [("breakdown", 1.0), ("singular", 1.0), ("successful", np.nan)]
    + [("max_steps_reached", share) for share in (0.0, 0.3, 3.0, np.nan)],
)
def test_newton_stops_at_a_failed_solve(result, share):
    root = solve(Faulty(lx.Diagonal(), getattr(lx.RESULTS, result), share))
    assert not root.converged and root.iterations == 1 and root.value == 3


@pytest.mark.parametrize("result", ["max_steps_reached", "stagnation"])
def test_newton_uses_an_unfinished_solve_whose_residual_is_small(result):
    root = solve(Faulty(lx.Diagonal(), getattr(lx.RESULTS, result), 0.9))
    assert root.converged and root.value[0] == pytest.approx(2**0.5)


def flood(limit, **changes):
    """The diagonal of the Jacobian is one plus a term that grows with the step."""
    faulty = Faulty(StencilBiCGStab(1e-3), lx.RESULTS.breakdown, limit=limit)
    return simulate(rough_model(**changes), TIMES, solver=Implicit(linear_solver=faulty))


def test_a_step_whose_solve_fails_is_retried_shorter():
    sound, retried = flood(np.inf), flood(1.3)
    assert retried.steps > 1.2 * sound.steps
    assert retried.balance.outflow == pytest.approx(float(sound.balance.outflow), rel=0.01)


@pytest.mark.parametrize("depth", [0.001, 1.0])
def test_a_run_whose_solves_all_fail_raises(depth):
    """On the deep pond a tiny step changes nothing in float32, so it would pass without any solve."""
    with pytest.raises(NumericalError, match="from 0 s"):
        flood(0.0, grid=Grid(np.zeros(SHAPE), CELL, closed=True), initial_depth=np.full(SHAPE, depth))
