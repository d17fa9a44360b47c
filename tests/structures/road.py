"""A valley of 40 × 16 cells of 2 m, which falls to the south. A thin road crosses it, with a pipe beneath."""

import numpy as np
import xarray as xr

from jaxshed import load_case

ROWS, COLUMNS, SIDE = 40, 16, 2.0
WIDTH, LENGTH = COLUMNS * SIDE, ROWS * SIDE
ROAD, CREST = 30.0, 102.0
PIPE = {"name": "pipe", "from": [17, 33], "to": [17, 23], "diameter": "0.6 m"}
WEIR = {"name": "road", "along": [[0, ROAD], [WIDTH, ROAD]], "crest": f"{CREST} m"}


class Shapes:
    def __init__(self, *features):
        self.__geo_interface__ = collection(*features)


def collection(*features):
    """Each feature is a kind of geometry, its coordinates and its attributes."""
    return {
        "type": "FeatureCollection",
        "features": [
            {"type": "Feature", "geometry": {"type": kind, "coordinates": points}, "properties": attributes}
            for kind, points, attributes in features
        ],
    }


def house(west, south, east, north, **attributes):
    return (
        "Polygon",
        [[[west, south], [east, south], [east, north], [west, north], [west, south]]],
        attributes,
    )


def ground():
    y, x = LENGTH - SIDE * (np.arange(ROWS) + 0.5), SIDE * (np.arange(COLUMNS) + 0.5)
    return xr.DataArray(100 + 0.03 * y[:, None] + 0.15 * np.abs(x - 17), {"y": y, "x": x})


def tables(inflow="0.5 m3/s", rain="0 mm/h", **changes):
    found = {
        "terrain": {"dem": ground(), "crs": "local", "buildings": Shapes(house(2, 8, 8, 16, name="barn"))},
        "surface": {"manning": 0.03, "initial_level": "90 m"},
        "rain": {"rate": rain},
        "run": {"duration": "90 min", "output_interval": "5 min"},
        "inflow": [{"along": [[14, 77], [20, 77]], "discharge": inflow}],
        "culvert": [PIPE],
        "weir": [WEIR],
        "site": [
            {"name": "pond", "at": [17, 31]},
            {"name": "across", "along": WEIR["along"]},
            {"name": "below", "along": [[0, 19], [20, 5], [WIDTH, 12]]},
        ],
    }
    return found | changes


def road(*overrides, **changes):
    return load_case(tables(**changes), overrides)
