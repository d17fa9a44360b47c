"""Joins a case to the state that an earlier run of the same event saved."""

from __future__ import annotations

from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshed.case.case import Case, Readings, Site
from jaxshed.errors import InputError
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.forcing.splice import splice
from jaxshed.physics.model import Model
from jaxshed.results.datasets import start_of
from jaxshed.results.state import STATE_FILE, SavedState, read_state
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.memory import KEPT, fits
from jaxshed.uncertainty.linear.covariance_factor import default_columns, is_sampled
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.checkpoints import checkpoint_paths, digest, with_ground_keys

_MOST_PROBES = 256
_AFRESH = "so the event is simulated again from its start."


def event_of(case: Case) -> SavedState:
    """The state of a run that has not begun."""
    model, end = case.model, case.times[-1]
    edges = [np.asarray(forcing.times) for forcing in (model.rain, model.inflow, model.stage) if forcing]
    probes = np.unique(np.clip(np.concatenate([case.times, *edges]), 0, end))
    probes = probes[np.unique(np.linspace(0, len(probes) - 1, _MOST_PROBES).round().astype(int))]
    event = {"times": case.times, "map_times": case.map_times, "probe_times": probes}
    event["forcing"] = np.asarray(_signature(model, as_float(probes)))
    if isinstance(model.rain, Rain) and fits(model.rain.rates.nbytes, KEPT):
        event |= {"rain_times": np.asarray(model.rain.times), "rain_rates": np.asarray(model.rain.rates)}
    for site in case.sites:
        if site.readings:
            event[_readings_key(site)] = np.stack([site.readings.times, site.readings.values])
    return SavedState(_about(case), event, {})


def resumed(case: Case, folder: Path, out: Path | None) -> tuple[Case, SavedState]:
    """The case with what the state in `folder` knows of the past, and the state from which to run it."""
    paths = [path for path in (*checkpoint_paths(folder), folder / STATE_FILE) if path.is_file()]
    if not paths:
        if out is None or out.resolve() != folder.resolve():
            raise InputError(
                f"{folder} holds no saved state. Give --resume the --out folder of an earlier run. If that "
                "run stopped before its first checkpoint, nothing is lost: run without --resume."
            )
        return _warned(case, f"{folder} holds no saved state yet, {_AFRESH}"), event_of(case)
    saved, about = read_state(paths[0]), _about(case)
    if saved.about["terrain"] != about["terrain"]:
        raise InputError(
            f"{paths[0]} was saved on another terrain, or in another precision. Give --resume the results of "
            "this watershed, or run without it."
        )
    if saved.about["start"] != about["start"]:
        start = saved.about["start"]
        remedy = f'set run.start = "{start}"' if start else "keep the inputs undated"
        raise InputError(
            f"{paths[0]} is of an event that starts at {start or 'no date'}, and this case starts at "
            f"{about['start'] or 'no date'}. To go on with that event, {remedy}, "
            "and count run.duration from there."
        )
    case = _with_past_rain(
        replace(case, sites=tuple(_with_past_readings(s, saved) for s in case.sites)), saved
    )
    if obstacle := _obstacle(case, saved, about):
        return _warned(case, f"{obstacle}, {_AFRESH}"), event_of(case)
    if saved.end < case.times[-1] and not _can_extend(case):
        return case, event_of(case)
    # Maps of the past exist only where they were saved, so each moves to the nearest of those.
    held = np.intersect1d(saved.event["map_times"], case.times)
    past, ahead = (case.map_times[keep] for keep in (case.map_times <= saved.end, case.map_times > saved.end))
    nearest = held[np.abs(past[:, None] - held).argmin(1)] if len(held) else held
    case = replace(case, map_times=np.union1d(nearest, ahead))
    return case, replace(event_of(case), jobs=with_ground_keys(saved.jobs, case.model))


def _about(case: Case) -> dict[str, Any]:
    model = case.model
    settings = [
        repr(case.solver),
        repr(model.routing),
        repr(case.settings["uncertainty"]),
        version("jaxshed"),
    ]
    values = [model.parameter(name) for name in model.parameter_names], model.routing, case.cells
    return {"start": start_of(case), "terrain": digest(model.grid), "settings": digest((settings, values))}


