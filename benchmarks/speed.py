"""Speed against itzi-core, the accuracy of float32, scaling and kernels, as Markdown tables.

    JAXSHED_DATA=... python benchmarks/speed.py [PART ...] [--repeats 5] [--crop 60] [--baseline CHECKOUT]

Run it on an idle Linux machine, with Python 3.12 and the `benchmark` extra. jaxshed's time is the
`timing.run_s` of its own summary, and the peer's is its stepping alone. σ of the greatest depth is scored
against all the runs of second order, made by this checkout or by the baseline.
"""

import argparse
import hashlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import platformdirs
import rasterio
import xarray as xr
from kernels import kernel_rows
from peer import run_peer

import jaxshed
from jaxshed.case.load import load_case
from jaxshed.observations.scores import nse
from jaxshed.workflows.run import run

jax.config.update("jax_enable_x64", True)
SINGLE = {"run.precision": "float32"}
RACES = {
    "implicit": ("tombstone", {"implicit, defaults": {}, "implicit, float32": SINGLE}, 1),
    "inertial": ("tombstone", {"inertial, float32": SINGLE | {"run.solver": "inertial"}}, 1),
    "uncertain": (
        "tombstone_uncertain",
        {f"flood and σ, {method}": {"uncertainty.method": method} for method in ("auto", "first-order")},
        100,
    ),
}
"""For each part: the case, its variants, and the runs of the peer that one run stands for."""


