"""Uncertain structures, flows that run backwards, and the linear solves that a pond needs."""

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from structures.road import PIPE, road

from jaxshed import InputError, Source, Uncertainty
from jaxshed.inference.assimilation.findings import input_factors
from jaxshed.inference.calibration.patterns import choose_layout, scale
from jaxshed.numerics.krylov import StencilBiCGStab
from jaxshed.numerics.stencil import CENTRE, StencilOperator
from jaxshed.uncertainty.intervals import FAMILIES, interval
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.surface import Surface


@pytest.fixture(scope="module")
def model():
    other = {"from": [9, 33], "to": [9, 25], "diameter": "0.3 m", "blockage": 0.5}
    return road(culvert=[PIPE | {"blockage": 0.2}, other]).model


def odds(model):
    blockage = np.asarray(model.parameter("blockage"))
    return blockage / (1 - blockage)


def test_culverts_share_an_error_of_blockage_or_each_have_their_own(model):
    shared, own = (
        ErrorSpace(model, Uncertainty(blockage=each), 60.0) for each in (0.3, Source(0.3, length=0))
    )
    assert (shared.size, own.size) == (1, 2)
    np.testing.assert_allclose(shared.linear(np.ones(1)).parameter("blockage"), [0.26, 0.65])
    np.testing.assert_allclose(own.linear(np.array([0.0, -1.0])).parameter("blockage"), [0.2, 0.35])
    assert input_factors(shared, shared.linear(np.ones(1)), 60.0) == pytest.approx({"blockage": 1.3})


def test_a_fit_scales_the_odds_of_blockage_and_the_coefficient_of_weirs(model):
    layout = choose_layout([model], Uncertainty(blockage=0.3, weir_coefficient=0.1), [{}])
    np.testing.assert_allclose(layout.means(model, {}), [0.35, 1.705])
    fitted = scale(model, layout.patterns(model, {}), jnp.log(jnp.array([2.0, 0.9])))
    np.testing.assert_allclose(odds(fitted), 2 * odds(model))
    np.testing.assert_allclose(fitted.weirs.weir_coefficient, 0.9 * 1.705)
    with pytest.raises(InputError, match="one factor on the blockage of all culverts"):
        choose_layout([model], Uncertainty(blockage=Source(0.3, length=0)), [{}])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_backward_flow_has_a_band_around_it(family):
    lower, upper = interval(np.array([-2.0, 0.0]), np.array([0.1, 0.1]), 0.95, family)
    assert lower[0] <= -2.195 and lower[0] + upper[0] == pytest.approx(-4)
    assert lower[1] >= 0


def test_second_order_follows_a_flow_that_runs_backwards():
    surface = Surface([np.array([-2 + 0.3 * node]) for node in range(-3, 4)], np.zeros(1), np.full(1, 0.16))
    np.testing.assert_allclose(
        [surface.quantile(-2), surface.moments()[0], surface.quantile(2)], [[-3], [-2], [-1]]
    )


def test_the_linear_solve_converges_on_a_deep_pond():
    """The pond is a V-shaped valley of 60 × 31 cells, whose conductance goes as the depth to the 5/3."""
    rows, columns = np.indices((61, 32))
    conductance = 1e5 * np.maximum(rows / 60 - np.abs(columns - 15) / 8, 0) ** (5 / 3)
    north, west = conductance * (rows < 60), conductance * (columns < 31)
    planes = {
        (-1, 0): north[:-1, :-1],
        (1, 0): north[1:, :-1],
        (0, -1): west[:-1, :-1],
        (0, 1): west[:-1, 1:],
    }
    # Entries of zero at the corners, as the exact Jacobian has, rule out the red-black reduction.
    others = {at: -plane for at, plane in planes.items()} | {(1, 1): np.zeros((60, 31))}
    matrix = StencilOperator.of({CENTRE: 1 + sum(planes.values())} | others)
    right, solver = np.zeros((60, 31)), StencilBiCGStab(1e-9)
    right[59, 15] = 1
    found, result, work = eqx.filter_jit(lambda a: solver.compute(solver.init(a, {}), right, {}))(matrix)
    assert result == lx.RESULTS.successful and work["num_steps"] < 400
    assert found.sum() == pytest.approx(1, rel=1e-6)
