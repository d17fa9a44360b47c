"""Is the memory that a command states the memory that it takes?

python benchmarks/memory.py [JOB ...] [--grids small large huge] [--case FILE [--set KEY=VALUE ...]]

Each job is a whole command, in a fresh process with an empty cache. JOB is a pattern such as "auto*" or
"*+fields". The exit status is 1 if a command fails, or takes more than 1.5 times what it states.
"""

import argparse
import fnmatch
import itertools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from affine import Affine

from jaxshed.io.writers import geotiff

MOST = 1.5
GRIDS = {"small": (50, 80), "large": (160, 250), "huge": (500, 800)}
CELL = 10.0
PIXELS = 4
"""Along the side of a cell with sub-grid terrain."""
METHODS = ("none", "first-order", "second-order", "auto", "paper", "monte-carlo")
CASE = """
[terrain]
dem = "dem.tif"
depressions = "keep"
{cells}

[surface]
manning = {manning}

[soil]
conductivity = "4 mm/h"
suction = "50 mm"
moisture_deficit = 0.1

[rain]
rate = "{rate} mm/h"

[run]
duration = "5 min"
output_interval = "30 s"

[uncertainty]
method = "{method}"
members = 20
rain = 0.2
manning = 0.2
conductivity = {conductivity}
"""
SITE = """
[[site]]
name = "gauge {number}"
at = [{x}, {y}]
measures = "depth"
"""


def jobs():
    """For each name, the command, its options, and what its cases have."""
    found = {}
    for method, fields, gauges in itertools.product(METHODS, ("", "fields"), ("", "readings")):
        found["+".join(filter(None, (method, fields, gauges)))] = "run", []
    found |= dict.fromkeys(("first-order+gauges", "first-order+fields+gauges"), ("run", []))
    for has in ("", "+classes", "+fields"):
        found[f"calibrate{has}"] = "calibrate", ["--iterations", "2"]
    found |= dict.fromkeys(("place", "place+fields"), ("place", ["--count", "3"]))
    found |= dict.fromkeys(("none+subgrid", "first-order+subgrid"), ("run", []))
    found["sensitivity+subgrid"] = "sensitivity", []
    return found | {"sensitivity": ("sensitivity", []), "validate": ("validate", [])}


def write_cases(folder, job, shape):
    """A tilted valley under a brief storm; and for a fit, under a second storm as well."""
    kind, *has = job.split("+")
    side = PIXELS if "subgrid" in has else 1
    rows, columns = np.indices(np.multiply(shape, side)) / side
    ground = CELL * (0.02 * (shape[0] - rows) + 0.05 * np.abs(columns - shape[1] // 2))
    for name, values in (("dem", ground), ("cover", 1 + 12 * columns // shape[1])):
        transform = Affine(CELL / side, 0, 0, 0, -CELL / side, CELL * shape[0])
        (folder / f"{name}.tif").write_bytes(geotiff(values, transform, None))
    (folder / "cover.csv").write_text("class,manning\n" + "".join(f"{k},0.03\n" for k in range(1, 13)))
    (folder / "depth.csv").write_text("time [min],depth [mm]\n2,3.5\n3,9\n4,18\n5,29\n")
    sites = ""
    if kind == "calibrate" or {"readings", "gauges"} & set(has):
        for number, row in enumerate((20, 35), 1):
            sites += SITE.format(
                number=number, x=CELL * (shape[1] // 2 + 0.5), y=CELL * (shape[0] - row - 0.5)
            )
            sites += "" if "gauges" in has else 'readings = "depth.csv"\n'
    paths = [folder / f"storm-{rate}.toml" for rate in ((100, 110) if kind == "calibrate" else (100,))]
    for path, rate in zip(paths, (100, 110), strict=False):
        text = CASE.format(
            manning='{ classes = "cover.tif", table = "cover.csv" }' if "classes" in has else 0.03,
            rate=rate,
            cells=f'cell_size = "{CELL} m"' if "subgrid" in has else "",
            method=kind if kind in METHODS else "auto",
            conductivity='{ cv = 0.4, length = "200 m" }' if "fields" in has else 0.4,
        )
        path.write_text(text + sites)
    return paths


def execute(folder, *arguments):
    """What the command printed, and its greatest resident memory in bytes. A failure raises."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    command = [sys.executable, "-m", "jaxshed", *map(str, arguments)]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(printed.strip().rpartition("\n")[2] or f"wait status {status}")
    return printed, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(folder, command, paths, options):
    """The GB that are stated, by `check` for a run and else by the command itself, and the GB taken."""
    printed, peak = execute(folder, command, *paths, *options, "--out", folder / "out")
    if command == "run":
        printed = execute(folder, "check", *paths, *options)[0]
    return float(re.search(r"(?i)memory:? +about ([\d.]+) GB", printed)[1]), peak / 1e9


def cells(command, paths, options):
    """Three cells of the table, and whether the job kept to its figure."""
    with tempfile.TemporaryDirectory() as name:
        try:
            stated, peak = measure(Path(name), command, paths(Path(name)), options)
        except RuntimeError as error:
            return f" {error} | | |", False
    return f" {stated:.2f} | {peak:.2f} | {peak / stated:.2f} |", peak <= MOST * stated


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="JOB")
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=["small", "large"])
    parser.add_argument("--case", type=Path, help="run this case file instead")
    parser.add_argument("--set", action="append", default=[], help="as for `jaxshed run`")
    options = parser.parse_args()
    overrides = [f"--set={override}" for override in options.set]
    if options.case:
        row, held = cells("run", lambda _: [options.case], overrides)
        print(f"| {options.case} |{row}")
        return not held
    chosen = [job for job in jobs() if any(fnmatch.fnmatch(job, pattern) for pattern in options.patterns)]
    if not chosen:
        parser.error(f"no job matches. Choose from {', '.join(jobs())}")
    heads = [f" Stated, {np.prod(GRIDS[grid]):,} cells | Peak | Ratio |" for grid in options.grids]
    print("| Job |" + "".join(heads) + "\n|---|" + "---|" * 3 * len(heads))
    missed = False
    for job in chosen:
        (command, flags), row = jobs()[job], f"| `{job}` |"
        for grid in options.grids:
            text, held = cells(
                command, lambda at, j=job, g=grid: write_cases(at, j, GRIDS[g]), flags + overrides
            )
            row, missed = row + text, missed or not held
        print(row, flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(int(main()))
