"""Every loss model against its formula, and with every solver, gradients, bands, calibration and resuming."""

import json

import jax
import numpy as np
import pytest
from losses.formulas import EXAMPLES, curve_number

import jaxshed
from jaxshed import InputError, paper
from jaxshed.physics.balance import intake
from jaxshed.physics.parameters import LOSS_MODELS, PARAMETERS
from jaxshed.uncertainty.space import ErrorSpace

BED = 100 - 0.5 * np.indices((4, 3))[0]
NEW = [name for name in EXAMPLES if name != "green-ampt"]
every_model = pytest.mark.parametrize("name", EXAMPLES)
every_new_model = pytest.mark.parametrize("name", NEW)


def steep_plane(name, **changes):
    """60 mm in an hour, on a plane so short and steep that it holds next to no water."""
    tables = {
        "terrain": {"dem": BED, "cell_size": "1 m"},
        "surface": {"manning": 0.02},
        "soil": EXAMPLES[name].keys,
        "rain": {"rate": "60 mm/h", "duration": "1 h"},
        "run": {"duration": "70 min"},
    }
    return jaxshed.load_case(tables, {key.replace("__", "."): value for key, value in changes.items()})


def runoff_mm(case, model=None, solver=None):
    solution = jaxshed.simulate(model or case.model, case.times, solver=solver or case.solver)
    return 1e3 * solution.balance.outflow / case.area


def test_every_loss_model_has_an_example_and_the_fields_that_the_table_gives_it():
    found = [steep_plane(name).model.soil.parameter_names for name in EXAMPLES]
    assert found == [model.names for model in LOSS_MODELS]


@every_model
@pytest.mark.parametrize("solver", ["implicit", "cellular", "inertial"])
def test_runoff_is_that_of_the_formula(name, solver):
    # Both shares are given, so that they compile as one.
    for paved in (0.0, 0.3, 1.0):
        case = steep_plane(name, run__solver=solver, soil__impervious=paved)
        solution = jaxshed.simulate(case.model, case.times, solver=case.solver)
        expected = paved * 60 + (1 - paved) * EXAMPLES[name].runoff(60.0, 1.0)
        assert 1e3 * solution.balance.outflow / case.area == pytest.approx(expected, rel=0.02)
        assert solution.balance.relative_error < 1e-12
    assert solution.balance.infiltrated == pytest.approx(0, abs=1e-30)


@every_new_model
def test_float32_gives_the_same_runoff(name):
    with jax.enable_x64(False):
        found = runoff_mm(steep_plane(name, run__precision="float32"))
    assert found.dtype == np.float32 and found == pytest.approx(EXAMPLES[name].runoff(60.0, 1.0), rel=0.02)


@every_new_model
def test_one_long_step_takes_what_many_short_ones_do(name):
    soil, dry = steep_plane(name).model.soil, np.zeros(())

    def after(steps):
        taken = dry
        for _ in range(steps):
            taken = taken + soil.potential(dry, taken, dry + 0.3 / steps, 3600 / steps)
        return float(taken)

    assert after(1) == pytest.approx(after(7), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, jaxshed.Implicit(60.0)) for name in EXAMPLES),
        *((name, jaxshed.Inertial(0.1)) for name in NEW),
    ],
)
def test_gradients_match_finite_differences(name, solver):
    case = steep_plane(name, soil__impervious=0.2, run__duration="40 min")
    names = case.model.soil.parameter_names

    def runoff(logs):
        values = {n: case.model.parameter(n) * jax.numpy.exp(x) for n, x in zip(names, logs, strict=True)}
        return runoff_mm(case, case.model.with_parameters(**values), solver)

    found = jax.grad(runoff)(np.zeros(len(names)))
    expected = [(runoff(step) - runoff(-step)) / 2e-5 for step in 1e-5 * np.eye(len(names))]
    np.testing.assert_allclose(found, expected, rtol=2e-3)
    assert list(np.sign(found)) == [PARAMETERS[n].wetter for n in names]


