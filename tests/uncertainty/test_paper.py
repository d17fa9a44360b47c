"""The paper's Algorithm 1, against dense evaluations of its formulas."""

import equinox as eqx
import jax
import numpy as np
import pytest
from basins import MM_PER_HOUR
from scipy.linalg import block_diag

from jaxshed.errors import InputError
from jaxshed.observations.gauge import Gauge
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.reference.algorithm_1 import paper_variance
from jaxshed.reference.dae import DAE, BDFStep
from jaxshed.reference.stacked import stacked_covariance
from jaxshed.solvers.cellular import Cellular
from jaxshed.solvers.simulate import make_plan
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.sources import Uncertainty

CVS = np.array([0.25, 0.2, 0.25, 0.1, 0.12])
UNCERTAINTY = Uncertainty(*CVS, initial_depth=0.01)
TIMES = np.array([5.0, 10.0, 15.0])
SITE = (0, 1)
MODEL = Model(
    Grid(np.array([[0.5, 0.4], [0.3, 0.1]]), (10.0, 8.0), outlet=(1, 1)),
    0.03,
    Rain.constant(80 * MM_PER_HOUR, 600.0),
    Soil(8 * MM_PER_HOUR, 0.05, 0.2),
    initial_depth=0.01,
    initial_infiltration=0.005,
)
# The covariance is taken about whatever the solver gives, and this one compiles soonest.
PLAN = make_plan(MODEL, TIMES, Cellular(5.0), [SITE], TIMES)
GAUGES = (
    Gauge(1, "depth", TIMES[1:], absolute=5e-5, relative=0.0),
    Gauge(1, "discharge", TIMES, absolute=1e-3, relative=0.01),
    Gauge(0, "discharge", TIMES[:1], absolute=1e-3, relative=0.0),
)
both = pytest.mark.parametrize("weighting", ["weighted", "pseudo-inverse"])


@jax.jit
def jacobians(x, previous, start, end):
    def residual(x, previous, theta):
        return BDFStep(DAE(MODEL), previous, start, end).residual(x, theta).ravel()

    theta = DAE(MODEL).inputs(start, end)
    now, before, by_theta = (j.reshape(24, -1) for j in jax.jacfwd(residual, (0, 1, 2))(x, previous, theta))
    return now, before, by_theta * (CVS[:, None, None] * theta).ravel()


def dense_steps(solution):
    """For each step: A, ∂r/∂x_{k−1}, a factor of B K_θ Bᵀ, C and the diagonal of K_vv."""
    consistent = eqx.filter_jit(DAE.consistent)
    x = consistent(DAE(MODEL))
    for depth, wetted, end in zip(solution.maps.depth, solution.maps.infiltration, TIMES, strict=True):
        previous, x = x, np.asarray(consistent(DAE(MODEL), depth, wetted))
        rows = np.zeros((3, 6, 2, 2))
        rows[0, 0, *SITE] = rows[1, 2:, *SITE] = rows[2, 5, 1, 1] = 1
        noise = np.array(
            [g.absolute**2 + (g.relative * np.sum(r * x)) ** 2 for g, r in zip(GAUGES, rows, strict=True)]
        )
        read = [end in gauge.times for gauge in GAUGES]
        yield *map(np.asarray, jacobians(x, previous, end - 5, end)), rows.reshape(3, 24)[read], noise[read]


def textbook(matrix, covariance, weighting):
    if weighting == "pseudo-inverse":
        inverse = np.linalg.pinv(matrix)
        return inverse @ covariance @ inverse.T
    # K_bb is singular. The limit of (Aᵀ K_bb⁻¹ A)⁻¹ is a block of this bordered matrix's inverse (Rao 1971).
    size = matrix.shape[1]
    return -np.linalg.inv(np.block([[covariance, matrix], [matrix.T, np.zeros((size, size))]]))[
        -size:, -size:
    ]


@both
def test_the_stacked_form_equals_the_textbook_one(weighting):
    solution, found = stacked_covariance(MODEL, UNCERTAINTY, PLAN, GAUGES, weighting=weighting)
    now, before, forcing, rows, noise = zip(*dense_steps(solution), strict=True)
    dynamics = block_diag(*now)
    dynamics[24:, :-24] += block_diag(*before[1:])
    right = block_diag(*(factor @ factor.T for factor in forcing))
    right[:24, :24] += 1e-4**2 * before[0][:, :4] @ before[0][:, :4].T
    matrix, covariance = (
        np.vstack([dynamics, block_diag(*rows)]),
        block_diag(right, np.diag(np.hstack(noise))),
    )
    np.testing.assert_allclose(
        found.reshape(72, 72), textbook(matrix, covariance, weighting), rtol=1e-6, atol=1e-18
    )


@both
def test_the_cell_form_equals_the_textbook_one_in_each_cell(weighting):
    solution, series, maps, _ = paper_variance(MODEL, UNCERTAINTY, PLAN, GAUGES, weighting=weighting)
    last = [np.diag([1e-4**2, 0, 0, 0, 0, 0])] * 4
    for k, (now, before, forcing, rows, noise) in enumerate(dense_steps(solution)):
        variance, blocks = np.stack([np.diag(block) for block in last], 1).ravel(), []
        for cell in range(4):
            own = np.arange(24) % 4 == cell
            inflow = now[own] * (~own & (np.arange(24) >= 8))
            right = before[own][:, own] @ last[cell] @ before[own][:, own].T + forcing[own] @ forcing[own].T
            here = rows[:, own].any(1)
            matrix = np.vstack([now[own][:, own], rows[here][:, own]])
            covariance = block_diag(right + inflow * variance @ inflow.T, np.diag(noise[here]))
            blocks.append(textbook(matrix, covariance, weighting))
        last = blocks
        found = np.concatenate([maps.depth[k][None], maps.infiltration[k][None], maps.discharge[k]])
        np.testing.assert_allclose(found.reshape(6, 4).T, list(map(np.diag, last)), rtol=1e-6, atol=1e-18)
        np.testing.assert_allclose(series.discharge[k], [last[3][5, 5], last[1][2:, 2:].sum()], rtol=1e-6)


def test_a_gauge_narrows_sigma_once_it_is_read():
    def depth_variance(times):
        gauges = [
            Gauge(g.site, g.measures, times[: len(g.times)], None, g.absolute, g.relative) for g in GAUGES
        ]
        return np.asarray(paper_variance(MODEL, UNCERTAINTY, PLAN, gauges)[1].depth)

    unread, read = depth_variance(TIMES + 100), depth_variance(TIMES + 5)
    np.testing.assert_allclose(read[0], unread[0])
    assert (read[1:] < unread[1:]).all() and (read[1:, 1] < 5e-5**2).all()


def test_what_the_algorithm_cannot_hold_is_refused():
    with pytest.raises(InputError, match="24,000 unknowns"):
        stacked_covariance(MODEL, UNCERTAINTY, PLAN._replace(times=np.arange(1.0, 1001.0)))
    with pytest.raises(InputError, match="independent"):
        paper_variance(MODEL, Uncertainty(0.1, 0.1, correlations={("rain", "manning"): 0.5}), PLAN)
    with pytest.raises(InputError, match="site 2"):
        paper_variance(MODEL, UNCERTAINTY, PLAN, [Gauge(2, "depth", TIMES)])
    with pytest.raises(InputError, match="weighting"):
        paper_variance(MODEL, UNCERTAINTY, PLAN, weighting="plain")
