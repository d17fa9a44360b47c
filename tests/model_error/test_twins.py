"""Fits to storms of a known truth in the valley of the calibration's tests, and the runs that use them."""

import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
from twin_valley import CASE, write_valley

from jaxshed import (
    CurveNumber,
    Event,
    Gauge,
    InputError,
    Rain,
    Total,
    calibrate,
    condition,
    load_case,
    load_results,
    propagate,
    run,
    simulate,
    with_parameters,
)
from jaxshed.cli.main import main
from jaxshed.inference.model_error.noise_test import noise_shares
from jaxshed.inference.model_error.records import Prediction, records_of
from jaxshed.observations.scores import coverage

MM_H = 1e-3 / 3600
FITTED, LATER = (45, 110, 60, 85, 70, 130), (55, 80, 120)
GAUGE = """
[[site]]
name = "outlet"
measures = "discharge"
noise = { absolute = "0.2 L/s", relative = 0.05 }
readings = { file = "NAME.csv", unit = "m3/s" }
"""


@pytest.fixture(scope="module", autouse=True)
def valley(tmp_path_factory):
    case = write_valley(tmp_path_factory.mktemp("storms"))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(case.path.parent)
        patch.setattr("jaxshed.cli.common._use_compilation_cache", lambda: None)
        yield case


def storm(case, rate):
    return replace(case.model, rain=Rain.constant(rate * MM_H, 720))


@cache
def truth(case, rate, is_perfect):
    model = storm(case, rate).with_parameters(conductivity=6 * MM_H)
    model = model if is_perfect else replace(model, soil=CurveNumber(93.0))
    return simulate(model, case.times, sites=case.cells)


def events(case, is_perfect, measures="discharge", delay=0.0):
    random, found = np.random.default_rng(0), []
    for rate in FITTED:
        series = truth(case, rate, is_perfect).series
        if measures == "runoff":
            seen = Total(0, float(series.volume[-1, 0]) / case.area + random.normal(0, 1e-4), absolute=1e-4)
        else:
            values = np.interp(case.times - delay, case.times, getattr(series, measures)[:, 0])
            values += np.hypot(2e-4, 0.05 * values) * random.normal(size=len(values))
            seen = Gauge(0, measures, case.times, np.maximum(values, 0), 2e-4, 0.05)
        found.append(Event(storm(case, rate), case.times, [seen], sites=case.cells))
    return found


@cache
def fit(case, *kind):
    return calibrate(events(case, *kind), case.uncertainty)


def predicted(case, parameters, rate, **options):
    model, options = storm(case, rate), {"model_error": parameters.model_error} | options
    errors = parameters.uncertainty(model)
    return propagate(
        parameters.apply(model), errors, case.times, sites=case.cells, method="first-order", **options
    )


@pytest.mark.parametrize("measures", ["discharge", "depth", "runoff"])
def test_a_perfect_model_gets_no_error_and_keeps_its_bands(valley, measures):
    found = fit(valley, True, measures).parameters
    assert found.model_error.summary["is_zero"] and found.model_error.storms == 6 and not found.poor_fit
    wide, plain = predicted(valley, found, 80), predicted(valley, found, 80, model_error=None)
    for ends in ((wide.lower, plain.lower), (wide.upper, plain.upper), (wide.std, plain.std)):
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-15), *ends)


@pytest.mark.parametrize("measures", ["discharge", "depth", "runoff"])
def test_bands_hold_a_truth_with_another_loss_model_also_where_nothing_was_gauged(valley, measures):
    parameters, held = fit(valley, False, measures).parameters, []
    for rate in LATER:
        flood = truth(valley, rate, False)
        ends = [predicted(valley, parameters, rate, **extra) for extra in ({}, {"model_error": None})]
        picks = [
            lambda o: o.series.discharge[1:, 0],
            lambda o: o.series.discharge[1:, 1],
            lambda o: o.series.volume[-1],
            lambda o: o.max_depth,
        ]
        held.append([[coverage(pick(e.lower), pick(e.upper), pick(flood)) for pick in picks] for e in ends])
    wide, plain = np.mean(held, 0)
    assert wide.min() >= 0.9 and plain.mean() < 0.9, (wide, plain)


