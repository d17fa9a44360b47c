"""Joins a case to the state that an earlier run of the same event saved."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxshed.case.averaging import asks_for_subgrid, averaged
from jaxshed.case.case import Case, Readings, Site
from jaxshed.errors import InputError
from jaxshed.io.switch import whole_set
from jaxshed.io.text import naming
from jaxshed.io.units import describe_duration
from jaxshed.results.state import STATE_FILE, SavedState, read_state
from jaxshed.runtime.snapshots import REACH, SNAPSHOTS, STOP, rolled_back
from jaxshed.runtime.store import Arrays
from jaxshed.uncertainty.linear.covariance_factor import can_extend, default_columns
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.checkpoints import checkpoint_paths, digest, with_ground_keys
from jaxshed.workflows.records import kept_records, with_past_records
from jaxshed.workflows.reuse import facts_of, obstacle, probe_times, signature, start_hint

_AFRESH = "so the event is simulated again from its start."
_CANNOT_EXTEND = (
    f"Errors with a correlation length or time are drawn for the whole record, {_AFRESH} For each day to "
    "cost the same, give each source one coefficient of variation."
)
_NO_HAZARD = (
    "The saved state has no record of past speeds, so this run has no maps of speed, level or hazard, and no "
    "depths at buildings. For those, run the whole event without --resume."
)


def event_of(case: Case) -> SavedState:
    """The state of a run that has not begun."""
    # A signature takes a pass over the cells for each interval, so a continuous model compares its records.
    probes, sums = np.zeros(1), np.zeros((0, 3))
    if not case.model.is_continuous:
        sums = signature(case.model, probes := probe_times(case, case.times[-1]))
    event = {"times": case.times, "map_times": case.map_times, "probe_times": probes, "forcing": sums}
    event |= kept_records(case.model)
    for site in case.sites:
        if site.readings:
            event[_readings_key(site)] = np.stack([site.readings.times, site.readings.values])
    return SavedState(facts_of(case) | {"hazard": _hazard_settings(case)}, event, {})


def resumed(case: Case, folder: Path, out: Path | None) -> tuple[Case, SavedState]:
    """The case with what the state in `folder` knows of the past, and the state from which to run it."""
    if not (paths := _state_paths(folder)):
        if out is None or out.resolve() != folder.resolve():
            raise InputError(
                f"{folder} holds no saved state. Give --resume the --out folder of an earlier run. If that "
                "run stopped before its first checkpoint, nothing is lost: run without --resume."
            )
        return _warned(case, f"{folder} holds no saved state yet, {_AFRESH}"), event_of(case)
    states, faults = _read(paths)
    facts = facts_of(case)
    path = _newest(states, facts)
    if facts["subgrid"] and not states[path].has_subgrid and not _needs_subgrid(case):
        case = _on_averaged_cells(case, path)
        path = _newest(states, facts := facts_of(case))
    _check_event(path, saved := states[path], facts)
    notices = [f"{bad} cannot be read, so the run goes on from {path}." for bad in faults]
    case = replace(case, sites=tuple(_with_past_readings(s, saved) for s in case.sites))
    case, agreed = with_past_records(_warned(case, *notices), saved)
    case, jobs = _with_saved_jobs(case, saved, facts, agreed)
    event = event_of(case)
    about = {**event.about, "saved_ns": saved.saved_ns}
    if jobs and not saved.about.get("hazard"):
        case, about["hazard"] = _warned(case, _NO_HAZARD), None
    return case, replace(event, about=about, jobs=jobs)


def holds_terrain(folder: Path, case: Case) -> bool:
    """Whether the folder has a state on the case's own cells."""
    states, terrain = _read(paths)[0] if (paths := _state_paths(folder)) else {}, facts_of(case)["terrain"]
    return any(state.about["terrain"] == terrain for state in states.values())


def saved_origin(folder: Path) -> str | None:
    """The `run.start` of the continuous run whose state the folder holds, if it holds one."""
    states = []
    for path in _state_paths(folder):
        with contextlib.suppress(InputError):
            states.append(read_state(path, with_jobs=False))
    return max(states, key=lambda state: state.saved_ns).about.get("origin") if states else None


def _state_paths(folder: Path) -> list[Path]:
    return [path for path in (whole_set(folder)(STATE_FILE), *checkpoint_paths(folder)) if path.is_file()]


def _with_saved_jobs(
    case: Case, saved: SavedState, facts: dict[str, Any], agreed: float
) -> tuple[Case, dict[str, Arrays]]:
    """A continuous model's forcing is that of the saved run until `agreed`."""
    if reason := obstacle(case, saved, facts):
        return _warned(case, f"{reason}, {_AFRESH}"), {}
    if saved.about.get("hazard") not in (None, _hazard_settings(case)):
        return _warned(case, f"run.hazard or run.flood_depth differs from the saved run's, {_AFRESH}"), {}
    jobs, is_continuous = saved.jobs, case.model.is_continuous
    known, end = agreed if is_continuous else saved.end, case.times[-1]
    if end < saved.end:
        # The last map of a shorter run has yet to be made.
        known = min(known, np.nextafter(end, 0))
    if not known == saved.end == end and not _can_extend(case):
        return _warned(case, *[_CANNOT_EXTEND] * is_continuous), {}
    if known < saved.end:
        jobs = _until(known, jobs)
    # A forecast that has been replaced is no news.
    is_forecast = agreed >= min(max(saved.end - REACH, STOP), saved.end, end)
    if is_continuous and not is_forecast and not any(SNAPSHOTS in job for job in jobs.values()):
        notice = f"From {describe_duration(agreed)} on, the rain, the evaporation or the boundaries differ"
        return _warned(case, f"{notice} from the saved run's{start_hint(case)}, {_AFRESH}"), {}
    # Maps of the past exist only where they were saved, so each moves to the nearest of those.
    held = np.intersect1d(saved.event["map_times"], case.times[case.times <= known])
    past, ahead = (case.map_times[keep] for keep in (case.map_times <= known, case.map_times > known))
    nearest = held[np.abs(past[:, None] - held).argmin(1)] if len(held) else held
    case = replace(case, map_times=np.union1d(nearest, ahead))
    # Where the state does not name its code, only simulations have been checked, and not sums over members.
    jobs = {key: job for key, job in jobs.items() if "code" in saved.about or "times" in job}
    return case, with_ground_keys(jobs, case.model)


