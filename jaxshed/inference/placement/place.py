"""Where the next gauges go: a greedy design that minimises the variance of one target (c-optimality).

If the errors ξ have covariance I, the target is g·ξ and a gauge's whitened readings are B ξ + v, the gauge
removes the variance gᵀ Bᵀ (I + B Bᵀ)⁻¹ B g. One tangent-linear run gives B for every cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxshed.errors import InputError
from jaxshed.inference.least_squares import LinearPosterior
from jaxshed.inference.placement.candidates import Survey, reading_stride, survey
from jaxshed.inference.sensitivity import TARGETS
from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.time_loop import Progress
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import noise_of, reading_std
from jaxshed.observations.readings import Whitener, check_measures, check_sites, in_span
from jaxshed.physics.model import Model
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.simulate import Cells, Plan, Seconds, make_plan
from jaxshed.uncertainty.linear.adjoint import Target, pull_back
from jaxshed.uncertainty.linear.covariance_factor import choose_factor, default_columns, is_sampled, wetter
from jaxshed.uncertainty.sources import Uncertainty
from jaxshed.uncertainty.space import ErrorSpace

MOST_GAUGES = 200
CHUNK = 2**22
"""Numbers in the factors of the candidates that are worked on at once."""


@dataclass(frozen=True, eq=False)
class Placement:
    """What `place` returns. Each σ is the target's, to first order.

    Attributes:
        cells: The (row, column) of each new gauge, in order of choice. With sub-grid terrain, it stands at
            the pixel that a site in that cell reads.
        std: σ with the existing gauges, and then after each new one.
        worth: The fall of σ that one new gauge would bring in each cell; NaN where none is allowed.
        prior_std: σ with no gauge at all.
        existing_worth: The rise of σ if each existing gauge were lost.
    """

    cells: list[tuple[int, int]]
    std: Float[np.ndarray, " count+1"]
    worth: Float[np.ndarray, "rows cols"]
    prior_std: float
    existing_worth: Float[np.ndarray, " existing"]
    warnings: tuple[str, ...] = ()


def place(
    model: Model,
    uncertainty: Uncertainty,
    times: Seconds,
    count: int,
    *,
    target: int | Target = 0,
    measures: str = "depth",
    until: float | None = None,
    gauges: Sequence[Gauge] = (),
    allowed: ArrayLike | None = None,
    columns: int | None = None,
    seed: int = 0,
    solver: AbstractSolver | None = None,
    sites: Cells = (),
    progress: Progress | None = None,
    since: float = 0.0,
) -> Placement:
    """Choose `count` cells for gauges with the default noise. Other arguments are those of `propagate`.

    Args:
        target: A site, whose peak discharge is meant (0 is the outlet). Or a function of a `Solution` that
            JAX can differentiate, such as `lambda run: jnp.sum(weights * run.max_depth)`.
        measures, since, until: What the new gauges read, at each output time from `since` to `until`.
        gauges: Those that exist. Their times and noise count, and their values do not.
        allowed: A mask of the cells that may take a gauge.
    """
    plan = make_plan(model, times, solver, sites, None)
    times = np.asarray(plan.times, float)
    space = ErrorSpace(model, uncertainty, times[-1])
    new = Gauge(0, measures, reading_times(times, since, until))
    for gauge in (new, *gauges):
        check_measures(gauge.measures, model)
    free = _free_cells(model, plan, allowed, [gauge for gauge in gauges if gauge.measures == measures])
    check_sites(gauges, plan)
    _check(space, plan, new, count, int(free.sum()), target)
    existing = [replace(gauge.select(in_span(gauge, times)), values=None) for gauge in gauges]
    columns, warnings = columns or default_columns(space), []
    output = target if callable(target) else eqx.Partial(TARGETS["peak"], jnp.int32(target))
    needs_adjoint = callable(target) or any(is_sampled(block, columns) for block in space.blocks)
    # A target that the nominal run leaves dry has no derivative there, and a wetter storm stands in.
    for wetness in range(4):
        z = wetness * space.correlate(wetter(space))
        build = eqx.Partial(ErrorSpace.realise, space) if wetness else space.linear
        gradient = pull_back(build, as_float(z), plan, output).gradient if needs_adjoint else None
        if gradient is not None and not np.any(gradient):
            continue
        covariance_factor = choose_factor(
            space, columns, seed, None if gradient is None else np.array([gradient])
        )
        stride = reading_stride(space, plan, len(covariance_factor), int(free.sum()), len(new.times))
        read = new.select(np.arange(len(new.times))[::-stride])
        surveyed = plan._replace(map_times=as_float(read.times))
        found = survey(space, build, z, covariance_factor, surveyed, measures, free, progress)
        if callable(target):
            slopes = np.array(
                [covariance_factor.column(i) @ np.asarray(gradient) for i in range(len(covariance_factor))]
            )
        else:
            peak = found.series.discharge[:, target].argmax()
            slopes = np.asarray(found.series_factor.discharge[:, peak, target])
        if slopes.any():
            break
        del found
    else:
        raise InputError(
            "No uncertain input changes the target, even in a storm 3 σ wetter, so no gauge can narrow it. "
            "Check that water reaches it within the run."
        )
    if wetness:
        warnings.append(
            f"The nominal run leaves the target dry, so these figures are for a storm {wetness} σ wetter."
        )
    if stride > 1:
        warnings.append(
            f"For lack of memory, new gauges read one output time in {stride}, which understates their worth."
        )
    return _choose(found, slopes.astype(float), existing, read, times, count, free, warnings)


def reading_times(times: np.ndarray, since: float, until: float | None) -> np.ndarray:
    return times[(times > 0) & (times >= since) & (times <= (np.inf if until is None else until))]


def _choose(
    found: Survey,
    slopes: Float[np.ndarray, " columns"],
    existing: Sequence[Gauge],
    new: Gauge,
    times: np.ndarray,
    count: int,
    free: np.ndarray,
    warnings: list[str],
) -> Placement:
    """The greedy search. `slopes` is g, the target's derivative along each column."""
    rows = [Whitener([gauge], times, found.series)(found.series_factor) for gauge in existing]

    def root(rows: Sequence[np.ndarray]) -> np.ndarray:
        """A factor of the errors' covariance, given these whitened readings."""
        return LinearPosterior(sum((part.T @ part for part in rows), np.zeros(2 * slopes.shape))).root

    def std(rows: Sequence[np.ndarray]) -> float:
        return float(np.linalg.norm(slopes @ root(rows)))

    stds = [std(rows)]
    existing_worth = np.array([std(rows[:i] + rows[i + 1 :]) - stds[0] for i in range(len(rows))])
    noise = noise_of(new, 0.0)._replace(std=np.ones(len(new.times)))
    # A product with the dense matrix is quicker than the banded solve, for as long as that matrix is small.
    dense = noise.whiten(np.eye(len(new.times))) if len(new.times) ** 2 <= CHUNK else None

    def readings(cells: slice | int) -> np.ndarray:
        scaled = found.factor[cells] / reading_std(new, found.values[cells])[..., None]
        return (
            np.moveaxis(noise.whiten(np.moveaxis(scaled, -2, 0)), 0, -2) if dense is None else dense @ scaled
        )

    chosen: list[int] = []
    worth, chunk = np.full(free.shape, np.nan), max(1, CHUNK // found.factor[0].size)
    for _ in range(count):
        factor = root(rows)
        chunks = (readings(slice(i, i + chunk)) @ factor for i in range(0, len(found.values), chunk))
        left = np.concatenate([_variance_left(part, slopes @ factor) for part in chunks])
        if not chosen:
            worth[free] = np.maximum(stds[0] - np.sqrt(left), 0)
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        rows.append(readings(chosen[-1]))
        stds.append(std(rows))
    if stds[-1] > 0.999 * stds[0]:
        warnings.append("No gauge narrows the target. Let the gauges read for longer, or allow more cells.")
    cells = [(row, column) for row, column in np.argwhere(free)[chosen].tolist()]
    return Placement(cells, np.array(stds), worth, std([]), existing_worth, tuple(warnings))


def _variance_left(readings: Float[np.ndarray, "cells reading columns"], slopes: np.ndarray) -> np.ndarray:
    """gᵀ (I + BᵀB)⁻¹ g for each cell, directly or by the Woodbury identity, whichever system is smaller."""
    count, columns = readings.shape[1:]
    if columns <= count:
        return np.linalg.solve(np.eye(columns) + readings.swapaxes(1, 2) @ readings, slopes) @ slopes
    seen = readings @ slopes
    weights = np.linalg.solve(np.eye(count) + readings @ readings.swapaxes(1, 2), seen[..., None])[..., 0]
    return np.maximum(slopes @ slopes - np.sum(seen * weights, 1), 0)


def _free_cells(model: Model, plan: Plan, allowed: ArrayLike | None, taken: Sequence[Gauge]) -> np.ndarray:
    free = np.array(model.grid.mask)
    if allowed is not None and np.shape(allowed) != free.shape:
        raise InputError(f"allowed has shape {np.shape(allowed)}. Give a mask of {free.shape}.")
    free &= True if allowed is None else np.nan_to_num(np.asarray(allowed, float)) != 0
    for site, cell in enumerate(np.vstack([model.grid.outlet_cell, plan.sites])):
        free[tuple(cell)] &= all(gauge.site != site for gauge in taken)
    return free


def _check(space: ErrorSpace, plan: Plan, new: Gauge, count: int, free: int, target: int | Target) -> None:
    if not space.size:
        raise InputError("Nothing is uncertain, so no gauge can narrow anything. Give an uncertainty.")
    if not 1 <= count <= min(free, MOST_GAUGES):
        raise InputError(
            f"count is {count}, and {free:,} cells may take a gauge. Give at least 1, and no more than those "
            f"cells or {MOST_GAUGES}."
        )
    if not len(new.times):
        raise InputError(
            "until is before the first output time, or within the warm-up, so a gauge would read nothing. "
            "Raise it."
        )
    if not callable(target) and not 0 <= target <= len(plan.sites):
        raise InputError(f"target is site {target}. Give 0 for the outlet, or up to {len(plan.sites)}.")
