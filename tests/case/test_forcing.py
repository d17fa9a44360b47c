"""Gauges, grids, design storms, inflows and stages."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from affine import Affine
from case.twins import (
    BED,
    MINUTES,
    MM_H,
    NORTH,
    RATES,
    TRANSFORM,
    UTM,
    WEST,
    X,
    Y,
    assert_twins,
    rain_depths,
    warned,
)

from jaxshed.case.published.storms import CURVES
from jaxshed.errors import InputError
from jaxshed.physics.forcing.rain_fields import GridRain
from jaxshed.solvers.simulate import simulate

PLACES = np.array([[WEST + 13, NORTH - 21], [WEST + 170, NORTH - 95], [WEST - 40, NORTH - 260]])
CAUGHT = np.outer(RATES, [1, 0.5, 2])
DISTANCES = np.hypot(X - PLACES[:, 0, None, None], Y[:, None] - PLACES[:, 1, None, None])
TIMES = pd.date_range("2024-07-31 14:00", periods=4, freq="5min")
GRID = {"unit": "mm/h", "stamp": "start"}


def gauges(project, caught=CAUGHT, long=False, **keys):
    pd.DataFrame(PLACES, ["007", "Mill", "3"], ["X", "Y"]).to_csv(
        project.folder / "at.csv", index_label="name"
    )
    table = pd.DataFrame(caught, pd.Index(MINUTES, name="minute"), pd.Index(["7", "MILL", "3"], name="gauge"))
    (table.stack().rename("rain") if long else table).to_csv(project.folder / "rain.csv")
    return project.load(rain__gauges="at.csv", **{f"rain__{name}": value for name, value in keys.items()})


def by_interval(case):
    """The rain in mm/h in each of the four five-minute intervals."""
    return rain_depths(case)[:20:5] / 60 / MM_H


def radar(values, size, west=WEST, north=NORTH, crs=UTM):
    _, rows, columns = values.shape
    coordinates = {
        "time": TIMES,
        "y": north - size * (np.arange(rows) + 0.5),
        "x": west + size * (np.arange(columns) + 0.5),
    }
    return xr.DataArray(values, coordinates, name="rain", attrs={"crs": crs})


def uniform(rows, columns):
    return np.array(RATES[:4])[:, None, None] * np.ones((rows, columns))


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("interpolation", ["inverse-distance", "nearest"])
def test_gauges_are_interpolated_around_gaps(project, long, interpolation):
    caught = CAUGHT.copy()
    caught[1, 0], caught[2, 1] = np.nan, -999
    case = gauges(project, caught, long, interpolation=interpolation)
    weights = (caught[:4] >= 0)[:, :, None, None] / DISTANCES**2
    if interpolation == "nearest":
        weights = weights == weights.max(axis=1, keepdims=True)
    expected = np.einsum("tg,tgrc->trc", CAUGHT[:4], weights) / weights.sum(axis=1)
    np.testing.assert_allclose(by_interval(case), expected, rtol=1e-12)
    np.testing.assert_allclose(
        case.model.rain.depth(150.0, 750.0), np.tensordot([150, 300, 150, 0], expected, 1) * MM_H
    )
    assert case.rain_total == pytest.approx(expected.mean(axis=(1, 2)).sum() * 300 * MM_H, rel=1e-12)
    assert warned(case, '"7" has a gap of 5 min')


def test_equal_gauges_match_one(project, clean):
    assert_twins(gauges(project, np.outer(RATES, [1, 1, 1])), clean)


def test_faulty_gauges_are_refused(project):
    with pytest.raises(InputError, match="every gauge has a gap at 5 min"):
        gauges(project, np.where(CAUGHT[:, :1] > 60, np.nan, CAUGHT))
    gauges(project, long=True)
    with pytest.raises(InputError, match=r"several gauges\. Give rain\.gauges"):
        project.load()
    project.text("at.csv", "name,x,y\n7,0,0\n3,0,0\n")
    with pytest.raises(InputError, match=r"row 3.*not in rain\.gauges"):
        project.load(rain__gauges="at.csv")


def test_rain_fields_differentiate(project):
    grid = project.load(rain={"grid": radar(uniform(5, 4), 70.0, WEST - 25, NORTH + 5), **GRID})
    for case in (gauges(project), grid):

        def volume(rates, rain=case.model.rain):
            return eqx.tree_at(lambda rain: rain.rates, rain, rates).depth(100.0, 700.0).mean()

        by_interval = jax.jit(jax.grad(volume))(0 * case.model.rain.rates).sum(axis=1)
        np.testing.assert_allclose(by_interval, [200, 300, 100, 0], atol=1e-9)


@pytest.mark.parametrize("size", [70, 20, 5])
def test_grids_keep_their_volume(project, size):
    values = np.random.default_rng(size).uniform(0, 60, (4, 280 // size, 280 // size))
    case = project.load(rain={"grid": radar(values, float(size), WEST - 25, NORTH + 5), **GRID})
    fine = np.kron(values, np.ones((size // 5, size // 5)))[:, 1:49, 5:41]
    expected = fine.reshape(4, 12, 4, 9, 4).mean(axis=(2, 4))
    np.testing.assert_allclose(by_interval(case), expected, rtol=1e-9)
    assert case.rain_total == pytest.approx(fine.mean() * 1200 * MM_H, rel=1e-9)
    assert isinstance(case.model.rain, GridRain) == (size == 70)


def test_grid_in_degrees_keeps_its_volume(project):
    to_degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
    values = np.random.default_rng(0).uniform(0, 60, (4, 9, 9))
    west, north = to_degrees.transform(WEST - 50, NORTH + 50)
    case = project.load(rain={"grid": radar(values, 5e-4, west, north, "EPSG:4326"), **GRID})
    x, y = to_degrees.transform(*np.meshgrid(WEST + np.arange(180) + 0.5, NORTH - np.arange(240) - 0.5))
    expected = values[:, ((north - y) / 5e-4).astype(int), ((x - west) / 5e-4).astype(int)]
    assert case.rain_total == pytest.approx(expected.mean() * 1200 * MM_H, rel=0.01)


def test_a_global_grid_may_count_longitude_to_360(project):
    values = np.broadcast_to(np.arange(36.0), (4, 18, 36))
    case = project.load(rain={"grid": radar(values, 10, 0, 90, "EPSG:4326"), **GRID})
    longitude, _ = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(WEST, NORTH)
    assert case.rain_total == pytest.approx((longitude + 360) // 10 * 1200 * MM_H)


def test_grid_files_match_the_clean_twin(project, clean):
    cube = radar(uniform(3, 2), 100.0)
    flux = (cube / 3600).assign_attrs(crs=UTM, units="kg m-2 s-1")[:, ::-1]
    assert_twins(project.load(rain={"file": project.netcdf("a.nc", flux), "stamp": "start"}), clean)
    local = {"run__timezone": "-07:00", "run__start": "2024-07-31 07:00"}
    for number, layer in enumerate(flux):
        project.netcdf(f"layer{number}.nc", layer)
    assert_twins(project.load(rain={"grid": "layer*.nc", "stamp": "start"}, **local), clean)
    depths = (cube / 12).assign_attrs(crs=UTM, units="mm").to_dataset()
    depths["edges"] = ("time", "end"), np.c_[TIMES, TIMES + pd.Timedelta("5min")]
    depths.time.attrs["bounds"], depths.time.encoding["units"] = "edges", "minutes since 2024-01-01"
    assert_twins(project.load(rain={"grid": project.netcdf("b.nc", depths), "kind": "depth"}), clean)
    for time, layer in zip(TIMES + pd.Timedelta("5min"), cube.values, strict=True):
        project.raster(f"radar_{time:%Y%m%d_%H%M}.tif", layer, TRANSFORM @ Affine.scale(5))
    case = project.load(rain={"grid": "radar_*.tif", "unit": "mm/h", "stamp": "end"})
    assert_twins(case, clean)
    assert case.start == TIMES[0]


def test_holes_in_a_grid_are_refused_or_dry(project, clean):
    for cube, message in (
        (radar(uniform(2, 2), 100.0), "does not cover 18 cells"),
        (radar(uniform(3, 2) * [[1], [1], [np.nan]], 100.0), "layer 1 has 2 missing"),
    ):
        with pytest.raises(InputError, match=message):
            project.load(rain={"grid": cube, **GRID})
        case = project.load(rain={"grid": cube, "missing": "zero", **GRID})
        assert case.rain_total == pytest.approx(clean.rain_total * 10 / 12)


@pytest.mark.parametrize(
    ("name", "hour"), [("nrcs-i", 9.8), ("nrcs-ia", 7.7), ("nrcs-ii", 11.8), ("nrcs-iii", 11.9)]
)
def test_nrcs_storms(project, name, hour):
    case = project.load(
        rain={"storm": name, "depth": "4 in"}, run={"duration": "24 h", "output_interval": "6 min"}
    )
    assert case.rain_total == pytest.approx(0.1016)
    assert len(CURVES[name]) == 241
    assert case.hyetograph.min() > 0
    assert case.hyetograph[round(10 * hour)] == pytest.approx(case.hyetograph.max())


@pytest.mark.parametrize("quartile", [1, 2, 3, 4])
def test_huff_storms_are_heaviest_in_their_quarter(project, quartile):
    case = project.load(rain={"storm": f"huff-{quartile}", "depth": "20 mm", "duration": "20 min"})
    assert case.rain_total == pytest.approx(0.02)
    assert np.argmax(case.hyetograph[:20].reshape(4, 5).sum(axis=1)) == quartile - 1


def test_alternating_blocks_hold_the_curve_at_every_duration(project):
    minutes = np.arange(5, 35, 5)
    intensity = 900 * 10**0.2 / (minutes + 12) ** 0.8
    table = "duration [min],intensity [mm/h]\n" + "".join(map("{},{}\n".format, minutes, intensity))
    for curve in (
        project.text("idf.csv", table),
        {"a": "900 mm/h", "b": "12 min", "c": 0.8, "m": 0.2, "return_period": 10},
    ):
        case = project.load(rain={"storm": "alternating block", "curve": curve, "duration": "30 min"})
        blocks = case.hyetograph.reshape(6, 5).sum(axis=1)
        most = [np.convolve(blocks, np.ones(count)).max() for count in range(1, 7)]
        np.testing.assert_allclose(most, intensity * minutes / 60e3)
        assert np.argsort(-blocks).tolist() == [2, 3, 1, 4, 0, 5]


def test_inflow_and_stage_enter_the_balance(project):
    flow = project.text("flow.csv", "minute,flow [L/s]\n5,100\n10,300\n20,100\n")
    tide = project.text("tide.csv", "minute,level [m]\n0,1200\n30,1201.5\n")
    gauges(project)
    case = project.load(
        rain__gauges="at.csv",
        inflow=[
            {"at": [X[3], Y[0]], "discharge": {"file": flow}},
            {"at": [X[8], Y[1]], "discharge": "10 L/s"},
        ],
        stage=[{"edge": "south", "level": {"file": tide}}],
        surface__initial_depth="2 mm",
    )
    solution = simulate(case.model, case.times)
    assert solution.balance.inflow == pytest.approx(0.2 * 900 + 0.01 * 1800, rel=1e-12)
    assert solution.balance.rain == pytest.approx(case.rain_total * case.area, rel=1e-9)
    assert abs(solution.balance.relative_error) < 1e-10
    assert solution.balance.outflow > 0
    np.testing.assert_allclose(solution.maps.depth[-1, -1], np.maximum(1201.5 - BED[-1], 0), atol=1e-9)
