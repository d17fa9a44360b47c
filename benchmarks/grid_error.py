"""Does the grid's error hold the run on the DEM's own pixels? It prints the table of the manual.

python benchmarks/grid_error.py [--factors 2 4 8] [--others] [--keep FOLDER]

The rain is given 0.01 % of uncertainty, so that the band is the grid's alone.
"""

import argparse
import copy
from pathlib import Path

import cell_size
import jax
import numpy as np

import jaxshed

FLOWING = 0.01
"""The share of its peak above which the fine hydrograph counts."""
DEEP = 0.01
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--factors", nargs="*", type=int, default=[4], help="cell sizes, in pixels")
parser.add_argument("--others", action="store_true", help="Treynor and Huagrahuma, not the twelve storms")
parser.add_argument("--keep", type=Path, help="a folder in which to keep the fine runs between calls")


def on_pixels(tables, name):
    """The outflow, its volume and the greatest depths."""
    kept = options.keep and options.keep / f"{name}.npz"
    if kept and kept.exists():
        return np.load(kept)
    _, run, depth = cell_size.grounds.simulated(tables, 1)
    found = {
        "flow": np.asarray(run.series.discharge[:, 0]),
        "volume": run.series.volume[-1, 0],
        "depth": depth,
    }
    if kept:
        np.savez(kept, **found)
    return found


def measures(tables, size, fine):
    tables = copy.deepcopy(tables) | {"uncertainty": {"rain": 1e-4, "method": "monte-carlo", "members": 2}}
    tables["terrain"]["cell_size"] = f"{size} m"
    tables["site"] = []
    results = jaxshed.run(jaxshed.load_case(tables), progress=False)
    flow, outlet = fine["flow"], results.summary["sites"]["outlet"]
    flows = flow > FLOWING * flow.max()
    lower, upper = results.series["discharge"].sel(site="outlet", statistic=["lower", "upper"]).values
    truths = {"peak_m3s": flow.max(), "peak_time_s": results.series["time"].values[flow.argmax()]}
    truths["volume_m3"] = fine["volume"]
    depth, std = (results.fine[name].values for name in ("max_depth", "max_depth_std"))
    deep = np.maximum(depth, fine["depth"]) > DEEP
    return [
        f"{100 * np.mean(((lower <= flow) & (flow <= upper))[flows]):.0f} %",
        f"±{50 * np.sum((upper - lower)[flows]) / flow[flows].sum():.0f} %",
        f"{100 * outlet['peak_m3s']['std'] / flow.max():.1f} %",
        *(f"{(outlet[key]['mean'] - truth) / outlet[key]['std']:+.1f}" for key, truth in truths.items()),
        f"{100 * np.mean((np.abs(depth - fine['depth']) <= 1.96 * std)[deep]):.0f} %" if deep.any() else "",
    ]


if __name__ == "__main__":
    options = parser.parse_args()
    print(
        "| Ground | Storm | Cell | Hydrograph held | Width | σ of the peak | Peak's error, in σ | Its time's "
        "| Volume's | Pixels held |"
    )
    cases = cell_size.other_storms() if options.others else cell_size.storms()
    for (ground, storm), (tables, pixel) in cases.items():
        fine = on_pixels(tables, f"{ground} {storm}")
        for factor in options.factors:
            row = [ground, storm, f"{factor}×", *measures(tables, factor * pixel, fine)]
            print("|", " | ".join(row), "|", flush=True)
        jax.clear_caches()
