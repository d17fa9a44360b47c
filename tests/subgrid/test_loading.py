"""What a case with sub-grid terrain makes of its inputs. Nothing here runs the solver."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from case.twins import MM_H, NORTH, UTM, WEST, labelled, warned
from subgrid.pixel_valley import BED, COLUMN, PIXEL, ROW, WEDGE, X, Y, load, on_pixels, point

from jaxshed.case import limits
from jaxshed.case.load import load_case
from jaxshed.case.sections import fields
from jaxshed.errors import InputError
from jaxshed.physics.subgrid import stores_of

CUT = np.where(WEDGE, BED, np.nan)


def rain_volume(case):
    stores = stores_of(case.model)
    return float(stores.volume(stores.fill(case.model.rain.depth(0.0, case.times[-1]))))


def mean_of(case, name):
    stores = stores_of(case.model)
    return float(stores.volume(stores.parameter(name))) / case.area


def shape(folder, kind, coordinates):
    crs = {"type": "name", "properties": {"name": UTM}}
    feature = {"type": "Feature", "properties": {}, "geometry": {"type": kind, "coordinates": coordinates}}
    path = folder / f"{kind}.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))
    return path


DEMS = {
    "no multiple": (on_pixels(CUT), {"cell_size": "17 m"}),
    "one cell": (on_pixels(CUT), {"cell_size": "1 km"}),
    "oblong": (labelled(CUT, X, NORTH + 0.6 * (Y - NORTH)), {}),
    "degrees": (labelled(CUT, -111 + 5e-5 * COLUMN[0], 31 - 5e-5 * ROW[:, 0], "EPSG:4326"), {}),
    "feet": (labelled(CUT, 7e5 + 16 * COLUMN[0], 4e5 - 16 * ROW[:, 0], "EPSG:2223"), {"vertical_unit": "ft"}),
}


@pytest.mark.parametrize("name", DEMS)
def test_the_ground_is_that_of_the_run_on_the_pixels(name):
    dem, keys = DEMS[name]
    case = load(terrain={"dem": dem, "cell_size": "20 m"} | keys)
    fine = load_case(
        {"terrain": {"dem": dem, **{key: keys[key] for key in keys.keys() - {"cell_size"}}}}
        | {"surface": {"manning": 0.04}, "rain": {"rate": "1 mm/h"}, "run": {"duration": "1 min"}}
    )
    np.testing.assert_array_equal(case.domain.pixels.terrain.bed, fine.bed)
    assert float(case.model.subgrid.area.sum()) == pytest.approx(fine.area) and case.area == fine.area
    assert rain_volume(case) == pytest.approx(5e-3 * fine.area)
    outlet = case.sites[0]
    assert (outlet.x, outlet.y) == (fine.sites[0].x, fine.sites[0].y)
    assert tuple(np.floor(~case.transform @ (outlet.x, outlet.y)))[::-1] == outlet.cell
    width, height = fine.domain.frame.cell_size
    assert f"{fine.cell_count} pixels of {width:.4g} m × {height:.4g} m" in case.describe()
    assert "sub-grid" not in fine.describe()


def test_a_boundary_and_a_burnt_stream_follow_the_pixels(tmp_path):
    corners = [(12, -7), (83, -7), (83, -120), (12, -120), (12, -7)]
    boundary = shape(tmp_path, "Polygon", [[(WEST + x, NORTH + y) for x, y in corners]])
    stream = shape(tmp_path, "LineString", [point(5, 9), point(23, 9)])
    case = load(terrain__boundary=boundary, terrain__streams=stream, terrain__burn_depth="1 m")
    bed = case.domain.pixels.terrain.bed
    np.testing.assert_array_equal(bed, (BED - (COLUMN == 9) * (ROW >= 5))[1:, 2:17])
    assert case.area == bed.size * PIXEL**2


@pytest.mark.parametrize("size", ["20 m", "17 m"])
def test_a_rain_grid_need_cover_only_the_pixels(size):
    bed, rates = BED[:22, :18], (10.0 + ROW + 5 * COLUMN)[:22, :18]
    times = pd.date_range("2024-07-01", periods=2, freq="4min")
    coordinates = {"time": times, "y": Y[:22], "x": X[:18]}
    grid = xr.DataArray([rates, rates], coordinates, attrs={"crs": UTM, "units": "mm/h"})
    dem = labelled(np.where(WEDGE[:22, :18], bed, np.nan), X[:18], Y[:22])
    case = load(terrain__dem=dem, terrain__cell_size=size, rain={"grid": grid, "stamp": "start"})
    expected = rates[WEDGE[:22, :18]].mean() * MM_H * 480
    # A cell that is no multiple of the pixel lies up to half a pixel off the ground that it holds.
    assert case.rain_total == pytest.approx(expected, rel=1e-9 if size == "20 m" else 0.01)
    assert rain_volume(case) == pytest.approx(case.rain_total * case.area)
    with pytest.raises(InputError, match="does not cover"):
        load(terrain__dem=dem, terrain__cell_size=size, rain={"grid": grid[:, :, :-1], "stamp": "start"})


def test_the_hyetograph_of_gauges_is_the_rain_that_falls():
    gauges = pd.DataFrame({"name": ["a", "b"], "x": [X[0], X[12]], "y": [Y[20], Y[5]]})
    record = pd.DataFrame({"time [min]": [0, 4, 8], "a": [90.0, 90, 0], "b": [5.0, 5, 0]})
    case = load(CUT, rain={"file": record, "gauges": gauges, "unit": "mm/h", "stamp": "start"})
    assert rain_volume(case) == pytest.approx(case.rain_total * case.area)


def test_a_map_of_uncertainty_need_cover_only_the_pixels():
    cv = np.where(WEDGE, 0.1 + 0.01 * COLUMN, np.nan)
    case = load(CUT, uncertainty={"manning": {"cv": {"raster": on_pixels(cv)}}})
    blocks = np.ma.masked_invalid(cv).reshape(6, 4, 5, 4).mean((1, 3))
    found = np.asarray(case.uncertainty.sources["manning"].cv)
    np.testing.assert_allclose(found[~blocks.mask], blocks.compressed())


@pytest.mark.parametrize("few", [10**6, 10])
def test_classes_keep_their_means_however_they_are_held(few, monkeypatch):
    monkeypatch.setattr(fields, "_FEW_PIXELS", few)
    cover, groups = np.where(COLUMN % 3, 71, 24), np.where(ROW < 10, 1, 4)
    numbers = {"classes": on_pixels(cover), "table": "nlcd"}
    soil = {"curve_number": numbers, "soil_group": {"raster": on_pixels(groups)}}
    changes = {"soil": soil, "surface__manning": numbers}
    case, fine = load(CUT, **changes), load(CUT, terrain__cell_size="5 m", **changes)
    for name in ("curve_number", "manning"):
        assert mean_of(case, name) == pytest.approx(mean_of(fine, name))
        assert case.classes[name].values == pytest.approx(fine.classes[name].values)
        assert case.classes[name].of_pixels.dtype == np.int8
        np.testing.assert_array_equal(case.classes[name].of_pixels, fine.classes[name].index.ravel())


def test_messages_count_pixels():
    holed = on_pixels(np.where((ROW == 3) & (COLUMN < 3), np.nan, 0.04))
    with pytest.raises(InputError, match="no value in 3 pixels"):
        load(surface__manning={"raster": holed})
    assert warned(load(np.where((ROW == 3) & (COLUMN == 3), np.nan, BED)), "1 no-data pixels")


def test_points_need_be_only_as_exact_as_the_cells():
    whole = load(terrain__outlet=point(23, 9))
    beside = load(terrain__outlet=point(22, 11))
    assert warned(beside, "moved onto it") and beside.area == whole.area == BED.size * PIXEL**2
    far = {"name": "far", "at": point(15, 18), "area": "8000 m2"}
    snapped = load(terrain__outlet=point(23, 18), terrain__area=f"{whole.area} m2", site=[far])
    assert snapped.area == whole.area and snapped.sites[1].x == X[9]


def test_a_dem_of_too_many_pixels_is_averaged_first(monkeypatch):
    monkeypatch.setattr(limits, "SUBGRID_PIXELS", 200)
    case = load()
    assert warned(case, "first averaged to 10 m × 10 m") and case.area == BED.size * PIXEL**2
    np.testing.assert_allclose(case.domain.pixels.terrain.bed, BED.reshape(12, 2, 10, 2).mean((1, 3)))
    flat = load(terrain__cell_size="15 m")
    assert flat.model.subgrid is None and warned(flat, "far too low") and not warned(flat, "first averaged")


def test_tables_that_do_not_fit_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr(limits, "_TABLE_BYTES", (1e12, 0))
    with pytest.raises(InputError, match=r"GB are free.*terrain\.subgrid = false"):
        load()


def test_a_clipped_dem_keeps_its_catchment(shared):
    case = load_case(shared / "inputs/clipped-then-coarse/case.toml")
    assert case.area == pytest.approx(5.38e6, rel=0.02) and not case.warnings


def test_the_command_line_does_not_import_numba():
    code = "import sys, jaxshed, jaxshed.cli.main, jaxshed.workflows.placement; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
