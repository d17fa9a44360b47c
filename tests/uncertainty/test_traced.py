"""First-order propagation under jit, vmap and grad."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from basins import MM_PER_HOUR, SHAPE, SITES, TIMES, field, rough_model

from jaxshed import (
    Event,
    Factor,
    Implicit,
    Inertial,
    InputError,
    Source,
    Total,
    Uncertainty,
    calibrate,
    condition,
    interval,
    propagate,
)
from jaxshed.uncertainty.intervals import FAMILIES, ratio

# The first cell takes all its rain, so σ of its depth is zero.
CONDUCTIVITY = field(8 * MM_PER_HOUR, 0.3, 3)
CONDUCTIVITY[0, 0] = 900 * MM_PER_HOUR
MODEL = rough_model(initial_depth=np.zeros(SHAPE)).with_parameters(conductivity=CONDUCTIVITY)
POINT = np.array([0.04, 0.2])
"""Manning's n, and the coefficient of variation of the rain."""


def estimate(point, times=TIMES):
    errors = Uncertainty(point[1], 0.2, 0.3, correlations={("manning", "conductivity"): -0.4})
    model = MODEL.with_parameters(manning=point[0])
    return propagate(model, errors, times, sites=SITES, method="first-order", solver=Implicit(step=20.0))


def figures(point):
    found = estimate(point)
    rest = found.std.max_depth.sum(), found.upper.volume[1], found.lower.series.discharge.sum()
    return jnp.stack([found.std.peak[0], *rest, found.shares["rain"].peak[0]])


peak_stds = jax.jit(jax.vmap(lambda point: estimate(point).std.peak[0]))
weighted_gradient = jax.jit(jax.grad(lambda point, weights: weights @ figures(point)))


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def statistics(found):
    chances = found.depth_exceedance(0.005), found.discharge_exceedance(0.05)
    return found.mean, found.std, found.lower, found.upper, list(found.shares.values()), chances


def test_a_jitted_function_returns_the_same_estimate():
    eager, traced = estimate(POINT), jax.jit(estimate)(POINT, jnp.asarray(TIMES))
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(statistics(eager)))
    assert list(traced.shares) == list(eager.shares) and repr(traced) == repr(eager)
    assert_same(statistics(traced), statistics(eager))


def test_vmap_gives_each_member_its_own_std():
    points = np.array([POINT, [0.08, 0.1]])
    np.testing.assert_allclose(peak_stds(points), [estimate(p).std.peak[0] for p in points], rtol=1e-8)


@pytest.mark.parametrize(
    ("spoiled", "words"), [([np.nan, 0.2], "simulation failed"), ([0.04, 1e308], "linear solve")]
)
def test_a_failure_raises_though_only_the_std_is_returned(spoiled, words):
    """The huge error overflows in the linear solves for the covariance, and leaves the run itself sound."""
    with pytest.raises(Exception, match=words):
        peak_stds(np.array([POINT, spoiled])).block_until_ready()


def test_gradients_match_central_differences():
    assert estimate(POINT).std.max_depth[0, 0] == 0
    steps = 1e-5 * np.diag(POINT)
    differences = np.array([(figures(POINT + h) - figures(POINT - h)) / (2 * h.sum()) for h in steps]).T
    found = [weighted_gradient(POINT, weights) for weights in np.eye(len(differences))]
    np.testing.assert_allclose(found, differences, rtol=1e-4)


def test_a_factor_and_periods_of_rain_can_be_traced():
    def spread(columns):
        errors = Uncertainty(rain=Source(0.2, time=600.0), factor=Factor(manning=columns))
        return propagate(MODEL, errors, TIMES, method="first-order", solver=Inertial()).std

    columns = np.array([field(0.005, 0.5, 1), field(0.002, 1.0, 2)])
    assert_same(jax.jit(spread)(columns), spread(columns))


@pytest.mark.parametrize("family", FAMILIES)
def test_bands_are_the_same_when_traced_and_have_finite_gradients(family):
    moments = np.array([[0.0, 0.0, 1.0, 1.0, 3.0], [0.0, 1.0, 0.0, 2.0, 0.1]])

    def band(moments):
        return jnp.stack(interval(*moments, family=family))

    np.testing.assert_allclose(jax.jit(band)(moments), band(moments), rtol=1e-12)
    assert np.isfinite(jax.jit(jax.jacrev(band))(moments)).all()


def test_a_share_of_a_tiny_variance_has_a_gradient_in_single_precision():
    slope = jax.jit(jax.grad(lambda x: ratio(x, x + np.float32(1e-30))))(np.float32(1e-30))
    assert slope == pytest.approx(0.25e30, rel=1e-5)


def test_a_certain_run_can_be_traced():
    found = jax.eval_shape(lambda: propagate(MODEL, Uncertainty(), TIMES, solver=Inertial()))
    assert found.method == "none" and found.std.max_depth.shape == SHAPE


@pytest.mark.parametrize(
    ("errors", "options", "words"),
    [
        *[
            (lambda x: Uncertainty(rain=x), {"method": method}, f'"{method}".*method="first-order"')
            for method in ("auto", "second-order", "monte-carlo", "paper")
        ],
        (lambda x: Uncertainty(manning=Source(x, 20.0)), {"columns": 8}, "manning.*columns=42"),
        (lambda x: Uncertainty(rain=Source(x, time=60.0)), {}, "close over"),
        (lambda x: Uncertainty(rain=Source(0.2, x)), {}, "correlation length"),
        (lambda x: Uncertainty(0.2, 0.2, correlations={("rain", "manning"): x}), {}, "between sources"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_a_remedy(errors, options, words):
    def run(model, x):
        return propagate(model, errors(x), TIMES, **({"method": "first-order"} | options))

    with pytest.raises(InputError, match=words):
        eqx.filter_jit(run)(MODEL, jnp.asarray(0.2))


def test_conditioning_and_calibration_refuse_to_be_traced():
    errors = Uncertainty(manning=0.2)
    with pytest.raises(InputError, match="condition cannot be traced"):
        eqx.filter_jit(lambda model: condition(model, errors, TIMES, []))(MODEL)
    with pytest.raises(InputError, match="calibrate cannot be traced"):
        jax.jit(lambda: calibrate(Event(MODEL, TIMES, [Total(0, 1.0, 0.1)]), errors))()
