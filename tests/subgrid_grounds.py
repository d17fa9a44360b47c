"""Made-up grounds on which a run with sub-grid terrain is held against the run on the pixels.

Each function writes a DEM with pixels of `PIXEL` metres into a folder, and returns the tables of a case.
"""

import copy

import jax
import numpy as np
from affine import Affine

import jaxshed
from jaxshed.io.writers import geotiff

PIXEL = 5.0
DRY = {"rate": "0 mm/h"}


def raster(folder, name, values):
    path = folder / f"{name}.tif"
    transform = Affine(PIXEL, 0, 0, 0, -PIXEL, PIXEL * len(values))
    path.write_bytes(geotiff(values, transform, None, dtype=np.float64))
    return str(path)


def point(side, row, column):
    return [PIXEL * (column + 0.5), PIXEL * (side - row - 0.5)]


def _case(folder, bed, rain, duration, manning=0.03, **more):
    return {
        "terrain": {"dem": raster(folder, "dem", bed), "depressions": "keep"},
        "surface": {"manning": manning},
        "rain": rain,
        "run": {"duration": f"{duration} min", "output_interval": f"{duration / 60} min"},
        **more,
    }


def simulated(tables, factor, pixel=PIXEL):
    """The case on cells of `factor` pixels, its solution, and the greatest depth on the pixels."""
    tables = copy.deepcopy(tables)
    if factor > 1:
        tables["terrain"]["cell_size"] = f"{factor * pixel} m"
    case = jaxshed.load_case(tables)
    solution = jax.device_get(jaxshed.simulate(case.model, case.times, sites=case.cells, solver=case.solver))
    if factor == 1:
        return case, solution, np.asarray(solution.max_depth)
    return case, solution, np.nan_to_num(case._fine.depth(case.model.subgrid, solution.state.max_depth))


def success_index(found, truth, level=0.1):
    """The pixels that are deeper than `level` in both maps, as a share of those that are in either."""
    return np.sum((found > level) & (truth > level)) / np.sum((found > level) | (truth > level))


def plane(folder, side, degrees, slope=0.02):
    """A shower on a plane that falls `degrees` east of south."""
    rows, columns = np.indices((side, side))
    fall = rows * np.cos(np.radians(degrees)) + columns * np.sin(np.radians(degrees))
    minutes = round(side**0.6 * (0.02 / slope) ** 0.3)
    rain = {"rate": "50 mm/h", "duration": f"{minutes} min"}
    return _case(folder, 100 - slope * PIXEL * fall, rain, 4 * minutes)


def valley(side, slope, bend=0.12):
    """A winding channel, 1 m deep and two pixels wide, in an uneven floodplain with walls on three sides."""
    rows, columns = np.indices((side, side))
    middle = side / 2 + bend * side * np.sin(2 * np.pi * rows / side)
    off, wall = np.abs(columns + 0.5 - middle), np.maximum(np.abs(columns + 0.5 - side / 2) - 0.4 * side, 0)
    uneven = 0.08 * np.sin(rows / 3.1) * np.cos(columns / 4.3) * (off > 3)
    wall[0] += 12
    return 10 - slope * PIXEL * rows + 0.004 * PIXEL * off + 0.4 * wall + uneven - 1.0 * (off < 1.2)


def river(folder, side, discharge=25.0):
    """A steady flood that leaves its channel."""
    inflow = {"at": point(side, 1, side // 2), "discharge": f"{discharge} m3/s"}
    return _case(folder, valley(side, 0.002), DRY, 2 * side, 0.04, inflow=[inflow])


def lake(folder, side):
    """Still water in a rough bowl with an island."""
    rows, columns = np.indices((side, side)) / (side - 1) - 0.5
    bed = 1500 + 12 * (rows**2 + columns**2) + 2.5 * np.exp(-((rows - 0.1) ** 2 + columns**2) / 0.005)
    bed += 0.03 * np.random.default_rng(0).standard_normal(bed.shape) * (bed < 1502.5)
    case = _case(folder, bed, DRY, 60)
    case["surface"]["initial_level"] = "1501.7 m"
    return case


def embankment(folder, side, share, offset=1):
    """A walled floor with a diagonal bank 1 m high and one pixel wide. An inflow brings `share` of the water
    that its north-western part can hold. Returns the case, and the pixels beyond the bank."""
    rows, columns = np.indices((side, side))
    across = rows + columns - (side + offset)
    bed = np.where(across == 0, 1.0, 0.1 * (1 - (rows + columns) / (2 * side)))
    bed[[0, -1]] = bed[:, [0, -1]] = 3.0
    room = PIXEL**2 * np.maximum(1 - bed, 0)[across < 0].sum()
    inflow = {"at": point(side, 5, 6), "discharge": f"{share * room / 3600} m3/s"}
    return _case(folder, bed, DRY, 60, inflow=[inflow]), across > 0


def backwater(folder, side, rise=1.6):
    """A level that rises for an hour at the foot of a valley, and then stays."""
    bed = valley(side, 0.004)
    low = bed[-1].min()
    (folder / "stage.csv").write_text(f"time [min],level [m]\n0,{low}\n60,{low + rise}\n90,{low + rise}\n")
    return _case(
        folder, bed, DRY, 90, stage=[{"edge": "south", "level": {"file": str(folder / "stage.csv")}}]
    )