class Cases:
    """The reference cases. With `crop`, Tombstone is cut to a square at its centre, for a trial."""

    def __init__(self, scratch, crop, baseline):
        self.folder, self.scratch = Path(os.environ["JAXSHED_DATA"], "cases").resolve(), scratch
        self.crop, self.baseline = crop, baseline

    def source(self, name, changes=None, tiles=(1, 1), filled=1.0):
        """The arguments of `load_case`.

        Tiles are mirrored, so that they meet without a cliff. The share `filled` lies along the diagonal.
        """
        path, changes = self.folder / f"{name}.toml", dict(changes or {})
        if name.startswith("tombstone") and (self.crop or tiles != (1, 1) or filled < 1):
            with rasterio.open(self.folder / "../data/walnut_gulch/dem.tif") as dem:
                bed, profile = dem.read(1), dem.profile
            if self.crop:
                row, col = (max(side - self.crop, 0) // 2 for side in bed.shape)
                bed = bed[row : row + self.crop, col : col + self.crop]
            bed = np.pad(
                bed, [(0, (n - 1) * side) for n, side in zip(tiles, bed.shape, strict=True)], "symmetric"
            )
            row, col = np.indices(bed.shape)
            away = abs(row / bed.shape[0] - col / bed.shape[1])
            bed = np.where(away <= np.quantile(away, filled), bed, -9999).astype(bed.dtype)
            changes["terrain.dem"] = str(self.scratch / f"dem_{tiles[0]}x{tiles[1]}_{filled}.tif")
            size = {"height": bed.shape[0], "width": bed.shape[1], "nodata": -9999}
            with rasterio.open(changes["terrain.dem"], "w", **profile | size) as tiled:
                tiled.write(bed, 1)
        elif self.crop:
            changes |= {"terrain.cell_size": "120 m", "run.duration": "60 min"}
        return path, changes

    def load(self, name, changes=None):
        return load_case(*self.source(name, changes))


def outlet(results, statistic="nominal"):
    return results.series["discharge"].sel(site="outlet", statistic=statistic).values


def reference(cases, name):
    """The outflow and greatest depths in float64 at a 5 s step. They are kept until the solver changes."""
    case = cases.load(name, {"run.step": "5 s", "uncertainty.method": "none"})
    digest, package = hashlib.sha256(case.times.tobytes()), Path(jaxshed.__file__).parent
    for leaf in jax.tree.leaves(case.model):
        digest.update(np.asarray(leaf).tobytes())
    for path in sorted(
        p for part in ("numerics", "physics", "solvers") for p in (package / part).glob("*.py")
    ):
        digest.update(path.read_bytes())
    path = platformdirs.user_cache_path("jaxshed") / "benchmarks" / f"{name}-{digest.hexdigest()[:16]}.npz"
    if not path.exists():
        print(f"Making the reference {path}", file=sys.stderr)
        results = run(case, progress=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft.npz")
        np.savez(draft, outflow=outlet(results), depth=results.fields["max_depth"].values)
        draft.replace(path)
    return np.load(path)


def reference_std(cases, name):
    """σ of the greatest depth from all the runs of second order."""
    path, changes = cases.source(name, {"uncertainty.method": "second-order"})
    command = [sys.executable, "-m", "jaxshed", "run", path, "--out", cases.scratch / name]
    command += [f"--set={key}={value}" for key, value in changes.items()]
    subprocess.run(command, cwd=cases.baseline, check=True, stdout=subprocess.DEVNULL)
    with xr.open_dataset(cases.scratch / name / "fields.nc") as fields:
        return fields["max_depth_std"].values


def r_squared(found, expected):
    return 1 - np.nanmean((found - expected) ** 2) / np.nanvar(expected)


def race(cases, parts, repeats):
    """Each round runs the peer and then every variant, so that a drift in the machine's speed touches all."""
    rows = []
    for name in dict.fromkeys(RACES[part][0] for part in parts):
        chosen = [RACES[part] for part in parts if RACES[part][0] == name]
        variants = {label: cases.load(name, edit) for _, each, _ in chosen for label, edit in each.items()}
        truth, plain, worth = reference(cases, name), cases.load(name), chosen[0][2]
        peer, timed = [], {label: [] for label in variants}
        std, std_fit = reference_std(cases, name) if worth > 1 else None, dict.fromkeys(variants, "")
        for case in variants.values():
            run(case, progress=False)
        for _ in range(repeats):
            seconds, steps, _ = run_peer(plain.model, float(plain.times[-1]))
            peer.append(seconds)
            for label, case in variants.items():
                results = run(case, progress=False)
                misplaced = np.nansum(np.abs(results.fields["max_depth"].values - truth["depth"]))
                scores = nse(outlet(results), truth["outflow"]), misplaced / np.nansum(truth["depth"])
                timed[label].append((results.summary["timing"]["run_s"], results.summary["steps"], *scores))
                if std is not None:
                    std_fit[label] = f"{r_squared(results.fields['max_depth_std'].values, std):.3f}"
        rows.append([name, "itzi-core", steps, spread(peer), "", "", "", ""])
        for label, runs in timed.items():
            seconds, steps, fit, error = np.array(runs, float).T
            ratio = spread(worth * np.array(peer) / seconds) + (f" against {worth} runs" if worth > 1 else "")
            missed = label.startswith(("implicit", "flood")) and not (
                fit.min() >= 0.99 and error.max() <= 0.05
            )
            accuracy = f"{fit.min():.4f}", f"{error.max():.2%}" + " (TOO INACCURATE)" * missed
            rows.append([name, label, int(steps[0]), spread(seconds), ratio, *accuracy, std_fit[label]])
    scores = "Outflow NSE", "Greatest depth, L1", "Its σ, R²"
    table(["Case", "Run", "Steps", "Seconds", "Times as fast", *scores], rows)


def precision(cases, _):
    double, single = (run(cases.load("flume7", changes), progress=False) for changes in ({}, SINGLE))
    peak, std, depth_std = zip(
        *((outlet(r).max(), outlet(r, "std"), r.fields["max_depth_std"].values) for r in (double, single)),
        strict=True,
    )
    at = outlet(double).argmax()
    rows = [
        ["Method", " and ".join(r.summary["uncertainty"]["method"] for r in (double, single))],
        ["Peak outflow", f"{abs(peak[1] / peak[0] - 1):.3%}"],
        ["σ of the outflow at the peak", f"{abs(std[1][at] / std[0][at] - 1):.3%}"],
        [
            "σ of the outflow, worst time, over the largest σ",
            f"{np.abs(std[1] - std[0]).max() / std[0].max():.3%}",
        ],
        [
            "σ of the greatest depth, L1",
            f"{np.nansum(abs(depth_std[1] - depth_std[0])) / np.nansum(depth_std[0]):.3%}",
        ],
        ["Water lost", f"{single.summary['water_balance']['relative_error']:.1e}"],
    ]
    table(["flume7", "float32 against float64"], rows)


def measure_alone(source):
    """Cells, steps, seconds, nanoseconds for each cell and step, and peak GB. For a fresh process."""
    case = load_case(*source)
    summary = run(case, progress=False).summary
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    cells, steps, seconds = case.cell_count, summary["steps"], summary["timing"]["run_s"]
    return cells, steps, seconds, 1e9 * seconds / (cells * steps), peak / 1e9


def scaling(cases, repeats):
    jobs = {
        "tombstone": cases.source("tombstone"),
        "a tenth of the box": cases.source("tombstone", filled=0.1),
        "ten times the cells": cases.source("tombstone", tiles=(2, 5)),
        "ten times the duration": cases.source("tombstone", {"run.duration": "900 min"}),
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        found = np.array([list(pool.map(measure_alone, jobs.values())) for _ in range(repeats)])
    rows, (_, _, first_time, first_cost, _) = [], found[:, 0].T
    for label, (cells, steps, seconds, cost, peak) in zip(jobs, found.transpose(1, 2, 0), strict=True):
        times = map(spread, (seconds, seconds / first_time, cost, cost / first_cost))
        rows.append([label, f"{cells[0]:,.0f}", int(steps[0]), *times, f"{np.median(peak):.2f}"])
    times = "Seconds", "Ratio", "ns per cell and step", "Ratio"
    table(["Run", "Cells", "Steps", *times, "Peak memory, GB"], rows)


def kernels(cases, repeats):
    columns = [
        "Kernel",
        "Precision",
        "ns per cell",
        "Least bytes per cell",
        "GB/s",
        "Over streaming time",
    ]
    table(columns, kernel_rows(cases.load("tombstone").model, 10 * repeats))


def spread(values):
    """The median, and the range."""
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(values, [0.5, 0, 1]))


def table(header, rows):
    lines = (" | ".join(map(str, row)) for row in (header, ["---"] * len(header), *rows))
    print("".join(f"| {line} |\n" for line in lines), flush=True)


def main():
    studies = {study.__name__: study for study in (precision, scaling, kernels)}
    known = [*RACES, *studies]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(known)} (default: all)")
    parser.add_argument("--repeats", type=int, default=5, help="rounds of each timing (default: 5)")
    parser.add_argument("--crop", type=int, metavar="CELLS", help="a trial on a square of this side")
    parser.add_argument("--baseline", type=Path, default=Path(__file__).parents[1], metavar="CHECKOUT")
    arguments = parser.parse_args()
    parts = arguments.parts or known
    if set(parts) - set(known) or arguments.repeats < 1 or "JAXSHED_DATA" not in os.environ:
        parser.error(f"set JAXSHED_DATA, give one repeat or more, and choose among {', '.join(known)}")
    print(f"jax {jax.__version__} on {len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f}.")
    print(f"Medians and ranges of {arguments.repeats} rounds{', on reduced cases' * bool(arguments.crop)}.\n")
    with tempfile.TemporaryDirectory() as scratch:
        cases = Cases(Path(scratch), arguments.crop, arguments.baseline)
        if races := [part for part in RACES if part in parts]:
            race(cases, races, arguments.repeats)
        for part in parts:
            if part in studies:
                studies[part](cases, arguments.repeats)


if __name__ == "__main__":
    main()
