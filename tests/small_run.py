"""One small dated case with awkward names, run once for all tests of the output side."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from affine import Affine

from jaxshed.case.load import load_case
from jaxshed.io.writers import geotiff
from jaxshed.workflows.run import run

TRANSFORM = Affine(20, 0, 500_000, 0, -10, 4_000_000)
CRS = "EPSG:32614"
MARKUP = '</script><img src=x onerror="throw 1"> $\\frac$'
PLAIN = ("uncertainty.method=none", "run.precision=float32")
FORMULA = "=1+1"
CASE = f"""
[terrain]
dem = "dem.tif"
depressions = "keep"

[surface]
manning = 0.04

[soil]
conductivity = "3 mm/h"
suction = "50 mm"
moisture_deficit = 0.1

[rain]
file = "rain.csv"
unit = "mm/h"
stamp = "start"

[run]
duration = "20 min"
map_interval = "5 min"

[uncertainty]
method = "first-order"
rain = 0.2
manning = 0.2

[[site]]
name = "outlet"
thresholds = ["0.001 m3/s", "100 m3/s"]

[[site]]
name = '{MARKUP}'
at = [500090, 3999935]

[[site]]
name = "{FORMULA}"
at = [500030, 3999965]
"""


def bed():
    """A valley that falls to the south, with no symmetry and one corner missing."""
    rows, columns = np.indices((12, 8))
    heights = 100 + 0.6 * np.abs(columns - 4) - 0.3 * rows
    heights[:2, :1] = np.nan
    return heights


def write_case(folder):
    (folder / "dem.tif").write_bytes(geotiff(bed(), TRANSFORM, CRS, np.float64))
    (folder / "rain.csv").write_text("time,rain\n2024-07-01T23:50-07:00,60\n2024-07-02T00:00-07:00,0\n")
    (folder / "valley.toml").write_text(CASE)
    return folder / "valley.toml"


def small_case(*overrides):
    with tempfile.TemporaryDirectory() as folder:
        return load_case(write_case(Path(folder)), overrides)


@cache
def small_results(*overrides):
    return run(small_case(*overrides))
