"""Bands on sub-grid terrain, with the grid's error, and the maps that they give on the DEM's own pixels."""

import shutil
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from small_run import PLAIN, small_results, write_case

import jaxshed
from jaxshed.cli.run import run_into
from jaxshed.errors import InputError
from jaxshed.io.writers import geotiff
from jaxshed.physics.forcing.padding import padded
from jaxshed.results import fine_maps
from jaxshed.results.fine_drawing import draw_fine_maps
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.monte_carlo import monte_carlo
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.run import propagation_options

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRANSFORM = Affine(5, 0, 500_000, 0, -5, 4_000_000)
LEVELS = [0.02, 0.1]
FINE_FILES = {
    "max_depth_fine.tif",
    "max_depth_std_fine.tif",
    "exceedance_0.02m_fine.tif",
    "exceedance_0.1m_fine.tif",
    "model_elevation_fine.tif",
    "max_speed_fine.tif",
    "hazard_fine.tif",
}


def bed():
    """A winding valley that falls to the south, with a rim of no-data that is no whole number of cells."""
    rows, columns = np.indices((42, 39))
    heights = 100 + 0.04 * np.abs(columns - 17 - 3 * np.sin(rows / 6)) ** 1.3 - 0.04 * rows
    heights[:3], heights[:, :2], heights[:9, :7] = np.nan, np.nan, np.nan
    return heights


@cache
def valley(*overrides):
    with tempfile.TemporaryDirectory() as folder:
        (dem := Path(folder, "dem.tif")).write_bytes(geotiff(bed(), TRANSFORM, "EPSG:32614", np.float64))
        tables = {
            "terrain": {"dem": str(dem), "cell_size": "20 m", "outlet": [500_097.5, 3_999_792.5]},
            "surface": {"manning": 0.04},
            "rain": {"rate": "60 mm/h", "duration": "10 min"},
            "run": {"duration": "30 min", "map_interval": "10 min"},
            "uncertainty": {"rain": 0.3, "manning": 0.2, "depth_levels": [f"{level} m" for level in LEVELS]},
            "site": [{"name": "ford", "at": [500_087.5, 3_999_902.5]}],
        }
        return jaxshed.load_case(tables, overrides)


@cache
def results(*overrides):
    return jaxshed.run(valley(*overrides))


@cache
def sampled():
    """Monte Carlo, and the fine map of each member."""
    case, maps = valley(), []
    space = ErrorSpace(padded(case.model), case.uncertainty, float(case.times[-1]))
    plan = make_plan(case.model, case.times, case.solver, case.cells, case.map_times)

    def draw(solution):
        maps.append(case._fine.depth(case.model.subgrid, solution.state.max_depth))

    return monte_carlo(space, plan, 100, visit=draw), np.array(maps)


def estimate(method):
    case = valley()
    options = propagation_options(case, None) | {"method": method}
    return jaxshed.propagate(padded(case.model), case.uncertainty, case.times, **options)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("first-order", 0.1), ("second-order", 0.04), (None, 0.04)]
)
def test_each_method_draws_the_statistics_of_an_ensemble_of_fine_maps(method, tolerance):
    ensemble, members = sampled()
    maps = draw_fine_maps(valley(), estimate(method) if method else ensemble, LEVELS)

    def error(name, expected):
        return np.nansum(np.abs(maps[name].values - expected)) / np.nansum(expected)

    assert error("max_depth", members.mean(0)) < tolerance / 3
    assert error("max_depth_std", members.std(0, ddof=1)) < tolerance
    for level, found in zip(LEVELS, maps["exceedance"].values, strict=True):
        expected = np.mean(members > level, 0)
        in_doubt = (expected > 0.02) & (expected < 0.98)
        assert in_doubt.sum() > 20 and np.abs(found - expected)[in_doubt].mean() < tolerance / 2


def test_the_files_lie_on_the_dem_and_hold_what_python_gives(tmp_path):
    jaxshed.save_results(results(), tmp_path)
    assert {path.name for path in tmp_path.glob("*_fine.tif")} == FINE_FILES
    fine = results().fine.to_xarray()
    with rasterio.open(tmp_path / "max_depth_fine.tif") as raster:
        assert raster.crs == "EPSG:32614" and raster.res == (5, 5) and raster.units == ("m",)
        assert np.array_equal(raster.read(1, masked=True).filled(np.nan), fine["max_depth"], equal_nan=True)
        assert raster.xy(0, 0) == (fine["x"][0], fine["y"][0])
    row, column = np.argwhere(np.isfinite(fine["max_depth"].values)).T
    on_dem = rasterio.transform.rowcol(TRANSFORM, fine["x"].values[column], fine["y"].values[row])
    assert np.median(np.abs(fine["elevation"].values[row, column] - bed()[on_dem])) < 1e-4
    assert len(row) * 25 == valley().area
    outlet = results().summary["sites"]["outlet"]
    deepest = float(results().series["depth"].sel(site="outlet", statistic="mean").max())
    assert float(fine["max_depth"].sel(x=outlet["x"], y=outlet["y"])) == pytest.approx(deepest, rel=0.1)
    assert (
        results().plot_map("exceedance_fine", level=0.1).images[-1].get_array().shape == valley()._fine.shape
    )


