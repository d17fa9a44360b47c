"""A valley with sub-grid terrain and a culvert."""

import numpy as np
import rasterio
from affine import Affine

import jaxshed
from jaxshed.io.writers import geotiff

DURATIONS = (120, 1200)


def write_valley(folder):
    rows, columns = np.indices((24, 16))
    bed = 100 + 0.2 * np.abs(columns - 8) - 0.1 * rows + 2.0 * (rows == 14)
    (folder / "dem.tif").write_bytes(geotiff(bed, Affine(5, 0, 500_000, 0, -5, 4_000_000), "EPSG:32614"))
    return {
        "terrain": {"dem": folder / "dem.tif", "cell_size": "20 m", "depressions": "keep"},
        "surface": {"manning": 0.04},
        "rain": {"storm": "huff-1", "curve": {"a": "400 mm/h", "b": "5 min", "c": 0.8, "m": 0.3}},
        "run": {"map_interval": "1 h"},
        "culvert": [
            {"name": "road", "from": [500_042, 3_999_933], "to": [500_042, 3_999_917], "diameter": "0.3 m"}
        ],
        # Its channel is drowned by the pond behind the road.
        "site": [{"name": "drowned", "at": [500_042, 3_999_960]}],
        "study": {
            "return_periods": [2, 100],
            "durations": [f"{d} s" for d in DURATIONS],
            "recession": "10 min",
        },
    }


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1, masked=True).astype(float).filled(np.nan)


def test_pixels_and_headwater_are_the_worst_of_the_single_runs(tmp_path):
    case, out = write_valley(tmp_path), tmp_path / "out"
    jaxshed.save_study(study := jaxshed.run_study(case, checkpoint=out), out)
    storms = ({"rain.duration": f"{d} s", "run.duration": f"{d + 600} s"} for d in DURATIONS)
    runs = [jaxshed.run(jaxshed.load_case(case, storm | {"rain.return_period": 100})) for storm in storms]
    for name in ("max_depth", "max_speed", "hazard"):
        worst = np.max([results.fine[name] for results in runs], 0)
        np.testing.assert_allclose(read(out / f"{name}_100yr_fine.tif"), worst, rtol=1e-4)
    common, rare = (read(out / f"max_depth_{period}yr_fine.tif") > 0.1 for period in (2, 100))
    chance = read(out / "annual_probability_fine.tif")
    between = chance[rare & ~common]
    assert (chance[common] == 0.5).all() and np.nanmax(chance[~rare]) == 0
    assert between.size and ((between >= 0.0099) & (between <= 0.5)).all()
    depths = study.design_depth.query("return_period == 100").set_index(["site", "duration_s"])["mean"]
    for duration, results in zip(DURATIONS, runs, strict=True):
        for site in ("road", "drowned"):
            highest = float(results.series["depth"].sel(site=site).max())
            assert highest <= depths[site, duration] < 1.05 * highest
    assert all(storm["reused"] for storm in jaxshed.run_study(case, resume=out).summary["storms"])
