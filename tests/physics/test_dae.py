"""The six-state DAE, its Jacobians, and Newton's method on it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from basins import MM_PER_HOUR, SHAPE, TIMES, rough_model

from jaxshed.errors import InputError
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.reference.dae import DAE, AppendixInfiltration, BDFStep
from jaxshed.reference.full_system import FullSystem, solve_step
from jaxshed.reference.linearised import check_structure, linearise, measurement_matrix
from jaxshed.solvers.implicit import Implicit
from jaxshed.solvers.simulate import simulate


@pytest.fixture(scope="module")
def step():
    dae = DAE(rough_model())
    return BDFStep(dae, eqx.filter_jit(DAE.consistent)(dae), 0.0, 30.0)


def test_full_and_reduced_systems_give_the_same_steps():
    inflow = Inflow([(0, 2)], [0.0, 600.0], [[0.05], [0.0]])
    model = rough_model(inflow=inflow, stage=Stage([(6, 0)], [0.0, 1200.0], [[0.01], [0.1]]))
    full, reduced = (
        simulate(model, TIMES, solver=solver, map_times=TIMES)
        for solver in (FullSystem(30.0), Implicit(30.0, newton_tolerance=1e-12))
    )
    assert full.steps == reduced.steps and (np.asarray(full.maps.depth[-1]) < 1e-12).any()
    for found, expected in zip(jax.tree.leaves(full.maps), jax.tree.leaves(reduced.maps), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    assert full.balance.relative_error < 1e-10


def test_the_appendix_infiltration_tends_to_ours(step):
    def infiltrated(length, infiltration):
        dae, x = DAE(step.dae.model, infiltration), step.previous
        for start in np.arange(480.0, 720.0, length):
            root = solve_step(BDFStep(dae, x, start, start + length))
            assert root.converged
            x = root.value
        return np.asarray(x[1] - step.previous[1])

    errors = []
    for scale in (1, 1 / 3, 1 / 9):
        ours = infiltrated(60 * scale, None)
        theirs = infiltrated(60 * scale, AppendixInfiltration((5 * MM_PER_HOUR * scale) ** 2, 0.01 * scale))
        errors.append(np.abs(theirs - ours).sum() / ours.sum())
    assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2] and errors[2] < 0.005


def test_the_smooth_minimum_stays_between_zero_and_the_supply():
    capacity, supply = np.meshgrid([0, 1e-9, 1e-6, 1e3], [0, 1e-9, 1e-6, 1e-3])
    rate = np.asarray(AppendixInfiltration().minimum(capacity, supply))
    assert (rate >= 0).all() and (rate <= np.minimum(capacity, supply)).all()
    np.testing.assert_allclose(rate, np.minimum(capacity, supply), atol=5e-9)


def test_the_second_order_residual_is_exact_for_a_quadratic(step):
    def x(time):
        return step.previous * (1 + time / 50 + (time / 40) ** 2)

    second = BDFStep(step.dae, x(10.0), 10.0, 25.0, earlier=(0.0, x(0.0)))
    known, weight = second.history()
    slope = step.previous * (1 / 50 + 2 * 25 / 40**2)
    rates = step.dae.f(x(25.0), second.inputs, known[0] / weight)
    np.testing.assert_allclose(second.residual(x(25.0))[:2] / weight, slope[:2] - rates, atol=1e-15)


def test_newton_takes_any_lineax_solver_and_ends_on_a_consistent_state(step):
    root = solve_step(step, linear_solver=lx.LU())
    assert root.converged and np.abs(root.value - step.previous).max() > 1e-4
    np.testing.assert_allclose(step.residual(root.value), 0, atol=1e-11)
    np.testing.assert_allclose(step.dae.consistent(*root.value[:2]), root.value, atol=1e-12)


def test_coloured_jacobians_equal_dense_ones(step):
    x = 1.3 * step.previous

    def residual(x, previous, theta):
        return BDFStep(step.dae, previous, step.start, step.end).residual(x, theta).ravel()

    dense = jax.jit(jax.jacfwd(residual, (0, 1, 2)))(x, step.previous, step.inputs)
    for operator, expected in zip(linearise(step, x), dense, strict=True):
        expected = np.reshape(expected, (x.size, -1))
        np.testing.assert_allclose(operator.as_sparse().toarray(), expected, rtol=1e-10, atol=1e-14)
        product = eqx.filter_jit(lambda matrix: matrix.T.mv(x))(operator)
        np.testing.assert_allclose(np.ravel(product), np.ravel(x) @ expected, rtol=1e-10, atol=1e-14)


def test_the_constraints_are_explicit_in_the_discharges_wet_or_dry(step):
    """The index is one because ∂g/∂Q is the identity. The residual's algebraic rows are −Δt g."""
    differential = 2 * step.previous[0].size
    for x in (step.previous, jnp.zeros_like(step.previous)):
        block = linearise(step, x).A.as_sparse().toarray()[differential:, differential:]
        np.testing.assert_allclose(block, -30 * np.eye(len(block)), atol=1e-12)


class DepthConstraint(BDFStep):
    """One constraint fixes a depth in place of a discharge, which raises the index."""

    def residual(self, x, theta=None):
        return super().residual(x, theta).at[5, 2, 2].set(x[0, 2, 2] - 0.01)


def test_a_system_of_higher_index_is_told_apart(step):
    higher = check_structure(DepthConstraint(step.dae, step.previous, 0.0, 30.0), step.previous)
    assert higher.regular and not higher.index_one
    assert check_structure(step, step.previous).index_one


def test_the_system_is_regular_wet_or_dry(step):
    for x in (step.previous, jnp.zeros_like(step.previous)):
        found = check_structure(step, x)
        assert found.regular
        pencil = linearise(step, x).A.as_sparse().toarray() / 30
        assert found.log_pencil == pytest.approx(np.linalg.slogdet(pencil)[1])
    assert not check_structure(step, step.previous * np.nan).regular


def test_the_measurement_matrix_picks_states(step):
    grid, x = step.dae.model.grid, np.random.default_rng(0).random((6, *SHAPE))
    matrix = measurement_matrix(
        grid, [("depth", 1, 2), ("infiltration", 6, 5), ("north", 3, 0), ("discharge", 2, 2)]
    )
    np.testing.assert_allclose(matrix @ x.ravel(), [x[0, 1, 2], x[1, 6, 5], x[4, 3, 0], x[2:, 2, 2].sum()])
    with pytest.raises(InputError, match="outside"):
        measurement_matrix(grid, [("depth", 7, 0)])
    with pytest.raises(InputError, match="cannot be measured"):
        measurement_matrix(grid, [("speed", 0, 0)])