def test_strips_and_thinning_lose_nothing(monkeypatch):
    whole = draw_fine_maps(valley(), sampled()[0], LEVELS).to_xarray()
    monkeypatch.setattr(fine_maps, "STRIP_PIXELS", 100)
    maps = draw_fine_maps(valley(), sampled()[0], LEVELS)
    assert all(np.allclose(maps[name], whole[name], 1e-4, 1e-7, equal_nan=True) for name in maps)
    thin = maps.to_xarray("max_depth", most_pixels=10)["max_depth"]
    blocks = whole["max_depth"].coarsen(y=4, x=4, boundary="pad").max()
    assert np.allclose(thin, blocks, 1e-4, equal_nan=True) and thin["x"][0] == blocks["x"][0]


def test_the_maps_outlast_their_folder_and_leave_with_their_run(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    jaxshed.save_results(results(), first)
    saved = {name: (first / name).read_bytes() for name in (*FINE_FILES, "report.html")}
    loaded = jaxshed.load_results(first)
    jaxshed.save_results(results("uncertainty.method=none", "uncertainty.depth_levels=[]"), first)
    assert {path.name for path in first.glob("*_fine.tif")} == {
        "max_depth_fine.tif",
        "model_elevation_fine.tif",
        "max_speed_fine.tif",
        "hazard_fine.tif",
    }
    jaxshed.save_results(small_results(*PLAIN), first)
    assert not list(first.glob("*_fine.tif")) and jaxshed.load_results(first).fine is None
    jaxshed.save_results(loaded, second)
    assert saved == {name: (second / name).read_bytes() for name in saved}


def test_a_touched_map_is_kept_a_lost_one_is_named_and_another_runs_is_refused(tmp_path):
    folder, other = tmp_path / "out", tmp_path / "other"
    jaxshed.save_results(results(), folder)
    with rasterio.open(folder / "max_depth_fine.tif", "r+") as raster:
        raster.build_overviews([2])
    (folder / "jaxshed-checksums.json").unlink()
    assert jaxshed.load_results(folder).fine["max_depth"].equals(results().fine["max_depth"])
    (folder / "exceedance_0.02m_fine.tif").unlink()
    with pytest.warns(UserWarning, match=r"left out: exceedance_0\.02m_fine\.tif\.$"):
        loaded = jaxshed.load_results(folder)
    assert loaded.fine["exceedance"]["level"].values.tolist() == [0.1]
    jaxshed.save_results(loaded, other)
    jaxshed.save_results(results("uncertainty.method=none", "uncertainty.depth_levels=[]"), other)
    shutil.copy(other / "max_depth_fine.tif", folder)
    with pytest.raises(InputError, match=r"mixture of two runs: its max_depth_fine\.tif"):
        jaxshed.load_results(folder)


def test_default_levels_follow_the_pixels_and_not_the_cells():
    found = jaxshed.run(replace(valley(), depth_levels=()))
    top = found.fine.levels[-1]
    assert float(found.fields["max_depth"].max()) < top < 3 * float(found.fine["max_depth"].max())


def test_the_grids_error_holds_the_run_on_pixels_and_is_named_when_it_is_the_largest():
    case = valley("terrain.cell_size=5 m")
    flow = np.asarray(jaxshed.simulate(case.model, case.times).series.discharge[:, 0])
    flows = flow > 0.01 * flow.max()
    found = results("uncertainty.rain=0.001", "uncertainty.manning=0.001")
    lower, upper = found.series["discharge"].sel(site="outlet", statistic=["lower", "upper"]).values
    assert np.mean(((lower <= flow) & (flow <= upper))[flows]) >= 0.9
    assert np.sum(upper - lower) < 0.6 * flow.sum() and upper[0] == 0
    outlet = found.summary["sites"]["outlet"]
    assert outlet["peak_m3s"]["lower"] < flow.max() < outlet["peak_m3s"]["upper"]
    assert all(outlet[key]["shares"]["grid"] > 0.9 for key in ("peak_m3s", "peak_time_s", "volume_m3"))
    assert float(found.fine["max_depth_std"].max()) > 0.03 * float(found.fine["max_depth"].max())
    assert sum("smaller terrain.cell_size" in warning for warning in found.summary["warnings"]) == 1


@pytest.mark.parametrize(
    ("method", "others"), [("first-order", ["rain", "manning"]), ("monte-carlo", ["inputs"])]
)
def test_the_grids_share_is_what_it_adds_to_the_variance(method, others):
    found, alone = results(f"uncertainty.method={method}"), estimate(method)
    peak = found.summary["sites"]["outlet"]["peak_m3s"]
    assert list(peak["shares"]) == list(found.fields["source"].values) == [*others, "grid"]
    assert sum(peak["shares"].values()) == pytest.approx(1) and 0 < peak["shares"]["grid"] < 0.1
    assert peak["std"] ** 2 * (1 - peak["shares"]["grid"]) == pytest.approx(alone.std.peak[0] ** 2)
    assert peak["mean"] == pytest.approx(alone.mean.peak[0])
    assert not any("cell_size" in warning for warning in found.summary["warnings"])


def test_a_run_without_uncertainty_gets_no_band_from_the_grid():
    found = results("uncertainty.method=none", "uncertainty.depth_levels=[]")
    assert not found.series["discharge"].sel(statistic="std").any() and "source" not in found.series.dims


def test_averaged_cells_are_warned_of_on_the_terminal_and_in_the_report(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxshed.cli.common._use_compilation_cache", lambda: None)
    averaged = ["terrain.cell_size=40 m", "terrain.subgrid=false", "uncertainty.method=none"]
    run_into(tmp_path / "out", write_case(tmp_path), averaged)
    assert capsys.readouterr().err.count("the peak may be far too low") == 1
    assert "the peak may be far too low" in (tmp_path / "out/report.html").read_text("utf-8")
    assert not list((tmp_path / "out").glob("*_fine.tif"))
