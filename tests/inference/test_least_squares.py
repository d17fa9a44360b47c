"""The shared core, on problems whose answers are known exactly."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from jaxshed.errors import NumericalError
from jaxshed.inference.assimilation.posterior import Update
from jaxshed.inference.least_squares import (
    LONGEST_STEP,
    AbstractProblem,
    LinearPosterior,
    Trial,
    flow_ratio,
    gauss_newton,
    start_with_runoff,
)

RANDOM = np.random.default_rng(0)
MATRIX, OBSERVED = RANDOM.standard_normal((7, 4)), 10 * RANDOM.standard_normal(7)
COVARIANCE = np.linalg.inv(np.eye(4) + MATRIX.T @ MATRIX)
MEAN = COVARIANCE @ MATRIX.T @ OBSERVED


@dataclass
class Toy(AbstractProblem):
    """Whitened residuals. Without `derivative`, its runs are plain ones."""

    residual: object
    derivative: object = None
    flow: object = lambda point: 1.0
    visited: list = field(default_factory=list)

    def at(self, point):
        self.visited.append(point)
        r, jacobian = self.residual(point), self.derivative and self.derivative(point)
        return Trial(self, point, r, jacobian, r @ r / 2, r, self.flow(point))


def descent(start):
    return [start, *gauss_newton(start, 1e-14)]


def test_a_linear_problem_ends_at_the_kalman_mean_and_covariance():
    problem = Toy(lambda x: MATRIX @ x - OBSERVED, lambda x: MATRIX)
    trials = descent(problem.at(np.zeros(4)))
    np.testing.assert_allclose(trials[-1].point, MEAN)
    np.testing.assert_allclose(trials[-1].posterior.root @ trials[-1].posterior.root, COVARIANCE)
    lengths = np.linalg.norm(np.diff([trial.point for trial in trials], axis=0), axis=1)
    assert np.linalg.norm(MEAN) > LONGEST_STEP >= lengths.max() and len(problem.visited) == len(trials)


def test_a_damped_step_is_the_best_of_its_length():
    posterior, gradient = LinearPosterior(MATRIX.T @ MATRIX), -MATRIX.T @ OBSERVED
    step = posterior.step(gradient, 0.5)
    damping = -(gradient + np.linalg.solve(COVARIANCE, step)) / step
    np.testing.assert_allclose(damping, damping[0])
    assert damping[0] > 0 and 0.5 / 1.2 < np.linalg.norm(step) <= 0.5
    assert posterior.squared_distance(step) == pytest.approx(step @ np.linalg.solve(COVARIANCE, step))


@pytest.mark.parametrize("is_secant", [False, True])
def test_a_curved_problem_ends_where_the_gradient_vanishes(is_secant):
    """The cost (x² + 100 (eˣ − y)²) / 2 is least at x = 3 for this y."""
    y = np.exp(3) + 3 / (100 * np.exp(3))
    problem = Toy(lambda x: 10 * (np.exp(x) - y), lambda x: 10 * np.diag(np.exp(x)))
    start = problem.at(np.zeros(1))
    if is_secant:
        problem.derivative = None
    trials = descent(start)
    assert trials[-1].point == pytest.approx([3], abs=1e-6)
    assert (np.diff([trial.cost for trial in trials]) < 0).all()


def test_broydens_update_changes_the_jacobian_only_along_the_step():
    problem = Toy(lambda x: MATRIX @ x, lambda x: np.ones((7, 4)))
    start, problem.derivative = problem.at(np.zeros(4)), None
    jacobian = start.moved(np.array([0.5, 0, 0, 0])).jacobian
    np.testing.assert_allclose(jacobian, np.column_stack([MATRIX[:, 0], np.ones((7, 3))]))


def test_a_rejected_step_corrects_a_wrong_jacobian():
    problem = Toy(lambda x: x - 0.5, lambda x: -np.eye(1))
    start, problem.derivative = problem.at(np.zeros(1)), None
    assert descent(start)[-1].point == pytest.approx([0.25])


@pytest.mark.parametrize("obstacle", ["failure", "not a number", "no runoff"])
def test_a_step_to_a_useless_run_is_shortened(obstacle):
    def residual(x):
        if x[0] > 1 and obstacle == "failure":
            raise NumericalError("diverged")
        return 10 * (x - 3) * (np.nan if x[0] > 1 and obstacle == "not a number" else 1)

    problem = Toy(residual, lambda x: 10 * np.eye(1), lambda x: float(x[0] <= 1 or obstacle != "no runoff"))
    assert 0.99 < descent(problem.at(np.zeros(1)))[-1].point[0] <= 1


@pytest.mark.parametrize(
    ("threshold", "expected", "runs"), [(-1, 0, 1), (2.5, 3, 4), (7.9, 0, 9), (20, 0, 9)]
)
def test_a_dry_start_walks_to_runoff_or_keeps_its_best_point(threshold, expected, runs):
    def flow(x):
        return max(x[0] - threshold, 0)

    problem = Toy(lambda x: np.array([flow(x) - 1]), flow=flow)
    start = start_with_runoff(problem.at(np.zeros(2)), np.array([5.0, 0]))
    assert start.point.tolist() == [expected, 0] and len(problem.visited) == runs


def test_the_flow_ratio_weighs_each_kind_of_flow_alike():
    kinds = ["discharge", "discharge", "runoff", "infiltration", "depth"]
    assert flow_ratio(kinds, np.array([30, 10, 0.01, 1, 0]), np.array([5, 5, 0.0075, 9, 9])) == 0.5
    assert flow_ratio([], np.zeros(0), np.zeros(0)) == 1


def test_probes_as_noise_give_the_marginal_posterior_of_the_modes():
    update = Update(MATRIX, np.array([False, False, True, True]))
    np.testing.assert_allclose(update.solve(OBSERVED), MEAN[:2])
    np.testing.assert_allclose(update.root @ update.root, COVARIANCE[:2, :2])
