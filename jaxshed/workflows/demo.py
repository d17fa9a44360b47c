"""Built-in examples. Their inputs are generated, and written as the files that a user would bring."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from scipy.ndimage import gaussian_filter

from jaxshed.errors import InputError
from jaxshed.io.folder import publish
from jaxshed.io.writers import geotiff
from jaxshed.workflows.demo_terrain import eroded_catchment

_CREEK = """\
# A made-up creek under a one-hour thunderstorm. Paths are relative to this file.
[terrain]
dem = "dem.tif"
outlet = {outlet}  # keep what drains to this point; without it, the whole rim drains
area = "1.814 km2"  # a point with an area snaps to the nearby cell that drains that much
outlet_slope = 0.01

[surface]
manning = {{ classes = "cover.tif", table = "cover.csv" }}  # or one value: manning = 0.05

[soil]  # leave this table out for impervious ground
conductivity = {{ classes = "soils.tif", table = "soils.csv" }}  # or one value: conductivity = "5 mm/h"
suction = {{ classes = "soils.tif", table = "soils.csv" }}
moisture_deficit = 0.15

[rain]
file = "storm.csv"
unit = "mm/h"
stamp = "start"  # each row's rate holds until the next row

[run]
duration = "120 min"
output_interval = "1 min"
map_interval = "5 min"

[uncertainty]  # coefficients of variation
rain = 0.10
manning = 0.10
conductivity = 0.25
suction = 0.10
moisture_deficit = 0.12

[[site]]
name = "bridge"
at = {bridge}
area = "0.903 km2"

[[site]]
name = "east fork"
at = {fork}
area = "0.263 km2"
"""

_V_CATCHMENT = """\
# The tilted V-catchment of Di Giammarco et al. (1996): two impervious planes and a channel.
# Outflow levels off at rain times area, 4.86 m3/s.
[terrain]
dem = "dem.tif"
outlet = [810, 10]
outlet_slope = 0.02
depressions = "keep"

[surface]
manning = { raster = "manning.tif" }

[rain]
rate = "10.8 mm/h"
duration = "90 min"

[run]
duration = "180 min"
output_interval = "1 min"

[uncertainty]  # coefficients of variation
rain = 0.10
manning = 0.20

[[site]]
name = "mid channel"
at = [810, 490]
"""


def write_demo(folder: str | os.PathLike[str], name: str = "creek") -> Path:
    """Write the case file and inputs of an example into `folder`, and return the path of the case file."""
    if name not in DEMOS:
        raise InputError(f"There is no demo called {name!r}. Choose from: {', '.join(DEMOS)}.")
    case, inputs = DEMOS[name]()
    files = {**inputs, "case.toml": case.encode()}
    with publish(Path(folder), list(files)) as staging:
        for file, content in files.items():
            (staging / file).write_bytes(content)
    return Path(folder, "case.toml")


def _creek() -> tuple[str, dict[str, bytes]]:
    size, random = 25.0, np.random.default_rng(7)
    bed, area = eroded_catchment((64, 80), size, random)
    inside = np.isfinite(bed)
    transform = Affine(size, 0, 500_000, 0, -size, 4_000_000)

    def patches() -> np.ndarray:
        noise = gaussian_filter(random.standard_normal(bed.shape), 5)
        return noise / noise.std()

    def raster(values: np.ndarray, dtype: Any) -> bytes:
        return geotiff(np.where(inside, values, np.nan), transform, "EPSG:32614", dtype=dtype)

    def point_draining(share: float) -> list[float]:
        row, column = np.unravel_index(np.nanargmin(np.abs(area / np.nanmax(area) - share)), bed.shape)
        return [transform.c + size * (int(column) + 0.5), transform.f - size * (int(row) + 0.5)]

    cover = np.where(area > 1e5, 3, np.where(patches() > 0.4, 2, 1))
    soils = 1 + np.digitize((bed - np.nanmean(bed)) / np.nanstd(bed) + patches() / 2, [-0.8, 0.6])
    rates = (6, 14, 30, 62, 95, 78, 48, 30, 18, 10, 6, 3, 0)
    storm = "time [min],rain\n" + "".join(f"{5 * index},{rate}\n" for index, rate in enumerate(rates))
    case = _CREEK.format(outlet=point_draining(1), bridge=point_draining(0.55), fork=point_draining(0.15))
    return case, {
        "dem.tif": raster(300 + bed, np.float32),
        "cover.tif": raster(cover, np.int16),
        "cover.csv": b"class,name,manning\n1,pasture,0.06\n2,scrub,0.12\n3,channel,0.04\n",
        "soils.tif": raster(soils, np.int16),
        "soils.csv": b"class,name,conductivity [mm/h],suction [mm]\n"
        b"1,valley floor,10,110\n2,slopes,4,90\n3,ridges,1.5,200\n",
        "storm.csv": storm.encode(),
    }


def _v_catchment() -> tuple[str, dict[str, bytes]]:
    size = 20.0
    across, along = np.meshgrid(size * np.abs(np.arange(81) - 40), size * (np.arange(50)[::-1] + 0.5))
    transform = Affine(size, 0, 0, 0, -size, 1000)
    return _V_CATCHMENT, {
        "dem.tif": geotiff(0.05 * across + 0.02 * along, transform, None, dtype=np.float64),
        "manning.tif": geotiff(np.where(across == 0, 0.15, 0.015), transform, None, dtype=np.float64),
    }


DEMOS = {"creek": _creek, "v-catchment": _v_catchment}
