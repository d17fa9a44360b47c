import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

from jaxshed.numerics.arrays import inverse_fourth_root, power_5_3
from jaxshed.numerics.colouring import lattice_colours
from jaxshed.numerics.krylov import StencilBiCGStab
from jaxshed.numerics.links import LinkOperator
from jaxshed.numerics.newton import AbstractEquation, newton
from jaxshed.numerics.stencil import CENTRE, StencilOperator

DIAMOND = [(i, j) for i in range(-2, 3) for j in range(-2, 3) if abs(i) + abs(j) <= 2]
RANDOM = np.random.default_rng(0)
MATRIX = StencilOperator.of({at: jnp.asarray(RANDOM.normal(8 * (at == CENTRE), 1, (6, 5))) for at in DIAMOND})
VECTOR = jnp.asarray(RANDOM.normal(size=(6, 5)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_are_right_to_rounding(dtype):
    x = np.geomspace(1e-12, 1e4, 2001).astype(dtype)
    tolerance = 20 * np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(power_5_3)(x), x.astype(float) ** (5 / 3), rtol=tolerance)
    np.testing.assert_allclose(jax.jit(inverse_fourth_root)(x), x.astype(float) ** -0.25, rtol=tolerance)
    assert power_5_3(dtype(0)) == 0 == jax.grad(power_5_3)(dtype(0))


def test_the_thirteen_point_stencil_takes_thirteen_colours():
    colours, count = lattice_colours((9, 9), DIAMOND)
    assert count == len({colours[4 + i, 4 + j] for i, j in DIAMOND}) == 13


def test_a_stencil_transposes_like_its_matrix():
    np.testing.assert_array_equal(MATRIX.transpose().as_matrix(), MATRIX.as_matrix().T)


@pytest.mark.parametrize("scale", [1.0, 1e-200, 0.0])
def test_bicgstab_solves_at_any_scale(scale):
    found = lx.linear_solve(MATRIX, scale * VECTOR, StencilBiCGStab(1e-12)).value
    exact = np.linalg.solve(MATRIX.as_matrix(), VECTOR.ravel())
    np.testing.assert_allclose(found.ravel(), scale * exact, rtol=1e-8)


@pytest.mark.parametrize("shape", [(6, 5), (5, 4), (1, 3), (3, 1)])
def test_bicgstab_solves_five_points_on_half_the_cells(shape):
    random, cross = np.random.default_rng(1), [at for at in DIAMOND if abs(at[0]) + abs(at[1]) <= 1]
    matrix = StencilOperator.of(
        {at: jnp.asarray(random.normal(6 * (at == CENTRE), 1, shape)) for at in cross}
    )
    vector = jnp.asarray(random.normal(size=shape))
    found = lx.linear_solve(matrix, vector, StencilBiCGStab(1e-12)).value
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(matrix.as_matrix(), vector.ravel()), rtol=1e-8)


def test_bicgstab_solves_the_identity():
    identity = StencilOperator.of({at: jnp.full((6, 5), float(at == CENTRE)) for at in DIAMOND})
    np.testing.assert_allclose(lx.linear_solve(identity, VECTOR, StencilBiCGStab(1e-12)).value, VECTOR)


@pytest.mark.parametrize("reach", [1, 2])
def test_bicgstab_reports_that_it_ran_out_of_steps_and_how_far_it_got(reach):
    matrix = StencilOperator.of({at: plane for at, plane in MATRIX.items() if np.abs(at).sum() <= reach})
    solved = lx.linear_solve(matrix, VECTOR, StencilBiCGStab(1e-12, max_steps=1), throw=False)
    assert solved.result == lx.RESULTS.max_steps_reached
    left = np.linalg.norm(matrix.mv(solved.value) - VECTOR) / np.linalg.norm(VECTOR)
    assert solved.stats["residual_ratio"] == pytest.approx(left, rel=1e-9)


def test_only_a_slow_solve_settles_for_the_looser_residual():
    def solved(rtol, slow_rtol):
        found = lx.linear_solve(MATRIX, VECTOR, StencilBiCGStab(rtol, single=False, slow_rtol=slow_rtol))
        left = np.linalg.norm(MATRIX.mv(found.value) - VECTOR) / np.linalg.norm(VECTOR)
        return int(found.stats["num_steps"]), left

    assert solved(0.5, 0)[0] == 1
    assert solved(1e-12, 0.5)[0] == 4
    steps, left = solved(1e-12, 1e-8)
    assert 4 < steps < solved(1e-12, 0)[0]
    assert left <= 1e-8


class Linear(AbstractEquation):
    right: jax.Array

    def residual(self, x):
        return MATRIX.mv(x) - self.right

    def jacobian(self, x, *, exact=True, extra=None):
        return MATRIX


@pytest.mark.parametrize(("steps", "scale", "usable"), [(1, 1.0, True), (0, 1.0, False), (1, np.nan, False)])
def test_newton_goes_on_only_if_an_unfinished_bicgstab_made_progress(steps, scale, usable):
    solver = StencilBiCGStab(1e-12, max_steps=steps)
    root = newton(Linear(scale * VECTOR), jnp.zeros_like(VECTOR), solver, tolerance=1e-6)
    assert root.converged == usable and (root.iterations > 1) == usable


class Arctangent(AbstractEquation):
    def residual(self, x):
        return jnp.arctan(x)

    def jacobian(self, x, *, exact=True, extra=None):
        return lx.DiagonalLinearOperator(1 / (1 + x * x))


def test_the_line_search_saves_a_start_from_which_newton_diverges():
    root = newton(Arctangent(), jnp.array([3.0]), lx.Diagonal(), tolerance=1e-12)
    assert root.converged
    assert abs(root.value[0]) < 1e-12


@pytest.mark.parametrize("transposed", [False, True])
def test_a_sweep_solves_a_branching_stream_in_one_iteration(transposed):
    count, random = 64, np.random.default_rng(0)
    below = np.append(np.minimum(np.arange(count - 1) + random.integers(5, 9, count - 1), count - 1), count)
    links = jnp.asarray(below[:-1]), jnp.arange(count - 1), jnp.asarray(below)
    matrix = LinkOperator(jnp.full(count, 2.0), -jnp.asarray(random.uniform(1, 2, count - 1)), *links)
    matrix, right = matrix.transpose() if transposed else matrix, jnp.asarray(random.normal(size=count))
    solved = lx.linear_solve(matrix, right, StencilBiCGStab(1e-12))
    np.testing.assert_allclose(solved.value, np.linalg.solve(matrix.as_matrix(), right), rtol=1e-10)
    assert solved.stats["num_steps"] == 1
