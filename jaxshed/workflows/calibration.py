"""From cases to a fit, and from a fit to its summary."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from jaxshed.case.case import Case, Noise, Site
from jaxshed.case.footprint import inputs_need
from jaxshed.case.limits import check_need
from jaxshed.errors import InputError
from jaxshed.inference.calibration.calibrate import calibrate
from jaxshed.inference.calibration.events import Event, Total, quantity
from jaxshed.inference.calibration.fit import Fit
from jaxshed.inference.calibration.footprint import calibrating
from jaxshed.inference.calibration.objectives import Loss
from jaxshed.inference.calibration.patterns import Classes
from jaxshed.io.text import naming
from jaxshed.observations.scores import scores
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.results.ground import Ground
from jaxshed.results.summary import versions
from jaxshed.results.text import run_name
from jaxshed.runtime.need import Need
from jaxshed.uncertainty.model_error.law import ModelError
from jaxshed.uncertainty.sources import Uncertainty
from jaxshed.workflows.cross_validation import cross_validation_summary
from jaxshed.workflows.fitted import classes_of_cells, classes_within
from jaxshed.workflows.gauges import gauges_of

FORMAT_VERSION = 1


def calibrate_cases(cases: Sequence[Case], *, by_class: bool = True, **options: Any) -> Fit:
    """Fit the parameters that `[uncertainty]` lists to the readings and runoff totals of some cases.

    A parameter that the cases map by class gets a factor for each, unless `by_class` is off. The other
    `options` are those of `calibrate`.
    """
    check_need(calibration_need(cases, by_class, options.get("optimiser", "auto"), options.get("loss", "")))
    options.setdefault("seed", cases[0].seed)
    with jax.enable_x64(cases[0].precision == "float64"):
        events, prior, classes = _problem(cases, by_class)
        return calibrate(events, prior, classes=classes, **options)


def calibration_need(cases: Sequence[Case], by_class: bool, optimiser: str, loss: Loss) -> Need:
    """The memory of `jaxshed calibrate`, which holds every case at once."""
    problem = _problem(cases, by_class)
    with jax.enable_x64(cases[0].precision == "float64"):
        return sum(map(inputs_need, cases), calibrating(*problem, optimiser, loss))


def _problem(cases: Sequence[Case], by_class: bool) -> tuple[list[Event], Uncertainty, Classes]:
    if not cases:
        raise InputError("There is no case to fit. Give at least one.")
    first, ground, events = cases[0], Ground.of(cases[0]), []
    for case, name in zip(cases, event_names(cases), strict=True):
        with naming(case.path or name):
            if Ground.of(case) != ground or case.precision != first.precision:
                raise InputError(
                    f"differs from {first.path or 'the first case'} in terrain or precision. Give all events "
                    "the same [terrain] and run.precision, and on coarse cells the same solver and routing."
                )
            events.append(_event(case, name))
    prior, owner = _prior(cases)
    return events, prior, classes_of_cells(owner) if by_class else {}


def event_names(cases: Sequence[Case]) -> list[str]:
    """The names of the case files; with their folders or their numbers, where they would be alike."""
    names = [run_name(case.path) for case in cases]
    longer = [f"{c.path.resolve().parent.name}/{c.path.stem}" if c.path else "case" for c in cases]
    numbered = [f"{name} {number}" for number, name in enumerate(names, 1)]
    return next(found for found in (names, longer, numbered) if len(set(found)) == len(cases))


def case_warnings(cases: Sequence[Case]) -> list[str]:
    """Each warning of the cases once, with the events that have it unless all do."""
    events: dict[str, list[str]] = {}
    for case, name in zip(cases, event_names(cases), strict=True):
        for warning in case.warnings:
            events.setdefault(warning, []).append(name)
    return [
        text if len(names) == len(cases) else f"{', '.join(names)}: {text}" for text, names in events.items()
    ]


def _event(case: Case, name: str) -> Event:
    gauges = [gauge for gauge in gauges_of(case) if gauge.values is not None]
    totals = [_total(site, column) for column, site in enumerate(case.sites) if site.runoff is not None]
    if not gauges and not totals:
        raise InputError(
            "has nothing observed within the run. Give a [[site]] `readings` or a `runoff` total, and "
            "check any `until` and run.warm_up."
        )
    # Steps end on the output times. Totals need none, and a dry day then takes a few steps.
    stops = gauges and not (case.model.is_continuous and case.solver.step is None)
    times = case.times if stops else case.times[-1:]
    options = {"sites": case.cells, "solver": case.solver, "name": name, "_classes": classes_within(case)}
    return Event(case.model, times, [*gauges, *totals], **options)


def _total(site: Site, column: int) -> Total:
    # Where the site measures something, its noise is that of the readings.
    noise = Noise() if site.measures else site.noise
    return Total(column, site.runoff or 0.0, site.area, noise.absolute, noise.relative, site.name)


def _prior(cases: Sequence[Case]) -> tuple[Uncertainty, Case]:
    """The prior, and the first case that states it. The others state the same, or none."""

    def stated(case: Case) -> dict[str, Any]:
        return {key: value for key, value in case.settings["uncertainty"].items() if key in PARAMETERS}

    owner, *others = [case for case in cases if stated(case)] or cases[:1]
    for case in others:
        if differing := [key for key in PARAMETERS if not _agree(owner, case, key)]:
            raise InputError(
                f"{case.path}: uncertainty.{differing[0]} is not as in {owner.path}. The events share their "
                "parameters, so give them one prior, or use --set."
            )
    return owner.uncertainty, owner


def _agree(one: Case, other: Case, name: str) -> bool:
    a, b = (case.uncertainty.sources.get(name) for case in (one, other))
    return a is b if a is None or b is None else a.length == b.length and np.array_equal(a.cv, b.cv)


def _model_error(error: ModelError) -> dict[str, Any]:
    laws = {name: asdict(law) | {"within_storm": law.within_storm} for name, law in error.laws.items()}
    return error.summary | laws


def summarise_fit(fit: Fit, cases: Sequence[Case]) -> dict[str, Any]:
    """The content of calibration.json. Values are in SI."""
    parameters, names = fit.parameters, event_names(cases)
    columns = (parameters.prior, parameters.values, *parameters.interval(), parameters.log_std)
    records, totals = [], []
    for found in fit.comparisons:
        seen = found.observation
        entry: dict[str, Any] = {"event": names[found.event], "site": seen.name, "measures": quantity(seen)}
        values = {key: getattr(found, key).tolist() for key in ("observed", "prior", "fitted")}
        if isinstance(seen, Total):
            totals.append(entry | {key: value[0] for key, value in values.items()})
        else:
            scored = {key: scores(values[key], found.observed, seen.times) for key in ("prior", "fitted")}
            records.append(entry | {"scores": scored, "time_s": seen.times.tolist()} | values)
    observed = [total["observed"] for total in totals]
    total_scores = {
        key: {
            score: value
            for score, value in scores([t[key] for t in totals], observed, range(len(totals))).items()  # type: ignore[arg-type]
            if score not in ("peak_error", "timing_error_s")
        }
        for key in ("prior", "fitted")
        if totals
    }
    return {
        "format_version": FORMAT_VERSION,
        "events": names,
        "status": fit.status,
        "optimiser": fit.optimiser,
        "loss": fit.loss,
        "parameters": [
            {"name": term.name, "class": term.code, "knot": term.knot, "label": term.label}
            | dict(zip(("prior", "value", "lower", "upper", "log_std"), map(float, values), strict=True))
            for term, *values in zip(parameters.terms, *columns, strict=True)
        ],
        "correlation": parameters.correlation.round(4).tolist(),
        "statements": list(fit.statements),
        "warnings": list(
            dict.fromkeys(filter(None, [parameters.poor_fit, *case_warnings(cases), *fit.warnings]))
        ),
        "history": [list(map(float, values)) for values in fit.history],
        "records": records,
        "totals": totals,
        "total_scores": total_scores,
        "total_error_m": fit.total_error,
        "poor_fit": parameters.poor_fit or None,
        "model_error": parameters.model_error and _model_error(parameters.model_error),
        "cross_validation": fit.cross_validation and cross_validation_summary(fit.cross_validation, names),
        "versions": versions(),
    }