@every_new_model
def test_bands_agree_with_monte_carlo(name):
    cvs = dict.fromkeys(steep_plane(name).model.soil.parameter_names, 0.05) | {"impervious": 0.2}
    case = steep_plane(name, soil__impervious=0.2, uncertainty=cvs)
    found, sampled = (
        jaxshed.propagate(case.model, case.uncertainty, case.times, method=method, members=200)
        for method in ("auto", "monte-carlo")
    )
    assert list(found.shares) == list(cvs) and all(share.volume[0] > 0 for share in found.shares.values())
    assert found.std.volume[0] == pytest.approx(sampled.std.volume[0], rel=0.1)
    assert found.mean.volume[0] == pytest.approx(sampled.mean.volume[0], abs=sampled.std.volume[0] / 5)


@every_new_model
def test_a_fit_finds_the_truth_and_its_file_carries_it_to_a_run(name, tmp_path):
    parameter, truth = EXAMPLES[name].fitted
    case = steep_plane(name)
    depth = runoff_mm(case, case.model.with_parameters(**{parameter: truth}))
    site = {"name": "outlet", "runoff": f"{depth} mm", "noise": {"absolute": "0.02 mm"}}
    case = steep_plane(
        name, uncertainty={parameter: 0.1 if parameter == "curve_number" else 0.5}, site=[site]
    )
    jaxshed.save_fit(jaxshed.calibrate_cases([case]), [case], tmp_path)
    fitted = jaxshed.with_parameters(case, tmp_path / "parameters.toml")
    assert fitted.model.parameter(parameter) == pytest.approx(truth, rel=0.03)
    assert json.loads((tmp_path / "calibration.json").read_text())["parameters"][0]["name"] == parameter
    with pytest.raises(InputError, match=f"'{parameter}' is not a parameter of this model: it belongs to"):
        jaxshed.with_parameters(steep_plane("green-ampt"), tmp_path / "parameters.toml")


@every_new_model
def test_a_run_goes_on_from_mid_storm(name, tmp_path):
    jaxshed.save_results(
        jaxshed.run(steep_plane(name, run__duration="28 min", soil__impervious=0.3)), tmp_path
    )
    case = steep_plane(name, soil__impervious=0.3)
    found, expected = jaxshed.run(case, resume=tmp_path), jaxshed.run(case)
    assert found.summary["resumed_from_s"] == 28 * 60
    np.testing.assert_allclose(found.series["discharge"], expected.series["discharge"], rtol=1e-9)


def test_a_gauge_corrects_a_curve_number_and_sensitivity_maps_name_it():
    case = steep_plane("curve-number", uncertainty={"curve_number": 0.1})
    truth = jaxshed.simulate(case.model.with_parameters(curve_number=86), case.times).series.discharge[1:, 0]
    gauge = jaxshed.Gauge(0, "discharge", case.times[1:], truth, absolute=1e-6, relative=0.01)
    found = jaxshed.condition(case.model, case.uncertainty, case.times, [gauge], method="first-order")
    assert found.model.soil.curve_number == pytest.approx(86, abs=0.3)
    maps = jaxshed.case_sensitivity(case, "volume")
    slope = (curve_number(60, 1, 80.01) - curve_number(60, 1, 79.99)) / 0.02
    assert maps.elasticity("curve_number") == pytest.approx(slope * 80 / curve_number(60, 1), rel=0.01)
    assert set(maps.maps) == {"manning", "curve_number", "initial_abstraction_ratio", "rain"}


