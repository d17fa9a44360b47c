"""Daily resumes against one unbroken run: how near their results are, and what each day costs.

    python benchmarks/operation.py [KIND ...] [--days 30] [--spin-up 0] [--forecast 0] [--repeats 2]

A made-up valley with a soil store gets a day of rain, evaporation and readings at a time, in files that hold
nothing older. Every day is `jaxshed run --resume`, called in this process so that starting Python does not
hide a difference. The second day and the last are then timed again as processes of their own, in turns.
Run it on an idle machine.
"""

import argparse
import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxshed
from jaxshed.cli.main import main as jaxshed_main

ROWS = 96
"""In a day."""
CASE = """
[terrain]
dem = "dem.asc"

[surface]
manning = 0.1

[soil]
conductivity = "20 mm/h"
suction = "110 mm"
moisture_deficit = 0.3
storage = "100 mm"
transmissivity = "1 m2/h"
initial_saturation = 0.6

[rain]
file = "weather.csv"
column = "rain"
stamp = "start"

[evaporation]
file = "weather.csv"
column = "evaporation"
stamp = "start"

[run]
output_interval = "15 min"

[uncertainty]
rain = 0.15
manning = 0.3
storage = 0.4
transmissivity = 0.6
"""
GAUGE = """
[[site]]
name = "outlet"
measures = "discharge"
readings = { file = "flow.csv" }
noise = { absolute = "0.001 m3/s" }
"""
KINDS = {"plain": ("", "none"), "banded": ("", "auto"), "gauged": (GAUGE, "auto")}
TRUTH = {"soil.storage": "75 mm", "soil.transmissivity": "1.6 m2/h", "surface.manning": 0.12}


