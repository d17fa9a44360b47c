"""The hazard maps of whole runs. Grounds of one shape share their compiled programs."""

import xml.etree.ElementTree as xml
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import rasterio
from subgrid.pixel_valley import BED, COLUMN, PIXEL, ROW, on_pixels

import jaxshed
from jaxshed.case.hazard import hazard_of
from jaxshed.case.sections.structures.buildings import Building
from jaxshed.physics.hazard import Intensity, hazard_class
from jaxshed.solvers.simulate import make_plan
from jaxshed.workflows.run import propagation_options

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
MANNING, INNER = 0.04, np.s_[8:16, 8:16]
BOWL = BED - 0.7 * np.exp(-((ROW - 15) ** 2 + (COLUMN - 9) ** 2) / 8)
"""The valley, with a hollow that fills and spills."""
SUBGRID = {"terrain.cell_size": "20 m"}
UK = {"run.hazard": "uk", "run.solver": "inertial"}
UNCERTAIN = {"uncertainty.rain": 0.3, "uncertainty.manning": 0.3}
HOUSES = (
    Building("=hill", 0.0, 0.0, np.array([[3, 2], [3, 1]])),
    Building("mill", 1.0, 2.0, np.array([[15, 4], [15, 9], [2, 9]])),
)


def load(bed=BOWL, **changes):
    tables = {
        "terrain": {"dem": on_pixels(bed), "depressions": "keep"},
        "surface": {"manning": MANNING},
        "rain": {"rate": "600 mm/h", "duration": "6 min"},
        "run": {"duration": "10 min", "output_interval": "1 min"},
    }
    return replace(jaxshed.load_case(tables, changes), buildings=HOUSES)


@cache
def results(**changes):
    return jaxshed.run(load(**changes), progress=False)


def finest(found):
    return found.fine.to_xarray() if found.fine else found.fields


def error(found, expected):
    return float(np.abs(np.asarray(found) - np.asarray(expected)).sum() / np.sum(np.asarray(expected)))


@pytest.mark.parametrize(
    ("solver", "degrees", "tolerance"),
    [*(("implicit", angle, 0.01) for angle in (0, 20, 45)), ("inertial", 0, 0.06), ("cellular", 0, 0.05)],
)
def test_the_speed_on_a_tilted_plane_is_mannings(solver, degrees, tolerance):
    slope, angle = 0.05, np.radians(degrees)
    bed = 100 - slope * PIXEL * (ROW * np.cos(angle) + COLUMN * np.sin(angle))
    fields = jaxshed.run(load(bed, **{"run.solver": solver}), progress=False).fields
    depth, speed = fields["max_depth"].values[INNER], fields["max_speed"].values[INNER]
    np.testing.assert_allclose(speed, depth ** (2 / 3) * slope**0.5 / MANNING, rtol=tolerance)
    np.testing.assert_allclose(fields["max_depth_speed"].values[INNER], depth * speed, rtol=tolerance)
    np.testing.assert_allclose(fields["max_level"], bed + fields["max_depth"], rtol=1e-6)


@pytest.mark.parametrize("solver", ["implicit", "inertial"])
def test_a_still_pond_has_no_speed_and_dry_ground_has_no_class(solver):
    bed = 100 + 0.03 * np.hypot(ROW - 12, COLUMN - 9)
    depth = np.maximum(100.14 - bed, 0)
    case = load(
        bed,
        **{"rain.rate": "0 mm/h", "run.solver": solver, "surface.initial_depth": on_pixels(depth, units="m")},
    )
    fields, flooded = jaxshed.run(case, progress=False).fields, depth > 0.1
    assert flooded.any() and fields["max_speed"].max() < 1e-3
    np.testing.assert_array_equal(fields["hazard"], depth > 1e-3)
    np.testing.assert_allclose(fields["arrival_time"], np.where(flooded, 0, 600))
    np.testing.assert_allclose(fields["flood_duration"], np.where(flooded, 600, 0))
    np.testing.assert_allclose(fields["max_level"], bed + depth, rtol=1e-6)


