"""What a gauge would read in every cell, and its derivative along each column of the covariance factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshed.errors import NumericalError
from jaxshed.numerics.arrays import Plane, as_float
from jaxshed.numerics.time_loop import Progress, march
from jaxshed.physics.model import Model
from jaxshed.runtime.memory import how_many
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Series, State
from jaxshed.uncertainty.ensemble import portion
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor
from jaxshed.uncertainty.linear.first_order import batch_size
from jaxshed.uncertainty.linear.tangent import Carried, TangentFlood, for_columns, linearise
from jaxshed.uncertainty.space import ErrorSpace


class Survey(NamedTuple):
    """The flood at the sites and at the candidate cells, each with its derivative along the columns."""

    series: Series
    series_factor: Series
    values: Float[np.ndarray, "cells reading"]
    factor: Float[np.ndarray, "cells reading columns"]


class _Surveyed(TangentFlood):
    """Keeps each column of one variable's map, where `TangentFlood` keeps the sum of their squares."""

    measures: str = eqx.field(static=True)

    def maps(self, state: Carried) -> Any:
        def measured(flood: Flood, state: State) -> Plane:
            if flood.model.subgrid is not None:
                return _at_probes(flood, state, self.measures)
            values = getattr(flood.maps(state), self.measures)
            return values.sum(0) if self.measures == "discharge" else values

        return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), self.push(measured, state))


def _at_probes(flood: Flood, state: State, measures: str) -> Plane:
    """What a site would read in each cell with sub-grid terrain: the value at one pixel, and not the mean."""
    assert flood.model.subgrid is not None
    shape, listed = flood.model.grid.shape, flood.model.subgrid.sites.cells
    # The first places stand for the case's own sites, so the cells come after those.
    sites = jnp.concatenate([listed, jnp.indices(shape, jnp.int32).reshape(2, -1).T])
    values = getattr(Flood(flood.model, flood.solver, sites).series(state), measures)
    return values[1 + len(listed) :].reshape(shape)


def reading_stride(space: ErrorSpace, plan: Plan, columns: int, candidates: int, readings: int) -> int:
    """One reading in how many can be kept, if all columns and one batch's maps each get half the budget."""
    each = max(candidates * columns, space.model.grid.mask.size * batch_size(space, plan, columns))
    return -(-readings // how_many(4 * each, 1 / 2))


def survey(
    space: ErrorSpace,
    build: Callable[[Array], Model],
    z: np.ndarray,
    covariance_factor: CovarianceFactor,
    plan: Plan,
    measures: str,
    allowed: Bool[np.ndarray, "rows cols"],
    progress: Progress | None = None,
) -> Survey:
    """Linearise `build` at z. The candidates are the `allowed` cells, read at the plan's map times."""
    plan, count = for_columns(plan, space.model), len(covariance_factor)
    batch = batch_size(space, plan, count)
    factor = np.zeros((allowed.sum(), len(plan.map_times), count), np.float32)

    def carry(first: int) -> tuple[Series, Series, np.ndarray]:
        """Fill in one batch of columns. Its maps are freed on return, before the next batch makes its own."""
        last = min(first + batch, count)
        rows = [covariance_factor.column(i) if i < count else 0 * z for i in range(first, first + batch)]
        model, columns = linearise(build, as_float(z), as_float(np.array(rows)))
        process = _Surveyed(plan.flood(model), columns, measures)
        start = eqx.filter_jit(TangentFlood.begin)(process, as_float(0))
        part = portion(progress, plan, first / count, last / count)
        marched = march(process, start, plan.times, plan.map_times, part)
        plain = marched._replace(state=marched.state.state, series=None, maps=None)
        raise_on_failure(eqx.filter_jit(Flood.conclude)(process.flood, start.time, plain, None, None))  # type: ignore[arg-type]
        (series, by_time), (values, changes) = jax.device_get((marched.series, marched.maps))
        for reading, change in enumerate(changes):
            factor[:, reading, first:last] = found = change[: last - first, allowed].T
            if not np.isfinite(found).all():
                raise NumericalError(
                    "A linear solve for the covariance did not converge. Try a shorter step."
                )
        return series, by_time, values[:, allowed].T

    parts = []
    for first in range(0, count, batch):
        series, by_time, values = carry(first)
        parts.append(by_time)
    series_factor = jax.tree.map(lambda *leaves: np.concatenate(leaves, 1).swapaxes(0, 1)[:count], *parts)
    return Survey(series, series_factor, values, factor)
