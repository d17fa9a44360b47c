"""[run], [routing] and [uncertainty]: times, the solver, and what is uncertain."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshed.case.limits import check_limit
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.fields import FieldReader
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import describe_duration
from jaxshed.io.zones import parse_zone
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import SOURCES, structure_of
from jaxshed.physics.routing import AbstractRouting, DiffusiveRouting, PaperRouting

if TYPE_CHECKING:
    from jaxshed.uncertainty.sources import Uncertainty

_DEFAULT_MAPS = 10
_LONG_PERIOD = 6 * 3600.0
_USUAL_INTERVALS, _MANY_TIMES = (60, 900), 750_000
"""From which an output interval is suggested, to give no more than so many times."""


def read_times(run: Values) -> tuple[np.ndarray, np.ndarray]:
    """The output times, from zero to the end, and those among them at which maps are kept."""
    duration, interval = run["duration"], run["output_interval"]
    if (run["warm_up"] or 0) >= duration:
        raise InputError(
            f"run.warm_up is {describe_duration(run['warm_up'])}, and the run lasts only "
            f"{describe_duration(duration)}. The warm-up is a part of run.duration, so lengthen that."
        )
    with naming("run.output_interval"):
        usable = next((step for step in _USUAL_INTERVALS if duration / step <= _MANY_TIMES), 3600)
        remedy = f'Raise it from {describe_duration(interval)}, as to "{describe_duration(usable)}"'
        check_limit("output times", duration / interval, f"{remedy}, or shorten run.duration.")
    if run["step"] != "auto":
        with naming("run.step"):
            check_limit("steps", duration / run["step"], 'Raise it, or set it to "auto".')
    count = max(math.ceil(duration / interval - 1e-9), 1)
    times = np.append(np.arange(count) * interval, duration)
    wanted = min(run["map_interval"], duration) / interval if run["map_interval"] else count / _DEFAULT_MAPS
    stride = max(round(wanted), 1)
    with naming("run.map_interval"):
        check_limit("maps", count / stride, "Raise it.")
    return times, np.append(times[stride:-1:stride], duration)


def read_clock(run: Values) -> Clock:
    with naming("run.timezone"):
        clock = Clock(parse_zone(run["timezone"]) if run["timezone"] else None)
    with naming("run.start"):
        return Clock(clock.zone, clock.moment(run["start"])) if run["start"] else clock


def read_solver(run: Values, model: Model, warn: Warn) -> Any:
    step = None if run["step"] == "auto" else run["step"]
    options = {name: run[name] for name in ("order", "tolerance") if run[name] is not None}
    if run["solver"] == "implicit":
        from jaxshed.solvers.implicit import Implicit

        return Implicit(step=step, **options)
    parts = {"a soil store": model.soil_store, "evaporation": model.evaporation, "culverts": model.culverts}
    if part := next((name for name, held in (parts | {"weirs": model.weirs}).items() if held), None):
        raise InputError(f'run.solver: the {run["solver"]} solver cannot take {part}. Set it to "implicit".')
    for name in [*options, *(["routing"] if run["routing"] != "diffusive" else [])]:
        warn(f"run.{name} is for the implicit solver, and has no effect on the {run['solver']} one.")
    if run["solver"] == "cellular":
        from jaxshed.solvers.cellular import Cellular

        return Cellular(step=step)
    from jaxshed.solvers.inertial import Inertial

    return Inertial(step=step)


def read_routing(values: Values, law: str, warn: Warn) -> AbstractRouting:
    given = {name: value for name, value in values.items() if value is not None}
    if law == "paper":
        return PaperRouting(**given)
    for name in sorted(given.keys() - {"slope_floor"}):
        warn(f'routing.{name} has no effect unless run.routing = "paper".')
        del given[name]
    return DiffusiveRouting(**given)


def read_uncertainty(
    values: Values, domain: Domain, folder: Path, model: Model, duration: float, warn: Warn
) -> Uncertainty:
    from jaxshed.uncertainty.sources import Source, Uncertainty

    fields = FieldReader(domain.finest, folder, warn)
    sources: dict[str, Any] = {}
    for name in SOURCES:
        if (value := values[name]) is not None:
            if name != "rain":
                with naming(f"uncertainty.{name}"):
                    model.parameter(name)
            spec = value if isinstance(value, dict) else {"cv": value}
            scales = {key: spec[key] for key in ("length", "time") if spec.get(key) is not None}
            if "time" in scales and name != "rain":
                raise InputError(f"uncertainty.{name}.time: only rain varies through time. Remove it.")
            if kind := structure_of(name):
                _check_of_structures(name, kind, spec["cv"], model, warn)
            cv = domain.cell_means(fields.read(f"uncertainty.{name}.cv", spec["cv"]))
            with naming(f"uncertainty.{name}"):
                sources[name] = Source(cv, **scales)
            _notice_limited_spread(name, cv, model, warn)
            if "time" in scales:
                _notice_long_periods(scales["time"], model, duration, warn)
    if sources and values["method"] == "paper":
        from jaxshed.reference.dae import check_physics

        with naming("uncertainty.method"):
            check_physics(model)
    correlations: dict[tuple[str, str], float] = {}
    with naming("uncertainty.correlations"):
        for entry in values["correlations"]:
            pair = tuple(entry["between"])
            if (
                len(pair) != 2
                or len(set(pair) & sources.keys()) != 2
                or {pair, pair[::-1]} & correlations.keys()
            ):
                raise InputError(
                    f"{list(pair)} is not a new pair of sources. Name two that have a value here."
                )
            correlations[pair] = entry["coefficient"]
        return Uncertainty(**sources, correlations=correlations)


def _check_of_structures(name: str, kind: str, cv: Any, model: Model, warn: Warn) -> None:
    if isinstance(cv, dict):
        raise InputError(f"uncertainty.{name}.cv: it belongs to {kind}, and cannot be a map. Give a number.")
    if cv and not np.asarray(model.parameter(name)).any():
        warn(f"uncertainty.{name} has no effect on a {name} of zero. Give the {kind} their likely one.")


def _notice_long_periods(time: float, model: Model, duration: float, warn: Warn) -> None:
    from jaxshed.uncertainty.space import rain_periods

    edges = rain_periods(model.rain, time, duration)
    if (period := (edges[1] - edges[0]) // 3600 * 3600) > max(time, _LONG_PERIOD):
        warn(
            f"uncertainty.rain.time is {describe_duration(time)}, but on this record the rain's error is "
            f"constant within each of {len(edges) - 1} periods of {describe_duration(period)}. "
            "Errors that would cancel within a period do not, so the band may be too wide. Raise the time "
            "to that length, or shorten run.duration."
        )


def _notice_limited_spread(name: str, cv: Any, model: Model, warn: Warn) -> None:
    from jaxshed.uncertainty.prior import bound_of, nearly_bounded

    if math.isfinite(bound_of(name)):
        values = np.asarray(model.parameter(name))
        varied = (True if structure_of(name) else np.asarray(model.grid.mask)) & (values > 0)
        if 2 * np.sum(varied & nearly_bounded(name, values, cv)) > varied.sum():
            warn(
                f"uncertainty.{name}: most values above zero are too near {bound_of(name):g} to vary as much "
                "as stated, so their spread is taken to be smaller."
            )
