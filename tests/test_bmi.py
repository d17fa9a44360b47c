import os
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import bmi_tester
import jax
import numpy as np
import pytest
from small_run import bed, write_case

import jaxshed
from jaxshed.bmi import Bmi

RAIN = "atmosphere_water__rainfall_volume_flux"
DEPTH = "land_surface_water__depth"
INFILTRATION = "soil_surface_water__time_integral_of_infiltration_volume_flux"
OUTFLOW = "basin_outlet_water_x-section__volume_flow_rate"
VOLUME = "basin_outlet_water_x-section__time_integral_of_volume_flow_rate"
EVAPORATION = "land_surface_water__potential_evaporation_volume_flux"
SATURATION = "soil_water__normalized_volume_fraction"
INSIDE = np.isfinite(bed())[::-1].ravel()


@pytest.fixture
def model(tmp_path):
    model = Bmi()
    # A framework knows nothing of JAX's precision.
    with jax.enable_x64(False):
        model.initialize(str(write_case(tmp_path)))
        yield model
    model.finalize()


def value(model, name):
    return model.get_value(name, np.empty(model.get_grid_size(model.get_var_grid(name))))


def water(model):
    return 200 * (value(model, DEPTH) + value(model, INFILTRATION)).sum() + value(model, VOLUME)[0]


def test_bmi_tester_passes(tmp_path):
    case = write_case(tmp_path)
    # Since pytest 8, bmi-tester's stages find their fixtures only if told where to look.
    options = f"--confcutdir={Path(bmi_tester.__file__).parent} -p no:cacheprovider"
    command = ["-m", "bmi_tester", "jaxshed.bmi:Bmi", "--root-dir=.", f"--config-file={case.name}"]
    done = subprocess.run(
        [sys.executable, *command],
        cwd=tmp_path,
        env=os.environ | {"PYTEST_ADDOPTS": options},
        capture_output=True,
        text=True,
    )
    assert "All tests passed" in done.stderr, done.stdout + done.stderr
    assert done.stdout.count(" passed") == 4


def test_every_name_is_a_csdms_standard_name():
    names = Bmi().get_input_var_names() + Bmi().get_output_var_names() + (EVAPORATION, SATURATION)
    registry = files("standard_names").joinpath("data/names-0.8.6.txt").read_text("utf-8")
    assert set(names) <= set(registry.split())


def test_stepping_gives_the_hydrograph_and_the_maps_of_run(model, tmp_path):
    pointer = model.get_value_ptr(OUTFLOW)
    hydrograph = [pointer[0]]
    while model.get_current_time() < model.get_end_time():
        model.update()
        hydrograph.append(pointer[0])
    with jax.enable_x64(True):
        results = jaxshed.run(jaxshed.load_case(tmp_path / "valley.toml", ["uncertainty.method=none"]))
    expected = results.series.discharge.sel(statistic="nominal", site="outlet")
    assert expected.max() > 0.05
    # Newton works in float32 to a tolerance of 2e-3, and the two loops are compiled to round differently.
    np.testing.assert_allclose(hydrograph, expected, rtol=5e-4)

    rows, columns = model.get_grid_shape(0, np.empty(2, int))
    (south, west), (dy, dx) = model.get_grid_origin(0, np.empty(2)), model.get_grid_spacing(0, np.empty(2))
    x, y = west + dx * np.arange(columns), south + dy * np.arange(rows)
    assert np.array_equal(model.get_grid_x(0, np.empty(columns)), x)
    assert np.array_equal(model.get_grid_y(0, np.empty(rows)), y)
    depth = results.fields.depth[-1].sel(x=x, y=y).fillna(0)
    np.testing.assert_allclose(
        value(model, DEPTH).reshape(rows, columns), depth, atol=5e-4 * float(depth.max())
    )


def test_rain_follows_the_case_until_it_is_set_and_then_holds(model):
    assert value(model, RAIN)[INSIDE] == pytest.approx(60 / 3.6e6)
    model.update_until(90)
    fallen = 200 * INSIDE.sum() * 90 * 60 / 3.6e6
    assert water(model) == pytest.approx(fallen, rel=1e-10)

    model.set_value(RAIN, np.where(INSIDE, 0, np.nan))
    model.set_value_at_indices(RAIN, np.array([0]), np.array([1e-4]))
    model.update_until(700)
    fallen += 200 * 610 * 1e-4
    assert water(model) == pytest.approx(fallen, rel=1e-10)
    assert value(model, DEPTH).argmax() == 0

    model.get_value_ptr(RAIN)[0] = 2e-4
    model.update()
    assert model.get_current_time() == 720
    assert water(model) == pytest.approx(fallen + 200 * 20 * 2e-4, rel=1e-10)


@pytest.mark.filterwarnings("ignore:Only 0 mm of rain", "ignore:The soil store starts half full")
def test_the_soil_dries_as_the_evaporation_that_is_set_demands(tmp_path):
    path, day = write_case(tmp_path), 86400
    text = path.read_text().replace("[soil]", '[evaporation]\nrate = "3 mm/d"\n[soil]\nstorage = "100 mm"')
    path.write_text(text.replace('"20 min"', '"30 d"\noutput_interval = "1 h"').replace('"5 min"', '"30 d"'))
    (tmp_path / "rain.csv").write_text("time,rain\n2024-07-01T00:00,0\n2024-07-31T00:00,0\n")
    model = Bmi()
    model.initialize(str(path))
    assert model.get_input_var_names() == (RAIN, EVAPORATION)
    assert model.get_output_var_names() == (*Bmi().get_output_var_names(), SATURATION)
    assert value(model, EVAPORATION)[INSIDE] == pytest.approx(0.003 / day)
    with pytest.raises(jaxshed.InputError, match="evaporation holds 3"):
        model.set_value(EVAPORATION, np.full(96, 3.0))

    saturation, rates = model.get_value_ptr(SATURATION), np.linspace(0, 0.006, 96) / day
    start, demand = saturation.copy(), 0
    for hour in range(100):
        model.set_value(EVAPORATION, rates * (hour % 2))
        model.update()
        demand += 3600 * rates * (hour % 2)
    model.get_value_ptr(EVAPORATION)[:] = rates / 2
    model.update_until(30 * day)
    demand += (30 * day - 100 * 3600) * rates / 2
    assert start[INSIDE].min() > 0.1
    np.testing.assert_allclose(saturation, start * np.exp(-demand / 0.1), rtol=5e-3)
    # Steps pass over the 620 output times that were left.
    assert model._stepper._state.steps < 100 + 200


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.set_value(RAIN, np.full(96, 30.0)), "m/s"),
        (lambda model: model.set_value(RAIN, np.full(96, np.nan)), "nan"),
        (lambda model: model.set_value(RAIN, np.zeros(5)), "96 values"),
        (lambda model: model.set_value(DEPTH, np.zeros(96)), "is an output"),
        (lambda model: model.get_var_units("land_water__depth"), DEPTH),
        (lambda model: model.get_value_ptr(SATURATION), "soil.storage"),
        (lambda model: model.set_value(EVAPORATION, np.zeros(96)), r"\[evaporation]"),
        (lambda model: model.update_until(-1), "forward"),
        (lambda model: model.update_until(1201), "run.duration"),
        (lambda _: Bmi().update(), "initialize"),
    ],
)
def test_a_wrong_call_is_refused_and_changes_nothing(model, call, message):
    rain = value(model, RAIN)
    with pytest.raises(jaxshed.InputError, match=message):
        call(model)
    assert model.get_current_time() == 0
    assert np.array_equal(value(model, RAIN), rain)
