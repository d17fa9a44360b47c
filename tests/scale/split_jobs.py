"""A script, since devices are fixed when JAX starts: `split_jobs.py FOLDER` saves what each split gives."""

import argparse
import gc
import sys
from pathlib import Path

import jax
import numpy as np
from basins import SITES, TIMES, rough_model

from jaxshed.cli import devices
from jaxshed.runtime.sharding import split
from jaxshed.solvers.inertial import Inertial
from jaxshed.uncertainty.propagate import propagate
from jaxshed.uncertainty.sources import Uncertainty

# The implicit solver has the widest stencil and the sums over the grid. The others need only compile quickly.
JOBS = {
    "members": ("runs", {"method": "monte-carlo", "members": 5, "solver": Inertial()}),
    "columns": ("runs", {"method": "first-order", "solver": Inertial()}),
    "grid": ("grid", {"method": "none"}),
}


def outputs(job):
    """Seven rows, five members and three columns divide among neither two devices nor four."""
    errors = Uncertainty(rain=0.2, manning=0.2, conductivity=0.3)
    estimate = propagate(rough_model(), errors, TIMES, sites=SITES, **JOBS[job][1])
    return [
        np.asarray(leaf) for leaf in jax.tree.leaves((estimate.mean, estimate.std, estimate.nominal.steps))
    ]


def main(folder):
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(100_000)
    gathered = []
    with devices.chosen(argparse.Namespace(split="runs", device="cpu")):
        from jaxshed.runtime import sharding

        gather = sharding._gather

        def watched(tree):
            cut = [a for a in jax.tree.leaves(tree) if not a.is_fully_replicated]
            gathered.append(max(len(a.sharding.device_set) for a in cut))
            return gather(tree)

        sharding._gather = watched
        for job, (what, _) in JOBS.items():
            gathered.clear()
            with split(what):
                found = outputs(job)
            name = Path(folder, f"{job}{jax.process_index()}")
            np.savez(name, *found, devices=min(gathered), writes=devices.is_writer())
        devices.leave()


if __name__ == "__main__":
    main(sys.argv[1])
