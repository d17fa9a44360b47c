"""What release 0.1.0 stored opens whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from released import jobs
from released.harness import held, inventory, lost, missing, moved, read_json, succeed, workspace

import jaxshed

FIGURES = held("figures")


@pytest.fixture(autouse=True)
def stored(tmp_path):
    with workspace(tmp_path):
        yield


def opened(path):
    return xr.load_dataset(path, decode_times=False, decode_timedelta=False)


def assert_same_table(new):
    old = pd.read_csv("results/series.csv")
    numbers, labels = ["time_s", "nominal", "mean", "std", "lower", "upper"], ["site", "variable"]
    np.testing.assert_allclose(new[numbers], old[numbers], rtol=1e-5)
    np.testing.assert_array_equal(new[labels], old[labels])


def assert_went_on(folder, name):
    """From the saved time, not from the start, and to the flood of a run that never stopped."""
    summary = read_json(f"{folder}/summary.json")
    assert summary["resumed_from_s"] == jobs.HALFWAY, summary["warnings"]
    assert not moved(jobs.figures(folder), FIGURES[name])


def test_results_open_whole():
    results = jaxshed.load_results("results")
    assert not lost(read_json("results/summary.json"), results.summary)
    for file, loaded in (("series.nc", results.series), ("fields.nc", results.fields)):
        for name, variable in opened(f"results/{file}").variables.items():
            assert loaded[name].dims == variable.dims
            np.testing.assert_array_equal(loaded[name], variable, err_msg=name)
    assert_same_table(results.to_pandas())
    np.testing.assert_allclose(results.readings("outlet"), pd.read_csv("flume-earlier.csv")["flow"])
    assert results.state is not None


@pytest.mark.parametrize("target", ["copy", "results"])
def test_results_can_be_saved_again(target):
    before, summary = inventory("results"), read_json("results/summary.json")
    data = {file: opened(f"results/{file}") for file in ("series.nc", "fields.nc")}
    jaxshed.save_results(jaxshed.load_results("results"), target)
    assert not missing(before | {"report.html": []}, inventory(target))
    assert not lost(summary, read_json(f"{target}/summary.json"))
    for file, old in data.items():
        xr.testing.assert_equal(opened(f"{target}/{file}")[list(old)], old)


@pytest.mark.parametrize("name", ["plain", "bands"])
def test_a_state_in_mid_storm_goes_on(name):
    succeed("run", f"{name}.toml", "--resume", f"state-{name}", "--out", "later")
    assert_went_on("later", name)


def test_a_state_keeps_the_past_rain_and_readings():
    new = ("--set", "rain.file=rain-later.csv", "--set", "site.outlet.readings.file=flume-later.csv")
    succeed("run", "gauges.toml", *new, "--resume", "results", "--out", "results")
    assert_went_on("results", "gauges")
    readings = jaxshed.load_results("results").readings("outlet")
    np.testing.assert_allclose(readings, pd.read_csv("flume.csv")["flow"])


def test_a_state_goes_on_after_it_is_loaded_and_saved():
    jaxshed.save_results(jaxshed.load_results("results"), "copy")
    results = jaxshed.run(jaxshed.load_case("gauges.toml"), resume="copy", progress=False)
    jaxshed.save_results(results, "later")
    assert_went_on("later", "gauges")


@pytest.mark.parametrize("fit", jobs.FITS)
def test_fitted_parameters_give_the_same_flood_and_bands(fit):
    succeed(*jobs.arguments(f"with-{fit}"))
    assert not moved(jobs.figures(f"out/with-{fit}"), FIGURES[f"with-{fit}"])
    assert read_json(f"out/with-{fit}/summary.json")["settings"]["parameters"].endswith("parameters.toml")


@pytest.mark.parametrize("fit", ["classes", "coarse"])
def test_fitted_values_are_those_of_calibration_json(fit):
    model = jaxshed.with_parameters(jaxshed.load_case(f"{fit}.toml"), f"fit-{fit}/parameters.toml").model
    cover = np.loadtxt("cover.asc", skiprows=5)
    for entry in read_json(f"fit-{fit}/calibration.json")["parameters"]:
        values = np.broadcast_to(model.parameter(entry["name"]), cover.shape)
        chosen = values if entry["class"] is None else values[cover == entry["class"]]
        assert chosen.size and np.allclose(chosen, entry["value"], rtol=1e-6, atol=0)


def test_a_fitted_field_is_the_map_that_was_saved():
    case = jaxshed.with_parameters(jaxshed.load_case("field.toml"), Path("fit-field/parameters.toml"))
    with rasterio.open("fit-field/fitted_manning.tif") as raster:
        np.testing.assert_allclose(case.model.manning, raster.read(1), rtol=1e-5)
