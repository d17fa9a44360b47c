"""Throughput on each kind of device present, against grid size, precision and covariance columns.

    python benchmarks/devices.py [--jobs flat sub-grid record] [--sides 64 256 1024] [--columns 0 5]

The jobs are a storm on flat cells, the same on sub-grid cells, and ten days with a soil store. The last two
take a quarter of each side: a sub-grid cell has 4 by 4 pixels, and a record takes many more steps.

Writes devices.md and devices.png. It needs no data. Every result is checked against the CPU's in float64.
"""

import argparse
import dataclasses
import itertools
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxshed.case.load import load_case
from jaxshed.physics.forcing.evaporation import Evaporation
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.physics.soil_store import SoilStore
from jaxshed.runtime.timing import timed
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.propagate import propagate
from jaxshed.uncertainty.sources import Uncertainty

SOURCES = ("rain", "manning", "conductivity", "suction", "moisture_deficit")
TIMES = np.arange(0.0, 1801.0, 120.0)
PIXELS, DAY = 4, 86400.0
TOLERANCE = 0.02
"""On the L1 difference in the greatest depth and in its σ. Rounding can change the steps that are chosen."""
HEADER = (
    "| Job | Device | Precision | Columns | Cells | Steps | Compiling, s | Running, s | Million cell-steps/s "
    "| Difference from the CPU |\n" + "|---" * 10 + "|"
)


def devices():
    """The CPU, and one device of each other kind."""
    return list({d.device_kind: d for d in jax.local_devices(backend="cpu") + jax.local_devices()}.values())


def hills(side):
    """Parallel winding valleys of one size, so that the work for each cell does not depend on the grid."""
    south, east = 30.0 * np.indices((side, side))
    return -0.02 * south + 8 * np.abs(np.sin(east / 300 + 0.5 * np.sin(south / 400)))


def storm_on(grid, subgrid=None):
    rain, soil = Rain.constant(0.04 / 3600, 1200.0), Soil(3e-3 / 3600, 0.11, 0.3)
    return Model(grid, 0.035, rain, soil, initial_infiltration=0.015, subgrid=subgrid)


def flat(side):
    return storm_on(Grid(hills(side), 30.0)), TIMES


def sub_grid(side):
    places = 30.0 * np.arange(side)
    dem = xr.DataArray(hills(side), {"y": places[::-1], "x": places})
    terrain = {"dem": dem, "cell_size": f"{30 * PIXELS} m"}
    rain, run = {"rate": "1 mm/h", "duration": "1 h"}, {"duration": "1 h"}
    model = load_case({"terrain": terrain, "surface": {"manning": 0.035}, "rain": rain, "run": run}).model
    return storm_on(model.grid, model.subgrid), TIMES


def record(side):
    """Six hours of rain every other day, on a soil that drains and dries in between."""
    edges = (DAY * np.arange(0, 10, 2)[:, None] + [0, DAY / 4]).ravel()
    model = dataclasses.replace(
        flat(side // PIXELS)[0],
        rain=Rain(edges, np.resize([6e-3 / 3600, 0], len(edges) - 1)),
        initial_infiltration=0.0,
        soil_store=SoilStore(0.15, 1 / 3600, 0.6),
        evaporation=Evaporation(Rain.constant(3e-3 / DAY, 10 * DAY)),
    )
    return model, np.arange(0, 10 * DAY + 1, 3600)


JOBS = {"flat": flat, "sub-grid": sub_grid, "record": record}


def measure(job, device, precision, columns, side, repeats):
    """Cells, steps, the first run's compiling, the quickest run, and the greatest depth with its σ."""
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        (model, times), timings = JOBS[job](side), []
        errors = Uncertainty(**dict.fromkeys(SOURCES[:columns], 0.2))
        for _ in range(repeats):
            with timed() as timing:
                estimate = propagate(model, errors, times, method="first-order")
                maps = np.array([estimate.mean.max_depth, estimate.std.max_depth], float)
            timings.append(timing)
    counts = model.grid.mask.size, int(estimate.nominal.steps)
    return *counts, timings[0].compile_s, min(t.run_s for t in timings), maps


def plot(curves, path):
    jobs = list(dict.fromkeys(job for job, *_ in curves))
    figure = Figure(figsize=(3.5 + 3 * len(jobs), 4.2), layout="constrained")
    panels = dict(zip(jobs, figure.subplots(1, len(jobs), sharey=True, squeeze=False)[0], strict=True))
    colours = list(dict.fromkeys((kind, columns) for _, kind, _, columns in curves))
    for (job, kind, precision, columns), points in curves.items():
        style = {"color": f"C{colours.index((kind, columns))}", "ls": "-" if precision == "float32" else "--"}
        label = f"{kind}, {precision}, {columns} columns" if job == jobs[0] else None
        panels[job].plot(*zip(*points, strict=True), marker="o", label=label, **style)
    for job, axes in panels.items():
        axes.set(title=job, xscale="log", yscale="log", xlabel="Cells")
        axes.grid(alpha=0.3, which="both")
    figure.supylabel("Million cell-steps per second", fontsize="medium")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 256, 1024], help="of the square grids")
    parser.add_argument("--columns", type=int, nargs="+", default=[0, 5], choices=range(len(SOURCES) + 1))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/devices"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    lines, curves, worst = [HEADER], {}, 0.0
    print(HEADER)
    for job, columns, side in itertools.product(arguments.jobs, arguments.columns, sorted(arguments.sides)):
        expected = None
        for device, precision in itertools.product(devices(), ("float64", "float32")):
            cells, steps, compiling, running, maps = measure(
                job, device, precision, columns, side, arguments.repeats
            )
            expected = maps if expected is None else expected
            difference = np.max(abs(maps - expected).sum((1, 2)) / np.maximum(expected.sum((1, 2)), 1e-30))
            rate, worst = cells * steps / running / 1e6, np.maximum(worst, difference)
            curves.setdefault((job, device.device_kind, precision, columns), []).append((cells, rate))
            lines.append(
                f"| {job} | {device.device_kind} | {precision} | {columns} | {cells:,} | {steps} "
                f"| {compiling:.1f} | {running:.3g} | {rate:.3g} "
                f"| {'reference' if maps is expected else f'{difference:.1e}'} |"
            )
            print(lines[-1], flush=True)
    (arguments.out / "devices.md").write_text("\n".join(lines) + "\n")
    plot(curves, arguments.out / "devices.png")
    if not worst <= TOLERANCE:
        raise SystemExit(f"A result differs from the CPU's by {worst:.1%}.")


if __name__ == "__main__":
    main()
