"""Writes 0.1.0-averaged: a fit, a state and a checkpoint of the implicit solver on averaged cells.

Run it with release 0.1.0 and this folder's parent on the path: python -m released.record_averaged
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from released import jobs
from released.harness import RELEASE, succeed, workspace

import jaxshed

STORED = RELEASE.with_name("0.1.0-averaged")
IMPLICIT = ["run.solver=implicit", "run.step="]
UNGAUGED = [*IMPLICIT, *(f"site.outlet.{key}=" for key in ("readings", "measures", "noise", "runoff"))]
PLAIN = [*UNGAUGED, "uncertainty.method=none"]


def arguments(command, overrides, *others):
    return [command, "coarse.toml", *(f"--set={override}" for override in overrides), *others]


def _interrupt(time):
    if time > jobs.HALFWAY:
        raise KeyboardInterrupt


def record():
    STORED.mkdir()
    fitted, half = "--parameters=fit/parameters.toml", [*PLAIN, f"run.duration={jobs.HALFWAY} s"]
    succeed(*arguments("calibrate", IMPLICIT, "--out=fit"))
    succeed(*arguments("run", UNGAUGED, fitted, "--out=fitted"))
    succeed(*arguments("run", PLAIN, "--out=plain"))
    succeed(*arguments("run", half, "--out=state"))
    Path("killed").mkdir()
    with mock.patch("jaxshed.case.checkpoints.INTERVAL", 0.0), contextlib.suppress(KeyboardInterrupt):
        jaxshed.run(jaxshed.load_case("coarse.toml", PLAIN), progress=_interrupt, checkpoint="killed")
    for path in ("fit/parameters.toml", "state/state.npz", "killed/.jaxshed/checkpoint.npz"):
        shutil.copy(path, STORED)
    figures = {name: jobs.figures(name) for name in ("fitted", "plain")}
    (STORED / "figures.json").write_text(json.dumps(figures, default=lambda values: values.tolist()) + "\n")


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, workspace(Path(folder)):
        record()
