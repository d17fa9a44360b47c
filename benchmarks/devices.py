"""Throughput on each kind of device present, against grid size, precision and covariance columns.

    python benchmarks/devices.py [--sides 64 256 1024] [--columns 0 5] [--out results/devices]

Writes devices.md and devices.png. It needs no data. Every result is checked against the CPU's in float64.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.runtime.timing import timed
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.propagate import propagate
from jaxshed.uncertainty.sources import Uncertainty

SOURCES = ("rain", "manning", "conductivity", "suction", "moisture_deficit")
TIMES = np.arange(0.0, 1801.0, 120.0)
TOLERANCE = 0.02
"""On the L1 difference in the greatest depth and in its σ. Rounding can change the steps that are chosen."""
HEADER = (
    "| Device | Precision | Columns | Cells | Steps | Compiling, s | Running, s | Million cell-steps/s "
    "| Difference from the CPU |\n" + "|---" * 9 + "|"
)


def devices():
    """The CPU, and one device of each other kind."""
    return list({d.device_kind: d for d in jax.local_devices(backend="cpu") + jax.local_devices()}.values())


def hills(side):
    """Parallel winding valleys of one size, so that the work for each cell does not depend on the grid."""
    south, east = 30.0 * np.indices((side, side))
    bed = -0.02 * south + 8 * np.abs(np.sin(east / 300 + 0.5 * np.sin(south / 400)))
    soil = Soil(3e-3 / 3600, 0.11, 0.3)
    return Model(Grid(bed, 30.0), 0.035, Rain.constant(0.04 / 3600, 1200.0), soil, initial_infiltration=0.015)


def measure(device, precision, columns, side, repeats):
    """Steps, the first run's compiling, the quickest run, and the greatest depth with its σ."""
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        model, errors, timings = hills(side), Uncertainty(**dict.fromkeys(SOURCES[:columns], 0.2)), []
        for _ in range(repeats):
            with timed() as timing:
                estimate = propagate(model, errors, TIMES, method="first-order")
                maps = np.array([estimate.mean.max_depth, estimate.std.max_depth], float)
            timings.append(timing)
    return int(estimate.nominal.steps), timings[0].compile_s, min(t.run_s for t in timings), maps


def plot(curves, path):
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    colours = list(dict.fromkeys((kind, columns) for kind, _, columns in curves))
    for (kind, precision, columns), points in curves.items():
        style = {"color": f"C{colours.index((kind, columns))}", "ls": "-" if precision == "float32" else "--"}
        axes.plot(
            *zip(*points, strict=True), marker="o", label=f"{kind}, {precision}, {columns} columns", **style
        )
    axes.set(xscale="log", yscale="log", xlabel="Cells", ylabel="Million cell-steps per second")
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 256, 1024], help="of the square grids")
    parser.add_argument("--columns", type=int, nargs="+", default=[0, 5], choices=range(len(SOURCES) + 1))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/devices"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    lines, curves, worst = [HEADER], {}, 0.0
    print(HEADER)
    for columns, side in itertools.product(arguments.columns, sorted(arguments.sides)):
        expected = None
        for device, precision in itertools.product(devices(), ("float64", "float32")):
            steps, compiling, running, maps = measure(device, precision, columns, side, arguments.repeats)
            expected = maps if expected is None else expected
            difference = np.max(abs(maps - expected).sum((1, 2)) / np.maximum(expected.sum((1, 2)), 1e-30))
            rate, worst = side**2 * steps / running / 1e6, np.maximum(worst, difference)
            curves.setdefault((device.device_kind, precision, columns), []).append((side**2, rate))
            lines.append(
                f"| {device.device_kind} | {precision} | {columns} | {side**2:,} | {steps} | {compiling:.1f} "
                f"| {running:.3g} | {rate:.3g} | {'reference' if maps is expected else f'{difference:.1e}'} |"
            )
            print(lines[-1], flush=True)
    (arguments.out / "devices.md").write_text("\n".join(lines) + "\n")
    plot(curves, arguments.out / "devices.png")
    if not worst <= TOLERANCE:
        raise SystemExit(f"A result differs from the CPU's by {worst:.1%}.")


if __name__ == "__main__":
    main()
