"""Fit the parameters that several observed storms share, and give them error bars."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxshed.errors import InputError, NumericalError
from jaxshed.inference.calibration.events import Event
from jaxshed.inference.calibration.fit import Fit
from jaxshed.inference.calibration.objectives import (
    LOSSES,
    Loss,
)
from jaxshed.inference.calibration.optimisers import OPTIMISERS
from jaxshed.inference.calibration.patterns import Classes
from jaxshed.inference.calibration.search import Search
from jaxshed.inference.model_error.cross_validation import CrossValidation, LeftOut, fold_of_storms
from jaxshed.inference.model_error.noise_test import with_noise
from jaxshed.inference.model_error.records import Prediction, rows_of
from jaxshed.runtime.tracing import is_transformed
from jaxshed.uncertainty.sources import Uncertainty


def calibrate(
    events: Event | Sequence[Event],
    prior: Uncertainty,
    *,
    classes: Classes | None = None,
    loss: Loss = "least-squares",
    optimiser: str = "auto",
    starts: int = 1,
    iterations: int = 200,
    seed: int = 0,
    progress: Callable[[Fit], None] | None = None,
    tick: Callable[[], None] = lambda: None,
    folds: int | None = None,
) -> Fit:
    """Find the most probable parameters and the model's own error.

    After Ctrl-C, the best parameters so far are returned as "unfinished".

    Args:
        events: Storms on one grid.
        prior: Its sources, rain aside, are fitted as log-normal factors. As in `propagate`, the models' own
            values are the prior's means, so its medians are lower. A source with a length is a smooth field.
        classes: For parameters that get a factor for each class: the class code of every cell.
        loss: "least-squares", "nse", "kge", or a JAX function of a record's simulated and observed values.
            That is summed over records and added to the prior's penalty, as a negative log-likelihood.
        optimiser: "gauss-newton", "lbfgs" or "adam". "auto" is Gauss-Newton for few variables, else L-BFGS.
        starts: The first is the prior's median, and the others are drawn from the prior with `seed`. A start
            that makes too little runoff is first moved towards a tighter soil.
        iterations: The most for each start.
        progress: Called with the best fit so far, after each iteration.
        tick: Called after each run of an event.
        folds: Cut the storms into so many groups, and predict each from a new fit to the others. `progress`
            gets the finished fit before those begin.
    """
    events = [events] if isinstance(events, Event) else list(events)
    if is_transformed([event.model for event in events]):
        raise InputError(
            "calibrate cannot be traced by jit, vmap or grad. Call it outside the transformation."
        )
    if not events or starts < 1 or iterations < 0:
        raise InputError("A fit needs at least one event and one start, and iterations of zero or more.")
    if not callable(loss) and loss not in LOSSES:
        raise InputError(f"'{loss}' is not a loss. Choose from {', '.join(LOSSES)}, or give a function.")
    if optimiser not in ("auto", *OPTIMISERS):
        raise InputError(f"'{optimiser}' is not an optimiser. Choose from auto, {', '.join(OPTIMISERS)}.")
    if callable(loss) and optimiser == "gauss-newton":
        raise InputError('Gauss-Newton needs a sum of squares. With your own loss, use "lbfgs" or "adam".')
    search = Search(events, prior, classes or {}, loss, optimiser, tick)
    groups = None if folds is None else fold_of_storms(search.records, folds)
    try:
        for _ in search.run(starts, iterations, seed):
            if progress:
                progress(search.fit(finished=False))
        fit = search.fit(finished=True)
    except KeyboardInterrupt:
        if not search.history:
            raise
        return search.fit(finished=False)
    if groups is None:
        return fit
    if progress:
        progress(fit)
    try:
        parts = [
            _left_out(search, groups, fold, starts, iterations, seed) for fold in np.unique(groups).tolist()
        ]
    except (KeyboardInterrupt, InputError, NumericalError) as error:
        cause = "was interrupted." if isinstance(error, KeyboardInterrupt) else f"failed. {error}"
        return replace(fit, warnings=(*fit.warnings, f"The fit is whole, but its cross-validation {cause}"))
    return _checked(fit, search, CrossValidation(len(parts), tuple(itertools.chain(*parts))))


def _checked(fit: Fit, search: Search, found: CrossValidation) -> Fit:
    """The fit with its cross-validation, which may show it to be poor where the linear estimate did not."""
    parameters = fit.parameters
    assert parameters.model_error is not None
    error = replace(parameters.model_error, coverage=min(found.pooled(m).coverage() for m in found.measures))
    poor = search.poor_fit([each.prediction for each in found.left_out]) or parameters.poor_fit
    warnings = filter(None, [poor, *(text for text in fit.warnings if text != parameters.poor_fit)])
    parameters = replace(parameters, model_error=error, poor_fit=poor)
    return replace(fit, parameters=parameters, warnings=tuple(warnings), cross_validation=found)


def _left_out(search: Search, groups: np.ndarray, fold: int, *options: int) -> list[LeftOut]:
    """The records of one fold, by a fit that starts from the prior and never sees them."""
    others = search.only(groups != fold)
    for _ in others.run(*options):
        pass
    learnt, records = others.learn(), list(itertools.compress(search.records, groups == fold))
    simulated, jacobian = search.problem.predictions.only(search.rows(groups == fold)).linearised(
        others.best.point
    )
    predictions = [
        Prediction(record, simulated[rows].astype(float), jacobian[rows] @ learnt.root)
        for record, rows in zip(records, rows_of(records), strict=True)
    ]
    return [LeftOut(fold, each, learnt.error) for each in with_noise(predictions, learnt.noise_shares)]
