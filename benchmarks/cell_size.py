"""Runs with sub-grid terrain against the run on the DEM's own pixels. It prints the tables of the manual.

python benchmarks/cell_size.py [storms] [others] [planes] [level] [bands]
"""

import copy
import os
import sys
import tempfile
import tomllib
from pathlib import Path

import jax
import numpy as np

import jaxshed
from jaxshed.observations.scores import nse

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import subgrid_grounds as grounds

jax.config.update("jax_enable_x64", True)
FOLDER = tempfile.TemporaryDirectory()
HERE = Path(FOLDER.name)
SIDE = 64


def tables_of(path):
    """A case file as a dictionary, with whole paths."""

    def located(value):
        if isinstance(value, dict):
            return {key: located(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [located(entry) for entry in value]
        return str((path.parent / value).resolve()) if str(value).endswith((".tif", ".csv")) else value

    return located(tomllib.loads(path.read_text("utf-8")))


def shared_case(name):
    return tables_of(Path(os.environ["JAXSHED_DATA"], "cases", f"{name}.toml"))


def _under(tables, pixel, run, **rains):
    """The case under each rain: a rate in mm/h and a time in minutes, or None for its own storm."""
    for storm, rain in rains.items():
        case = copy.deepcopy(tables)
        case.pop("uncertainty", None)
        case["terrain"].pop("cell_size", None)
        case["run"] |= run
        if rain:
            case["rain"] = {"rate": f"{rain[0]} mm/h", "duration": f"{rain[1]} min"}
        if storm == "paved":
            del case["soil"]
        yield storm, (case, pixel)


def _one_storm(tables):
    """A long record's ground, with Green-Ampt alone."""
    soil = {name: tables["soil"][name] for name in ("conductivity", "suction", "moisture_deficit")}
    return {"terrain": tables["terrain"], "surface": tables["surface"], "soil": soil, "run": {}}


def storms():
    """For each (ground, storm), the tables of its case on the pixels, and their size in m.

    The form of the sub-grid stores was chosen on these.
    """
    demo = tables_of(jaxshed.write_demo(tempfile.mkdtemp(dir=HERE)))
    slow = {"duration": "14 h", "output_interval": "3 min"}
    found = {
        "Demo creek": _under(demo, 25, {"duration": "180 min"}, paved=(20, 20), heavy=None, light=(30, 40)),
        "Flume 7": _under(
            shared_case("flume7"), 30, {"duration": "300 min"}, paved=(20, 30), heavy=(60, 45), light=None
        ),
        "Lucky Hills": _under(
            shared_case("lucky_hills_storm"), 1, {}, paved=(20, 5), heavy=None, light=(35, 15)
        ),
        "Youwuzhen": _under(
            _one_storm(shared_case("youwuzhen")), 10, slow, paved=(20, 60), heavy=(110, 60), light=(70, 60)
        ),
    }
    return {(ground, storm): case for ground, cases in found.items() for storm, case in cases}


def other_storms():
    """The same for grounds that took no part in choosing it."""
    treynor = shared_case("treynor")
    del treynor["site"]
    slow = {"duration": "8 h", "output_interval": "2 min"}
    found = {
        "Treynor": _under(treynor, 30, {}, paved=(20, 15), heavy=None, light=(35, 25)),
        "Huagrahuma": _under(
            _one_storm(shared_case("huagrahuma")), 25, slow, paved=(20, 40), heavy=(120, 60), light=(85, 60)
        ),
    }
    return {(ground, storm): case for ground, cases in found.items() for storm, case in cases}


def compare(cases):
    print("| Ground | Storm | Runoff | Peak, 4× | Volume, 4× | NSE, 4× | Map, 4× | Peak, 8× | NSE, 8× |")
    for (ground, storm), (tables, pixel) in cases.items():
        (case, fine, truth), *coarse = (grounds.simulated(tables, factor, pixel) for factor in (1, 4, 8))
        assert case.model.grid.dx == pixel
        flow, row = np.asarray(fine.series.discharge[:, 0]), []
        for _, run, depth in coarse:
            found = np.asarray(run.series.discharge[:, 0])
            row.append(f"{100 * (found.max() / flow.max() - 1):+.1f} %")
            row.append(f"{100 * (run.balance.outflow / fine.balance.outflow - 1):+.1f} %")
            row.append(f"{nse(flow, found):.3f}")
            row.append(f"{grounds.success_index(depth, truth):.2f}" if (truth > 0.1).sum() > 20 else "")
        runoff = f"{100 * fine.balance.outflow / fine.balance.rain:.0f} %"
        print("|", " | ".join([ground, storm, runoff, *row[:5], row[6]]), "|", flush=True)
        jax.clear_caches()


def planes():
    for slope in (0.1, 0.02, 0.002):
        scores = {}
        for degrees in (0, 5, 15, 30, 45, 70, 200):
            tables = grounds.plane(HERE, SIDE, degrees, slope)
            flows = [grounds.simulated(tables, factor)[1].series.discharge[:, 0] for factor in (1, 4)]
            scores[degrees] = round(float(nse(*flows)), 4)
        print(f"Plane at a slope of {slope}: NSE by angle {scores}", flush=True)


def level():
    for discharge in (10, 25, 80):
        truth, found = (grounds.simulated(grounds.river(HERE, SIDE, discharge), k)[2] for k in (1, 4))
        error = np.abs(found - truth)[truth > 0.1].mean()
        print(
            f"River at {discharge} m3/s, on {(truth > 0.1).mean():.0%} of the pixels: critical success index "
            f"{grounds.success_index(found, truth):.3f}, mean error of depth {error:.3f} m"
        )
    case, run, depth = grounds.simulated(grounds.lake(HERE, SIDE), 4)
    still = np.maximum(1501.7 - case.domain.pixels.terrain.bed, 0)
    flow = np.abs(run.maps.discharge).max()
    print(f"Lake: greatest error of depth {np.abs(depth - still).max():.1e} m, of discharge {flow:.1e} m3/s")
    for share in (0.97, 1.3):
        tables, beyond = grounds.embankment(HERE, SIDE, share)
        volumes = [grounds.PIXEL**2 * grounds.simulated(tables, k)[2][beyond].sum() for k in (1, 4)]
        print(f"Embankment filled to {share:.0%}: {volumes[1]:.6g} m3 pass; fine, {volumes[0]:.6g}")
    for rise in (0.8, 1.6, 3.0):
        fine, coarse = (grounds.simulated(grounds.backwater(HERE, SIDE, rise), k)[1] for k in (1, 4))
        print(f"Stage of {rise} m: volume {100 * (coarse.balance.stored / fine.balance.stored - 1):+.2f} %")


def bands():
    """Each run's own time of computing, in three alternating pairs."""
    cases = [jaxshed.load_case(shared_case("flume7"), sizes) for sizes in ([], ["terrain.cell_size=120 m"])]
    pairs = [[jaxshed.run(case, progress=False) for case in cases] for _ in range(4)][1:]
    times = np.array([[results.summary["timing"]["run_s"] for results in pair] for pair in pairs])
    print(f"Flume 7 with its bands, at 4 times: {np.sort(times[:, 0] / times[:, 1]).round(1)} times as fast")
    print("Seconds:", times.round(2).tolist())
    for results in pairs[0]:
        print(results.summary["uncertainty"]["method"], results.summary["sites"]["outlet"]["peak_m3s"])
    tables = shared_case("flume7") | {"uncertainty": {"rain": 0.02}}
    flow = pairs[0][0].series["discharge"].sel(site="outlet", statistic="nominal").values
    band = jaxshed.run(jaxshed.load_case(tables, ["terrain.cell_size=120 m"]), progress=False).series[
        "discharge"
    ]
    lower, upper = band.sel(site="outlet", statistic=["lower", "upper"]).values
    flows = flow > 0.01 * flow.max()
    print(f"With 2 % in the rain, the band holds {((lower <= flow) & (flow <= upper))[flows].mean():.1%}")


JOBS = {
    "storms": lambda: compare(storms()),
    "others": lambda: compare(other_storms()),
    "planes": planes,
    "level": level,
    "bands": bands,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        JOBS[name]()
