"""First-order variances of every output, with the columns run in batches that fit the memory."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxshed.errors import InputError, NumericalError
from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.namespace import array_namespace, safe_sqrt, sum_of_squares
from jaxshed.numerics.time_loop import Progress
from jaxshed.physics.model import Model
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.tracing import is_concrete, is_transformed
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import from_moments, ratio
from jaxshed.uncertainty.linear.adjoint import Picks, for_modes, gradients, key_outputs, pass_count
from jaxshed.uncertainty.linear.batches import run_batches
from jaxshed.uncertainty.linear.covariance_factor import (
    CovarianceFactor,
    SourceColumns,
    choose_factor,
    default_columns,
    is_sampled,
)
from jaxshed.uncertainty.linear.short_fields import gradient_count, has_short, short_groups
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.stages import run_model

WET_DEPTH = 1e-4
MOST_COLUMNS = 4096
_NOT_CONVERGED = (
    "A linear solve for the covariance did not converge. Try a shorter step, in float64, or the method "
    "monte-carlo."
)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A run, and how its outputs vary."""

    solution: Solution
    factor: Outputs
    """The derivative of each output along each column, which is the first axis. It has no `maps`."""
    variance: Outputs

    def shares(self, covariance_factor: CovarianceFactor) -> dict[str, Outputs]:
        def share(source: SourceColumns) -> Outputs:
            return jax.tree.map(lambda f: ratio(source.variance(f), (f**2).sum(0)), self.factor)

        return {source.label: share(source) for source in covariance_factor.sources()}

    def std_error(self, covariance_factor: CovarianceFactor) -> float:
        """The relative sampling error of σ of the greatest depth, from the scatter of the probes."""
        if not covariance_factor.is_probe.any():
            return 0.0
        wet = (np.asarray(self.solution.max_depth) > WET_DEPTH) & (self.variance.max_depth > 0)
        responses = self.factor.max_depth[:, wet] / np.sqrt(self.variance.max_depth[wet])
        samples = [source.samples(responses) for source in covariance_factor.sources()]
        several = [terms for terms in samples if len(terms) > 1]
        scatter = sum(len(terms) * terms.var(0, ddof=1) for terms in several)
        # A source with one sample has no scatter of its own, and takes the others' relative scatter.
        relative = ratio(scatter, sum(len(terms) * terms.mean(0) ** 2 for terms in several))
        scatter = scatter + relative * sum(terms[0] ** 2 for terms in samples if len(terms) == 1)
        return float(np.median(np.sqrt(scatter)) / 2) if wet.any() else 0.0

    def estimate(
        self, covariance_factor: CovarianceFactor, level: float, family: str, **rest: Any
    ) -> Estimate:
        mean, std = Outputs.of(self.solution), jax.tree.map(safe_sqrt, self.variance)
        details = {"shares": self.shares(covariance_factor), "std_error": self.std_error(covariance_factor)}
        return from_moments(
            self.solution, mean, std, level, family, **{"method": "first-order", **details, **rest}
        )


def plan_factor(space: ErrorSpace, plan: Plan, columns: int | None, seed: int) -> CovarianceFactor:
    """The exact covariance factor, if no source needs more than `columns`.

    Otherwise a low-rank factor with random probes. Adjoint gradients of the sites' peaks and volumes are
    among its directions, which makes the variances of those outputs exact. Unless `columns` is given,
    short fields take fewer than the default.
    """
    is_default, columns = columns is None, columns or default_columns(space)
    sampled = [block for block in space.blocks if is_sampled(block, columns)]
    if not sampled:
        return choose_factor(space, columns, seed)
    if is_transformed((space, plan)):
        block = max(sampled, key=lambda block: block.size)
        more = f"set columns={block.size}, " if block.size <= MOST_COLUMNS else ""
        raise InputError(
            f"The error of {block.label} has {block.size} components and {columns} columns, so it would be "
            f"sampled, which cannot be traced by jit, vmap or grad. Either {more}leave out its correlation "
            "length and time, or give its leading patterns as a Factor."
        )
    if is_default and has_short(space, columns):
        sites = 1 + len(plan.sites)
        picks = Picks.first(gradient_count(space, plan, columns), sites)
        found = _checked(gradients(space, for_modes(plan, space.model), picks))
        return choose_factor(space, columns, seed, found, short_groups(space, columns, found, sites))
    series = raise_on_failure(run_model(plan, nominal_model(space))).series
    found = gradients(space, plan, key_outputs(series, pass_count(space, plan, columns)))
    return choose_factor(space, columns, seed, _checked(found))


def nominal_model(space: ErrorSpace) -> Model:
    """The nominal model in the form of its members, so that they share a compilation."""
    return cached_jit(ErrorSpace.realise)(
        space, as_float(np.zeros(space.size)), as_float(np.zeros(space.size))
    )


def batch_size(space: ErrorSpace, plan: Plan, count: int) -> int:
    return Sizes.of(space.model, plan, space.size).tangent_batch(count)


def first_order(
    build: Callable[[Array], Model],
    z: Vector,
    column: Callable[[int], Vector],
    count: int,
    batch: int,
    plan: Plan,
    progress: Progress | None = None,
) -> Linearisation:
    """Linearise `build` at z along `column(0)` to `column(count − 1)`, `batch` of them at a time."""
    factors, map_variance = [], None
    for solution, *results in run_batches(build, z, column, count, batch, plan, progress):
        solution = raise_on_failure(solution)
        factor, variance = _checked(jax.device_get(results), solution.failed)
        factors.append(factor)
        map_variance = jax.tree.map(operator.add, map_variance, variance) if map_variance else variance
        del results, variance
    factor = jax.tree.map(lambda *parts: array_namespace(parts).concatenate(parts)[:count], *factors)
    variance = jax.tree.map(sum_of_squares, factor)
    return Linearisation(
        solution, factor, eqx.tree_at(lambda v: v.maps, variance, map_variance, is_leaf=_is_none)
    )


def linearise_at(
    space: ErrorSpace, covariance_factor: CovarianceFactor, plan: Plan, progress: Progress | None = None
) -> Linearisation:
    """Linearise at z = 0, along every column of the factor."""
    count, zero = len(covariance_factor), np.zeros(space.size)
    batch = batch_size(space, plan, count)
    return first_order(space.linear, zero, covariance_factor.column, count, batch, plan, progress)


def _is_none(value: Any) -> bool:
    return value is None


def _checked(derivatives: Any, run_failed: Bool[Array, ""] | bool = False) -> Any:
    """`derivatives`, or an error if a failed linear solve has left NaN in them.

    XLA removes a check whose result is not used. Reading `run_failed` keeps the check of the run itself in
    a program that returns only σ.
    """
    leaves = jax.tree.leaves(derivatives)
    if not is_concrete(leaves):
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        return eqx.error_if(derivatives, run_failed | ~finite, _NOT_CONVERGED)
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise NumericalError(_NOT_CONVERGED)
    return derivatives