def _obstacle(case: Case, saved: SavedState, about: dict[str, Any]) -> str:
    """Why the saved simulations are not the beginning of this case's, if they are not."""
    if saved.about["settings"] != about["settings"]:
        return "The parameters, sites, solver, uncertainty or version of jaxshed differ from the saved run's"
    if saved.end > case.times[-1]:
        return f"run.duration, which counts from the start, is less than the saved {saved.end / 60:g} min"
    if not np.isin(case.times[case.times <= saved.end], saved.event["times"]).all():
        return "run.output_interval differs from the saved run's"
    now, then = (
        np.asarray(_signature(case.model, as_float(saved.event["probe_times"]))),
        saved.event["forcing"],
    )
    if (np.abs(now - then) > 1e3 * np.finfo(now.dtype).eps * then.max(0)).any():
        hint = "" if case.settings["run"].get("start") else " (a file with only the new rain needs run.start)"
        return f"The rain or the boundaries before {saved.end / 60:g} min differ from the saved run's{hint}"
    return ""


def _can_extend(case: Case) -> bool:
    """Members are not saved, and the columns of a field are chosen with the whole event in view."""
    if case.method == "none":
        return True
    space = ErrorSpace(case.model, case.uncertainty, float(case.times[-1]))
    chosen = any(is_sampled(block, default_columns(space)) for block in space.blocks)
    return not (chosen or len(space.rain_edges) or case.method == "monte-carlo")


@cached_jit
def _signature(model: Model, times: Array) -> Array:
    """Unevenly weighted sums of the rain, all the supply, and the held depths, between each pair of times."""
    grid = model.grid
    weights = 1.5 + jnp.sin(jnp.arange(grid.mask.size, dtype=times.dtype)).reshape(grid.shape)

    def between(span: Array) -> Array:
        planes = grid.fill(model.rain.depth(*span)), model.supply(*span), model.hold(0 * weights, span[1])
        return jnp.stack([jnp.sum(weights * plane) for plane in planes])

    return jax.lax.map(between, jnp.stack([times[:-1], times[1:]], 1))


def _with_past_rain(case: Case, saved: SavedState) -> Case:
    """Where the case holds only the rain that is new, the saved rain comes before it."""
    since = min(saved.end, float(np.asarray(case.model.rain.times)[0]))
    if not saved.event["forcing"][saved.event["probe_times"][1:] <= since * (1 + 1e-6), 0].any():
        return case
    if "rain_times" not in saved.event:
        raise InputError(
            f"The case has no rain in the first {since / 60:g} min, and rain from several gauges or a grid "
            "is not kept in the saved state. Give the rain of the whole event."
        )
    past = Rain(as_float(saved.event["rain_times"]), as_float(saved.event["rain_rates"]))
    rain = splice(past, case.model.rain, since)
    model = eqx.tree_at(lambda model: model.rain, case.model, rain)
    means = np.asarray(rain.rates)[:, np.isfinite(case.bed)].mean(1) if rain.rates.ndim > 1 else rain.rates
    fallen = np.interp(case.times, rain.times, np.append(0, np.cumsum(means * np.diff(rain.times))))
    notice = f"The case has no rain in the first {since / 60:g} min, so that of the saved run is kept."
    return _warned(replace(case, model=model, hyetograph=np.diff(fallen)), notice)


def _with_past_readings(site: Site, saved: SavedState) -> Site:
    """A file of readings may hold only the new ones. Saved readings from before its first are kept."""
    if not site.readings or _readings_key(site) not in saved.event:
        return site
    old = saved.event[_readings_key(site)]
    old = old[:, old[0] < site.readings.times.min()]
    return replace(site, readings=Readings(*np.hstack([old, [site.readings.times, site.readings.values]])))


def _readings_key(site: Site) -> str:
    return f"readings_{digest((site.name, site.measures, site.cell))}"


def _warned(case: Case, warning: str) -> Case:
    return replace(case, warnings=(*case.warnings, warning))