def test_a_fit_by_land_cover_leaves_open_water_at_100(tmp_path):
    cover = np.where(np.indices(BED.shape)[1] == 0, 11, 82)
    soil = {"curve_number": {"classes": cover, "table": "nlcd"}, "soil_group": "B"}
    site = {
        "name": "outlet",
        "runoff": f"{20 + 2 / 3 * curve_number(60, 1, 85)} mm",
        "noise": {"absolute": "0.02 mm"},
    }
    case = steep_plane("curve-number", soil=soil, uncertainty={"curve_number": 0.1}, site=[site])
    jaxshed.save_fit(jaxshed.calibrate_cases([case]), [case], tmp_path)
    fitted = jaxshed.with_parameters(case, tmp_path / "parameters.toml")
    np.testing.assert_allclose(fitted.model.soil.curve_number, np.where(cover == 11, 100, 85), atol=0.1)
    assert fitted.warnings == case.warnings


def test_the_curve_number_takes_nothing_from_water_that_runs_on():
    inflow = [{"at": [1.5, 3.5], "discharge": "1 L/s"}]
    case = steep_plane("curve-number", inflow=inflow, soil__impervious=0.0)
    balance = jaxshed.simulate(case.model, case.times).balance
    assert 1e3 * balance.infiltrated / case.area == pytest.approx(60 - curve_number(60, 1), rel=1e-3)


def test_what_was_infiltrated_before_counts_as_rain_on_the_pervious_ground():
    before = f"{20 - curve_number(20, 1)} mm"
    case = steep_plane("curve-number", soil__impervious=0.5, soil__initial_infiltration=before)
    assert runoff_mm(case) == pytest.approx(30 + (curve_number(80, 1) - curve_number(20, 1)) / 2, rel=2e-3)


@pytest.mark.parametrize("paved", [0.0, 0.25])
def test_the_slope_of_runoff_is_right_when_the_initial_loss_is_met_at_the_end_of_a_step(paved):
    """Round figures put it there. Each mm more delays the continuing loss, as well as being lost itself."""

    def taken(initial):
        soil, total = jaxshed.InitialContinuing(initial, 0.125, impervious=paved), 0.0
        for _ in range(5):
            total += intake(0.75, soil.explicit_capacity(0.0, total, 0.75, 1.0))
        return total

    assert jax.grad(taken)(3.0) == pytest.approx((1 - paved) * (1 - 0.125 * (1 - paved) / 0.75))


@every_model
def test_the_slope_in_the_impervious_share_is_right_on_paved_ground(name):
    case = steep_plane(name, soil__impervious=1.0, run__duration="40 min")

    def runoff(share):
        return runoff_mm(case, case.model.with_parameters(impervious=share), jaxshed.Implicit(60.0))

    slope = float(jax.jvp(runoff, (1.0,), (1.0,))[1])
    assert slope == pytest.approx(float(runoff(1.0) - runoff(1 - 1e-5)) / 1e-5, rel=2e-3)


@pytest.mark.parametrize("wide", [True, False])
def test_the_continuing_loss_starts_under_a_pond_whatever_the_rounding(wide):
    initial, paved = np.meshgrid(np.arange(1, 51) / 1e3, np.arange(20) / 20)
    with jax.enable_x64(wide):
        soil, taken = jaxshed.InitialContinuing(initial, 1e-5, impervious=paved), 0 * initial
        for _ in range(11):
            taken = soil.explicit_capacity(1.0, taken, 0 * initial, 100.0) + taken
    np.testing.assert_allclose(taken, (1 - paved) * (initial + 10 * 1e-3), rtol=1e-5)


@pytest.mark.parametrize("guess", ["8 mm", "30 mm"])
def test_a_hydrograph_finds_the_initial_loss_from_either_side(guess):
    """Runoff starts between two readings, and none of the others feels a small change of the loss."""
    case = steep_plane("initial-and-continuing", uncertainty={"initial_loss": 0.5}, soil__initial_loss=guess)
    flow = jaxshed.simulate(case.model.with_parameters(initial_loss=0.0145), case.times).series.discharge
    gauges = [jaxshed.Gauge(0, "discharge", case.times[2::2], flow[2::2, 0], absolute=2e-6, relative=0.05)]
    fit = jaxshed.calibrate(jaxshed.Event(case.model, case.times, gauges), case.uncertainty)
    found = jaxshed.condition(case.model, case.uncertainty, case.times, gauges, method="first-order")
    assert [*fit.parameters.values, found.model.soil.initial_loss] == pytest.approx([0.0145] * 2, abs=0.002)


