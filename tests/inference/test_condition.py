from functools import cache

import jax
import numpy as np
import pytest
from basins import MM_PER_HOUR, SITES, rough_model

from jaxshed.errors import InputError
from jaxshed.inference.assimilation.condition import condition
from jaxshed.inference.assimilation.forecaster import Forecaster
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import WHITE_SHARE
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.uncertainty.sources import Factor, Uncertainty

TIMES = np.arange(0.0, 1201.0, 30.0)
READ = np.arange(45.0, 420.0, 20.0)
RATES = np.array([90.0, 50.0]) * MM_PER_HOUR
ERRORS = Uncertainty(rain=0.25, manning=0.2, conductivity=0.3)


def model(rain=1.0, manning=1.0, conductivity=8.0):
    """Its rain has as many intervals as a forecaster's, so that all share one compilation."""
    return rough_model(
        rain=Rain(np.pad([0.0, 300.0, 540.0], (0, 510), "edge"), rain * np.pad(RATES, (0, 510))),
        manning=0.04 * manning,
        soil=Soil(conductivity * MM_PER_HOUR, 0.05, 0.2),
        initial_depth=0.0,
    )


def conditioned(gauges, prior=None, **options):
    return condition(prior or model(), ERRORS, TIMES, gauges, sites=SITES, **options)


def flow(truth):
    return conditioned([], truth, method="first-order").mean.series.discharge[:, 0]


@cache
def truth():
    return flow(model(1.3, 0.85, 6.0))


def gauge(values=None):
    values = np.interp(READ, TIMES, truth()) if values is None else values
    return Gauge(0, "discharge", READ, values, 2e-4, 0.05, name="weir")


def holds(estimate, flood):
    wet = flood > 0.05 * flood.max()
    lower, upper = (end.series.discharge[:, 0] for end in (estimate.lower, estimate.upper))
    return np.mean(((lower <= flood) & (flood <= upper))[wet])


