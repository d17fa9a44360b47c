"""The V-catchment and the Environment Agency's test 3 against others' values, and the cost of a gradient.

python benchmarks/reference_cases.py [v] [hump] [gradient]
"""

import os
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import rasterio

import jaxshed
from jaxshed.observations.scores import nse

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from v_catchment import LEVEL_PLANES, MINUTES, PROTOTYPE_OUTFLOW, TILTED, kinematic_outflow, outflow


def v():
    bare = ["routing.flow_depth=0 m", "routing.smoothing_depth=0 m"]
    for routing, values in PROTOTYPE_OUTFLOW.items():
        fine = ["run.step=1 s", *(bare if routing == "paper" else [])]
        for label, settings in (("1 s", fine), ("default", [])):
            found = outflow(TILTED, f"run.routing={routing}", *settings)
            print(
                f"{routing}, {label}: at most {np.abs(found[MINUTES] - values).max():.3f} m³/s off",
                flush=True,
            )
    print(f"level planes: NSE {nse(outflow(LEVEL_PLANES)[:91], kinematic_outflow()):.4f}")


def hump():
    folder = Path(os.environ["JAXSHED_DATA"], "data", "ea_test3")
    with rasterio.open(folder / "dem_2m.tif") as dem:
        bed = dem.read(1).astype(float)
    (seconds, flow), rows = pd.read_csv(folder / "inflow.csv").to_numpy().T, len(bed)
    inflow = jaxshed.Inflow([(row, 0) for row in range(rows)], seconds, np.outer(flow / rows, np.ones(rows)))
    grid, ponds = jaxshed.Grid(bed, 2.0, closed=True), [(rows // 2, 75), (rows // 2, 125)]
    model = jaxshed.Model(grid, 0.01, jaxshed.Rain.constant(0.0, 1.0), inflow=inflow)
    full = pd.read_csv(folder / "anuga.csv")[["depth_1", "depth_2"]].to_numpy()
    print(f"ANUGA: last depths {full[-1].round(3)}, greatest {full.max(0).round(3)}")
    for solver in (jaxshed.Inertial(), jaxshed.Cellular(), jaxshed.Implicit()):
        flood = jaxshed.simulate(model, np.arange(0, 901, 10.0), solver=solver, sites=ponds)
        last, greatest = np.asarray(flood.series.depth[-1, 1:]), np.array([flood.max_depth[p] for p in ponds])
        print(
            f"{type(solver).__name__}: last depths {last.round(3)}, greatest {greatest.round(3)}, "
            f"{flood.steps} steps, water balance {flood.balance.relative_error:.0e}",
            flush=True,
        )


def gradient():
    case = jaxshed.load_case(Path(os.environ["JAXSHED_DATA"], "cases", "flume7.toml"))
    fields = {
        name: case.model.parameter(name)
        for name in ("manning", "conductivity", "suction", "moisture_deficit")
    }

    def outflow(fields):
        return jaxshed.simulate(case.model.with_parameters(**fields), case.times).series.discharge[:, 0]

    def seconds(function):
        began = time.perf_counter()
        jax.block_until_ready(function(fields))
        return time.perf_counter() - began

    outputs = {
        "the peak": lambda f: outflow(f).max(),
        "the sum of squares": lambda f: (outflow(f) ** 2).sum(),
    }
    functions = [jax.jit(outputs["the peak"]), *(jax.jit(jax.value_and_grad(f)) for f in outputs.values())]
    forward, *backward = np.array([[seconds(function) for function in functions] for _ in range(12)])[1:].T
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"run {np.median(forward):.2f} s; {memory:.1f} GB")
    for name, times in zip(outputs, backward, strict=True):
        ratios = np.quantile(times / forward, [0.5, 0, 1])
        print("gradient of {}: {:.2f} runs ({:.2f} to {:.2f})".format(name, *ratios))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["v", "hump", "gradient"]:
        {"v": v, "hump": hump, "gradient": gradient}[part]()