def test_a_storm_that_the_model_soaks_up_still_has_a_band_everywhere(valley):
    found = predicted(valley, fit(valley, False, "discharge").parameters, 8)
    assert found.mean.peak.max() == 0 and not found.warnings
    for values in (
        found.upper.peak,
        found.upper.volume,
        found.std.max_depth,
        found.std.maps.discharge[-1].sum(0),
    ):
        assert values.min() > 0
    assert found.shares["model"].peak == pytest.approx(1)
    assert found.discharge_exceedance(found.upper.peak[0])[0] == pytest.approx(0.025, abs=1e-3)


def test_a_clock_that_is_off_is_named(valley):
    found = fit(valley, True, "discharge", 480.0)
    assert found.warnings[0] == found.parameters.poor_fit == repr(found).splitlines()[0]
    assert "later than it is simulated: check whether a clock" in found.warnings[0]
    assert "storage" not in found.warnings[0]


def test_a_fold_is_predicted_by_the_fit_that_never_saw_it(valley):
    storms = events(valley, False)
    found = calibrate(storms, valley.uncertainty, folds=2)
    others = calibrate(storms[3:], valley.uncertainty).parameters
    first, expected = found.cross_validation.left_out[0], predicted(valley, others, FITTED[0])
    np.testing.assert_allclose(first.readings.simulated, expected.mean.series.discharge[:, 0], atol=1e-6)
    without_noise = replace(first, prediction=replace(first.prediction, noise_share=0.0))
    np.testing.assert_allclose(
        without_noise.readings.band()[1], expected.upper.series.discharge[:, 0], rtol=0.02
    )
    np.testing.assert_array_equal(found.parameters.values, fit(valley, False, "discharge").parameters.values)
    for folds, message in ((1, "from 2 to 6"), (7, "from 2 to 6")):
        with pytest.raises(InputError, match=message):
            calibrate(storms, valley.uncertainty, folds=folds)


@pytest.mark.parametrize(("jitter", "share"), [(0.0, 0.01), (1.0, 1.0)])
def test_smooth_readings_cannot_have_the_noise_that_is_stated(valley, jitter, share):
    values = 1 + 0.5 * jitter * np.random.default_rng(0).normal(size=25)
    (record,) = records_of(
        [
            Event(
                valley.model,
                valley.times,
                [Gauge(0, "discharge", valley.times, values, 0.5, 0)],
                sites=valley.cells,
            )
        ]
    )
    assert noise_shares([Prediction(record, np.full(25, 1.2), np.zeros((25, 1)))]) == {
        (0, "discharge"): share
    }


def test_a_fitted_error_is_refused_under_jit(valley):
    error = fit(valley, False, "discharge").parameters.model_error

    def std(manning):
        model = valley.model.with_parameters(manning=manning)
        return propagate(
            model, valley.uncertainty, valley.times, method="first-order", model_error=error
        ).std.peak

    with pytest.raises(InputError, match="model_error cannot be traced"):
        jax.jit(std)(0.05)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_forecast_widens_with_its_lead_and_a_share_that_is_set_does_not(valley, is_fitted):
    event, parameters = events(valley, False)[3], fit(valley, False, "discharge").parameters
    (gauge,), flood = event.observations, truth(valley, FITTED[3], False).series.discharge[:, 0]
    inputs, options = (event.model, valley.uncertainty), {"sites": valley.cells, "method": "first-order"}
    if is_fitted:
        inputs = parameters.apply(event.model), parameters.uncertainty(event.model)
        options["model_error"] = parameters.model_error

    def band(until, **changes):
        found = condition(*inputs, valley.times, [gauge.select(gauge.times <= until)], **options | changes)
        return np.array([end.series.discharge[:, 0] for end in (found.lower, found.upper)])

    wide, fixed = band(480), band(480, model_error=0.03)
    gained = np.ptp(wide, axis=0) - np.ptp(fixed, axis=0)
    assert gained[8] < gained[9] < gained[10] < gained[11] and gained[11] > 0.2 * flood[11]
    assert coverage(*wide[:, 9:], flood[9:]) > coverage(*fixed[:, 9:], flood[9:])


