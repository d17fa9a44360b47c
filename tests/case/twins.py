"""A small clean case, the means to write it in other forms, and the comparison of two cases."""

from functools import lru_cache

import equinox as eqx
import jax
import numpy as np
import rasterio
import tomli_w
import xarray as xr
from affine import Affine

from jaxshed.case.load import load_case
from jaxshed.physics.forcing.rain import Rain
from jaxshed.solvers.simulate import simulate

ROWS, COLUMNS, SIZE = 12, 9, 20.0
WEST, NORTH, UTM = 500_000.0, 3_500_240.0, "EPSG:32612"
TRANSFORM = Affine(SIZE, 0, WEST, 0, -SIZE, NORTH)
X, Y = WEST + SIZE * (np.arange(COLUMNS) + 0.5), NORTH - SIZE * (np.arange(ROWS) + 0.5)
MINUTES, RATES = [0, 5, 10, 15, 20], [12.0, 61.5, 30.0, 4.5, 0.0]
TOTAL = sum(RATES) / 12e3
MM_H = 1e-3 / 3600


def valley(x, y):
    """A lopsided valley that drains south, in heights that every number format holds exactly."""
    return 1200 + np.abs(x - X[3]) / 20 + (y - Y[-1]) / 40


BED = valley(*np.meshgrid(X, Y))


def labelled(values, x=X, y=Y, crs=UTM, **attributes):
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), attrs={"crs": crs, **attributes})


class Project:
    """A folder that holds the clean case's inputs."""

    def __init__(self, folder):
        self.folder = folder
        self.raster("dem.tif", BED)
        self.text("rain.csv", "time [min],rain\n" + "".join(map("{},{}\n".format, MINUTES, RATES)))

    def raster(self, name, values, transform=TRANSFORM, crs=UTM, edit=None, **profile):
        rows, columns = values.shape
        profile = {"driver": "GTiff", "dtype": values.dtype, "count": 1, **profile}
        path = self.folder / name
        with rasterio.open(
            path, "w", height=rows, width=columns, transform=transform, crs=crs, **profile
        ) as file:
            if edit:
                edit(file)
            file.write(values, 1)
        return name

    def text(self, name, content, encoding="utf-8"):
        (self.folder / name).write_bytes(content.encode(encoding))
        return name

    def netcdf(self, name, data, **options):
        data.to_netcdf(self.folder / name, **options)
        return name

    def write(self):
        case = {
            "terrain": {"dem": "dem.tif"},
            "surface": {"manning": 0.03},
            "rain": {"file": "rain.csv", "unit": "mm/h", "stamp": "start"},
            "run": {"duration": "30 min"},
        }
        return self.folder / self.text("case.toml", tomli_w.dumps(case))

    def load(self, **changes):
        """The case with whole tables replaced, or with keys such as `terrain__dem` set."""
        return load_case(self.write(), {name.replace("__", "."): value for name, value in changes.items()})


@eqx.filter_jit
def _depths(rain, times):
    return jax.vmap(rain.depth)(times[:-1], times[1:])


def rain_depths(case):
    """The rain of each output interval in each cell."""
    depths = np.asarray(_depths(case.model.rain, case.times))
    return np.where(np.isfinite(case.bed), depths if depths.ndim == 3 else depths[:, None, None], 0)


@lru_cache(maxsize=2)
def hydrograph(case):
    """The outflow. Rain and parameters are spread over the grid first, so that all twins compile as one."""
    fields = {
        name: np.broadcast_to(case.model.parameter(name), case.bed.shape)
        for name in case.model.parameter_names
    }
    rain = Rain(case.times, rain_depths(case) / np.diff(case.times)[:, None, None])
    model = eqx.tree_at(lambda model: model.rain, case.model.with_parameters(**fields), rain)
    return np.asarray(simulate(model, case.times).series.discharge[:, 0])


def assert_twins(case, clean):
    volume = clean.rain_total * clean.area
    np.testing.assert_allclose(case.rain_total * case.area, volume, rtol=1e-9)
    np.testing.assert_allclose(rain_depths(case).sum() * case.model.grid.cell_area, volume, rtol=1e-9)
    np.testing.assert_allclose(case.bed, clean.bed, atol=1e-3)
    expected = hydrograph(clean)
    assert expected.max() > 0
    np.testing.assert_allclose(hydrograph(case), expected, atol=0.005 * expected.max())


def warned(case, words):
    return any(words in warning for warning in case.warnings)
