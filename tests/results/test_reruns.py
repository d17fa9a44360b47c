"""Results that a GIS, a spreadsheet or a copy has touched: running again, and loading."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from small_run import PLAIN, small_results

from jaxshed.errors import InputError, SetAsideWarning
from jaxshed.io.ownership import CHECKSUMS
from jaxshed.report.run.save import save_results
from jaxshed.results.files import load_results

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUGHER = ("surface.manning=0.042",)
RELEASED = Path(__file__).parents[1] / "released/0.1.0/stored/results"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    root = tmp_path_factory.mktemp("reruns")
    for name, changes in (("first", ()), ("rougher", ROUGHER)):
        save_results(small_results(*changes), root / name)
    return root


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved / "first", tmp_path / "out")


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_overviews_and_statistics_go_with_their_rasters_and_styles_stay(folder):
    exceedance = next(folder.glob("exceedance_*.tif")).name
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(folder / "max_depth.tif", "r+") as raster:
        raster.build_overviews([2])
    with rasterio.open(folder / "max_depth.tif") as raster:
        raster.stats()
    assert (folder / "max_depth.tif.ovr").exists() and (folder / "max_depth.tif.aux.xml").exists()
    (folder / "max_depth_std.tif").unlink()
    stale = [
        "max_depth.tif.msk",
        "max_depth.tif.msk.ovr",
        "max_depth.rrd",
        "max_depth.aux",
        "fields.nc_0.ovr",
    ]
    stale += ["fields.nc.aux.xml", "max_depth_std.tif.OVR", f"{exceedance}.ovr", f"{exceedance}.ovr.aux.xml"]
    mine = ["max_depth.qml", "max_depth.tif.xml", "roads.tif.ovr", "series.tex", "series.aux"]
    for name in (*stale, *mine):
        (folder / name).write_text("")
    save_results(small_results(*PLAIN), folder)
    written = [CHECKSUMS, "report.html", "summary.json", "state.npz", "series.csv", "series.nc", "fields.nc"]
    written += [f"{name}.{kind}" for name in ("max_speed", "max_level", "hazard") for kind in ("tif", "qml")]
    assert set(content(folder)) == {"max_depth.tif", *written, *mine}


def test_a_raster_with_overviews_built_into_it_loads_and_is_kept_by_the_next_run(folder):
    touched = ["max_depth.tif", next(folder.glob("exceedance_*.tif")).name]
    for name in touched:
        with rasterio.open(folder / name, "r+") as raster:
            raster.build_overviews([2])
            raster.update_tags(1, STATISTICS_MAXIMUM=1)
    before = content(folder)
    load_results(folder)
    with pytest.warns(SetAsideWarning, match=r"max_depth\.tif"):
        save_results(small_results(*PLAIN), folder)
    assert content(folder / "replaced") == {name: before[name] for name in touched}
    with rasterio.open(folder / "max_depth.tif") as raster:
        assert not raster.overviews(1)


def test_a_copy_without_hidden_files_and_files_of_like_names_block_nothing(folder):
    shutil.rmtree(folder / ".jaxshed")
    shutil.copy(next(folder.glob("exceedance_*.tif")), folder / "exceedance_before_the_dam.tif")
    mine = ["exceedance_notes_m.tif", "exceedance_7m.tif", "series (1).csv", "~$series.csv"]
    for name in mine:
        (folder / name).write_text("mine")
    before = content(folder)
    save_results(small_results(*PLAIN), folder)
    assert all(content(folder)[name] == before[name] for name in (*mine, "exceedance_before_the_dam.tif"))
    assert load_results(folder).summary == small_results(*PLAIN).summary
    assert sorted(os.listdir(folder.parent)) == ["out"] and not (folder / "replaced").exists()


def test_a_released_folder_without_its_hidden_files_is_set_aside(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "out", ignore=shutil.ignore_patterns(".*"))
    before = content(folder)
    load_results(folder)
    with pytest.warns(SetAsideWarning, match="replaced"):
        save_results(small_results(*PLAIN), folder)
    assert content(folder / "replaced") == before
    assert load_results(folder).summary == small_results(*PLAIN).summary


def test_newer_results_copied_over_a_released_folder_load_and_can_be_replaced(saved, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "out")
    (folder / "exceedance_0.01m.tif").unlink()
    shutil.copytree(saved / "first", folder, dirs_exist_ok=True)
    assert load_results(folder).summary == small_results().summary
    save_results(small_results(*PLAIN), folder)


def test_an_edited_table_is_spared_and_the_error_names_where_the_results_went(folder):
    (folder / "series.csv").write_text("mine")
    before = content(folder)
    with pytest.raises(InputError, match=r"series\.csv has changed.*saved in .*out-new instead"):
        save_results(small_results(*PLAIN), folder)
    assert content(folder) == before
    assert load_results(folder.with_name("out-new")).summary == small_results(*PLAIN).summary


@pytest.mark.parametrize("has_checksums", [True, False])
@pytest.mark.parametrize(
    "name", ["summary.json", "series.nc", "fields.nc", "series.csv", "state.npz", "max_depth_std.tif"]
)
def test_a_file_of_another_run_is_noticed(saved, folder, name, has_checksums):
    shutil.copy(saved / "rougher" / name, folder)
    if not has_checksums:
        (folder / CHECKSUMS).unlink()
    with pytest.raises(InputError, match=f"mixture of two runs.*{name}"):
        load_results(folder)


def test_a_page_or_a_map_left_by_another_run_gets_a_warning(saved, folder, tmp_path):
    save_results(small_results(*PLAIN), tmp_path / "plain")
    shutil.copytree(tmp_path / "plain", folder, dirs_exist_ok=True)
    with pytest.warns(UserWarning, match=r"another run: max_depth_std\.tif, max_speed_std\.tif, exc"):
        load_results(folder)
    shutil.copy(saved / "first" / "report.html", tmp_path / "plain")
    with pytest.warns(UserWarning, match=r"report\.html changed"):
        load_results(tmp_path / "plain")


@pytest.mark.parametrize(
    "style",
    [
        {"lineterminator": "\r\n", "encoding": "utf-8-sig", "float_format": "%.15g"},
        {"float_format": "%.3f"},
        {"sep": ";", "decimal": ","},
        {"encoding": "utf-16"},
        {},
    ],
)
def test_a_table_that_a_spreadsheet_saved_again_still_loads(folder, style):
    table = pd.read_csv(folder / "series.csv").sort_values("mean").assign(note="seen")
    table.iloc[-1, 4] *= np.pi
    table.to_csv(folder / "series.csv", index=False, **style)
    xr.testing.assert_identical(load_results(folder).series, small_results().series)