@pytest.fixture(scope="module")
def poor(valley):
    """A fit to storms that had a base flow, which Green-Ampt alone cannot make."""
    for number, event in enumerate(events(valley, True)[:4]):
        (gauge,) = event.observations
        rows = np.transpose([gauge.times, gauge.values + 0.03 + 0.005 * number * gauge.times / 1440])
        np.savetxt(f"s{number}.csv", rows, delimiter=",", header="time,discharge", comments="")
        text = CASE.replace("60 mm/h", f"{FITTED[number]} mm/h") + GAUGE.replace("NAME", f"s{number}")
        Path(f"s{number}.toml").write_text(text)
    assert main(["calibrate", "s?.toml", "--basin-wide", "--folds", "2", "--out", "poor"]) == 0
    return json.loads(Path("poor/calibration.json").read_text())


def test_a_poor_fit_says_so_first_and_its_folds_are_scored_and_drawn(poor):
    assert poor["warnings"][0].startswith("The fit is poor") and "soil storage" in poor["warnings"][0]
    found, page = poor["cross_validation"], Path("poor/calibration.html").read_text()
    columns = ("observed", "predicted", "lower", "upper")
    observed, flow, lower, upper = (
        np.concatenate([each[key] for each in found["storms"]]) for key in columns
    )
    assert found["nse"] == pytest.approx(1 - np.mean((flow - observed) ** 2) / observed.var())
    assert found["coverage"] == coverage(lower, upper, observed) > 0.8
    assert 0 < found["crps"] < found["interval_score"] and [each["fold"] for each in found["storms"]] == [
        1,
        1,
        2,
        2,
    ]
    assert page.index("The fit is poor") < page.index("<h2>Parameters") < page.index("Reliability")
    assert all(f"Storm {number + 1}, s{number}" in page for number in range(4))


def test_the_warning_and_the_error_travel_into_a_run_and_one_that_goes_on(poor, capsys):
    arguments = [
        "run",
        "plain.toml",
        "--parameters",
        "poor/parameters.toml",
        "--set=uncertainty.method=first-order",
    ]
    assert main([*arguments, "--out", "whole"]) == 0
    printed, whole = capsys.readouterr(), load_results("whole")
    assert "The fit is poor" in printed.err and "The fit is poor" in whole.summary["warnings"][0]
    covers = whole.summary["uncertainty"]["covers"]
    assert "cross-validation on 4 observed storms" in covers and covers in printed.out
    assert "cross-validation on 4 observed storms" in Path("whole/report.html").read_text()
    shares = whole.summary["sites"]["slope"]["peak_m3s"]["shares"]
    assert shares["model"] > 0.1 and sum(shares.values()) == pytest.approx(1)
    assert main([*arguments, "--set=run.duration=10 min", "--out", "later"]) == 0
    assert main([*arguments, "--resume", "later", "--out", "later"]) == 0
    np.testing.assert_allclose(
        load_results("later").series.discharge, whole.series.discharge, rtol=1e-3, atol=1e-6
    )


def test_folds_that_miss_call_the_fit_poor_by_their_own_score(poor):
    assert f"the NSE of discharge is {poor['cross_validation']['nse']:.2f}" in poor["poor_fit"]


def test_a_zero_error_gives_way_to_the_usual_one_where_a_gauge_is_missed_and_the_run_says_so(valley, poor):
    case = load_case("s0.toml", ["uncertainty.method=first-order"])
    error = fit(valley, True, "discharge").parameters.model_error
    summary = run(replace(case, fitted_error=error), progress=False).summary
    assert summary["uncertainty"]["model_error"] == {"source": "default"}
    assert summary["sites"]["outlet"]["peak_m3s"]["shares"]["model"] > 0


@pytest.mark.parametrize(
    ("name", "settings", "source", "words"),
    [
        ("s0", [], "fitted", "own error too, as checked"),
        ("s0", ["uncertainty.model_error=0.03"], "stated", "set at 3 %"),
        ("plain", ["uncertainty.model_error=0.03"], "fitted", "own error too, as checked"),
        ("plain", ["uncertainty.model_error=0"], None, "fitted parameters only, not the model's own error"),
    ],
)
def test_a_run_says_which_error_its_band_covers(poor, name, settings, source, words):
    case = load_case(f"{name}.toml", ["uncertainty.method=first-order", *settings])
    summary = run(with_parameters(case, "poor/parameters.toml"), progress=False).summary
    assert (summary["uncertainty"]["model_error"] or {}).get("source") == source
    assert ("model" in summary["sites"]["outlet"]["peak_m3s"]["shares"]) == (source == "fitted")
    assert words in summary["uncertainty"]["covers"] and "The fit is poor" in summary["warnings"][0]
