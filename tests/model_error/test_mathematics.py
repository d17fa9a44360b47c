"""The pieces of the model's error against exact values. Nothing here runs a flood."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from jaxshed import Gauge, Grid, Model, Rain, Stage
from jaxshed.errors import InputError
from jaxshed.inference.model_error.learning import _tail
from jaxshed.inference.model_error.left_out import LeaveOneOut, LinearFit
from jaxshed.inference.model_error.likelihood import Residuals, correlation_time, most_probable
from jaxshed.observations.scores import crps, interval_score
from jaxshed.physics.forcing.rain_fields import GaugeRain
from jaxshed.results.model_error_table import model_error_table, read_model_error
from jaxshed.uncertainty.model_error.bands import Unseen, _Errors
from jaxshed.uncertainty.model_error.catchment import UNIT_RATE, Catchment, Hyetograph
from jaxshed.uncertainty.model_error.law import SIZES, ErrorLaw, ModelError, Places
from jaxshed.uncertainty.model_error.storms import storm_starts

DAY = 86400.0
PLANE = Grid(np.broadcast_to(-0.5 * np.arange(8.0)[:, None], (8, 3)), 10.0)


def test_routed_rain_is_the_outflow_of_a_linear_reservoir():
    times, lag = np.array([0, 130.0, 600, 1200, 1333, 5000]), 480.0
    exact = 2e-5 * -np.expm1(-np.minimum(times, 1200) / lag) * np.exp(-np.maximum(times - 1200, 0) / lag)
    rain = Hyetograph(np.array([0, 1200.0]), np.array([0, 0.024]))
    np.testing.assert_allclose(rain.routed(lag, times), exact, rtol=1e-9)


def test_rain_at_gauges_is_averaged_over_the_domain():
    rain = GaugeRain(PLANE, [0, 60, 180.0], [[1e-5, 3e-5], [0, 2e-5]], [[15, 0], [15, 80]], power=None)
    np.testing.assert_allclose(Hyetograph.of(Model(PLANE, 0.05, rain)).fallen, [0, 1.2e-3, 2.4e-3])


def test_steady_runoff_on_a_plane_is_the_kinematic_wave_and_a_held_depth_does_not_err():
    model = Model(PLANE, 0.05, Rain.constant(1e-5, 600), stage=Stage([(0, 0)], [0.0], [[0.01]]))
    catchment, lengths = Catchment.of(model, [(3, 1)]), 10 * np.arange(1, 9)
    np.testing.assert_allclose(catchment.drained.sites, [2400, 400], rtol=1e-5)
    depths = (0.05 * UNIT_RATE * lengths / 0.05**0.5) ** 0.6
    np.testing.assert_allclose(catchment.steady.cells[:, 1], depths, rtol=1e-5)
    np.testing.assert_allclose(catchment.faces[3, :, 1], 10 * lengths, rtol=1e-5)
    std = ErrorLaw.usual(600).std("depth", np.full((8, 3), 0.01), 1e-5, catchment.places("depth", "cells"))
    assert std[0, 0] == 0 and std.ravel()[1:].min() > 0


def test_nothing_can_leave_a_closed_grid():
    closed = Grid(np.asarray(PLANE.bed), 10.0, closed=True)
    assert Catchment.of(Model(closed, 0.05, Rain.constant(1e-5, 600)), []).drained.sites[0] == 0


@pytest.mark.parametrize(("is_continuous", "storms"), [(False, 4), (True, 2)])
def test_the_volumes_of_four_equal_storms_err_independently_in_a_long_record(is_continuous, storms):
    times = np.arange(0, 12 * DAY, 600)
    rain = Rain(DAY * np.add.outer(3 * np.arange(4), [0.5, 0.75]).ravel(), [1e-6, 0] * 3 + [1e-6])
    catchment = replace(Catchment.of(Model(PLANE, 0.05, rain), []), is_continuous=is_continuous)
    unseen = Unseen(np.ones((len(times), 1)), np.ones(len(times)))
    std = _Errors(catchment, times, times[:0], unseen).of_volume(ErrorLaw.usual(900), 0 * unseen.at_sites)
    assert std[-1, 0] == pytest.approx(storms * 0.15 * 2400 * 1e-6 * DAY / 4, rel=0.01)


def test_a_small_error_of_a_depth_is_three_fifths_of_that_of_its_flow():
    law = replace(ErrorLaw.usual(600), flow_share=1e-4, rain_share=0.0)
    assert law.std("depth", 1.5, 0.0, Places(1.0, 1.0, 1.0)) == pytest.approx(0.6e-4 * 0.5, rel=1e-3)


def test_the_three_sizes_are_recovered_from_noisy_readings_that_stop_at_zero():
    random, truth = np.random.default_rng(0), replace(ErrorLaw.usual(600), floor=0.02)
    flow, routed = random.exponential(size=(2, 3000)) * (random.random((2, 3000)) < 0.6)
    places = Places(1.0, 0.0, 1.0)
    errors = np.hypot(truth.std("discharge", flow, routed, places), 0.01) * random.normal(size=3000)
    residuals = Residuals.of(np.maximum(flow + errors, 0), flow, routed, 0.01**2, 1.0, *places)
    guess = replace(truth, flow_share=0.6, rain_share=0.03, floor=0.1)
    found, _ = most_probable("discharge", residuals, guess, dict.fromkeys(SIZES, 2.0))
    assert [getattr(found, name) for name in SIZES] == pytest.approx([0.15, 0.15, 0.02], rel=0.12)


@pytest.mark.parametrize(("spread", "tail"), [(0.0, 1.0), (0.6, 1.35)])
def test_the_factor_for_heavy_tails_leaves_a_fortieth_of_the_misses_above_the_band(spread, tail):
    """A tenth of the misses are all on one side, at up to 3.2 σ. The rest are within 1 σ."""
    law, misses = replace(ErrorLaw.usual(600), flow_share=0.0, floor=1.0), np.linspace(-1, 1, 1000)
    misses[-100:] += spread * np.linspace(0, 3.6, 100)
    residuals = Residuals.of(10 + misses, 10.0, 0.0, 0.0, 1.0, *Places(1.0, 0.0, 1.0))
    assert _tail("discharge", [SimpleNamespace(residuals=lambda lag: residuals)], law) == pytest.approx(tail)


def test_the_correlation_time_is_recovered_at_uneven_times():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 2e5, 1000))
    errors = np.linalg.cholesky(np.exp(-np.abs(times - times[:, None]) / 900)) @ random.normal(size=1000)
    assert correlation_time([(times, errors)]) == pytest.approx(900, rel=0.2)
    assert correlation_time([(times[:1], errors[:1])]) is None


def test_a_record_is_cut_before_each_storm_that_was_read():
    edges = DAY * np.array([1, 1.2, 5, 5.1, 5.3, 5.4, 9, 9.5, 14, 14.1, 20, 20.2])
    rain = Hyetograph(edges, np.cumsum([0, 20, 0, 10, 0, 10, 0, 1, 0, 30, 0, 20]) / 1e3)
    read = np.arange(0, 19 * DAY, 3600)
    np.testing.assert_allclose(storm_starts(rain, read), [5 * DAY, 14 * DAY], atol=3600)


def linear_problem(shared_error):
    random, storms = np.random.default_rng(1), np.repeat(np.arange(12), 30)
    jacobian = random.normal(1, 0.5, (360, 2))
    observed = 100 + random.normal(size=360) + shared_error * random.normal(size=12)[storms]

    def solve(kept):
        rows = jacobian[kept]
        return np.linalg.solve(np.eye(2) + rows.T @ rows, (observed[kept] - 100) @ rows)

    simulated = 100 + jacobian @ (point := solve(storms >= 0))
    gauge = Gauge(0, "discharge", np.zeros(30), np.zeros(30))
    records = [SimpleNamespace(storm=storm, times=gauge.times, observation=gauge) for storm in range(12)]
    left_out = LeaveOneOut(LinearFit(point, simulated, jacobian, simulated - observed, jacobian), records)
    return left_out, [100 + jacobian[storms == s] @ solve(storms != s) for s in range(12)]


def test_leaving_a_storm_out_of_a_linear_fit_equals_fitting_without_it():
    left_out, exact = linear_problem(1.0)
    np.testing.assert_allclose([each.simulated for each in left_out.predictions(jackknife=False)], exact)


def test_errors_that_a_storm_shares_widen_the_parameters_as_theory_says():
    """The sum of the two is seen with a gain of about 1, so it errs as the mean of 12 storms does."""
    left_out, _ = linear_problem(1.0)
    laplace, wide = (np.linalg.norm(left_out.root(jackknife=choice).sum(0)) for choice in (False, True))
    assert laplace == pytest.approx(360**-0.5, rel=0.15) and wide == pytest.approx(12**-0.5, rel=0.4)


def test_the_scores_of_a_normal_forecast():
    exact = 2 * (0.5 * (2 * norm.cdf(0.5) - 1) + 2 * norm.pdf(0.5) - np.pi**-0.5)
    assert crps(lambda chance: norm.ppf([chance], 3, 2), np.array([4.0]), 100) == pytest.approx(exact, 0.005)
    assert interval_score(np.ones(2), np.full(2, 3.0), np.array([2, 3.5]), 0.95) == pytest.approx(12)


def test_the_table_of_the_file_is_read_back_and_checked():
    law = ErrorLaw.usual(600, 1e-7)
    error = ModelError({"depth": law, "saturation": replace(law, floor=0.04)}, 7, 0.9)
    found = read_model_error(table := model_error_table(error))
    assert (found.storms, found.coverage, table["depth"]["floor"]) == (7, 0.9, "0.09 mm/h")
    for name, law in error.laws.items():
        assert vars(found.laws[name]) == pytest.approx(vars(law), rel=1e-5)
    for key, value in (("lag", "0 min"), ("flow_share", -1), ("storm_to_storm", 2), ("floor", "1 m")):
        with pytest.raises(InputError, match=f"model_error.depth.{key}"):
            read_model_error(table | {"depth": table["depth"] | {key: value}})
    with pytest.raises(InputError, match='unknown key "flowshare"'):
        read_model_error(table | {"depth": table["depth"] | {"flowshare": 0.9}})
    with pytest.raises(ValueError, match="whole number"):
        read_model_error(table | {"storms": np.inf})
