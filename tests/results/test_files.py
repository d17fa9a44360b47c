import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from small_run import CRS, FORMULA, MARKUP, PLAIN, TRANSFORM, bed, small_results

from jaxshed.errors import InputError
from jaxshed.report.run.save import save_results
from jaxshed.results.files import load_results


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files") / "out"
    save_results(small_results(), folder)
    return folder


def test_the_table_of_series(folder):
    table = pd.read_csv(folder / "series.csv")
    assert list(table) == ["time_s", "site", "variable", "nominal", "mean", "std", "lower", "upper", "time"]
    assert list(table["site"].unique()) == ["outlet", MARKUP, "'" + FORMULA]
    assert set(table["variable"]) == {"discharge", "depth", "infiltration"}
    assert table["time"][20] == "2024-07-02T00:10:00-07:00"
    assert ((table["lower"] <= table["mean"]) & (table["mean"] <= table["upper"])).all()
    outflow = table.query("site == 'outlet' and variable == 'discharge'")
    balance = json.loads((folder / "summary.json").read_text())["water_balance"]
    assert np.trapezoid(outflow["nominal"], outflow["time_s"]) == pytest.approx(balance["outflow_m3"], 0.03)


def test_the_summary(folder):
    summary = json.loads((folder / "summary.json").read_text())
    balance, outlet = summary["water_balance"], summary["sites"]["outlet"]
    assert (summary["format_version"], summary["cells"]) == (1, 94)
    assert summary["area_km2"] == pytest.approx(94 * 200e-6)
    assert summary["uncertainty"]["method"] == "first-order"
    assert balance["rain_m3"] == pytest.approx(94 * 200 * 0.01)
    spent = balance["infiltrated_m3"] + balance["outflow_m3"] + balance["stored_m3"]
    assert spent == pytest.approx(balance["rain_m3"], 1e-10)
    assert outlet["peak_m3s"]["lower"] < outlet["peak_m3s"]["mean"] < outlet["peak_m3s"]["upper"]
    assert sum(outlet["volume_m3"]["shares"].values()) == pytest.approx(1)
    assert [entry["probability"] for entry in outlet["exceedance"]] == pytest.approx([1, 0], abs=0.01)


def test_fields_open_in_xarray_with_dates_and_agree_with_the_sites(folder):
    fields, series = xr.load_dataset(folder / "fields.nc"), xr.load_dataset(folder / "series.nc")
    assert pyproj.CRS.from_cf(fields["crs"].attrs) == pyproj.CRS(CRS)
    assert fields["time"].values[-1] == np.datetime64("2024-07-02T07:10")
    here = fields.sel(x=500090, y=3999935)
    site = series.sel(site=MARKUP, time=fields["time"])
    leaving = sum(here[f"discharge_{face}"] for face in ("west", "east", "north", "south"))
    np.testing.assert_allclose(leaving, site["discharge"].sel(statistic="mean"), 1e-5)
    np.testing.assert_allclose(here["depth_std"], site["depth"].sel(statistic="std"), 1e-5)
    assert (here["discharge_south"] == leaving).all()


@pytest.mark.parametrize("source", ["{}/max_depth.tif", "netcdf:{}/fields.nc:max_depth"])
def test_gdal_lays_the_maps_over_the_dem(folder, source):
    with rasterio.open(source.format(folder)) as raster:
        assert raster.crs == rasterio.CRS.from_string(CRS)
        assert raster.transform.almost_equals(TRANSFORM)
        values = raster.read(1, masked=True)
    np.testing.assert_array_equal(values.mask, np.isnan(bed()))
    np.testing.assert_array_equal(values.filled(np.nan), small_results().fields["max_depth"])


def test_exceedance_falls_with_the_level_and_is_even_at_the_mean(folder):
    fields = small_results().fields
    maps = []
    for level in fields["level"].values:
        with rasterio.open(folder / f"exceedance_{level:g}m.tif") as raster:
            maps.append(raster.read(1, masked=True))
        assert (maps[-1][fields["max_depth"].values > 1.2 * level] > 0.5).all()
        assert (maps[-1].filled(0)[fields["max_depth"].values < level / 1.2] < 0.5).all()
    assert len(maps) == 3
    assert (np.ma.diff(np.ma.stack(maps), axis=0) <= 0).all()
    assert maps[-1].max() > 0.01


def test_results_load_back_unchanged(folder):
    results, loaded = small_results(), load_results(folder)
    xr.testing.assert_identical(loaded.to_xarray(), results.to_xarray())
    assert loaded.summary == results.summary


def test_a_plain_run_has_no_spread_and_clears_the_maps_of_an_earlier_one(tmp_path):
    save_results(small_results(), tmp_path)
    save_results(small_results(*PLAIN), tmp_path)
    assert {path.name for path in tmp_path.glob("*.[tq][im][fl]")} == {
        f"{name}.{kind}"
        for name in ("max_depth", "max_speed", "max_level", "hazard")
        for kind in ("tif", "qml")
    }
    table = pd.read_csv(tmp_path / "series.csv")
    assert (table["std"] == 0).all()
    assert table["nominal"].equals(table["upper"])
    np.testing.assert_allclose(table["nominal"], small_results().to_pandas()["nominal"], 0.01, 1e-5)


def test_a_folder_that_is_missing_damaged_or_newer_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"summary\.json cannot be read"):
        load_results(tmp_path)
    save_results(small_results(), tmp_path)
    (tmp_path / "fields.nc").write_text("damaged")
    with pytest.raises(InputError, match=r"fields\.nc cannot be read"):
        load_results(tmp_path)
    (tmp_path / "summary.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="Upgrade jaxshed"):
        load_results(tmp_path)
