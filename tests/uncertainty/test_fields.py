"""Errors have the variances and correlations that their sources state."""

import jax
import numpy as np
import pytest
from basins import CELL, SHAPE, field, rough_bed, rough_model
from scipy import stats

from jaxshed import Factor, InputError, Source, Uncertainty, interval
from jaxshed.uncertainty.intervals import exceedance
from jaxshed.uncertainty.linear.covariance_factor import choose_factor
from jaxshed.uncertainty.monte_carlo import sample_errors
from jaxshed.uncertainty.space import ErrorSpace

HOLED = rough_model(np.where(field(1, 1, 0) < 0.3, np.nan, rough_bed()))
ROWS, COLS = np.indices(SHAPE).reshape(2, -1)
DISTANCE = np.hypot(np.subtract.outer(ROWS, ROWS) * CELL[1], np.subtract.outer(COLS, COLS) * CELL[0])


def space_of(**sources):
    return ErrorSpace(HOLED, Uncertainty(**sources), 1200.0)


def members(space, count=3000):
    return np.array(list(sample_errors(space, count, 0)))


def covariance(space):
    return np.array([space.correlate(row) for row in np.eye(space.size)])


@pytest.mark.parametrize("length", [0.0, 15.0, 60.0, 1000.0])
def test_a_field_has_its_variance_and_correlation(length):
    space, cv = space_of(manning=Source(field(0.3, 0.5, 1), length)), field(0.3, 0.5, 1)
    stated = np.exp(-DISTANCE / length) if length else np.eye(len(DISTANCE))
    np.testing.assert_allclose(covariance(space), stated, atol=0.01)
    z = members(space)
    np.testing.assert_allclose(np.cov(z.T), stated, atol=0.1)
    factors = jax.vmap(lambda z: space.realise(z).manning)(z) / HOLED.manning
    np.testing.assert_allclose(factors.mean(0), 1, atol=0.03)
    np.testing.assert_allclose(factors.std(0), cv, rtol=0.1)


def test_rain_errors_fade_in_time_and_keep_the_balance():
    space = space_of(rain=Source(0.3, time=180.0))
    centres = np.arange(space.size) * 540 / space.size
    np.testing.assert_allclose(covariance(space), np.exp(-abs(np.subtract.outer(centres, centres)) / 180))
    rain = space.realise(members(space, 2)[0]).rain
    assert rain.depth(0.0, 77.0) + rain.depth(77.0, 900.0) == pytest.approx(float(rain.depth(0.0, 900.0)))


def test_sources_are_correlated_as_stated_and_stratified():
    space = space_of(rain=0.2, manning=0.2, suction=0.2, correlations={("suction", "manning"): -0.6})
    z = members(space, 500)
    np.testing.assert_allclose(np.corrcoef(z.T), [[1, 0, 0], [0, 1, -0.6], [0, -0.6, 1]], atol=0.1)
    assert sorted(np.floor(500 * stats.norm.cdf(z[:, 0]))) == list(range(500))


@pytest.mark.parametrize(("value", "cv"), [(0.15, 0.12), (0.4, 0.2), (0.75, 0.05), (0.9, 0.05)])
def test_a_bounded_parameter_keeps_its_mean_its_spread_and_its_range(value, cv):
    space = ErrorSpace(HOLED.with_parameters(moisture_deficit=value), Uncertainty(moisture_deficit=cv), 600.0)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    drawn = np.array([space.realise(np.array([node])).soil.moisture_deficit for node in z])
    mean = np.average(drawn, weights=weights)
    assert mean == pytest.approx(value, rel=1e-3) and drawn.min() > 0 and drawn.max() < 1
    assert np.sqrt(np.average((drawn - mean) ** 2, weights=weights)) == pytest.approx(cv * value, rel=0.04)


def test_a_factor_has_the_covariance_of_its_members():
    forecast = np.random.default_rng(0).uniform(0, 1e-5, (5, 2))
    space = space_of(factor=Factor.from_members(rain=forecast))
    columns = jax.jacfwd(lambda z: space.linear(z).rain.rates)(np.zeros(space.size))
    np.testing.assert_allclose(columns @ columns.T, np.cov(forecast.T), rtol=1e-10)


def test_modes_and_probes_drop_no_variance():
    space, target = space_of(conductivity=Source(0.2, 15.0)), field(1, 1, 3).ravel()

    def estimate(seed):
        covariance_factor = choose_factor(space, 8, seed, target[None])
        columns = np.array([covariance_factor.column(i) for i in range(len(covariance_factor))])
        assert np.sum((columns @ target) ** 2) == pytest.approx(target @ space.correlate(target))
        return np.sum(columns**2, axis=0)[np.asarray(HOLED.grid.mask).ravel()]

    assert np.mean([estimate(seed) for seed in range(100)]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_intervals_are_the_quantiles_of_their_families(level):
    spread = np.sqrt(np.log1p(0.6**2))
    families = {
        "log-normal": stats.lognorm(spread, scale=2 * np.exp(-(spread**2) / 2)),
        "truncated-normal": stats.truncnorm(-2 / 1.2, np.inf, 2, 1.2),
        "normal": stats.norm(2, 1.2),
    }
    for name, family in families.items():
        np.testing.assert_allclose(interval(2.0, 1.2, level, name), np.maximum(family.interval(level), 0))
    upper = interval(2.0, 1.2, level, "distribution-free")[1]
    assert 1 / (1 + ((upper - 2) / 1.2) ** 2) == pytest.approx((1 - level) / 2)


@pytest.mark.parametrize("family", ["normal", "log-normal", "truncated-normal", "distribution-free"])
def test_a_certain_value_has_no_band(family):
    values = np.array([0.0, 3.0])
    np.testing.assert_allclose(interval(values, np.zeros(2), 0.9, family), [values, values])


def test_exceedance_inverts_the_quantiles():
    mean, std = np.array([1.0, 2.0, 3.0, 0.0]), np.array([1.0, 0.5, 0.0, 0.0])
    found = exceedance(lambda score: mean + score * std, 1.7)
    np.testing.assert_allclose(found, [stats.norm.sf(0.7), stats.norm.sf(-0.6), 1, 0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Uncertainty(rain=-0.1), "negative"),
        (lambda: Uncertainty(manning=Source(0.1, time=60)), "only rain"),
        (
            lambda: Uncertainty(0.1, Source(0.1, 50), correlations={("rain", "manning"): 0.5}),
            "one correlation length",
        ),
        (lambda: space_of(manning=Source(np.ones((2, 2)))), "shape"),
        (lambda: space_of(factor=Factor(rain=np.ones((3, 5)))), "shape"),
    ],
)
def test_bad_sources_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_field_with_no_gradient_still_has_a_mode_for_second_order():
    space = space_of(conductivity=Source(0.5, 0.0))
    covariance_factor = choose_factor(space, 8, gradients=np.zeros((2, space.size)))
    assert list(covariance_factor.is_probe) == [False] + 7 * [True]