class Valley:
    """The case and its whole record, in a folder."""

    def __init__(self, folder, days):
        self.folder, self.case, random = folder, folder / "case.toml", np.random.default_rng(0)
        rows, columns = np.indices((12, 9))
        header = "ncols 9\nnrows 12\nxllcorner 0\nyllcorner 0\ncellsize 50"
        np.savetxt(folder / "dem.asc", 100 + 5 * np.abs(columns - 4) - 2 * rows, header=header, comments="")
        self.hours = np.arange(days * ROWS) / 4
        storms = np.repeat(random.random(4 * days) < 0.15, ROWS // 4)
        self.rain = np.round(storms * random.exponential(2.5, len(storms)), 1)
        self.evaporation = np.round(0.35 * np.maximum(-np.cos(2 * np.pi * self.hours / 24), 0), 3)
        self.flow = np.zeros(len(storms))
        self.case.write_text(CASE)
        self.write(0, days)
        truth = self.run("truth", days, "none", *(f"{key}={value}" for key, value in TRUTH.items()))
        self.flow = discharge(truth, "nominal")[1:] * (1 + 0.05 * random.standard_normal(len(storms)))

    def write(self, first, last, forecast=0):
        """The files of these days. The rain of a forecast after them is half as much again as will fall."""
        known, all_rows = slice(first * ROWS, last * ROWS), slice(first * ROWS, (last + forecast) * ROWS)
        rain = self.rain * np.where(self.hours < 24 * last, 1, 1.5)
        tables = {
            "weather.csv": (
                "time [h],rain [mm/h],evaporation [mm/h]",
                [self.hours[all_rows], rain[all_rows], self.evaporation[all_rows]],
            ),
            "flow.csv": ("time [h],discharge [m3/s]", [self.hours[known] + 0.25, self.flow[known]]),
        }
        for name, (header, columns) in tables.items():
            np.savetxt(self.folder / name, np.transpose(columns), "%.8g", ",", header=header, comments="")

    def command(self, out, days, method, *settings, resume=None):
        settings = [f"run.duration={days} d", f"uncertainty.method={method}", *settings]
        words = ["run", self.case, "--out", self.folder / out, *(w for s in settings for w in ("--set", s))]
        return [*map(str, words), *(["--resume", str(self.folder / resume)] if resume else [])]

    def run(self, out, *arguments, **options):
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
            if jaxshed_main(self.command(out, *arguments, **options)):
                sys.exit(said.getvalue())
        return self.folder / out


def discharge(folder, statistic):
    return jaxshed.load_results(folder).series["discharge"].sel(statistic=statistic, site="outlet").values


def measure(valley, kind, days, spin_up, forecast, repeats):
    (gauge, method), seconds, last = KINDS[kind], {}, spin_up + days
    valley.case.write_text(CASE + gauge)
    valley.write(0, last, forecast)
    whole = valley.run(f"{kind}-whole", last + forecast, method)
    for day in range(spin_up + 1, last + 1):
        is_first, began = day == spin_up + 1, time.perf_counter()
        valley.write(0 if is_first else day - 1, day, forecast)
        daily = valley.run(kind, day + forecast, method, resume=None if is_first else kind)
        seconds[day] = time.perf_counter() - began
        if day in (spin_up + 1, last - 1):
            shutil.copytree(daily, valley.folder / f"{kind}-{day}", symlinks=True, dirs_exist_ok=True)
    alone = {spin_up + 2: [], last: []}
    for day in list(alone) * repeats:
        valley.write(day - 1, day, forecast)
        words, began = (
            valley.command("again", day + forecast, method, resume=f"{kind}-{day - 1}"),
            time.time(),
        )
        subprocess.run([sys.executable, "-m", "jaxshed", *words], check=True, capture_output=True)
        alone[day].append(time.time() - began)
        if not (forecast or jaxshed.load_results(valley.folder / "again").summary["resumed_from_s"]):
            sys.exit(f"Day {day} of the {kind} run was simulated from its start.")
    peak, differences = discharge(whole, "mean").max(), []
    for statistics in (["nominal"], ["mean"], ["lower", "upper"]):
        gaps = np.array([discharge(daily, name) - discharge(whole, name) for name in statistics]) / peak
        differences.append(f"{np.abs(gaps).max():.1e} ({np.sqrt(np.mean(gaps**2)):.1e})")
    second, final = (min(times, default=np.nan) for times in alone.values())
    ratios = np.array([seconds[day] for day in range(spin_up + 2, last + 1)]) / seconds[spin_up + 2]
    costs = f"{second:.1f}", f"{final:.1f}", f"{final / second:.2f}"
    return [kind, *differences, *costs], f"{kind}: " + " ".join(f"{ratio:.2f}" for ratio in ratios)


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"{', '.join(KINDS)} (default: all)")
    parser.add_argument("--days", type=int, default=30, help="daily runs, three or more (default: 30)")
    parser.add_argument("--spin-up", type=int, default=0, help="more days in the first run (default: 0)")
    parser.add_argument("--forecast", type=int, default=0, help="days that end each run (default: 0)")
    parser.add_argument("--repeats", type=int, default=2, help="of each timed process (default: 2)")
    arguments = parser.parse_args()
    if set(arguments.kinds) - set(KINDS) or arguments.days < 3:
        parser.error(f"Give three or more days, and kinds from {', '.join(KINDS)}.")
    settings = arguments.days, arguments.spin_up, arguments.forecast
    print(f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f}.")
    print("Differences in discharge are shares of the peak: the greatest, and the root mean square.\n")
    header = ["Run", "Nominal", "Mean", "Band", "Second day, s", "Last day, s", "Ratio"]
    row(*header)
    row(*["---"] * len(header))
    with tempfile.TemporaryDirectory() as folder:
        valley, lines = Valley(Path(folder), sum(settings)), []
        for kind in arguments.kinds or KINDS:
            cells, line = measure(valley, kind, *settings, arguments.repeats)
            row(*cells)
            lines.append(line)
    print(
        "\nEach day from the second on, as a multiple of the second, within this process:", *lines, sep="\n"
    )


if __name__ == "__main__":
    main()