def test_a_fitted_map_of_curve_numbers_has_the_reported_average_and_spread():
    numbers = np.tile([45.0, 70, 100], (4, 1))
    case = steep_plane("curve-number", soil__curve_number=numbers, uncertainty={"curve_number": 0.1})
    total = jaxshed.Total(0, 1e-3 * np.mean([curve_number(60, 1, n) for n in (62, 82.3, 100)]), absolute=1e-4)
    found = jaxshed.calibrate(jaxshed.Event(case.model, case.times, [total]), case.uncertainty).parameters
    (value,), ((lower,), (upper,)) = found.values, found.interval()
    assert value == pytest.approx((62 + 82.3 + 100) / 3, abs=0.1)
    for model in (case.model, case.model.with_parameters(curve_number=60)):
        fitted = found.apply(model)
        assert fitted.soil.curve_number.mean() == pytest.approx(value)
        space = ErrorSpace(fitted, found.uncertainty(model), case.times[-1])
        ends = [space.realise(np.array([z])).soil.curve_number.mean() for z in (-1.96, 1.96)]
        assert ends[1] - ends[0] == pytest.approx(upper - lower, rel=0.01)
    with pytest.raises(InputError, match="which is out of reach"):
        found.apply(case.model.with_parameters(curve_number=100))


@pytest.mark.parametrize("values", [{"impervious": 30}, {"curve_number": 101}, {"curve_number": 0}])
def test_new_values_out_of_range_are_refused(values):
    with pytest.raises(InputError, match=f"{next(iter(values))} holds"):
        steep_plane("curve-number").model.with_parameters(**values)


@pytest.mark.parametrize("number", [1.0, 100.0])
def test_extreme_curve_numbers_have_finite_gradients(number):
    soil = jaxshed.CurveNumber(number)
    taken, slope = jax.value_and_grad(lambda soil: soil.potential(0.0, 0.0, 0.01, 60.0))(soil)
    assert taken == pytest.approx(0.01 if number == 1 else 0) and np.isfinite(jax.tree.leaves(slope)).all()


def test_the_papers_objects_refuse_new_physics_by_name():
    for case, words in (
        (steep_plane("curve-number"), "CurveNumber"),
        (steep_plane("green-ampt", soil__impervious=0.1), "an impervious share"),
    ):
        with pytest.raises(InputError, match=words):
            jaxshed.propagate(case.model, jaxshed.Uncertainty(rain=0.2), [60.0], method="paper")
        with pytest.raises(InputError, match=words):
            jaxshed.simulate(case.model, [60.0], solver=paper.FullSystem())


@pytest.mark.parametrize(("first", "last"), [(75, 10), (200, 0.01), (50, 0), (10, 10), (0, 0)])
def test_horton_follows_its_curve_from_any_point_on_it(first, last):
    first, last, decay, times = first / 3.6e6, last / 3.6e6, 900.0, np.array([0, 60, 900, 5e3, 1e5])
    soil, curve = (
        jaxshed.Horton(first, last, decay),
        lambda t: last * t - (first - last) * decay * np.expm1(-t / decay),
    )
    found = soil.potential(0.0, curve(times), 0.0, 300.0)
    np.testing.assert_allclose(found, curve(times + 300) - curve(times), rtol=1e-6, atol=1e-8)
    slopes = jax.grad(lambda soil: soil.potential(0.0, curve(times), 0.0, 300.0).sum())(soil)
    assert np.isfinite(jax.tree.leaves(slopes)).all()


def test_hortons_rates_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="soil: initial_rate is below final_rate"):
        steep_plane("horton", soil__final_rate="80 mm/h")
