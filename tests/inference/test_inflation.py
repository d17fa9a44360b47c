import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from jaxshed.inference.calibration.events import Total
from jaxshed.inference.calibration.objectives import weighted_squares
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.inflation import noise_inflation, profile_misfit
from jaxshed.observations.quality_control import GaugeCheck, review

TIMES = 60.0 * np.arange(40)
ROUGH = (-1.0) ** np.arange(40)


def reviewed(gauge, predicted):
    return review(GaugeCheck(gauge, *np.zeros((3, 40), bool)), predicted, np.zeros(40))


@pytest.mark.parametrize("squares", [0.0, 7.0, 250.0])
def test_the_inflation_is_the_most_likely_one_of_at_least_1(squares):
    best = minimize_scalar(lambda k: squares / (2 * k**2) + 10 * np.log(k), bounds=(1, 20))
    assert noise_inflation(squares, 10) == pytest.approx(best.x, abs=1e-4)
    value, slope = jax.value_and_grad(profile_misfit)(squares, 10.0)
    assert (value, slope) == pytest.approx((best.fun, 0.5 / best.x**2), abs=1e-3)


@pytest.mark.parametrize("size", [0.5, 3.0])
def test_calibration_and_conditioning_inflate_a_gauge_alike(size):
    gauge = Gauge(0, "depth", TIMES, 1 + 0.01 * size * ROUGH, 0.01, 0, 0)
    expected = max(1, size * np.sqrt(40 / chi2.isf(0.05, 40)))
    loss, _ = weighted_squares([gauge], 3)
    assert loss.inflation(np.ones(40)) == pytest.approx([expected])
    check = reviewed(gauge, np.ones(40))
    assert check.inflation == pytest.approx(expected) and bool(check.warnings) == (size > 1)


def test_a_steady_miss_is_reported_though_one_lasting_error_would_explain_it():
    check = reviewed(Gauge(0, "depth", TIMES, np.full(40, 1.025), 0.01, 0, 600), np.ones(40))
    assert (check.inflation, check.lack_of_fit) == pytest.approx((1, 2.5))
    assert "2.5 times their noise. The bands" in check.warnings[0]


def test_the_unstated_error_of_totals_is_the_standard_error_of_the_regression():
    loss, ((_, floor),) = weighted_squares([Total(0, 0.01 + 0.002 * sign) for sign in ROUGH[:10]], 3)
    assert floor * loss.inflation(np.full(10, 0.01)) == pytest.approx([0.002 * np.sqrt(10 / 7)])
