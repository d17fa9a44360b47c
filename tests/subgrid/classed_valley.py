"""A valley of 32 by 24 pixels whose channel, one pixel wide, is a class of its own."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxshed import load_case

ROWS, COLUMNS = np.indices((32, 24))
BED = 100 - 0.05 * ROWS + 0.25 * np.abs(COLUMNS - 10) + 0.02 * np.sin(1.3 * ROWS + 0.7 * COLUMNS)
CHANNEL, GRASS, WOOD = 1, 2, 3
COVER = np.where(COLUMNS == 10, CHANNEL, np.where(COLUMNS < 18, GRASS, WOOD))
ROUGHNESS = {CHANNEL: 0.04, GRASS: 0.08, WOOD: 0.15}
PIXEL = 5.0


def at(row, column):
    return [PIXEL * (column + 0.5), PIXEL * (len(BED) - row - 0.5)]


def by_class(values, name, cover=COVER, **keys):
    table = pd.DataFrame({"class": list(values), name: list(values.values())})
    return {"classes": placed(cover), "table": table, **keys}


def placed(values):
    axes = {"y": at(ROWS[:, 0], 0)[1], "x": at(0, COLUMNS[0])[0]}
    return xr.DataArray(np.asarray(values, float), axes, ("y", "x"))


def valley(times=4, overrides=(), roughness=ROUGHNESS, **tables):
    """On cells that are `times` as wide as the pixels."""
    case = {
        "terrain": {"dem": placed(BED), "cell_size": f"{times * PIXEL} m", "outlet": at(31, 10)},
        "surface": {"manning": by_class(roughness, "manning")},
        "rain": {"rate": "40 mm/h", "duration": "10 min"},
        "run": {"duration": "30 min", "output_interval": "1 min"},
    }
    return load_case(case | tables, overrides)
