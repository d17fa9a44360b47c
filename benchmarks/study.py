"""A study on flume 7 against its storms as separate `jaxshed run` commands: their time, and their difference.

    JAXSHED_DATA=FOLDER python benchmarks/study.py [--bands with without] [--cell-size "60 m"]

There are three return periods and four durations. Each time is that of whole processes, from the command to
the written report. One storm of each kind is run first and not timed, so both sides have their programs in
the cache. Run it on an idle Linux machine. Nearly all its time goes into the case with bands.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from cache import processor_time, row

PERIODS, MINUTES, RECESSION = (2, 10, 100), (15, 30, 60, 120), 90
RAIN = 'rain={storm = "huff-2", curve = {a = "700 mm/h", b = "12 min", c = 0.85, m = 0.22}}'
STATISTICS = ["nominal", "mean", "std", "lower", "upper"]


def command(name, case, out, *settings):
    """The wall time and the processor time of one command."""
    options = [part for setting in (RAIN, *settings) for part in ("--set", setting)]
    began, spent = time.perf_counter(), processor_time()
    child = subprocess.run(
        [sys.executable, "-m", "jaxshed", name, case, "--out", out, *options], capture_output=True, text=True
    )
    if child.returncode:
        sys.exit(f"{name} ended with status {child.returncode}.\n{child.stderr}")
    return np.array([time.perf_counter() - began, processor_time() - spent])


def study(case, out, periods, minutes, settings):
    durations = json.dumps([f"{each} min" for each in minutes])
    lists = f"study.return_periods={list(periods)}", f"study.durations={durations}"
    return command("study", case, out, *lists, f"study.recession={RECESSION} min", *settings)


def single(case, out, period, minutes, settings):
    storm = f"rain.return_period={period}", f"rain.duration={minutes} min"
    return command("run", case, out, *storm, f"run.duration={minutes + RECESSION} min", *settings)


def differences(folder):
    """The greatest, in any statistic of a peak as a share of its mean, and in an envelope's depth in m."""
    design = pd.read_csv(folder / "study" / "design.csv").set_index(["site", "return_period", "duration_s"])
    of_peaks, of_depths = [], []
    for period in PERIODS:
        for minutes in MINUTES:
            sites = json.loads((folder / f"{period}-{minutes}" / "summary.json").read_text())["sites"]
            for site, figures in sites.items():
                peak, found = figures["peak_m3s"], design.loc[site, period, 60 * minutes]
                of_peaks += [abs(found[name] - peak[name]) / peak["mean"] for name in STATISTICS]
        deepest = np.max([read(folder / f"{period}-{minutes}" / "max_depth.tif") for minutes in MINUTES], 0)
        of_depths.append(np.abs(read(folder / "study" / f"max_depth_{period}yr.tif") - deepest).max())
    return max(of_peaks), max(of_depths)


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


def measure(case, settings):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        single(case, folder / "warm-run", PERIODS[0], MINUTES[0], settings)
        study(case, folder / "warm-study", PERIODS[:1], MINUTES[:1], settings)
        together = study(case, folder / "study", PERIODS, MINUTES, settings)
        apart = sum(single(case, folder / f"{p}-{m}", p, m, settings) for p, m in product(PERIODS, MINUTES))
        times = [
            (f"{a:.0f}", f"{b:.0f}", f"{100 * b / a:.0f} %") for a, b in zip(apart, together, strict=True)
        ]
        return *times[0], *times[1], *(f"{difference:.0e}" for difference in differences(folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    choices = ["without", "with"]
    parser.add_argument("--bands", nargs="+", choices=choices, default=choices, help="(default: both)")
    parser.add_argument("--cell-size", help="average the DEM to these cells, for a quicker trial")
    arguments = parser.parse_args()
    if "JAXSHED_DATA" not in os.environ:
        parser.error("JAXSHED_DATA must name the folder of field data")
    case = Path(os.environ["JAXSHED_DATA"], "cases", "flume7.toml")
    coarse = [f"terrain.cell_size={arguments.cell_size}", "terrain.subgrid=false"] * bool(arguments.cell_size)
    print(f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f}.\n")
    times = [f"{kind}: {what}" for kind in ("Wall", "Processor") for what in ("runs, s", "study, s", "share")]
    header = ["Bands", *times, "Peaks differ by", "Depths differ by, m"]
    row(*header)
    row(*["---"] * len(header))
    for bands in arguments.bands:
        row(bands, *measure(case, [*coarse, *["uncertainty.method=none"] * (bands == "without")]))


if __name__ == "__main__":
    main()
