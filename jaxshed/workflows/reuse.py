"""Decides whether saved simulations are the beginning of a case's: the same code, settings and forcing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshed.case.case import Case
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.padding import padded
from jaxshed.physics.model import Model
from jaxshed.physics.subgrid import stores_of
from jaxshed.results.state import SavedState
from jaxshed.results.text import start_of
from jaxshed.runtime.cache import cached_jit, code_digest
from jaxshed.solvers.simulate import simulate
from jaxshed.workflows.checkpoints import digest

_BATCH = 256
"""The times whose forcing one call sums. Release 0.1.0 saves no more than these."""
_SALT = "0.1.0"
"""In the digest of the settings in every state, since release 0.1.0 put its version there."""


def facts_of(case: Case) -> dict[str, Any]:
    """The `about` of a state."""
    model = case.model
    settings = [repr(case.solver), repr(model.routing), repr(case.settings["uncertainty"]), _SALT]
    values = [model.parameter(name) for name in model.parameter_names], model.routing, case.cells
    built = model.culverts, model.weirs, model.sections, model.roofs
    # The tables hold the maps of soil and roughness, and the pixels of the sites and the boundaries.
    pixels = None if case.domain.pixels is None else case.domain.pixels.terrain.bed
    return {
        **({"origin": origin_of(case)} if model.is_continuous else {}),
        "start": start_of(case),
        "terrain": digest((model.grid, pixels)),
        "settings": digest((settings, values, model.subgrid, built)),
        "subgrid": model.subgrid is not None,
        "code": code_digest(),
    }


def origin_of(case: Case) -> str:
    """As a `run.start`. Undated records count from their first row too, which new files would move."""
    return start_of(case) or f"{case.clock.origin.seconds[0] if case.clock.origin else 0:.17g} s"


def probe_times(case: Case, end: float) -> np.ndarray:
    """The output times and every time at which the forcing changes, up to `end`."""
    model = case.model
    edges = [np.asarray(forcing.times) for forcing in (model.rain, model.inflow, model.stage) if forcing]
    return np.unique(np.clip(np.concatenate([case.times, *edges]), 0, end))


def signature(model: Model, times: np.ndarray) -> np.ndarray:
    """Unevenly weighted sums of the rain, all the supply, and the held depths, between each pair of times."""
    spans = np.stack([times[:-1], times[1:]], 1)
    filled = np.pad(spans, ((0, -len(spans) % _BATCH), (0, 0)), "edge").reshape(-1, _BATCH, 2)
    model = padded(model)
    return np.concatenate([_sums(model, as_float(batch)) for batch in filled])[: len(spans)]


def obstacle(case: Case, saved: SavedState, facts: dict[str, Any]) -> str:
    """Why the saved simulations are not the beginning of this case's, if they are not."""
    other_code = "The state was saved by another version of jaxshed or of its libraries"
    other_interval = "run.output_interval differs from the saved run's"
    if saved.about["settings"] != facts["settings"]:
        return "The parameters, sites, solver or uncertainty differ from the saved run's"
    if saved.about.get("code", facts["code"]) != facts["code"]:
        return other_code
    if case.model.is_continuous:
        # It goes on from wherever the two runs still agree.
        times = case.times[:-1]
        return "" if np.isin(times[times < saved.end], saved.event["times"]).all() else other_interval
    if saved.end > case.times[-1]:
        return f"run.duration, which counts from the start, is less than the saved {saved.end / 60:g} min"
    if not np.isin(case.times[case.times <= saved.end], saved.event["times"]).all():
        return other_interval
    if not _has_same_forcing(case, saved):
        hint = start_hint(case)
        return f"The rain or the boundaries before {saved.end / 60:g} min differ from the saved run's{hint}"
    return "" if "code" in saved.about or _is_repeated(case, saved) else other_code


def start_hint(case: Case) -> str:
    return "" if case.settings["run"].get("start") else " (a file with only the new rain needs run.start)"


def _has_same_forcing(case: Case, saved: SavedState) -> bool:
    probes, then = saved.event["probe_times"], saved.event["forcing"]
    slack = 1e3 * np.finfo(then.dtype).eps
    if (np.abs(signature(case.model, probes) - then) > slack * then.max(0)).any():
        return False
    finer = np.union1d(probes, probe_times(case, saved.end))
    if len(finer) == len(probes) or ("code" not in saved.about and len(probes) == _BATCH):
        return True
    # A finer record may spread the same totals otherwise. The saved rain was steady between its probes.
    fallen = np.append(0, np.cumsum(then[:, 0], dtype=float))
    steady = np.diff(np.interp(finer, probes, fallen))
    now = signature(case.model, finer)[:, 0]
    knots = [np.asarray(forcing.times) for forcing in (case.model.inflow, case.model.stage) if forcing]
    has_new_knots = any(not np.isin(np.clip(times, 0, saved.end), probes).all() for times in knots)
    return not has_new_knots and bool((np.abs(now - steady) <= slack * fallen[-1]).all())


def _is_repeated(case: Case, saved: SavedState) -> bool:
    """For a state that does not name its code: whether this code gives its first map that holds water."""
    maps = saved.outputs("maps", "depth")
    wet = [time for job, depths in maps for time in job["map_times"][depths.any(axis=(1, 2))] if time]
    if not wet:
        # With nothing to compare, only a run that stayed dry is trusted.
        return not any(values.any() for _, values in saved.outputs("series", "depth"))
    time, times = min(wet), saved.event["times"]
    options = {"solver": case.solver, "sites": case.cells, "map_times": [time], "throw": False}
    depth = np.asarray(simulate(padded(case.model), times[times <= time], **options).maps.depth[0])
    slack = depth.max() * (1e-5 if case.precision == "float64" else 1e-3)
    return any(
        np.abs(held - depth).max() <= slack
        for job, depths in maps
        for held in depths[job["map_times"] == time]
    )


@cached_jit
def _sums(model: Model, spans: Array) -> Array:
    stores = stores_of(model)
    ones = stores.fill(as_float(1))
    weights = 1.5 + jnp.sin(jnp.arange(ones.size, dtype=spans.dtype)).reshape(ones.shape)

    def between(span: Array) -> Array:
        planes = stores.fill(model.rain.depth(*span)), stores.supply(*span), stores.hold(0 * weights, span[1])
        return jnp.stack([jnp.sum(weights * plane) for plane in planes])

    return jax.lax.map(between, spans)
