"""Carry the covariance factor S_k = ∂x_k/∂ξ through the linearised DAE, beside the flood.

    A_k S_k = −(∂r/∂x_{k−1}) S_{k−1} − B_θ,k L,        K_xx(k) = S_k S_kᵀ

Each column is the derivative of the step, so all share one Jacobian. K_xx is never formed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxshed.numerics.arrays import as_float, cast, cast_like
from jaxshed.numerics.process import AbstractProcess, Layout, StepEnds
from jaxshed.numerics.time_loop import Marched, Progress, march
from jaxshed.physics.model import Model
from jaxshed.runtime.buckets import bucket, lengthen
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.tracing import is_transformed
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.implicit import INEXACT, Implicit, Memory
from jaxshed.solvers.packing import Packing
from jaxshed.solvers.precision import in_single, suits_single
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Maps, Series, Solution, State
from jaxshed.uncertainty.estimate import Outputs, site_figures
from jaxshed.uncertainty.stages import is_staged, march_in_stages

_FEWEST_ROWS = {False: 2**10, True: 2**15}
"""For a storm, as in the time loop; and for a record that grows."""


class Carried(NamedTuple):
    """A state, and its derivative along each column: a `State` with a leading axis, and None for counts."""

    state: State
    factor: Any

    @property
    def time(self) -> Array:
        return self.state.time


class Response(NamedTuple):
    solution: Solution
    factor: Outputs
    """The derivative of each output along each column, which is the first axis. It has no `maps`."""
    map_variance: Maps
    """The sum of the squares over columns."""


class TangentFlood(AbstractProcess):
    flood: Flood
    columns: Any
    """The derivative of `flood.model` along each column, with None for whatever does not change."""

    @property
    def passes_outputs(self) -> bool:
        return self.flood.passes_outputs

    @property
    def replays(self) -> bool:
        return self.flood.replays

    def packed(self) -> tuple["TangentFlood", Layout]:
        flood, layout = self.flood.packed()
        if not isinstance(layout, Packing):
            return self, layout
        return dataclasses.replace(
            self, flood=flood, columns=layout.model(self.columns, is_derivative=True)
        ), layout

    def replay(self, ends: StepEnds, state: Carried) -> tuple["TangentFlood", Carried]:
        """Without the loose solves of `for_columns`, which are enough for σ but not for its gradient."""
        solver = self.flood.solver
        if isinstance(solver, Implicit) and solver.derivative_tolerance == INEXACT:
            solver = dataclasses.replace(solver, derivative_tolerance=None)
        flood = dataclasses.replace(self.flood, solver=solver.replay(ends))
        return TangentFlood(flood, self.columns), Carried(state.state, cast_like(state.factor, state.state))

    def begin(self, time: Array) -> Carried:
        state, factor = self.push(lambda flood, _: flood.begin(time), Carried(None, None))  # type: ignore[arg-type]
        factor = _without_records(factor)
        return Carried(state, in_single(factor) if self._is_single else factor)

    def time_lost(self, state: Carried) -> Array | float:
        return self.flood.time_lost(state.state)

    def running(self, state: Carried, until: Array) -> Bool[Array, ""]:
        return self.flood.running(state.state, until)

    def decide(self, state: Carried, until: Array) -> Any:
        return self.flood.decide(state.state, until)

    def apply(self, state: Carried, decision: Any) -> Carried:
        new, like = self.flood.apply(state.state, decision), state.factor
        model, old, changes = self.flood.model, state.state, (self.columns, state.factor)
        if like.depth.dtype != old.depth.dtype:
            model, old, changes = in_single((model, old, changes))
            decision = decision._replace(detail=cast(decision.detail, jnp.float32))

        def step(flood: Flood, old: State) -> State:
            found = _without_records(eqx.filter(flood.apply(old, decision), eqx.is_inexact_array))
            return cast_like(found, like)

        along = self._linearised(step, model, old, changes)[1]
        # On a CPU, one column at a time stays in the cache, and its solve stops as soon as it has converged.
        in_turn = functools.partial(lax.map, along)
        return Carried(new, lax.platform_dependent(changes, cpu=in_turn, default=jax.vmap(along)))

    def series(self, state: Carried) -> tuple[Series, Series]:
        return self.push(Flood.series, state)

    def maps(self, state: Carried) -> tuple[Maps, Maps]:
        maps, factor = self.push(Flood.maps, state)
        return maps, jax.tree.map(lambda columns: sum(column**2 for column in columns), factor)

    def conclude(self, start: Array, marched: Marched, plan: Plan) -> Response:
        (series, by_time), (maps, variance), carried = marched.series, marched.maps, marched.state
        plain = marched._replace(state=carried.state, series=series, maps=maps)
        solution = self.flood.conclude(start, plain, plan.times, plan.map_times)
        columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), by_time)
        stored = carried.factor.max_depth if solution.has_subgrid else None
        peak, peak_time, volume = _figures(plan.times, series, by_time, self.flood.model.is_continuous)
        max_depth = self.push(Flood.max_depth, carried)[1]
        factor = Outputs(columns, None, max_depth, peak, peak_time, volume, stored, carried.factor.greatest)
        return Response(solution, factor, variance)

    def push(self, function: Callable[[Flood, Any], Any], carried: Carried) -> tuple[Any, Any]:
        """The value of `function`, and its derivative along each column, in the precision of the flood."""
        factor = cast_like(carried.factor, carried.state)
        value, along = self._linearised(function, self.flood.model, carried.state, (self.columns, factor))
        return value, jax.vmap(along)((self.columns, factor))

    def _linearised(
        self, function: Callable[[Flood, Any], Any], model: Model, state: Any, changes: tuple[Any, Any]
    ) -> tuple[Any, Callable[[Any], Any]]:
        """The value of `function`, and its derivative as a function of one column of `changes`."""
        is_varied = jax.tree.map(lambda change: change is not None, changes, is_leaf=_is_none)
        varied, fixed = eqx.partition((model, state), is_varied)

        def floats(varied: Any) -> tuple[Any, Any]:
            model, state = eqx.combine(varied, fixed)
            value = function(eqx.tree_at(lambda flood: flood.model, self.flood, model), state)
            return eqx.filter(value, eqx.is_inexact_array), value

        _, along, value = jax.linearize(floats, varied, has_aux=True)
        return value, along

    @property
    def _is_single(self) -> bool:
        """Whether the columns are solved so loosely that float32 loses nothing, and halves their cost."""
        model, solver = self.flood.model, self.flood.solver
        is_loose = isinstance(solver, Implicit) and solver.derivative_tolerance == INEXACT
        return is_loose and suits_single(model)


def _without_records(factor: State) -> State:
    """Without the planes whose derivative no step changes and no output reads."""
    memory, extremes = factor.memory, factor.extremes
    if isinstance(memory, Memory):
        memory = memory._replace(control=jax.tree.map(lambda _: None, memory.control))
    extremes = extremes and extremes._replace(arrival=None, duration=None, deepest=None)  # type: ignore[arg-type]
    return dataclasses.replace(factor, initial_infiltration=None, memory=memory, extremes=extremes)  # type: ignore[arg-type]


def _is_none(value: Any) -> bool:
    return value is None


@cached_jit
def linearise(build: Callable[[Array], Model], z: Array, rows: Array) -> tuple[Model, Any]:
    """The model `build(z)`, and its derivative along each row of `rows`."""
    return eqx.filter_vmap(lambda row: eqx.filter_jvp(build, (z,), (row,)), out_axes=(None, 0))(rows)


def for_columns(plan: Plan, model: Model) -> Plan:
    """The plan with the looser linear solves that are enough for a covariance, except over long steps."""
    solver = plan.solver
    if model.is_continuous:
        return plan
    if isinstance(solver, Implicit) and solver.step is None and solver.derivative_tolerance is None:
        return plan._replace(solver=dataclasses.replace(solver, derivative_tolerance=INEXACT))
    return plan


def carry_factor(model: Model, columns: Any, plan: Plan, progress: Progress | None = None) -> Response:
    """Simulate `model` with the derivatives along `columns`, as `linearise` gives them."""
    plan = for_columns(plan, model)
    process = TangentFlood(plan.flood(model), columns)
    start = cached_jit(TangentFlood.begin)(process, as_float(0))
    if is_transformed((model, columns, plan)):
        marched = march(process, start, plan.times, plan.map_times, progress)
        return cached_jit(TangentFlood.conclude)(process, start.time, marched, plan)
    through = march_in_stages if is_staged(model, columns, plan) else march
    marched = through(process, start, plan.times, plan.map_times, progress)
    # The series and maps bypass the compiled function, which then serves runs of any length.
    last = jax.tree.map(lambda rows: np.asarray(rows)[-1:], (marched.series, plan.times))
    bare = (
        marched._replace(series=last[0], maps=(None, None)),
        plan._replace(times=last[1], map_times=last[1]),
    )
    solution, factor, _ = cached_jit(TangentFlood.conclude)(process, start.time, *bare)
    (series, by_time), (maps, variance) = marched.series, marched.maps
    columns = jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), 1, 0), by_time)
    peak, peak_time = _padded_figures(plan.times, series, by_time, model.is_continuous)
    return Response(
        dataclasses.replace(solution, times=plan.times, map_times=plan.map_times, series=series, maps=maps),
        dataclasses.replace(factor, series=columns, peak=peak, peak_time=peak_time),
        variance,
    )


def _padded_figures(times: Array, series: Series, by_time: Series, continuous: bool) -> tuple[Array, Array]:
    """The derivatives of the peaks and their times. Dry rows change neither, and pad the series."""
    length = bucket(len(times), _FEWEST_ROWS[continuous])
    times, *flows = (lengthen(rows, length, 0.0) for rows in (times, series.discharge, by_time.discharge))
    values, changes = (Series(flow, None, None, flow) for flow in flows)  # type: ignore[arg-type]
    return cached_jit(_figures)(times, values, changes, continuous)[:2]


def _figures(times: Array, series: Series, by_time: Series, continuous: bool) -> tuple[Array, Array, Array]:
    """The derivatives of `site_figures` along each column, which is the second axis of `by_time`."""

    def along(column: Series) -> tuple[Array, Array, Array]:
        return jax.jvp(lambda series: site_figures(times, series, continuous), (series,), (column,))[1]

    return jax.vmap(along, 1)(by_time)
