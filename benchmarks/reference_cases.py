"""The V-catchment against a prototype's values and the kinematic wave, and the cost of a gradient on flume 7.

python benchmarks/reference_cases.py [v] [gradient]
"""

import os
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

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


def gradient():
    case = jaxshed.load_case(Path(os.environ["JAXSHED_DATA"], "cases", "flume7.toml"))
    fields = {
        name: case.model.parameter(name)
        for name in ("manning", "conductivity", "suction", "moisture_deficit")
    }

    def peak(fields):
        return jaxshed.simulate(case.model.with_parameters(**fields), case.times).series.discharge[:, 0].max()

    def seconds(function):
        began = time.perf_counter()
        jax.block_until_ready(function(fields))
        return time.perf_counter() - began

    functions = jax.jit(peak), jax.jit(jax.value_and_grad(peak))
    forward, backward = np.array([[seconds(function) for function in functions] for _ in range(4)])[1:].T
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"run {np.median(forward):.2f} s; gradient {np.round(backward / forward, 2)} runs; {memory:.1f} GB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["v", "gradient"]:
        {"v": v, "gradient": gradient}[part]()
