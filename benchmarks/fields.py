"""Five fields of error on Tombstone: the true error of σ on a crop, and the time that the whole case takes.

    JAXSHED_DATA=... python benchmarks/fields.py [error] [time] [--baseline CHECKOUT] [--keep FOLDER]

Each measurement is a fresh process, of this checkout and then of the baseline. The crop has a twentieth of
the cells, so its fields are shorter, and it is given the columns of a large grid. Its reference is exact: it
has an adjoint gradient for each output that is scored.
"""

import argparse
import inspect
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxshed

NAMES = ("rain", "manning", "conductivity", "suction", "moisture_deficit")
SIDE, RIM, BATCH = 96, 6, 32
CELLS, CHANNELS = 128, 64
"""How many are scored: of the wet cells, and of the deepest twentieth."""
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=["error", "time"])
parser.add_argument("--baseline", type=Path, help="another checkout to compare with")
parser.add_argument("--length", type=float, default=170.0, help="of the fields on the crop, in m")
parser.add_argument("--seeds", type=int, default=4)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--keep", type=Path, help="a folder in which to keep the reference between calls")


def load(*changes):
    return jaxshed.load_case(Path(os.environ["JAXSHED_DATA"], "cases", "tombstone_uncertain.toml"), changes)


def crop():
    """The model at the centre of the case, its uncertainty, and the output times."""
    case = load()
    whole = case.model
    window = tuple(slice((n - SIDE) // 2, (n + SIDE) // 2) for n in whole.grid.shape)
    grid = jaxshed.Grid(whole.grid.bed[window], whole.grid.dx)
    model = jaxshed.Model(
        grid, whole.manning, whole.rain, whole.soil, initial_infiltration=whole.initial_infiltration
    )
    return model, jaxshed.Uncertainty(**dict.fromkeys(NAMES, jaxshed.Source(0.2, options.length))), case.times


def flat(outputs):
    return jnp.concatenate(
        [outputs.series.discharge[:, 0], outputs.series.volume[-1], outputs.max_depth.ravel()]
    )


def reference():
    """For each kind of output, the places in `flat` that are scored, and their σ."""
    from jaxshed.solvers.simulate import make_plan
    from jaxshed.uncertainty.space import ErrorSpace

    model, uncertainty, times = crop()
    space = ErrorSpace(model, uncertainty, times[-1])
    plan = make_plan(model, times, jaxshed.Implicit().without_replay(), (), times[-1:])

    @jax.jit
    def gradients(places):
        values, pull = jax.vjp(lambda z: flat(plan.run(space.linear(z))), jnp.zeros(space.size))
        return jax.vmap(lambda place: pull(jnp.zeros_like(values).at[place].set(1))[0])(places)

    nominal, random = plan.run(model), np.random.default_rng(0)
    depth = np.asarray(nominal.max_depth)
    inner = np.pad(np.ones(np.subtract(depth.shape, 2 * RIM), bool), RIM)

    def cells(least, count):
        return len(times) + 1 + random.choice(np.flatnonzero(inner & (depth > least)), count, replace=False)

    kinds = {
        "cells": cells(1e-4, CELLS),
        "channels": cells(np.quantile(depth, 0.95), CHANNELS),
        "hydrograph": np.arange(3, len(times), 3),
        "figures": np.array([nominal.series.discharge[:, 0].argmax(), len(times)]),
    }
    places, std = np.concatenate(list(kinds.values())), {}
    for part in np.resize(places, (-(-len(places) // BATCH), BATCH)):
        rows = np.asarray(gradients(part))
        std |= {place: np.sqrt(row @ space.correlate(row)) for place, row in zip(part, rows, strict=True)}
    return {kind: (chosen.tolist(), [std[place] for place in chosen]) for kind, chosen in kinds.items()}


def sampled():
    """σ of all in `flat`, and the stated sampling error, for each seed."""
    # The module that sets the default number of columns is not the same in every checkout.
    inspect.getmodule(inspect.getmodule(jaxshed.propagate).default_columns)._CELL_COLUMNS = 0
    problem, found = crop(), {"std": [], "std_error": [], "seconds": []}
    for seed in range(options.seeds):
        began = time.process_time()
        estimate = jaxshed.propagate(*problem, method="first-order", seed=seed)
        found["seconds"].append(time.process_time() - began)
        found["std"].append(flat(estimate.std).tolist())
        found["std_error"].append(estimate.std_error)
    return found


def whole():
    began = time.perf_counter()
    summary = jaxshed.run(load(*(f'uncertainty.{name}={{cv=0.2, length="500 m"}}' for name in NAMES))).summary
    used = resource.getrusage(resource.RUSAGE_SELF)
    return {
        "wall": time.perf_counter() - began,
        "cpu": used.ru_utime + used.ru_stime,
        "memory": used.ru_maxrss / 1e6,
        "std_error": summary["uncertainty"]["std_error"],
    }


def checkouts():
    return {"this": Path(__file__).parents[1]} | ({"baseline": options.baseline} if options.baseline else {})


def apart(job, checkout):
    """The result of `job` in a fresh process, with an empty cache of compiled programs."""
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"PYTHONPATH": str(checkout.resolve()), "JAX_COMPILATION_CACHE_DIR": scratch}
        command = [sys.executable, __file__, job, f"--length={options.length}", f"--seeds={options.seeds}"]
        printed = subprocess.check_output(command, env=os.environ | settings, text=True)
    return json.loads(printed.splitlines()[-1])


def error():
    kept = options.keep and options.keep / f"fields-{options.length:g}.json"
    exact = json.loads(kept.read_text()) if kept and kept.exists() else reference()
    if kept:
        kept.write_text(json.dumps(exact))
    print(
        "| Checkout | `std_error` | Wet cells, median | rms | Channels, rms | Hydrograph, rms | By size "
        "| Peak and volume, worst | CPU of the last seed |\n" + "|---" * 9 + "|"
    )
    for name, checkout in checkouts().items():
        found = apart("sampled", checkout)
        squares = {kind: (np.array(found["std"])[:, at] / std - 1) ** 2 for kind, (at, std) in exact.items()}
        means = [
            np.median(squares["cells"].mean(0)),
            *(squares[kind].mean() for kind in ("cells", "channels", "hydrograph")),
            np.average(squares["hydrograph"].mean(0), weights=np.square(exact["hydrograph"][1])),
        ]
        errors = " | ".join(f"{value:.1%}" for value in (np.mean(found["std_error"]), *np.sqrt(means)))
        worst = np.sqrt(squares["figures"].max())
        print(f"| {name} | {errors} | {worst:.2%} | {found['seconds'][-1]:.1f} s |", flush=True)


def timing():
    runs = {name: [] for name in checkouts()}
    for _ in range(options.repeats):
        for name, checkout in checkouts().items():
            runs[name].append(apart("whole", checkout))
    print("| Checkout | Time | CPU time | Memory | `std_error` |\n" + "|---" * 5 + "|")
    for name, found in runs.items():
        wall, cpu, memory, stated = np.median([list(run.values()) for run in found], axis=0)
        print(f"| {name} | {wall:.0f} s | {cpu:.0f} s | {memory:.2f} GB | {stated:.1%} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    options = parser.parse_args()
    for part in options.parts:
        if result := {"error": error, "time": timing, "sampled": sampled, "whole": whole}[part]():
            print(json.dumps(result))
