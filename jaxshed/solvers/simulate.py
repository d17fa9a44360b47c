"""Run a model through time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxshed.errors import InputError, NumericalError
from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.time_loop import Marched, Progress, Times, march
from jaxshed.physics.model import Model, check_cells
from jaxshed.physics.routing import DiffusiveRouting
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.tracing import is_concrete
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.extremes import Hazard
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.implicit import Implicit
from jaxshed.solvers.state import Solution, State

Cells = Sequence[tuple[int, int]] | ArrayLike
Seconds = Sequence[float] | ArrayLike


class Plan(NamedTuple):
    """How to run a model and what to keep, checked and as arrays."""

    solver: AbstractSolver
    sites: Any
    times: Times
    map_times: Times
    hazard: Hazard | None = None

    def flood(self, model: Model) -> Flood:
        return Flood(model, self.solver, self.sites, self.hazard)

    def run(
        self,
        model: Model,
        start: State | None = None,
        progress: Progress | None = None,
        through: Callable[..., Marched] = march,
    ) -> Solution:
        """Simulate, and leave any failure in the solution. `through` may wrap `march`."""
        flood = Flood(model, self.solver.specialise(model), self.sites, self.hazard)
        state = cached_jit(Flood.begin)(flood, as_float(0)) if start is None else start
        marched = through(flood, state, self.times, self.map_times, progress)
        # The series and maps bypass the compiled function, which then serves runs of any length.
        bare = cached_jit(Flood.conclude)(
            flood, state.time, marched._replace(series=None, maps=None), None, None
        )
        found = {"series": marched.series, "maps": marched.maps}
        return dataclasses.replace(bare, times=self.times, map_times=self.map_times, **found)


def simulate(
    model: Model,
    times: Seconds,
    *,
    solver: AbstractSolver | None = None,
    sites: Cells = (),
    map_times: Seconds | None = None,
    start: State | None = None,
    progress: Progress | None = None,
    throw: bool = True,
) -> Solution:
    """Simulate a flood. This is a pure function, for `jit`, `vmap`, `grad` and `jacfwd` alike.

    Args:
        model: The watershed and its storm.
        times: When to record the series, in s from the start of the storm. Steps end on these times.
            With a soil store or evaporation they pass over them, unless the solver has a fixed step.
        solver: The scheme; `Implicit()` by default.
        sites: A (row, column) for each place to record, after the outlet.
        map_times: Those of `times` at which to keep every cell; by default the last.
        start: The `state` of an earlier solution with the same solver and sites, to go on from.
        progress: Called now and then with the simulated time, except under a transformation.
        throw: Whether a numerical failure raises. Otherwise read `Solution.failed`.
    """
    plan = make_plan(model, times, solver, sites, map_times)
    if start is not None:
        _check_start(plan, model, start)
    solution = plan.run(model, start, progress)
    return raise_on_failure(solution) if throw else solution


def make_plan(
    model: Model, times: Seconds, solver: AbstractSolver | None, sites: Cells, map_times: Seconds | None
) -> Plan:
    """Check and bundle how to run a model. The arguments are those of `simulate`."""
    with jax.ensure_compile_time_eval():
        times = jnp.atleast_1d(as_float(times))
        map_times = times[-1:] if map_times is None else jnp.atleast_1d(as_float(map_times))
        cells = jnp.asarray(sites, jnp.int32).reshape(-1, 2)
    if times.ndim != 1 or map_times.ndim != 1 or not (times.size and map_times.size):
        raise InputError("times and map_times must each be a list of at least one time, in seconds.")
    if is_concrete((times, map_times)):
        for name, values in (("times", np.asarray(times)), ("map_times", np.asarray(map_times))):
            if not (np.isfinite(values).all() and (np.diff(values, prepend=0) >= 0).all()):
                raise InputError(f"{name} must be finite, not negative, and in increasing order.")
        if not np.isin(map_times, times).all():
            raise InputError("Some map_times are not among times. Add them to times.")
    check_cells(model.grid, cells, "sites")
    solver = Implicit() if solver is None else solver
    if model.subgrid is not None and not (
        isinstance(solver, Implicit) and isinstance(model.routing, DiffusiveRouting)
    ):
        raise InputError(
            "Sub-grid terrain needs the implicit solver and diffusive routing. For another solver or law, "
            "load the case with terrain.subgrid = false."
        )
    if model.is_continuous and not isinstance(solver, Implicit):
        raise InputError(
            f"A soil store and evaporation need the implicit solver, not {type(solver).__name__}. Use the "
            "default solver, or leave them out."
        )
    return Plan(solver, cells, times, map_times)


def raise_on_failure(solution: Solution) -> Solution:
    """Turn a failure that the loop has carried as a value into an exception."""
    state = solution.state
    if not is_concrete((state.failure, state.time)):
        return eqx.error_if(
            solution, solution.failed, "The simulation failed. With throw=False, its state says when."
        )
    if solution.failed:
        index, depth = int(state.failure), solution.max_depth
        if index == depth.size:
            index = int(np.argmax(np.asarray(jax.lax.stop_gradient(depth))))
        row, column = np.unravel_index(index, depth.shape)
        raise NumericalError(
            f"The solver could not step on from {float(state.time):.6g} s, at row {row}, column {column}. "
            "Look at the terrain and the parameters there, or try a shorter step, in float64."
        )
    return solution


def _check_start(plan: Plan, model: Model, start: State) -> None:
    def layout(state: State) -> Any:
        return jax.tree.structure(state), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(state)]

    if layout(start) != layout(eqx.filter_eval_shape(Flood.begin, plan.flood(model), as_float(0))):
        raise InputError(
            "start comes from another grid, solver, precision or number of sites. Use the same ones."
        )
    if is_concrete((start.time, plan.times)) and np.asarray(plan.times)[0] < float(start.time):
        raise InputError(
            f"times begin before the start, at {float(start.time):g} s. Leave out the earlier ones."
        )