def test_the_maps_are_those_of_every_step_and_not_of_the_map_times():
    """A run with a map for every second shows all that the run went through."""
    case, times = load(**UK), np.arange(0.0, 601)
    plan = make_plan(case.model, times, case.solver, (), times)._replace(hazard=hazard_of(case))
    solution = plan.run(case.model)
    depth, flow = np.asarray(solution.maps.depth), np.linalg.norm(solution.maps.discharge, axis=1) / PIXEL
    history = Intensity.of("uk", depth, flow / np.maximum(depth, 1e-4))
    fields = results(**UK).fields
    assert fields.sizes["time"] < 20
    for name, expected in (("max_depth_speed", history.depth_speed), ("hazard_rating", history.rating)):
        assert error(fields[name], expected.max(0)) < 0.02
    assert np.mean(fields["hazard"] == hazard_class("uk", history).max(0)) > 0.99
    # The hollow runs fast before it is deep.
    apart = Intensity.of("uk", fields["max_depth"].values, fields["max_speed"].values).rating
    assert (apart - fields["hazard_rating"]).max() > 0.02
    flooded = depth > case.flood_depth
    assert 0 < np.sum(flooded.any(0) & ~flooded[-1]) < flooded.any(0).sum()
    np.testing.assert_allclose(
        fields["arrival_time"], np.where(flooded.any(0), flooded.argmax(0), 600), atol=8
    )
    np.testing.assert_allclose(fields["flood_duration"], flooded.sum(0), atol=8)


def test_simulate_keeps_nothing_for_the_maps():
    case = load()
    assert make_plan(case.model, case.times, None, (), None).flood(case.model).begin(0.0).extremes is None


def test_sub_grid_cells_give_the_hazard_of_the_run_on_the_pixels():
    on_cells, pixels = results(**SUBGRID), results().fields
    assert error(on_cells.fine["max_speed"], pixels["max_speed"]) < 0.15
    worst = pixels[["max_speed", "hazard", "flood_duration"]].coarsen(x=4, y=4).max()
    assert error(on_cells.fields["max_speed"], worst["max_speed"]) < 0.15
    assert error(on_cells.fields["flood_duration"], worst["flood_duration"]) < 0.25
    assert on_cells.fields["hazard"].max() == worst["hazard"].max() == 2
    np.testing.assert_array_equal(on_cells.fields["hazard"], on_cells.fine["hazard"].coarsen(x=4, y=4).max())
    # The cell's volume over its area would be judged safe.
    assert on_cells.fields["max_depth"].max() < 0.3 < on_cells.fine["max_depth"].max()
    assert on_cells.fields["max_level"][3, 2] == pytest.approx(float(pixels["max_level"][15, 9]), abs=0.1)


@pytest.mark.parametrize(("method", "tolerance"), [("first-order", 0.12), ("second-order", 0.08)])
def test_bands_and_chances_are_those_of_monte_carlo(method, tolerance):
    found = results(**UNCERTAIN, **{"uncertainty.method": method}).fields
    sampled = results(**UNCERTAIN, **{"uncertainty.method": "monte-carlo"}).fields
    for name in ("max_speed_std", "max_level_std", "max_speed_lower", "max_speed_upper"):
        assert error(found[name], sampled[name]) < 1.5 * tolerance, name
    chance, expected = found["hazard_probability"].values, sampled["hazard_probability"].values
    in_doubt = (expected > 0.05) & (expected < 0.95)
    assert in_doubt.sum() >= 5 and np.abs(chance - expected)[in_doubt].mean() < tolerance
    assert (np.diff(chance, axis=0) <= 0).all()
    assert (found["max_level_lower"] <= found["max_level"]).all()
    assert (found["max_level"] <= found["max_level_upper"]).all()


