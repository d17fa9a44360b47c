"""The main job: from a case to its results."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.case.footprint import run_need
from jaxshed.case.hazard import hazard_of
from jaxshed.case.limits import check_need
from jaxshed.results.text import band_scope
from jaxshed.runtime.overlap import finish_work
from jaxshed.runtime.progress import progress_bar
from jaxshed.runtime.snapshots import SNAPSHOTS
from jaxshed.runtime.store import using_store
from jaxshed.runtime.timing import Timing, timed
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.uncertainty.grid_error import Coarseness, with_grid_error
from jaxshed.uncertainty.model_error.default import DefaultShare
from jaxshed.uncertainty.model_error.law import ModelError
from jaxshed.uncertainty.propagate import propagate, with_fitted_error
from jaxshed.workflows.checkpoints import Store
from jaxshed.workflows.records import with_room
from jaxshed.workflows.resume import event_of, resumed

if TYPE_CHECKING:
    from jaxshed.results.results import Results

Folder = str | os.PathLike[str]
_NOT_FOUND = "None of the saved simulations is one of this run's, so the record was simulated from its start."
_NO_ROOM = (
    "The saved state has no room for all that this run simulated, so the next may repeat some of it from the "
    'start. For each day to cost the same, use fewer members, sites or maps, or the method "first-order".'
)


def run(
    case: Case,
    *,
    progress: bool | Callable[[float], None] = True,
    resume: Folder | None = None,
    checkpoint: Folder | None = None,
) -> Results:
    """Simulate a case, propagate its uncertainty, and condition it on its gauges.

    The bands also hold any fitted error of the model and, with sub-grid terrain, the error of the grid.

    Args:
        case: What `load_case` returns.
        progress: Whether to show a bar, which appears only on a terminal or in a notebook. Or a function to
            call with the simulated time in seconds.
        resume: The folder of an earlier run of the same event, finished or not, to go on from.
        checkpoint: The folder that the results will be saved in. A long run keeps its progress there, for
            `resume`. Without it nothing is written.
    """
    notice_precision(case)
    folder = None if checkpoint is None else Path(checkpoint)
    with jax.enable_x64(case.precision == "float64"):
        case, state = (case, event_of(case)) if resume is None else resumed(case, Path(resume), folder)
        check_need(run_need(case))
        store = Store(state, folder)
        with progress_bar(progress, float(case.times[-1])) as advance, using_store(store), timed() as timing:
            estimate = widen_by_grid(case, estimate_case(case, advance, bool(state.about["hazard"])))
    timing.run_s = max(timing.run_s - store.seconds, 0.0)
    # Two threads that import one package can each be handed half of it.
    finish_work()
    results = assemble(case, estimate, timing)
    if resume is not None:
        results.summary["resumed_from_s"] = store.resumed
        if not store.resumed and any(len(job.get(SNAPSHOTS, ())) for job in state.jobs.values()):
            results.summary["warnings"].append(_NOT_FOUND)
        if store.is_full and case.model.is_continuous:
            results.summary["warnings"].append(_NO_ROOM)
    return replace(results, state=store.state)


def assemble(case: Case, estimate: Estimate, timing: Timing) -> Results:
    """Give an estimate its names, units and coordinates."""
    # These bring pandas and xarray, for which the simulation need not wait.
    from jaxshed.results.datasets import depth_levels, fields_dataset, series_dataset
    from jaxshed.results.fine_drawing import draw_fine_maps, fine_summary, pixel_depths
    from jaxshed.results.hazard_maps import hazard_results
    from jaxshed.results.results import Results
    from jaxshed.results.summary import summarise

    with jax.enable_x64(case.precision == "float64"):
        summary, series = summarise(case, estimate, timing), series_dataset(case, estimate)
        summary["uncertainty"]["model_error"] = _model_error_summary(case, estimate)
        summary["uncertainty"]["covers"] = band_scope(summary)
        if _is_gauged(case):
            from jaxshed.workflows.gauges import gauge_summary, gauge_variables

            summary, series = (
                summary | gauge_summary(case, estimate),
                series.assign(gauge_variables(case, estimate)),
            )
        if case._fine is None:
            levels = depth_levels(case, estimate, [estimate.upper.max_depth[np.isfinite(case.bed)]])
        else:
            levels = depth_levels(case, estimate, pixel_depths(case, estimate.upper.max_stored))
        fields, buildings = fields_dataset(case, estimate, levels), None
        fine = None if case._fine is None else draw_fine_maps(case, estimate, levels)
        if estimate.mean.greatest is not None:
            maps, summary["hazard"], buildings, files = hazard_results(case, estimate)
            fields, fine = fields.assign(maps), fine and replace(fine, files={**fine.files, **files})
        if fine:
            summary["fine_maps"] = fine_summary(fine, estimate)
        return Results(series, fields, summary, fine=fine, buildings=buildings)


def propagation_options(case: Case, progress: Callable[[float], None] | None) -> dict[str, Any]:
    """The keyword arguments of `propagate` that a case sets."""
    names = ("method", "members", "seed", "level", "interval", "solver", "map_times")
    others = {"sites": case.cells, "progress": progress, "hazard": hazard_of(case)}
    return {name: getattr(case, name) for name in names} | others


def estimate_case(case: Case, progress: Callable[[float], None] | None, with_hazard: bool) -> Estimate:
    arguments = with_room(case.model), case.uncertainty, case.times
    options, fitted = propagation_options(case, progress), _fitted_error(case)
    if not with_hazard:
        options["hazard"] = None
    if not _is_gauged(case):
        return propagate(*arguments, **options, model_error=fitted)
    from jaxshed.inference.assimilation.condition import condition
    from jaxshed.workflows.gauges import gauges_of

    if isinstance(case.model_error, DefaultShare):
        return condition(*arguments, gauges_of(case), model_error=fitted, **options)
    estimate = condition(*arguments, gauges_of(case), model_error=case.model_error, **options)
    if _is_corrected(estimate):
        return estimate
    return with_fitted_error(estimate, fitted, case.model, case.cells, case.level, case.interval)


def _fitted_error(case: Case) -> ModelError | None:
    return case.fitted_error if case.model_error else None


def _is_corrected(estimate: Estimate) -> bool:
    return getattr(estimate, "errors", None) is not None


def _model_error_summary(case: Case, estimate: Estimate) -> dict[str, Any] | None:
    """Where the model's error in the bands comes from, if they have any."""
    is_corrected, fitted = _is_corrected(estimate), _fitted_error(case)
    if is_corrected and not isinstance(case.model_error, DefaultShare):
        return {"source": "stated", "share": case.model_error}
    if is_corrected and fitted:
        from jaxshed.inference.assimilation.innovations import is_followed

        fitted = fitted if is_followed(fitted, getattr(estimate, "gauges", ())) else None
    if fitted is None or estimate.method == "none":
        return {"source": "default"} if is_corrected else None
    return {"source": "fitted", **fitted.summary}


