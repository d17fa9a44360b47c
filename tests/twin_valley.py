"""A small valley with two classes of roughness, as case files, and the readings that a known truth gives."""

import numpy as np
from affine import Affine

from jaxshed.case.load import load_case
from jaxshed.io.writers import geotiff
from jaxshed.solvers.simulate import simulate

TRANSFORM = Affine(10, 0, 500_000, 0, -10, 4_000_000)
CRS = "EPSG:32614"
ROWS, COLUMNS = np.indices((7, 5))
BED = 100 + 0.4 * np.abs(COLUMNS - 2) - 0.2 * ROWS
COVER = np.where(COLUMNS == 2, 11.0, 42.0)
TRUTH = np.array([0.021, 0.09, 6 / 3.6e6])
"""The roughness of the channel and of the slopes, and the conductivity."""
CASE = """
[terrain]
dem = "dem.tif"
outlet = [500025, 3999935]

[surface]
manning = { classes = "cover.tif", table = "manning.csv" }

[soil]
conductivity = "12 mm/h"
suction = "60 mm"
moisture_deficit = 0.15

[rain]
rate = "60 mm/h"
duration = "12 min"

[run]
duration = "24 min"
map_interval = "24 min"

[uncertainty]
manning = 0.6
conductivity = 0.8

[[site]]
name = "slope"
at = [500015, 3999965]
"""
GAUGE = """
[[site]]
name = "outlet"
measures = "discharge"
noise = { absolute = "0.02 L/s", relative = 0.002 }
readings = { file = "flow.csv", unit = "m3/s" }
"""


def true_solution(case, model=None):
    manning = np.where(np.isnan(case.bed), 1, np.where(COVER == 11, *TRUTH[:2]))
    model = (model or case.model).with_parameters(manning=manning, conductivity=TRUTH[2])
    return simulate(model, case.times, sites=case.cells)


def write_valley(folder):
    """Write plain.toml, and gauged.toml with the true outflow."""
    for name, values in (("dem", BED), ("cover", COVER)):
        (folder / f"{name}.tif").write_bytes(geotiff(values, TRANSFORM, CRS, np.float64))
    (folder / "manning.csv").write_text("class,manning\n11,0.035\n42,0.06\n")
    (folder / "plain.toml").write_text(CASE)
    (folder / "gauged.toml").write_text(CASE + GAUGE)
    case = load_case(folder / "plain.toml")
    flow = np.asarray(true_solution(case).series.discharge[:, 0])
    rows = "".join(f"{time},{value}\n" for time, value in zip(case.times, flow, strict=True))
    (folder / "flow.csv").write_text("time,discharge\n" + rows)
    return case
