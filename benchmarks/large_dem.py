"""The time and the memory that it takes to build the sub-grid tables of a large DEM.

python benchmarks/large_dem.py FILE [--side 10000] [--depressions breach] [--cell-size "20 m"]

The DEM is generated if the file is missing.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.windows import Window
from scipy import ndimage

WEST, SOUTH, CRS = 500_000.0, 4_000_000.0, "EPSG:32612"
TILE = 256
NOISE = 0.03
"""The standard deviation of each pixel's own error, in m."""


def outlet_of(side):
    """The pixel in which the main valley meets the south edge."""
    return WEST + side // 2 + 0.5, SOUTH + 0.5


def write_dem(path, side, seed=0):
    """Write a tiled GeoTIFF of `side` by `side` pixels of 1 m, and return the x and y of its outlet.

    A winding main valley with a floodplain and a channel falls to the south. Side valleys join it every
    600 m, and gullies join those. Hummocks and noise leave pits wherever the ground is gentle.
    """
    random = np.random.default_rng(seed)
    phases = random.uniform(0, 2 * np.pi, 3)
    hummocks = [
        (spacing, random.normal(0, height, (side // spacing + 2,) * 2))
        for spacing, height in ((160, 0.6), (40, 0.12))
    ]
    profile = {
        "driver": "GTiff", "width": side, "height": side, "count": 1, "dtype": "float32", "crs": CRS,
        "transform": Affine(1, 0, WEST, 0, -1, SOUTH + side), "tiled": True, "blockxsize": TILE,
        "blockysize": TILE, "compress": "deflate", "predictor": 3, "zlevel": 1, "bigtiff": "if_safer",
    }  # fmt: skip
    with rasterio.open(path, "w", **profile) as file:
        for top in range(0, side, TILE):
            for left in range(0, side, 8 * TILE):
                rows, columns = np.mgrid[top : min(top + TILE, side), left : min(left + 8 * TILE, side)]
                heights, hillside = _valleys(columns - side // 2, side - 1 - rows, side, phases)
                for spacing, knots in hummocks:
                    heights += hillside * ndimage.map_coordinates(
                        knots, (rows / spacing, columns / spacing), order=1
                    )
                heights += random.normal(0, NOISE, heights.shape)
                file.write(heights.astype(np.float32), 1, window=Window(left, top, *heights.shape[::-1]))
    return outlet_of(side)


def _valleys(east, north, side, phases):
    """The heights at so many m from the outlet, and a weight from 0 on the floodplain to 1 on the hills."""
    bends = min(side / 20, 120) * np.sin(north / 310) + min(side / 80, 25) * np.sin(north / 70)
    across = np.abs(east - bends * np.minimum(north / 100, 1))
    slope = np.maximum(across - min(side / 50, 40), 0)
    hillside = 1 - np.exp(-slope / 60)
    along = north - 0.4 * across + 40 * np.sin(east / 170 + phases[0]) + 230 * (east > bends)
    ridges = np.abs(np.sin(np.pi * along / 600 + phases[1]))
    gullies = np.abs(np.sin(np.pi * (across + 12 * np.sin(north / 45 + phases[2])) / 130))
    # The channel steepens towards the outlet, so that noise cannot lead it out by the next pixel.
    channel = 1.2 * np.exp(-((across / 4) ** 2)) + np.maximum(1 - np.hypot(east, north) / 6, 0)
    return 300 + 0.006 * north + 0.02 * slope + hillside * ridges * (14 + 2 * gullies) - channel, hillside


def main():
    import jax

    import jaxshed

    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--side", type=int, default=10_000)
    parser.add_argument("--depressions", default="breach")
    parser.add_argument("--cell-size", default="20 m")
    arguments = parser.parse_args()
    if not arguments.file.exists():
        write_dem(arguments.file, arguments.side)
    with rasterio.open(arguments.file) as file:
        side = file.width
    terrain = {"dem": arguments.file, "outlet": list(outlet_of(side)), "depressions": arguments.depressions}
    tables = {
        "terrain": terrain | {"cell_size": arguments.cell_size},
        "surface": {"manning": 0.03},
        "rain": {"rate": "1 mm/h"},
        "run": {"duration": "1 h"},
    }
    start = time.perf_counter()
    case = jaxshed.load_case(tables)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{side**2:,} pixels, {case.domain.pixels.inside.sum():,} inside, in {case.cell_count:,} cells")
    print(f"From the file to the model with its tables: {seconds:.0f} s, {peak / 1e9:.1f} GB at the peak")


if __name__ == "__main__":
    main()