def test_a_gauge_corrects_the_flow_and_narrows_its_band():
    case = load(**{"uncertainty.rain": 0.3, "uncertainty.method": "first-order", "run.solver": "inertial"})
    flow = results().series["discharge"].sel(site="outlet", statistic="nominal").values
    gauge = jaxshed.Gauge(0, "discharge", case.times[3:8], 1.3 * flow[3:8], relative=0.02)
    options = propagation_options(case, None) | {"model_error": 0.0}
    after = jaxshed.condition(case.model, case.uncertainty, case.times, [gauge], **options)
    mean, std = (
        getattr(after, name).greatest.depth_speed[-1, 9]
        / getattr(after.prior, name).greatest.depth_speed[-1, 9]
        for name in ("mean", "std")
    )
    assert mean == pytest.approx(1.3, abs=0.1) and std < 0.5


@pytest.mark.parametrize("changes", [UNCERTAIN | {"uncertainty.method": "first-order"}, SUBGRID])
def test_a_building_has_the_depth_of_the_deepest_ground_beside_it(changes, tmp_path):
    found = results(**changes)
    maps, (hill, mill) = finest(found), found.buildings.itertuples()
    assert mill.depth_mean == pytest.approx(float(maps["max_depth"][15, 9]), abs=1e-5)
    assert mill.level == pytest.approx(BOWL[15, 9] + mill.depth_mean, abs=1e-4)
    assert mill.hazard == maps["hazard"][15, 9] > hill.hazard
    assert mill.flood_probability == 1 and hill.flood_probability == 0
    if "max_depth_std" in maps:
        assert mill.depth_upper - mill.depth_mean == pytest.approx(
            1.96 * float(maps["max_depth_std"][15, 9]), rel=1e-3
        )
    jaxshed.save_results(found, tmp_path)
    pd.testing.assert_frame_equal(jaxshed.load_results(tmp_path).buildings, found.buildings)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "beside 1 of the 2 buildings" in page and page.index(">mill<") < page.index(">=hill<")
    (tmp_path / "buildings.csv").unlink()
    with pytest.warns(UserWarning, match="buildings.csv is missing"):
        assert jaxshed.load_results(tmp_path).buildings is None


def test_the_files_have_colours_and_a_style_of_the_users_is_kept(tmp_path):
    jaxshed.save_results(results(), tmp_path)
    for name in ("max_speed", "max_level", "hazard"):
        with rasterio.open(tmp_path / f"{name}.tif") as raster:
            np.testing.assert_array_equal(raster.read(1), results().fields[name])
    (tmp_path / "max_speed.qml").write_text("mine")
    jaxshed.save_results(results(**UK), tmp_path)
    assert (tmp_path / "max_speed.qml").read_text() == "mine"
    entries = xml.parse(tmp_path / "hazard.qml").findall("pipe/rasterrenderer/colorPalette/paletteEntry")
    assert entries[-1].get("label") == "Extreme: Danger for all"
    with rasterio.open(tmp_path / "hazard.tif") as raster:
        table = raster.colormap(1)
    assert [e.get("color") for e in entries] == ["#" + bytes(table[n][:3]).hex() for n in range(1, 5)]


def test_a_resumed_run_remembers_the_past_unless_its_settings_change(tmp_path):
    jaxshed.save_results(jaxshed.run(load(**{"run.duration": "8 min"}), progress=False), tmp_path)
    later = jaxshed.run(load(), resume=tmp_path, progress=False)
    assert later.summary["resumed_from_s"] == 480
    for name in ("max_speed", "hazard", "arrival_time", "flood_duration"):
        np.testing.assert_allclose(later.fields[name], results().fields[name], rtol=1e-6)
    other = jaxshed.run(load(**{"run.flood_depth": "0.3 m"}), resume=tmp_path, progress=False)
    assert not other.summary["resumed_from_s"] and "run.flood_depth" in other.summary["warnings"][-1]
    assert other.fields["flood_duration"].sum() < later.fields["flood_duration"].sum()
    state = replace(later.state, about={**later.state.about, "hazard": None})
    jaxshed.save_results(replace(later, state=state), tmp_path)
    old = jaxshed.run(load(), resume=tmp_path, progress=False)
    assert "hazard" not in old.fields and "no maps of speed" in old.summary["warnings"][-1]
