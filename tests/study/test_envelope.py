from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from jaxshed.case.sections.study import Storm
from jaxshed.results.study import review
from jaxshed.results.study.envelope import annual_probability, envelope
from jaxshed.results.study.peaks import Peaks

CHANCES, LEVEL = (0.5, 0.1, 0.01), 0.1


def depth(chance, offset):
    return offset - 0.05 * np.log(chance)


def test_each_place_takes_its_worst_storm():
    short = {
        "max_depth": [0.3, 0.1, 0.2, 0, np.nan],
        "max_depth_std": [1] * 5,
        "max_depth_upper": [1, 9, 1, 0, 0],
    }
    long = {
        "max_depth": [0.2, 0.4, 0.2, 0, np.nan],
        "max_depth_std": [2] * 5,
        "max_depth_upper": [8, 2, 1, 0, 0],
    }
    worst = envelope((d, {n: np.array(v, float) for n, v in m.items()}) for d, m in ((60, short), (90, long)))
    np.testing.assert_array_equal(worst["max_depth"], [0.3, 0.4, 0.2, 0, np.nan])
    np.testing.assert_array_equal(worst["critical_duration"], [60, 90, 60, np.nan, np.nan])
    assert worst["max_depth_std"][:2].tolist() == [1, 2] and worst["max_depth_upper"][:2].tolist() == [8, 9]


def test_without_uncertainty_a_place_floods_as_often_as_the_storm_that_just_floods_it():
    true = np.array([0.9, 0.3, 0.04, 0.012, 0.005, np.nan])
    depths = [depth(chance, LEVEL + 0.05 * np.log(true)) for chance in CHANCES]
    maps = [{"max_depth": d, "chance": np.where(np.isnan(d), np.nan, d > LEVEL)} for d in depths]
    expected = [0.5, 0.3, 0.04, 0.012, 0, np.nan]
    np.testing.assert_allclose(annual_probability(maps, CHANCES, LEVEL), expected, rtol=0.02)


@pytest.mark.parametrize(("offset", "std"), [(-0.05, 0.04), (0.0, 0.1), (-0.06, 0.002)])
def test_with_uncertainty_the_chance_is_integrated_over_the_storms(offset, std):
    def chance(p):
        return ndtr((depth(p, offset) - LEVEL) / std)

    names = "max_depth", "max_depth_std", "chance"
    maps = [
        dict(zip(names, np.array([[depth(p, offset)], [std], [chance(p)]]).round(7), strict=True))
        for p in CHANCES
    ]
    expected = quad(chance, 0.01, 0.5, points=[0.04])[0] + 0.01 * chance(0.01)
    assert annual_probability(maps, CHANCES, LEVEL)[0] == pytest.approx(expected, 0.005)


def test_many_sites_of_either_sign_have_one_critical_storm_each_and_one_warning():
    storms = [Storm(10, duration) for duration in (60, 120, 180)]
    design = SimpleNamespace(
        return_periods=(10,), durations=(60, 120, 180), probabilities=(0.1,), storms=storms
    )
    names = [f"culvert {number}" for number in range(200)]
    signs = np.where(np.arange(200) < 100, 1, -1)
    peaks = Peaks.of(design, "site", names, [np.full((5, 200), size) * signs for size in (1.0, 3.0, 2.0)])
    critical = peaks.by_storm().query("critical")
    assert critical["site"].tolist() == names and set(critical["duration_s"]) == {120}
    np.testing.assert_array_equal(peaks.by_period()["upper"], 3 * signs)
    (warning,) = review.reversed_flow(peaks, np.tile(np.where(np.arange(200) < 50, 7.0, 0), (3, 1)))
    assert '"culvert 4" and 45 more' in warning and "7.00 m³/s" in warning