@pytest.mark.parametrize("has_readings", [True, False])
def test_a_linear_update_equals_a_dense_kalman_smoother(has_readings):
    """All the rain soaks in, so F is its integral. The state is F, the rain's error and the gauge's."""
    count, step, rate, memory, noise, fading = 4, 300.0, 1e-5, 0.7, 3e-4, np.exp(-300 / 500)
    edges, spread = np.arange(count + 1) * step, 0.2 * rate
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    errors = Uncertainty(factor=Factor(rain=spread * np.linalg.cholesky(memory**lags).T))
    sponge = rough_model(
        rain=Rain(edges, np.full(count, rate)),
        soil=Soil(1e-3, 0.05, 0.2),
        initial_depth=0.0,
        initial_infiltration=0.0,
    )
    readings = {1: 3.3e-3, 3: 10.4e-3} if has_readings else {1: 3e-3, 3: 9e-3}
    values = list(readings.values()) if has_readings else None
    probe = Gauge(1, "infiltration", edges[list(readings)], values, noise, 0.0, 500.0)
    found = condition(sponge, errors, edges, [probe], sites=SITES, method="first-order", model_error=0.0)

    lasting = (1 - WHITE_SHARE) * noise**2
    move, see = np.array([[1, step, 0], [0, memory, 0], [0, 0, fading]]), np.array([1.0, 0, 1])
    shake = np.diag([0, spread**2 * (1 - memory**2), lasting * (1 - fading**2)])
    filtered, predicted = [(np.zeros(3), np.diag([0, spread**2, lasting]))], []
    for k in range(1, count + 1):
        x, p = move @ filtered[-1][0] + [rate * step, 0, 0], move @ filtered[-1][1] @ move.T + shake
        predicted.append((x, p))
        if k in readings:
            gain = p @ see / (see @ p @ see + WHITE_SHARE * noise**2)
            x, p = x + gain * (readings[k] - see @ x), p - np.outer(gain, see @ p)
        filtered.append((x, p))
    smoothed = filtered[-1:]
    for (x, p), (ahead, spread_ahead) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        gain = p @ move.T @ np.linalg.inv(spread_ahead)
        smoothed.insert(
            0, (x + gain @ (smoothed[0][0] - ahead), p + gain @ (smoothed[0][1] - spread_ahead) @ gain.T)
        )
    mean, std = np.array([(x[0], np.sqrt(abs(p[0, 0]))) for x, p in smoothed]).T
    np.testing.assert_allclose(found.mean.series.infiltration[:, 0], mean, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(found.std.series.infiltration[:, 0], std, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(found.std.maps.infiltration[-1], std[-1], rtol=1e-6)

    doubted = condition(sponge, errors, edges, [probe], sites=SITES, method="first-order", model_error=0.1)
    expected = np.hypot(std, has_readings * 0.6 * 0.1 * mean)
    np.testing.assert_allclose(doubted.std.series.infiltration[:, 0], expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "second-order", "monte-carlo"])
def test_readings_correct_the_forecast_with_a_real_run(method):
    found = conditioned([gauge()], method=method, members=30)
    later = READ[-1] < TIMES
    errors = [np.linalg.norm((e.mean.series.discharge[:, 0] - truth())[later]) for e in (found, found.prior)]
    assert errors[0] < errors[1] / 4 and holds(found, truth()) > 0.9
    assert found.std.peak[0] < found.prior.std.peak[0] / 3
    assert np.median(found.std.max_depth / found.prior.std.max_depth) < 0.7
    assert found.run.balance.relative_error < 1e-12 and found.run.maps.depth.min() >= 0
    assert found.factors["rain"] == pytest.approx(1.3, abs=0.1) and not found.warnings


@pytest.mark.parametrize("method", ["first-order", "second-order", "monte-carlo"])
def test_a_gauge_without_readings_narrows_and_leaves_the_mean(method):
    planned = Gauge(0, "discharge", READ, None, 2e-4, 0.05)
    found, alone = (conditioned(gauges, method=method, members=10) for gauges in ([planned], []))
    jax.tree.map(np.testing.assert_array_equal, found.mean, alone.mean)
    assert all(jax.tree.leaves(jax.tree.map(lambda a, b: np.all(a <= b), found.std, alone.std)))
    assert found.std.peak[0] < alone.std.peak[0] / 3 and found.upper.peak[0] < alone.upper.peak[0]


def test_readings_that_say_nothing_leave_the_nominal_run():
    found = conditioned([Gauge(0, "discharge", READ, gauge().values, 1e3)], method="first-order")
    np.testing.assert_allclose(found.mean.peak, found.prior.mean.peak, rtol=1e-6)


def test_a_flood_is_found_where_the_nominal_run_is_dry():
    flood = flow(model(1.6, 1.0, 30.0))
    found = conditioned([gauge(np.interp(READ, TIMES, flood))], model(conductivity=54.0))
    assert found.prior.nominal.series.discharge.max() == 0
    assert found.mean.peak[0] == pytest.approx(flood.max(), rel=0.15) and holds(found, flood) > 0.9


def test_a_dry_gauge_rules_out_the_floods_of_the_prior():
    """It rains on after the last reading, so by default the model's own error may still bring a flood."""
    dry = [gauge(np.zeros(len(READ)))], model(conductivity=35.0)
    found = conditioned(*dry, model_error=0.03)
    assert found.upper.peak[0] < found.prior.upper.peak[0] / 5 and found.gauges[0].used.all()
    assert found.upper.peak[0] < conditioned(*dry).upper.peak[0] < found.prior.upper.peak[0] / 2


def test_spikes_and_a_stuck_sensor_are_rejected():
    values = gauge().values.copy()
    values[5], values[12:] = 1.0, values[11]
    found = conditioned([gauge(values)])
    (check,) = found.gauges
    assert np.flatnonzero(check.spike).tolist() == [5] and np.flatnonzero(check.stuck)[0] == 12
    assert holds(found, truth()) > 0.9 and len(found.warnings) == 2


def test_a_sensor_that_dies_is_not_taken_for_the_end_of_the_flood():
    found = conditioned([gauge(np.where(READ < 280, gauge().values, 0))])
    assert found.gauges[0].stuck.tolist() == (READ >= 280).tolist() and holds(found, truth()) > 0.9


def test_a_flood_that_the_model_cannot_make_widens_the_band():
    late = np.interp(TIMES - 300, TIMES, truth())
    found = conditioned([Gauge(0, "discharge", TIMES, late, 2e-4, 0.05)])
    assert "cannot fit" in " ".join(found.warnings) and holds(found, late) > 0.9


def test_no_method_ignores_a_gauge_silently():
    assert "only scored" in conditioned([gauge()], method="none").warnings[0]
    with pytest.raises(InputError, match="at site 2"):
        conditioned([Gauge(2, "depth", READ)])


def test_a_forecaster_follows_the_storm_without_compiling():
    values = gauge().values
    empty = Gauge(0, "discharge", [], None, 2e-4, 0.05, name="weir")
    forecaster = Forecaster(model(0.5), ERRORS, TIMES, [empty], sites=SITES)
    forecaster.advance(200, Rain([0.0, 200.0], RATES[:1]))
    forecaster.observe("weir", READ[READ <= 200], values[READ <= 200])
    early, compiled = forecaster.forecast(), []
    assert forecaster.state.time == 200
    rest = Rain([200.0, 250.0, 300.0, 540.0], RATES[[0, 0, 1]])

    def listen(event, *_, **about):
        compiled.extend([about] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        forecaster.advance(420, rest)
        forecaster.observe(0, READ[READ > 200], values[READ > 200])
        found = forecaster.forecast()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    expected = conditioned([gauge()])
    assert not compiled and early.mean.volume[0] < found.mean.volume[0]
    assert found.mean.peak == pytest.approx(expected.mean.peak, rel=0.01)
    assert found.std.peak == pytest.approx(expected.std.peak, rel=0.1)
    assert forecaster.forecast(Rain([420.0, 900.0], RATES[:1])).mean.peak[0] > found.mean.peak[0]
    with pytest.raises(InputError, match="Advance first"):
        forecaster.observe(0, [500.0], [0.0])


def test_the_papers_method_takes_the_times_of_readings_and_says_that_it_leaves_their_values():
    exact, vague = (Gauge(1, "depth", TIMES, np.ones(len(TIMES)), noise, 0.0) for noise in (1e-6, 1.0))
    found, loose = (conditioned([each], method="paper") for each in (exact, vague))
    np.testing.assert_array_equal(found.mean.peak, loose.mean.peak)
    assert found.std.series.depth[:, 1].max() < loose.std.series.depth[:, 1].max() / 2
    assert "leaves the mean" in found.warnings[-1]
