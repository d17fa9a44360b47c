"""Writes the stored files and the pinned figures of a release, with that release.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE:tests python tests/released/record.py NEW_FOLDER
"""

import contextlib
import inspect
import json
import re
import shutil
import sys
import tempfile
from operator import attrgetter
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from released import cases, jobs, user_program
from released.harness import inventory, succeed

import jaxshed

PLAIN = """\
[terrain]
dem = "dem.asc"
crs = "EPSG:32614"

[surface]
manning = 0.05

[soil]
conductivity = "4 mm/h"
suction = "50 mm"
moisture_deficit = 0.125

[rain]
file = "rain.csv"
unit = "mm/h"
stamp = "start"

[run]
start = "2024-07-01T12:00"
duration = "20 min"
output_interval = "2 min"
map_interval = "10 min"

[[site]]
name = "bridge"
at = [500056, 4000056]

[[site]]
name = "outlet"
thresholds = ["0.15 m3/s"]
"""
READINGS = """\
measures = "discharge"
readings = { file = "flume.csv", unit = "m3/s" }
noise = { absolute = "0.005 m3/s", relative = 0.05 }
"""
ERRORS = """
[uncertainty]
method = "first-order"
rain = 0.2
manning = 0.25
depth_levels = ["0.01 m"]
"""
CELLULAR = '[run]\nsolver = "cellular"\nstep = "2 s"\n'


def write_inputs():
    """A valley of 8 × 6 cells, and the same at half the cell size with a narrow channel.

    The heights are exact in binary, so that every processor finds the terrain that a state was saved on.
    """
    rows, columns = np.indices((8, 6))
    cases.write_grid("dem.asc", 100 + 0.5 * abs(columns - 3) - 0.25 * rows)
    cases.write_grid("cover.asc", np.where(columns == 3, 2, 1))
    cases.write_grid("allowed.asc", 1 * (rows < 3))
    rows, columns = np.indices((16, 12))
    fine = 100 + 0.25 * abs(columns - 6.5) - 0.125 * rows - 0.25 * (columns == 6) + rows * columns % 3 / 32
    cases.write_grid("fine.asc", fine, cell_size=8)
    Path("cover.csv").write_text("class,manning\n1,0.06\n2,0.04\n")
    rain = ["2024-07-01T12:00,48", "2024-07-01T12:06,90", "2024-07-01T12:10,72", "2024-07-01T12:14,0"]
    Path("rain.csv").write_text("\n".join(["time,rain", *rain, ""]))
    Path("rain-later.csv").write_text("\n".join(["time,rain", *rain[2:], ""]))

    quick = PLAIN.replace("[run]\n", CELLULAR)
    observed = quick + READINGS + 'runoff = "8 mm"\n' + ERRORS + "conductivity = 0.5\n"
    by_class = 'manning = { classes = "cover.asc", table = "cover.csv" }'
    texts = {
        "plain": PLAIN,
        "bands": PLAIN + ERRORS,
        "gauges": PLAIN + READINGS + 'until = "14 min"\n' + ERRORS,
        "quick": quick + ERRORS,
        "classes": observed.replace("manning = 0.05", by_class),
        "coarse": observed.replace('"dem.asc"', '"fine.asc"\ncell_size = "16 m"'),
        "field": observed.replace("manning = 0.25", 'manning = { cv = 0.25, length = "250 m" }'),
    }
    for name, text in texts.items():
        Path(f"{name}.toml").write_text(text)

    truth = jaxshed.load_case("plain.toml", {"surface.manning": 0.06, "soil.conductivity": "3 mm/h"})
    flow = jaxshed.simulate(truth.model, truth.times, sites=truth.cells).series.discharge[:, 0]
    times = pd.date_range("2024-07-01T12:00", periods=len(flow), freq="2min").strftime("%Y-%m-%dT%H:%M")
    readings = pd.DataFrame({"time": times, "flow": np.asarray(flow).round(4)})
    readings[1:].to_csv("flume.csv", index=False)
    readings[1:6].to_csv("flume-earlier.csv", index=False)
    readings[6:].to_csv("flume-later.csv", index=False)


def write_stored(scratch):
    write_inputs()
    halfway = ("--set", f"run.duration={jobs.HALFWAY} s")
    for name in ("plain", "bands"):
        succeed("run", f"{name}.toml", *halfway, "--out", scratch / name)
        Path(f"state-{name}").mkdir()
        shutil.copy(scratch / name / "state.npz", f"state-{name}")
    earlier = ("--set", "site.outlet.readings.file=flume-earlier.csv", "--set", "site.outlet.until=8 min")
    succeed("run", "gauges.toml", *halfway, *earlier, "--out", scratch / "gauges")
    keep(scratch / "gauges", "results")
    for name in jobs.FITS:
        succeed("calibrate", f"{name}.toml", "--out", scratch / name)
        keep(scratch / name, f"fit-{name}")


def keep(source, target):
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.html", "lock"))


def write_json(content, path):
    """A line for each key, with numbers to six digits."""
    text = json.dumps(content, indent=1, ensure_ascii=False, default=lambda array: np.asarray(array).tolist())
    text = re.sub(r"\[[-+.\de,\s]+\]", lambda found: " ".join(found[0].split()), text)
    text = re.sub(r"(?<= )-?\d+\.\d{7,}(e-?\d+)?(?=[,\s])", lambda found: f"{float(found[0]):.6g}", text)
    path.write_text(text + "\n", "utf-8")


def signatures():
    """A line for each public function, class and method. A default that is not plain data is `...`."""
    names = [*jaxshed.__all__, *(f"paper.{name}" for name in jaxshed.paper.__all__), "bmi.Bmi"]
    for name in names:
        found = attrgetter(name)(jaxshed)
        is_class = isinstance(found, type)
        if is_class and issubclass(found, Exception):
            continue
        yield name + parameters(found)
        for method, value in inspect.getmembers(found, inspect.isroutine) if is_class else ():
            if not (method.startswith("_") or getattr(value, "__name__", "_").startswith("_")):
                yield f"{name}.{method}{parameters(value)}"


def parameters(function):
    plain = []
    for each in inspect.signature(function).parameters.values():
        is_data = each.default is each.empty or isinstance(each.default, int | float | str | tuple | None)
        plain.append(each.replace(annotation=each.empty, default=each.default if is_data else ...))
    return str(inspect.Signature(plain)).replace("Ellipsis", "...")


def main(folder):
    jax.config.update("jax_enable_x64", True)
    (folder / "stored").mkdir(parents=True)
    (folder / "signatures.txt").write_text("".join(f"{line}\n" for line in signatures()))
    with tempfile.TemporaryDirectory() as scratch:
        with contextlib.chdir(folder / "stored"):
            write_stored(Path(scratch))
        with contextlib.chdir(shutil.copytree(folder / "stored", Path(scratch, "work"))):
            names = [*jobs.OUTPUTS, *jobs.WITH_FITS]
            for name in names:
                succeed(*jobs.arguments(name))
            write_json({name: inventory(f"out/{name}") for name in jobs.OUTPUTS}, folder / "outputs.json")
            write_json({name: jobs.figures(f"out/{name}") for name in names}, folder / "figures.json")
            write_json({name: part({}) for name, part in user_program.PARTS.items()}, folder / "program.json")
            cases.write_inputs()
            loaded = {name: cases.figures(cases.load(name)) for name in cases.VARIANTS}
            write_json(loaded, folder / "cases.json")
            write_json(jaxshed.load_case(cases.SMALLEST).settings, folder / "defaults.json")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
