"""Fit Lucky Hills on the runoff totals of 2000-2005 and predict 2006-2009, beside lumped Green-Ampt.

    JAXSHED_DATA=... python benchmarks/lucky_hills.py FOLDER [--all] [--set TABLE.KEY=VALUE ...]

Each day is a plain case file in FOLDER, and the fit is `jaxshed calibrate` at its default settings. `--all`
fits the 61 events in one command instead, for its time.
Data: USDA-ARS Southwest Watershed Research Center.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from jaxshed.case.load import load_case
from jaxshed.cli.main import main as command
from jaxshed.inference.calibration.events import Event, Total, same_shapes
from jaxshed.observations.scores import nse
from jaxshed.solvers.simulate import simulate
from jaxshed.workflows.fitted import with_parameters

CASE = """
[terrain]
dem = '{data}/dem.tif'
cell_size = "5 m"
outlet = [589541, 3512372]
area = "3.68 ha"

[surface]
manning = 0.05

[soil]
texture = "sandy loam"
initial_saturation = 0.3

[rain]
file = '{data}/rain.csv'
kind = "cumulative"
reset = "daily"

[run]
start = "{date}"
duration = "24 h"

[uncertainty]
manning = 0.5
conductivity = 0.8
suction = 0.5

[[site]]
name = "outlet"
runoff = "{runoff} mm"
"""
LUMPED_STEP = 10.0


def simulated_runoff(cases):
    """In mm, with the output times of `jaxshed run`."""
    events = same_shapes([Event(case.model, case.times, [Total(0, 0)]) for case in cases])
    return np.array([1e3 * float(simulate(e.model, e.times).balance.outflow) / cases[0].area for e in events])


def lumped_runoff(rain, conductivity, drive):
    """The rain excess of one Green-Ampt column in mm, given the rain of each event in each step."""
    infiltrated, gravity = np.zeros(len(rain)), conductivity * LUMPED_STEP
    for fallen in rain.T[rain.any(0)]:
        middle = infiltrated - gravity / 2
        capacity = np.sqrt(middle**2 + 2 * gravity * (infiltrated + drive)) - middle
        infiltrated += np.minimum(fallen, capacity)
    return 1e3 * (rain.sum(1) - infiltrated)


def fitted_lumped_runoff(cases, observed, early):
    """Fitted by least squares with no prior: the conductivity alone, and then with suction × deficit."""
    soil, edges = cases[0].model.soil, np.arange(0, cases[0].times[-1] + 1, LUMPED_STEP)
    textbook = np.array([soil.conductivity, soil.suction * soil.moisture_deficit])
    rain = np.diff([np.interp(edges, c.times, np.append(0, c.hyetograph.cumsum())) for c in cases])
    rain = np.take_along_axis(rain, np.argsort(rain == 0, kind="stable"), 1)
    for count in (1, 2):

        def values(x):
            return textbook * np.exp(np.pad(x, (0, 2 - len(x))))

        best = least_squares(
            lambda x: lumped_runoff(rain[early], *values(x)) - observed[early], np.zeros(count)
        )
        conductivity, drive = values(best.x)
        yield (
            f"{conductivity * 3.6e6:.1f} mm/h, {drive * 1e3:.1f} mm",
            lumped_runoff(rain, conductivity, drive),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--all", action="store_true")
    arguments, options = parser.parse_known_args()
    data, folder = Path(os.environ["JAXSHED_DATA"], "data", "lucky_hills").resolve(), arguments.folder
    events = pd.read_csv(data / "events.csv")
    folder.mkdir(parents=True, exist_ok=True)
    paths = np.array([str(folder / f"{date}.toml") for date in events.date])
    for path, date, runoff in zip(paths, events.date, events.runoff_mm, strict=True):
        Path(path).write_text(CASE.format(data=data, date=date, runoff=runoff))

    early = (events.date < "2006").to_numpy() | arguments.all
    began, processor = time.perf_counter(), time.process_time()
    if status := command(["calibrate", *paths[early], "--out", str(folder / "fit"), *options]):
        raise SystemExit(status)
    print(f"{time.perf_counter() - began:.0f} s, and {time.process_time() - processor:.0f} s of CPU")
    if arguments.all:
        return

    cases, observed = [load_case(path) for path in paths], events.runoff_mm.to_numpy()
    later = [case for case, seen in zip(cases, early, strict=True) if not seen]
    predicted = simulated_runoff(
        [with_parameters(case, folder / "fit" / "parameters.toml") for case in later]
    )
    print(f"NSE of jaxshed on the {len(later)} later events: {nse(predicted, observed[~early]):.3f}")
    for values, runoff in fitted_lumped_runoff(cases, observed, early):
        before, after = (nse(runoff[part], observed[part]) for part in (early, ~early))
        print(f"NSE of lumped Green-Ampt at {values}: {before:.3f} fitted, {after:.3f} later")


if __name__ == "__main__":
    main()
