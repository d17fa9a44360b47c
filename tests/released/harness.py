"""What the tests of this folder share. It reaches jaxshed as a user does: by public names and files."""

import contextlib
import io
import json
import os
import runpy
import shutil
import sys
import tomllib
from inspect import Parameter, signature
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import rasterio
import xarray as xr

RELEASE = Path(__file__).parent / "0.1.0"
FLOW, SIGMA = 0.005, 0.02
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def command(*arguments):
    """`python -m jaxshed` inside this process, so that commands share compilations. Nothing is cached."""
    settings, out, err, status = dict(jax.config.values), io.StringIO(), io.StringIO(), 0
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        with (
            mock.patch.object(sys, "argv", ["jaxshed", *map(str, arguments)]),
            mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            runpy.run_module("jaxshed", run_name="__main__")
    except SystemExit as stop:
        status = stop.code or 0
    finally:
        for name, value in settings.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)
    return Outcome(status, out.getvalue(), err.getvalue())


def succeed(*arguments):
    outcome = command(*arguments)
    assert outcome.status == 0, outcome.err
    return outcome


@contextlib.contextmanager
def workspace(folder):
    """Work in a copy of the stored files."""
    shutil.copytree(RELEASE / "stored", folder, dirs_exist_ok=True)
    with contextlib.chdir(folder):
        yield folder


def read_json(path):
    return json.loads(Path(path).read_text("utf-8"))


def held(name):
    return read_json(RELEASE / f"{name}.json")


def moved(found, pinned):
    """The pinned figures that differ by over 0.5 % of their greatest value, or 2 % for a σ."""
    faults = []
    for name, values in pinned.items():
        old, new = np.asarray(values, float), np.asarray(found[name], float)
        allowed = (SIGMA if "std" in name else FLOW) * np.abs(old).max()
        if old.shape != new.shape or not (np.abs(new - old) <= allowed).all():
            faults.append(f"{name} was {old.tolist()}, and is {new.tolist()}")
    return faults


def lost(old, new, where=""):
    """The places at which nested dictionaries and lists no longer hold what they held. They may gain keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{where}.{key}" for key in old if key not in new]
        return gone + [place for k in old if k in new for place in lost(old[k], new[k], f"{where}.{k}")]
    if isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        return [place for n, item in enumerate(old) for place in lost(item, new[n], f"{where}.{n}")]
    return [] if old == new else [where]


def lines(name):
    return (RELEASE / f"{name}.txt").read_text("utf-8").splitlines()


def broken_calls(parameters, function):
    """Why a call written for `parameters`, as in "a, b=1", may now fail or differ. `...` is any default."""
    old = signature(eval(f"lambda {parameters}: None", {"inf": np.inf}))
    faults, now = [], signature(function).parameters
    places = [name for name, parameter in now.items() if parameter.kind in _POSITIONAL]
    for place, (name, was) in enumerate(old.parameters.items()):
        if was.kind in _VARIADIC:
            if all(parameter.kind != was.kind for parameter in now.values()):
                faults.append(f"{was} is gone")
        elif name not in now:
            faults.append(f"{name} is gone")
        elif now[name].kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            faults.append(f"{name} has become {now[name].kind.description}")
        elif was.kind in _POSITIONAL and places.index(name) != place:
            faults.append(f"{name} has moved")
        elif was.default is not was.empty and now[name].default is was.empty:
            faults.append(f"{name} has lost its default")
        elif was.default not in (was.empty, ...) and now[name].default != was.default:
            faults.append(f"the default of {name} has become {now[name].default!r}")
    added = [now[name] for name in now if name not in old.parameters and now[name].kind not in _VARIADIC]
    return faults + [f"{each.name} is new and required" for each in added if each.default is each.empty]


def inventory(folder):
    """For each file of a folder, the columns, variables or keys that it has."""
    readers = {".csv": _columns, ".nc": _variables, ".tif": _bands}
    readers[".json"] = lambda path: sorted(set(_keys(read_json(path))))
    readers[".toml"] = lambda path: sorted(set(_keys(tomllib.loads(path.read_text("utf-8")))))
    files = sorted(path for path in Path(folder).iterdir() if path.is_file())
    return {path.name: readers.get(path.suffix, lambda _: [])(path) for path in files}


def missing(old, new):
    """What one inventory has and another lacks. Columns must also keep their order."""
    faults = [name for name in old if name not in new]
    for name in old.keys() & new.keys():
        gone = [f"{name}: {entry}" for entry in old[name] if entry not in new[name]]
        if name.endswith(".csv") and not gone and [c for c in new[name] if c in old[name]] != old[name]:
            gone = [f"{name}: the order of its columns"]
        faults += gone
    return faults


def _columns(path):
    return path.read_text("utf-8-sig").splitlines()[0].split(",")


def _variables(path):
    with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as data:
        entries = [f"attribute {name}" for name in data.attrs]
        for name, variable in data.variables.items():
            unit = f" in {variable.attrs['units']}" if "units" in variable.attrs else ""
            entries.append(f"{name}({', '.join(variable.dims)}){unit}")
            if variable.dims == (name,) and variable.dtype.kind in "OU":
                entries += [f"{name} = {label}" for label in variable.values]
    return sorted(entries)


def _bands(path):
    with rasterio.open(path) as raster:
        facts = [f"{raster.dtypes[0]} {raster.shape}", f"nodata {raster.nodata}", f"crs {raster.crs}"]
        return facts + [f"tag {name}" for name in sorted(raster.tags())]


def _keys(value, where=""):
    if isinstance(value, dict):
        # Which other packages have a version to report is no part of the interface.
        for key in ["jaxshed"] if where == "versions" and "jaxshed" in value else value:
            yield from _keys(value[key], f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        for item in value:
            if isinstance(item, dict):
                yield from _keys(item, f"{where}[]")
    if where:
        yield where