def _hazard_settings(case: Case) -> list[Any]:
    return [case.hazard, case.flood_depth]


def _needs_subgrid(case: Case) -> bool:
    """Whether the case asks for sub-grid terrain, or has values that were fitted on it."""
    if "parameters" in case.settings:
        from jaxshed.results.parameters_file import read_parameters

        if read_parameters(Path(case.settings["parameters"]))[1].kind == "subgrid":
            return True
    return asks_for_subgrid(case)


def _on_averaged_cells(case: Case, state: Path) -> Case:
    with naming(state):
        flat = averaged(case)
    if "parameters" in case.settings:
        from jaxshed.workflows.fitted import with_parameters

        flat = replace(with_parameters(flat, case.settings["parameters"]), method=case.method)
    return _warned(
        flat,
        f"{state} was saved on cells that average the DEM's pixels, so this run averages them too "
        "(terrain.subgrid = false). To move on to sub-grid terrain, run the whole event without --resume.",
    )


def _read(paths: list[Path]) -> tuple[dict[Path, SavedState], list[Path]]:
    """The states, and the files that cannot be read."""
    states, faults = {}, {}
    for path in paths:
        try:
            states[path] = read_state(path)
        except InputError as error:
            faults[path] = error
    if not states:
        raise faults[paths[0]]
    return states, list(faults)


def _newest(states: dict[Path, SavedState], facts: dict[str, Any]) -> Path:
    """The latest of a folder's states, and if there is one, of this event."""

    def rank(path: Path) -> tuple[Any, ...]:
        state = states[path]
        same = {name: state.about[name] == facts[name] for name in ("terrain", "settings")}
        # The last two decide between states of release 0.1.0, which do not say when they were saved.
        return same["terrain"], _starts_alike(state, facts), state.saved_ns, state.end, same["settings"]

    return max(states, key=rank)


def _check_event(path: Path, saved: SavedState, facts: dict[str, Any]) -> None:
    if saved.has_subgrid != facts["subgrid"]:
        then, now = ("with", "none") if saved.has_subgrid else ("without", "it")
        raise InputError(
            f"{path} was saved {then} sub-grid terrain, and this case has {now}. Give the case the "
            "terrain.subgrid, terrain.cell_size, solver and parameters of that run, or run without --resume."
        )
    if saved.about["terrain"] != facts["terrain"]:
        raise InputError(
            f"{path} was saved on another terrain or cell size, or in another precision. Give --resume the "
            "results of this watershed, or run without it."
        )
    if not _starts_alike(saved, facts):
        start, now = (about.get("origin", about["start"]) for about in (saved.about, facts))
        remedy = f'set run.start = "{start}"' if start else "keep the inputs undated"
        raise InputError(
            f"{path} is of an event that starts at {start or 'no date'}, and this case starts at "
            f"{now or 'no date'}. To go on with that event, {remedy}, "
            "and count run.duration from there."
        )


def _starts_alike(saved: SavedState, facts: dict[str, Any]) -> bool:
    """A start without an offset is that time in any zone. Release 0.1.0 saves one so for a USGS file."""
    name = "origin" if "origin" in saved.about and "origin" in facts else "start"
    then, now = saved.about[name], facts[name]
    return then in (now, now and re.sub(r"[-+]\d\d:\d\d$", "", now))


def _can_extend(case: Case) -> bool:
    if case.method == "none":
        return True
    space = ErrorSpace(case.model, case.uncertainty, float(case.times[-1]))
    keeps_members = case.model.is_continuous or case.method != "monte-carlo"
    return keeps_members and can_extend(space, default_columns(space))


def _until(time: float, jobs: Mapping[str, Arrays]) -> dict[str, Arrays]:
    """What still holds of the jobs of a continuous model, if all after `time` has changed."""
    cut = {key: rolled_back(job, time) for key, job in jobs.items() if SNAPSHOTS in job}
    return {key: job for key, job in jobs.items() if "axes" in job} | {
        k: job for k, job in cut.items() if job
    }


def _with_past_readings(site: Site, saved: SavedState) -> Site:
    """A file of readings may hold only the new ones. Saved readings from before its first are kept."""
    if not site.readings or _readings_key(site) not in saved.event:
        return site
    old = saved.event[_readings_key(site)]
    old = old[:, old[0] < site.readings.times.min()]
    return replace(site, readings=Readings(*np.hstack([old, [site.readings.times, site.readings.values]])))


def _readings_key(site: Site) -> str:
    return f"readings_{digest((site.name, site.measures, site.cell))}"


def _warned(case: Case, *warnings: str) -> Case:
    return replace(case, warnings=(*case.warnings, *warnings))