def widen_by_grid(case: Case, estimate: Estimate) -> Estimate:
    if (pixels := case.domain.pixels) is None or estimate.method == "none":
        return estimate
    cell, pixel = (math.prod(domain.frame.cell_size) for domain in (case.domain, pixels))
    places = [np.floor(pixels.frame.position(site.x, site.y)).astype(int) for site in case.sites[1:]]
    areas = np.array([case.area, *(pixels.terrain.drained[row, column] for row, column in places)])
    areas = np.array(
        [site.area if site.along else area for site, area in zip(case.sites, areas, strict=True)]
    )
    coarseness = Coarseness(cell / pixel, areas / cell, np.array(case.cells, np.int32).reshape(-1, 2))
    options = case.model, coarseness, case.level, case.interval
    # That of `condition` also holds the estimate without the gauges.
    prior: dict[str, Any] = {}
    if without_gauges := getattr(estimate, "prior", None):
        prior["prior"] = with_grid_error(without_gauges, *options)
    return replace(with_grid_error(estimate, *options), **prior)


def _is_gauged(case: Case) -> bool:
    return any(site.measures for site in case.sites)


def notice_precision(case: Case) -> None:
    if case.precision == "float32" and case.settings["run"]["precision"] == "float64":
        warnings.warn(
            'This run is in float32, the default of JAX. Call jax.config.update("jax_enable_x64", True) '
            'before loading the case, or set run.precision = "float32" to accept it.',
            stacklevel=3,
        )
