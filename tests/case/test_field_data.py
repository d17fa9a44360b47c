"""The reference cases and the field data are read as they stand."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from case.twins import labelled, warned

from jaxshed.case.load import load_case


@pytest.mark.parametrize("name", ["v_catchment", "v_level_planes", "v_tilted_paper", "v_tilted_threshold"])
def test_v_catchments_keep_every_cell_and_drain_south(shared, name):
    case = load_case(shared / "cases" / f"{name}.toml")
    assert (case.cell_count, case.sites[0].cell, case.warnings) == (4050, (49, 40), ())
    assert case.model.grid.bed_slope[3][49, 40] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("name", "area"), [("flume7", 13.5e6), ("treynor", 0.301e6), ("tombstone", 185535 * 900)]
)
def test_areas(shared, name, area):
    case = load_case(shared / "cases" / f"{name}.toml")
    assert case.area == pytest.approx(area, rel=0.05)
    assert not case.warnings


def test_events_share_one_terrain(shared):
    folder = shared / "data" / "lucky_hills"
    tables = {
        "terrain": {
            "dem": folder / "dem.tif",
            "cell_size": "5 m",
            "outlet": [589541, 3512372],
            "area": "3.68 ha",
        },
        "surface": {"manning": 0.05},
        "rain": {"file": folder / "rain.csv", "kind": "cumulative", "reset": "daily"},
        "run": {"duration": "24 h"},
    }
    events = pd.read_csv(folder / "events.csv")[::12]
    cases = [load_case(tables, {"run.start": day}) for day in events.date]
    assert cases[0].area == pytest.approx(3.68e4, rel=0.02)
    assert cases[0]._fine is not None and all(case._fine is cases[0]._fine for case in cases)
    assert all(case.domain.pixels.terrain is cases[0].domain.pixels.terrain for case in cases)
    np.testing.assert_allclose([case.rain_total * 1e3 for case in cases], events.rain_mm)


def test_walnut_gulch_11(shared):
    folder = shared / "data" / "wg11"
    x, y = np.arange(594500, 600500, 200.0), np.arange(3514500, 3511000, -200.0)
    flume = {"name": "outlet", "measures": "discharge", "readings": folder / "flume11.csv"}
    case = load_case(
        {
            "terrain": {"dem": labelled(np.add.outer(y - y.min(), x - x.min()) / 50, x, y)},
            "surface": {"manning": 0.05},
            "rain": {"file": folder / "rain.csv", "gauges": folder / "gauges.csv", "kind": "cumulative"},
            "run": {"duration": "370 min"},
            "site": [flume],
        },
        ["rain.interpolation=nearest"],
    )
    totals = pd.read_csv(folder / "rain.csv").groupby("gauge").cum_depth_in.max()
    places = pd.read_csv(folder / "gauges.csv", index_col="gauge")
    fallen = np.asarray(case.model.rain.depth(0.0, case.times[-1]))
    for gauge, total in totals.items():
        cell = np.abs(y - places.northing[gauge]).argmin(), np.abs(x - places.easting[gauge]).argmin()
        assert fallen[cell] == pytest.approx(total * 0.0254, rel=1e-9)
    assert (case.sites[0].readings.times[1], case.sites[0].readings.values[1]) == pytest.approx(
        (3180, 70 * 0.3048**3)
    )


def test_boundary_clips_the_dem(shared):
    case = load_case(
        shared / "cases" / "tombstone.toml", ["terrain.boundary=../data/walnut_gulch/boundary.shp"]
    )
    assert case.area == pytest.approx(88e6, rel=0.01)
    assert warned(case, "beyond the DEM")


def test_loading_needs_no_numba(shared):
    code = "import sys, jaxshed.case.load as m; m.load_case(sys.argv[1]); print('numba' in sys.modules)"
    assert (
        subprocess.check_output([sys.executable, "-c", code, shared / "cases" / "flume7.toml"]).strip()
        == b"False"
    )
