"""Quality control of records that last for weeks."""

import numpy as np
import pytest

from jaxshed.observations.gauge import Gauge
from jaxshed.observations.quality_control import screen
from jaxshed.solvers.state import Series

HOUR = 3600.0
TIMES = HOUR * np.arange(24 * 30)


def flood(hour, peak):
    return peak * np.exp(-(TIMES / HOUR - hour) / 4, where=hour * HOUR <= TIMES, out=0 * TIMES)


def screened(values, lower, upper, measures="discharge", kept=slice(None)):
    band = (Series(*[edge[:, None]] * 5) for edge in (lower, upper))
    return screen(Gauge(0, measures, TIMES[kept], values[kept]), TIMES, *band, continuous=True)


def test_level_base_flow_is_stuck_only_through_a_flood_that_must_have_come():
    values = np.round(1 + flood(400, 20), 2)
    might, must = 1 + flood(200, 20), 0.5 + flood(400, 10)
    assert not screened(values, must, might + 2 * values).stuck.any()
    check = screened(values, must + flood(200, 10), might + 2 * values)
    assert np.flatnonzero(check.stuck).tolist() == list(range(400))
    assert "the first at 0 min" in check.warnings[0]


def test_a_full_soil_is_no_stuck_sensor():
    wetness = np.minimum(0.3 + TIMES / HOUR / 50, 1) ** 3
    assert not screened(wetness, 0.5 * wetness, 0 * wetness + 1, "saturation").stuck.any()
    assert screened(np.minimum(wetness, 0.5), 0.5 * wetness, 0 * wetness + 1, "saturation").stuck.any()


@pytest.mark.parametrize(("reading", "is_spike"), [(20, False), (500, True)])
def test_a_flood_between_daily_readings_is_a_spike_only_beyond_the_band(reading, is_spike):
    values = 1 + TIMES / TIMES[-1] + flood(240, reading)
    check = screened(values, 0 * TIMES, 0 * TIMES + 30, kept=slice(None, None, 24))
    assert np.flatnonzero(check.spike).tolist() == [10] * is_spike
    assert all("the first at 10.00 d" in warning for warning in check.warnings)
