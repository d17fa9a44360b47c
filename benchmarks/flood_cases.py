"""Floods on plains, in streets and in a laboratory, at default settings, for docs/flood-tests.md.

    JAXSHED_DATA=... python benchmarks/flood_cases.py [PART ...] [--figure FILE]

The data: Environment Agency test 4 (Néelz and Pender 2013), with series of ANUGA and peak depths of
LISFLOOD-FP (Shaw et al. 2021); Merewether (Smith and Wasko 2012, UNSW Water Research Laboratory); and the
laboratory basin of Cea et al. (2008).
"""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import rasterio
import xarray as xr

from jaxshed import load_case, run
from jaxshed.observations.scores import nse

jax.config.update("jax_enable_x64", True)
SHARED = Path(os.environ.get("JAXSHED_DATA", ""))
DATA = SHARED / "data"
STEEL = 0.016
"""Manning's n of the laboratory basin. It was set before the first run, and is not fitted."""
STORMS = {"c1": ([0, 45, 150], [317, 0, 0]), "c3": ([0, 25, 32, 57, 150], [328, 0, 328, 0, 0])}
"""Times in s, and the intensity in mm/h from each."""


def at_points(field, points):
    return np.array([float(field.sel(x=x, y=y, method="nearest")) for x, y in points[["x", "y"]].values])


def table(headers, rows):
    for row in [headers, ["---"] * len(headers), *rows]:
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def plain():
    """The points lie on the corners of cells, so each reads the mean of the four."""
    points, folder = pd.read_csv(DATA / "ea_test4/points.csv"), DATA / "ea_test4"
    results = run(load_case(SHARED / "cases/ea_test4.toml"), progress=False)
    corners = [points + np.array([0, dx, dy]) for dx in (-1, 1) for dy in (-1, 1)]
    depth, speed = (
        np.mean([at_points(results.fields[name], each) for each in corners], 0)
        for name in ("max_depth", "max_speed")
    )
    lisflood, anuga = pd.read_csv(folder / "lisflood_peak_depth.csv"), pd.read_csv(folder / "anuga.csv")
    rows = []
    for i, point in enumerate(points["id"]):
        peer = anuga[f"speed_{point}"].max()
        depths = f"{depth[i]:.3f}", f"{lisflood['dg2_5m'][i]:.3f}", f"{lisflood['acc_1m'][i]:.3f}"
        rows.append([point, *depths, f"{speed[i]:.3f}", f"{peer:.3f}", f"{speed[i] / peer - 1:+.1%}"])
    table(
        ["Point", "Depth, m", "LISFLOOD-FP DG2", "LISFLOOD-FP ACC", "Speed, m/s", "ANUGA", "Difference"], rows
    )


def streets():
    marks = pd.read_csv(DATA / "merewether/peak_levels.csv")
    fields = run(load_case(SHARED / "cases/merewether.toml"), progress=False).fields
    wet = fields["max_level"].where(fields["max_depth"] > 0.01).stack(cell=("y", "x")).dropna("cell")
    level = np.array(
        [float(wet[np.hypot(wet["x"] - x, wet["y"] - y).argmin("cell")]) for x, y in marks[["x", "y"]].values]
    )
    errors = [level - marks["observed_m"], marks["tuflow_m"] - marks["observed_m"]]
    rows = [
        [mark, f"{marks['observed_m'][i]:.2f}", *(f"{error[i]:+.2f}" for error in errors)]
        for i, mark in enumerate(marks["id"])
    ]
    rows.append(["RMSE", "", *(f"{np.sqrt(np.mean(error**2)):.3f}" for error in errors)])
    table(["Mark", "Surveyed level, m", "Error, m", "TUFLOW's"], rows)


def laboratory():
    """The basin's last three rows are a sink. They are cut off, and the edge is held dry as a free fall."""
    with rasterio.open(DATA / "cea_lab/dem.tif") as file:
        bed = file.read(1, masked=True).filled(np.nan)[:-3]
    y, x = 2.55 - 0.01 * np.arange(len(bed)), 0.01 * np.arange(bed.shape[1])
    rows, curves = [], {}
    for name, (times, rates) in STORMS.items():
        case = {
            "terrain": {"dem": xr.DataArray(bed, {"y": y, "x": x}), "crs": "local", "rim": "closed"},
            "surface": {"manning": STEEL},
            "rain": {"file": pd.DataFrame({"time [s]": times, "rain [mm/h]": rates}), "stamp": "start"},
            "run": {"duration": "150 s", "output_interval": "1 s"},
            "stage": [{"edge": "south", "depth": "0 m"}],
        }
        series = run(load_case(case), progress=False).series
        flow = series["discharge"].sel(site="outlet", statistic="nominal").values
        seen = pd.read_csv(DATA / f"cea_lab/observed_{name}.csv").values.T
        curves[name] = seen, (np.arange(len(flow)), flow)
        peaks = (f"{1e3 * values.max():.3f}" for values in (flow, seen[1]))
        rows.append([name, f"{nse(np.interp(seen[0], *curves[name][1]), seen[1]):.2f}", *peaks])
    table(["Storm", "NSE", "Peak, l/s", "Measured"], rows)
    return curves


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.8), layout="constrained")
    titles = "317 mm/h for 45 s", "328 mm/h for 25 s, twice"
    for ax, title, (seen, simulated) in zip(
        figure.subplots(1, 2, sharey=True), titles, curves.values(), strict=True
    ):
        ax.plot(seen[0], 1e3 * seen[1], ".", color="0.2", markersize=4, label="Measured")
        ax.plot(simulated[0], 1e3 * simulated[1], color="#1f6fb2", label="jaxshed")
        ax.set(title=title, xlabel="Time, s", xlim=(0, 150))
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Outflow, l/s")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parts = {part.__name__: part for part in (plain, streets, laboratory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(parts)}. Else all.")
    parser.add_argument("--figure", help="Where to draw the laboratory's hydrographs.")
    options = parser.parse_args()
    for name in options.parts or parts:
        if (curves := parts[name]()) and options.figure:
            draw(curves, options.figure)


if __name__ == "__main__":
    main()
