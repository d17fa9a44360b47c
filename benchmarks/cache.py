"""What each way of caching compiled code saves, in the first and later starts of a command.

    python benchmarks/cache.py [CASE ...] [--baseline CHECKOUT] [--caches NAME ...] [--repeats 3] [--later 3]

A CASE is a case file, or `demo`. Each time is that of a whole process, from the command to the written
report. The caches take turns, and each round starts with empty folders. Run it on an idle Linux machine.
With --baseline, a last table gives the baseline's time over the default's, as the median of the pairs:

    python benchmarks/cache.py demo "$JAXSHED_DATA/cases/flume7.toml" --baseline CHECKOUT \\
        --caches default --later 1
"""

import argparse
import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
COMMAND = "from jaxshed.cli.main import main; raise SystemExit(main())"
JAX_ALONE = "from jaxshed.runtime import cache; cache.keep_programs = lambda folder: None\n"
CACHES = {
    "none": ("", {"JAX_ENABLE_COMPILATION_CACHE": "false"}),
    "jax": (JAX_ALONE, {}),
    "default": ("", {}),
}
"""No cache, JAX's persistent cache alone, and the default: for each, a prelude and an environment."""


def start(case, checkout, prelude, variables, folder):
    """One process: its wall time, processor time, `compile_s` and `run_s`, and the megabytes in its cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    paths = [str(checkout.resolve()), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment |= {"PYTHONPATH": os.pathsep.join(paths), "XDG_CACHE_HOME": str(folder / "cache")}
    arguments = ["demo"] if case == "demo" else ["run", Path(case).resolve()]
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", prelude + COMMAND, *arguments, "--out", out]
        began, spent = time.perf_counter(), processor_time()
        child = subprocess.run(command, env=environment | variables, cwd=out, capture_output=True, text=True)
        wall, processor = time.perf_counter() - began, processor_time() - spent
        if child.returncode:
            sys.exit(f"{case} ended with status {child.returncode} in {checkout}.\n{child.stderr}")
        timing = json.loads(Path(out, "summary.json").read_text())["timing"]
    size = sum(path.stat().st_size for path in folder.glob("cache/jaxshed/**/*") if path.is_file())
    return wall, processor, timing["compile_s"], timing["run_s"], size / 1e6


def processor_time():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def spread(values):
    """The median, and the range."""
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(values, [0.5, 0, 1]))


def measure(case, variants, repeats, later):
    found = defaultdict(list)
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            for label in ["first"] + later * ["later"]:
                for name, variant in variants.items():
                    if name != "none" or label == "first":
                        found[label, name].append(start(case, *variant, Path(scratch, name)))
    for (label, name), rows in found.items():
        *times, size = np.transpose(rows)
        row(Path(case).stem, label, name, *map(spread, times), f"{size.max():.1f}")
    return found


def compare(results):
    print()
    row("Case", "Start", "Baseline, s", "Now, s", "Times as fast")
    row(*["---"] * 5)
    for case, found in results.items():
        for label in dict.fromkeys(label for label, _ in found):
            before, now = (np.array(found[label, name])[:, 0] for name in ("baseline", "default"))
            row(Path(case).stem, label, *map(spread, (before, now, before / now)))


def compile_source(checkout):
    """Installing writes the bytecode. A checkout that cannot keep any would be compiled at each start."""
    compileall.compile_dir(checkout / "jaxshed", quiet=1)


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["demo"], metavar="CASE", help="(default: demo)")
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT", help="another version, as it is")
    parser.add_argument("--caches", nargs="+", choices=CACHES, default=list(CACHES), help="(default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="rounds (default: 3)")
    parser.add_argument("--later", type=int, default=3, help="later starts in each round (default: 3)")
    arguments = parser.parse_args()
    variants = {name: (ROOT, *CACHES[name]) for name in arguments.caches}
    if arguments.baseline:
        if not (arguments.baseline / "jaxshed").is_dir():
            parser.error(f"{arguments.baseline} is not a checkout of jaxshed")
        variants["baseline"] = (arguments.baseline, "", {})
    print(f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f}.\n")
    header = ["Case", "Start", "Cache", "Wall, s", "Processor, s", "compile_s", "run_s", "Cache, MB"]
    row(*header)
    row(*["---"] * len(header))
    for checkout in {variant[0] for variant in variants.values()}:
        compile_source(checkout)
    results = {case: measure(case, variants, arguments.repeats, arguments.later) for case in arguments.cases}
    if {"baseline", "default"} <= variants.keys():
        compare(results)


if __name__ == "__main__":
    main()
