"""A valley of 24 by 20 pixels of 5 m, under cells of 20 m."""

import numpy as np
from case.twins import NORTH, WEST, labelled

from jaxshed.case.load import load_case

PIXEL = 5.0
ROW, COLUMN = np.indices((24, 20))
X, Y = WEST + PIXEL * (COLUMN[0] + 0.5), NORTH - PIXEL * (ROW[:, 0] + 0.5)
BED = 100 + 0.25 * np.abs(COLUMN - 9) - 0.125 * ROW
WEDGE = (np.abs(COLUMN - 9) <= 2 + (23 - ROW) // 2) & (ROW > 0)
"""Ground whose edge cuts through the cells."""


def on_pixels(values, **attributes):
    return labelled(np.asarray(values, float), X, Y, **attributes)


def point(row, column):
    return [float(X[column]), float(Y[row])]


def tables(bed=BED):
    return {
        "terrain": {"dem": on_pixels(bed), "cell_size": "20 m"},
        "surface": {"manning": 0.04},
        "rain": {"rate": "60 mm/h", "duration": "5 min"},
        "run": {"duration": "8 min"},
    }


def load(bed=BED, **changes):
    """With whole tables replaced, or with keys such as `terrain__dem` set."""
    return load_case(tables(bed), {name.replace("__", "."): value for name, value in changes.items()})
