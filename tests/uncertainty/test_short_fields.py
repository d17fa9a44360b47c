"""Short fields keep an unbiased variance on fewer columns. Outputs here are linear, so no flood is run."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxshed import Grid, Model, Rain, Source, Uncertainty
from jaxshed.uncertainty.correlation import Block
from jaxshed.uncertainty.linear.covariance_factor import choose_factor
from jaxshed.uncertainty.linear.first_order import Linearisation
from jaxshed.uncertainty.linear.short_fields import is_short, short_groups
from jaxshed.uncertainty.space import ErrorSpace

SIDE, COLUMNS = 48, 16
CELLS = SIDE**2


def space_of(**sources):
    model = Model(Grid(np.zeros((SIDE, SIDE)), 10.0), 0.03, Rain([0.0, 60.0], [1e-5]), initial_depth=0.01)
    return ErrorSpace(model, Uncertainty(**sources), 60.0)


def columns_of(factor):
    return np.array([factor.column(i) for i in range(len(factor))])


@pytest.mark.parametrize(
    "block",
    [
        Block(("a",), (1, 1, 4, 3), ((1.0,),), 0.0, (3.0, 1.5)),
        Block(("a",), (1, 1, 2, 3), ((1.0,),)),
        Block(("a", "b"), (2, 2, 2, 2), ((1.0, -0.6), (-0.6, 1.0)), 0.5),
    ],
)
def test_both_parts_of_a_phasor_have_half_the_covariance(block):
    random = np.random.default_rng(0)
    drawn = np.array([block.sample_phasor(random) for _ in range(600)])
    stated = np.array([block.correlate(row) for row in np.eye(block.size)])
    for part in (drawn.real, drawn.imag):
        np.testing.assert_allclose(2 * part.T @ part / len(part), stated, atol=0.15)
    assert np.mean(drawn.conj().T @ drawn / len(drawn)).real == pytest.approx(stated.mean(), rel=0.08)


def test_only_a_field_that_is_short_beside_the_domain_and_has_a_gradient_gets_phasors():
    space = space_of(rain=0.2, manning=Source(0.2, 40.0), initial_depth=Source(0.2, 200.0))
    assert [is_short(space, block, COLUMNS) for block in space.blocks] == [False, True, False]
    assert short_groups(space, COLUMNS, np.zeros((6, space.size)), 1) == []


@pytest.mark.parametrize(("sites", "modes"), [(1, 6), (2, 12)])
def test_short_fields_have_a_smaller_error_on_fewer_columns_and_state_it(sites, modes):
    short = Source(0.2, 40.0)
    space = space_of(rain=short, manning=short, initial_depth=short)
    strengths = np.repeat([0.1, 1, 1], CELLS)
    gradients = np.random.default_rng(0).standard_normal((6, space.size)) * strengths
    # Each cell responds to its own errors alone.
    exact = np.sum(strengths[::CELLS] ** 2)

    def errors(factor):
        responses = (columns_of(factor) * strengths).reshape(len(factor), 3, CELLS).sum(1)
        depths = (np.ones(CELLS), responses, np.sum(responses**2, 0))
        stated = Linearisation(*(SimpleNamespace(max_depth=depth) for depth in depths)).std_error(factor)
        return depths[2] / exact - 1, stated

    plain = choose_factor(space, COLUMNS, 0, gradients)
    factor = choose_factor(space, COLUMNS, 0, gradients, short_groups(space, COLUMNS, gradients, sites))
    assert (np.sum(~factor.is_probe), np.sum(factor.is_probe)) == (modes, 2 + 6 + 6)
    found, stated = errors(factor)
    assert abs(found.mean()) < 0.02 and found.std() < errors(plain)[0].std() / 2
    assert stated == pytest.approx(found.std() / 2, rel=0.4)

    responses = columns_of(factor) @ gradients.T
    for source, (block, where) in zip(factor.sources(), space.parts, strict=True):
        own = [row @ block.correlate(row) for row in gradients[:, where]]
        np.testing.assert_allclose(source.variance(responses), own, rtol=1e-9)
    coefficients = np.arange(modes, dtype=float)
    z = factor.combine(coefficients)
    np.testing.assert_allclose(factor.coefficients(z), coefficients, atol=1e-9)
    np.testing.assert_allclose(space.correlate(factor.dual(coefficients)), z, atol=1e-9)
