"""The adjoint: gradients of a flood's outputs with respect to any number of inputs, by one backward pass.

The gradient of an output gives its exact first-order variance for any covariance of the inputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxshed.numerics.arrays import as_float, divide
from jaxshed.physics.model import Model
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.memory import KEPT, how_many
from jaxshed.solvers.implicit import Implicit
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Series, Solution
from jaxshed.uncertainty.linear.covariance_factor import Rows
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.space import ErrorSpace

Target = Callable[[Solution], Float[Array, ""]]
_MODE_TOLERANCE = 0.03
"""On a crop of Tombstone, the modes then miss 3e-5 of the variance of the peak."""
_PEAK, _VOLUME = -2, -1
_LOW_FLOW = 0.02
"""The share of its peak below which a discharge gets no greater weight."""


class Picks(NamedTuple):
    """Outputs that are found within the run itself, so that no run need come before the adjoint.

    Each is the peak of a `site`, its volume, or the sum of its relative discharge over one `stretch` of the
    `stretches` that its hydrograph is cut into.
    """

    site: Int[ArrayLike, " count"]
    stretch: Int[ArrayLike, " count"]
    stretches: Int[ArrayLike, " count"]

    @classmethod
    def first(cls, count: int, sites: int) -> "Picks":
        """Every site's peak, then every volume, and then stretches, as far as `count` goes."""
        turn, site = np.divmod(np.arange(count), sites)
        return cls(site, turn + _PEAK, np.bincount(site)[site] + _PEAK)

    def weights(self, series: Series) -> Series:
        def pick(site: Array, stretch: Array, stretches: Array) -> Series:
            flow, time = jnp.abs(series.discharge[:, site]), jnp.arange(len(series.discharge))
            # The root makes stretches shorter in high flow, and still leaves some for the recession.
            passed = jnp.cumsum(jnp.sqrt(flow))
            place = jnp.minimum(jnp.floor(divide(passed, passed[-1]) * stretches), stretches - 1)
            relative = divide(as_float(place == stretch), jnp.maximum(flow, _LOW_FLOW * flow.max()))
            discharge = jnp.where(stretch < 0, 0, relative)
            discharge += (stretch == _PEAK) & (time == series.discharge[:, site].argmax())
            volume = as_float((stretch == _VOLUME) & (time == time[-1]))
            zero = jax.tree.map(jnp.zeros_like, series)
            return dataclasses.replace(
                zero,
                discharge=zero.discharge.at[:, site].set(discharge),
                volume=zero.volume.at[:, site].set(volume),
            )

        return jax.vmap(pick)(*map(jnp.asarray, self))


class Adjoint(NamedTuple):
    """A gradient, in the shape of the inputs. For a `Target` also its value, and but for weights the run."""

    gradient: Any
    value: Float[Array, ""] | None = None
    solution: Solution | None = None


@cached_jit
def pull_back(
    build: Callable[[Any], Model], inputs: Any, plan: Plan, output: Target | Series | Picks
) -> Adjoint:
    """The gradient of one output of the flood of `build(inputs)`, as a vector-Jacobian product.

    Args:
        output: A function of the solution; or weights, for the output Σ weights × series. Weights with an
            extra leading axis give a gradient for each entry along it, and share the forward run. So do
            `Picks`.
    """

    def run(inputs: Any) -> tuple[Any, Solution]:
        solution = plan.run(build(inputs))
        return output(solution) if callable(output) else solution.series, solution

    if callable(output):
        (value, solution), gradient = jax.value_and_grad(run, has_aux=True)(inputs)
        return Adjoint(gradient, value, solution)
    series, pull, solution = jax.vjp(run, inputs, has_aux=True)
    if isinstance(output, Picks):
        return Adjoint(jax.vmap(pull)(output.weights(series))[0], solution=solution)
    is_batch = output.discharge.ndim > series.discharge.ndim
    return Adjoint((jax.vmap(pull) if is_batch else pull)(output)[0])


def gradients(space: ErrorSpace, plan: Plan, weights: Series | Picks) -> Rows:
    """∂(Σ weights × series)/∂z at the nominal model, for each entry along the first axis of `weights`."""
    # The columns are carried beside the run itself, so the gradients must be those of that run.
    # No weight falls on the maps, yet each gradient would hold two arrays of zeros as large as all of them.
    last = as_float(np.asarray(plan.times)[-1:])
    plan = plan._replace(solver=plan.solver.without_replay(), map_times=last, hazard=None)
    count = len(jax.tree.leaves(weights)[0])
    batch = Sizes.of(space.model, plan, space.size).adjoint_batch(count)
    rows, zero = np.empty((count, space.size)), as_float(np.zeros(space.size))
    on_device = jnp.int32 if isinstance(weights, Picks) else as_float
    for first in range(0, count, batch):
        chosen = np.arange(first, first + batch) % count
        part = jax.tree.map(lambda w, i=chosen: on_device(w[i]), weights)
        found = pull_back(space.linear, zero, plan, part)
        if found.solution is not None:
            raise_on_failure(found.solution)
        rows[first : first + batch] = np.asarray(found.gradient)[: count - first]
    return rows


def for_modes(plan: Plan, model: Model) -> Plan:
    """The plan with looser linear solves, for gradients that only choose the modes of a covariance factor.

    A mode that is off by a small angle misses only its square of the variance, and the probes sample that.
    """
    solver = plan.solver
    if model.is_continuous or model.impounds or not isinstance(solver, Implicit):
        return plan
    if solver.step is None and solver.derivative_tolerance is None:
        return plan._replace(solver=dataclasses.replace(solver, derivative_tolerance=_MODE_TOLERANCE))
    return plan


def pass_count(space: ErrorSpace, plan: Plan, columns: int) -> int:
    """A quarter of a field's columns, or up to half where each site's peak and volume need them."""
    wanted = np.clip(2 * (1 + len(plan.sites)), columns // 4, columns // 2)
    return how_many(8 * space.size, KEPT, most=max(1, int(wanted)))


def key_outputs(series: Series, count: int) -> Series:
    """Weights that pick up to `count` outputs: each site's peak, its volume, then its hydrograph."""
    discharge = np.asarray(series.discharge)
    sites = range(discharge.shape[1])
    picks = [("discharge", int(discharge[:, site].argmax()), site) for site in sites]
    picks += [("volume", len(discharge) - 1, site) for site in sites]
    for share in (0.1, 0.9, 0.3, 0.7, 0.02, 0.98, 0.5, 0.2, 0.8, 0.4, 0.6):
        for site in sites:
            passed = np.cumsum(discharge[:, site])
            picks.append(("discharge", int(np.searchsorted(passed, share * passed[-1])), site))
    weights = jax.tree.map(lambda leaf: np.zeros((min(count, len(picks)), *leaf.shape)), series)
    for row, (variable, time, site) in enumerate(picks[:count]):
        getattr(weights, variable)[row, time, site] = 1
    return weights
