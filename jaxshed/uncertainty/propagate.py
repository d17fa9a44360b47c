"""A flood with its error bars, by any method."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxshed.errors import InputError
from jaxshed.numerics.stepping import advance
from jaxshed.numerics.time_loop import Progress
from jaxshed.physics.model import Model
from jaxshed.runtime.overlap import meanwhile
from jaxshed.runtime.sharding import mesh_for, workers_for
from jaxshed.runtime.store import resumable, using_store
from jaxshed.runtime.tracing import is_concrete, is_transformed
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.extremes import Hazard
from jaxshed.solvers.simulate import Cells, Plan, Seconds, make_plan, raise_on_failure
from jaxshed.uncertainty.ensemble import portion, run_members
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import from_moments, ratio, score_of
from jaxshed.uncertainty.linear.covariance_factor import can_extend, default_columns
from jaxshed.uncertainty.linear.first_order import MOST_COLUMNS, linearise_at, plan_factor
from jaxshed.uncertainty.monte_carlo import monte_carlo
from jaxshed.uncertainty.second_order import SecondOrder
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.sources import Uncertainty
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.stages import is_staged, run_model
from jaxshed.uncertainty.widening import flow_error

if TYPE_CHECKING:
    from jaxshed.observations.gauge import Gauge
    from jaxshed.uncertainty.model_error.law import ModelError

METHODS = ("auto", "first-order", "second-order", "paper", "monte-carlo", "none")
_NO_WIDTH = (
    "The nominal run has no flow at any site, so first order gives its band no width. A wetter storm may run "
    'off: set uncertainty.method = "auto".'
)


def propagate(
    model: Model,
    uncertainty: Uncertainty,
    times: Seconds,
    *,
    method: str = "auto",
    members: int = 100,
    columns: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    interval: str = "auto",
    solver: AbstractSolver | None = None,
    sites: Cells = (),
    map_times: Seconds | None = None,
    gauges: Sequence[Gauge] = (),
    progress: Progress | None = None,
    model_error: ModelError | None = None,
    hazard: Hazard | None = None,
) -> Estimate:
    """Simulate a flood, and give every output a mean, a standard deviation and a band.

    The method "first-order" works under `jit`, `vmap`, `grad` and `jacfwd`, unless a source has more
    components than `columns`. The results are then JAX arrays, `warnings` is empty, and a numerical failure
    raises when the program runs, as in `simulate`. Otherwise they are NumPy arrays.

    Args:
        model, times, solver, sites, map_times, progress: As for `simulate`.
        uncertainty: The errors of the inputs.
        method: "first-order", "second-order", "paper", "monte-carlo" or "none". "auto" tries the first-order
            band against two more runs, and goes on to second order if it would not hold.
        members: The size of the Monte Carlo ensemble.
        columns: The columns of the covariance factor for each field. More lower the sampling error of σ.
        seed: Of all random numbers.
        level: The probability inside the band.
        interval: "normal", "log-normal", "truncated-normal" or "distribution-free". "auto" takes the shape of
            the band from the runs where the method has several, and else is normal.
        gauges: The measurement rows of the method "paper".
        model_error: A fit's `parameters.model_error`, to add to the bands. It cannot be traced.
        hazard: What `run` gives to have the hazard maps kept. Without it they cost nothing.
    """
    if method not in METHODS:
        raise InputError(f"'{method}' is not a method. Choose from {', '.join(METHODS)}.")
    if columns is not None and not 4 <= columns <= MOST_COLUMNS:
        raise InputError(f"columns is {columns}. Give from 4 to {MOST_COLUMNS}.")
    if gauges and method != "paper":
        raise InputError('Only the method "paper" takes gauges here. Use `condition` to learn from them.')
    score_of(level, interval)
    plan = make_plan(model, times, solver, sites, map_times)._replace(hazard=hazard)
    space = ErrorSpace(model, uncertainty, jax.device_get(plan.times)[-1])
    if method == "none" or not space.size:
        return _plain(model, plan, progress, "as asked" if method == "none" else "nothing is uncertain")
    if method != "first-order" and is_transformed((space, plan)):
        raise InputError(
            f'The method "{method}" cannot be traced by jit, vmap or grad. Give method="first-order", or '
            "call propagate outside the transformation."
        )
    if model_error is not None and is_transformed((space, plan)):
        raise InputError(
            "model_error cannot be traced by jit, vmap or grad. Leave it out, or call propagate outside the "
            "transformation."
        )
    # The members of a single storm are cheap to repeat, and those of a long record are not.
    with resumable(model.is_continuous and can_extend(space, columns or default_columns(space))):
        if method == "paper":
            estimate = _paper(model, uncertainty, plan, gauges, level, interval, progress)
        elif method == "monte-carlo":
            estimate = monte_carlo(space, plan, members, seed, level, interval, progress)
        else:
            estimate = _by_derivatives(space, plan, method, columns, seed, level, interval, progress)
    return with_fitted_error(estimate, model_error, model, plan.sites, level, interval)


def with_fitted_error(
    estimate: Estimate, error: ModelError | None, model: Model, sites: Cells, level: float, family: str
) -> Estimate:
    """The estimate with any fitted error of the model. A run without uncertainty has no band to widen."""
    if error is None or estimate.method == "none":
        return estimate
    from jaxshed.uncertainty.model_error.bands import with_model_error
    from jaxshed.uncertainty.model_error.catchment import Catchment

    wider = with_model_error(estimate, error, Catchment.of(model, sites), level, family)
    return replace(
        wider, warnings=tuple(w for w in wider.warnings if w != _NO_WIDTH or not wider.std.peak.any())
    )


def _plain(model: Model, plan: Plan, progress: Progress | None, reason: str) -> Estimate:
    with resumable():
        solution = raise_on_failure(run_model(plan, model, progress))
    mean = Outputs.of(solution)
    std = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), mean)
    chances = Partial(_exceeds, mean.max_depth), Partial(_exceeds, mean.peak)
    stored = None if mean.max_stored is None else Partial(_certain, mean.max_stored)
    greatest = mean.greatest and Partial(_certain, mean.greatest)
    kept: dict[str, Any] = {"stored_quantiles": stored, "greatest_quantiles": greatest}
    return Estimate(solution, mean, std, mean, mean, *chances, "none", reason, **kept)


def _certain(value: Any, score: float) -> Any:
    return value


def _exceeds(value: Any, level: float) -> np.ndarray:
    return 1.0 * (value > level)


def _by_derivatives(
    space: ErrorSpace,
    plan: Plan,
    method: str,
    columns: int | None,
    seed: int,
    level: float,
    family: str,
    progress: Progress | None,
) -> Estimate:
    share = 1.0 if method == "first-order" else 0.3
    covariance_factor = plan_factor(space, plan, columns, seed)
    part = None if is_transformed((space, plan)) else portion(progress, plan, 0, share)
    with resumable(), nullcontext() if method == "first-order" else _preparing_members(space, plan):
        linear = linearise_at(space, covariance_factor, plan, part)
    if method == "first-order":
        no_flow = () if not is_concrete(linear.variance.peak) or linear.variance.peak.any() else (_NO_WIDTH,)
        return linear.estimate(covariance_factor, level, family, reason="as asked", warnings=no_flow)
    second = SecondOrder(space, plan, covariance_factor, linear, portion(progress, plan, share, 1))
    return second.if_needed(level, family) if method == "auto" else second.estimate(level, family, "as asked")


def _preparing_members(space: ErrorSpace, plan: Plan) -> AbstractContextManager[None]:
    """While the block compiles and runs its own time loop, compile that of the members."""
    is_split = mesh_for("runs") or mesh_for("grid")
    if (
        is_split
        or is_staged(space.model)
        or workers_for(Sizes.of(space.model, plan, space.size).member.arrays) < 2
    ):
        return nullcontext()

    def rehearse() -> None:
        """A member whose outputs are all due at the start has the same programs, and takes no step."""
        times, map_times = (jax.device_put(np.zeros_like(t)) for t in (plan.times, plan.map_times))
        with using_store(None):
            list(
                run_members(
                    space, plan._replace(times=times, map_times=map_times), [(np.zeros(space.size), 0.0)]
                )
            )

    return meanwhile(rehearse, after=advance)


def _paper(
    model: Model,
    uncertainty: Uncertainty,
    plan: Plan,
    gauges: Sequence[Gauge],
    level: float,
    family: str,
    progress: Progress | None,
) -> Estimate:
    from jaxshed.reference.algorithm_1 import paper_variance

    with resumable():
        solution, *variances = paper_variance(model, uncertainty, plan, gauges, progress)
    mean = Outputs.of(raise_on_failure(solution))
    series, maps, max_depth = jax.tree.map(np.sqrt, jax.device_get(variances))
    peak = np.take_along_axis(series.discharge, np.argmax(mean.series.discharge, 0)[None], 0)[0]
    # Algorithm 1 gives no variance for a speed, so that takes the relative error of the depth.
    greatest = flow_error(mean.greatest, ratio(max_depth, mean.max_depth))
    std = Outputs(series, maps, max_depth, peak, np.zeros_like(peak), series.volume[-1], None, greatest)
    warning = (
        "Algorithm 1 draws its errors afresh in each step and cell, so its bands are far narrower than "
        "those of errors that last, and it gives the time of the peak none. For a band to rely on, use the "
        'method "auto".'
    )
    return from_moments(
        solution, mean, std, level, family, method="paper", reason="as asked", warnings=(warning,)
    )
