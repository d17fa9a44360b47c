"""Time the fits and runs of two wet catchments, at default settings. observed.py scores their predictions.

    JAXSHED_DATA=... python benchmarks/wet_catchments.py FOLDER {fit,predict,length,cells} [CATCHMENT ...]

`predict` needs the `fit` in the same FOLDER. `length` times a run without uncertainty, and then one of the
same record ten times over. `cells` holds the case's own cells against the DEM's pixels, and is slow at
Youwuzhen. Each command is a process of its own, and is timed whole.
Data: Huagrahuma, Buytaert et al. (2005); Youwuzhen, Liang-Jun Zhu and others.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jaxshed import load_case, load_results
from jaxshed.observations.scores import nse

CATCHMENTS = ("huagrahuma", "youwuzhen")
PLAIN = "uncertainty.method=none"


def command(*words, settings=(), cache=None):
    """The seconds that it takes."""
    options = [word for setting in settings for word in ("--set", setting)]
    environment = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {})
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "jaxshed", *map(str, words), *options], check=True, env=environment)
    return time.perf_counter() - began


def without_readings(case, folder):
    text = case.read_text().split("[[site]]")[0].replace('"../', f'"{case.parents[1].as_posix()}/')
    (path := folder / case.name).write_text(text)
    return path


def outflow(folder, statistic="nominal"):
    series = load_results(folder).series.discharge.sel(statistic=statistic)
    return series.isel(site=0).to_numpy()


def fit(case, folder):
    return {"fit_s": command("calibrate", case, "--out", folder / "fit")}


def predict(case, folder):
    bare, out = without_readings(case, folder), folder / "prediction"
    return {"run_s": command("run", bare, "--parameters", folder / "fit/parameters.toml", "--out", out)}


def length(case, folder):
    bare, loaded, found = without_readings(case, folder), load_case(case), {}
    duration, longer = loaded.times[-1], [f"run.duration={10 * loaded.times[-1]} s"]
    for name, record in (("rain", loaded.model.rain), ("evaporation", loaded.model.evaporation.potential)):
        edges = np.unique(np.clip(np.append(record.times, [0, duration]), 0, duration))[:-1]
        rates = np.append(record.rates, 0)[np.searchsorted(record.times, edges, "right") - 1]
        times = np.add.outer(np.arange(10) * duration, edges).ravel()
        rows = {"time [s]": [*times, 10 * duration], f"{name} [mm/h]": [*np.tile(3.6e6 * rates, 10), 0]}
        pd.DataFrame(rows).to_csv(path := (folder / f"{name}.csv").resolve(), index=False)
        longer.append(f"{name}.file={path}")
    with tempfile.TemporaryDirectory() as cache:
        for label, more in (("empty cache", []), ("again", []), ("ten times", longer)):
            seconds = command("run", bare, "--out", folder / "plain", settings=[PLAIN, *more], cache=cache)
            summary = load_results(folder / "plain").summary
            found[label] = {
                "whole_s": seconds,
                "stepping_s": summary["timing"]["run_s"],
                "balance_error": summary["water_balance"]["relative_error"],
                "most_gb_so_far": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6,
            }
    return found


def cells(case, folder):
    coarse, fine = without_readings(case, folder), folder / "pixels.toml"
    fine.write_text(coarse.read_text().replace("cell_size", "# cell_size"))
    for path in (coarse, fine):
        command("run", path, "--out", folder / path.stem, settings=[PLAIN])
    found, truth = (outflow(folder / path.stem) for path in (coarse, fine))
    return {
        "nse": float(nse(found, truth)),
        "peak": found.max() / truth.max(),
        "volume": found.sum() / truth.sum(),
    }


def main():
    jobs = {job.__name__: job for job in (fit, predict, length, cells)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("catchments", nargs="*", default=CATCHMENTS)
    arguments = parser.parse_args()
    for name in arguments.catchments:
        (folder := arguments.folder / name).mkdir(parents=True, exist_ok=True)
        case = Path(os.environ["JAXSHED_DATA"]).resolve() / "cases" / f"{name}.toml"
        print(name, json.dumps(jobs[arguments.job](case, folder), indent=1), flush=True)


if __name__ == "__main__":
    main()
