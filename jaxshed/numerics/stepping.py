"""The compiled part of the time loop: steps from one output time to another, and the pass back through them.

Steps either end on the output times, or pass over them. In that case each output is interpolated linearly
between the two ends of its step, and the steps do not depend on the output times.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import edges_reached, freeze, materialise
from jaxshed.numerics.checkpointing import reverse
from jaxshed.numerics.process import AbstractProcess

Times = Float[Array, " times"]


class Marched(NamedTuple):
    state: Any
    series: Any
    maps: Any
    maps_done: Int[Array, ""]


class _Ends(NamedTuple):
    """Of a step: the two times, and what rounding down has kept out of each."""

    start: Any
    end: Any
    start_lost: Any = 0.0
    end_lost: Any = 0.0

    @classmethod
    def of(cls, process: AbstractProcess, old: Any, new: Any) -> "_Ends":
        return freeze(cls(old.time, new.time, process.time_lost(old), process.time_lost(new)))

    def share(self, time: Array) -> Array:
        """How far `time` lies from the start to the end."""
        since = time - self.start - self.start_lost
        length = self.end - self.start + self.end_lost - self.start_lost
        return jnp.where(since <= 0, 0, jnp.where(since < length, since / length, 1))


def begin(process: AbstractProcess, state: Any, times: Times, map_times: Times) -> Marched:
    def blank(record: Callable[[Any], Any], count: int) -> Any:
        shapes = jax.eval_shape(lambda: record(state))
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)

    # Each leg overwrites its input, so the state is copied.
    series, maps = blank(process.series, len(times)), blank(process.maps, len(map_times))
    return Marched(jax.tree.map(jnp.copy, state), series, maps, jnp.int32(0))


def advance(route: tuple[Any, ...], marched: Marched) -> Marched:
    """Record the outputs from `first` up to `last`, and any more that the last step passes over.

    `route` is the process, the times, the map times, `first` and `last`.
    """
    return (_pass_outputs if route[0].passes_outputs else _stop_at_outputs)(marched, *route)


def _stop_at_outputs(
    marched: Marched, process: AbstractProcess, times: Times, map_times: Times, first: Any, last: Any
) -> Marched:
    def to_output(index: Array, marched: Marched) -> Marched:
        state = lax.while_loop(
            lambda state: process.running(state, times[index]),
            lambda state: _step(process, state, times[index]),
            marched.state,
        )
        kept = _record(marched[2:], map_times, times[index], lambda at: _maps(process, state, at))
        return Marched(state, _put(marched.series, index, process.series(state)), *kept)

    return lax.fori_loop(first, last, to_output, marched)


def _pass_outputs(
    marched: Marched, process: AbstractProcess, times: Times, map_times: Times, first: Any, last: Any
) -> Marched:
    goal, horizon = times[last - 1], jnp.max(jnp.where(jnp.isfinite(times), times, 0))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, before, series, maps = carry
        new = _step(process, old, horizon)
        after, ends = process.series(new), _Ends.of(process, old, new)

        def series_at(index: Array) -> Any:
            return _between(before, after, ends.share(times[index]))

        def maps_at(index: Array) -> Any:
            share = ends.share(map_times[index])
            return _between(_maps(process, old, index), _maps(process, new, index), share)

        series = _record(series, times, new.time, series_at)
        return new, after, series, _record(maps, map_times, new.time, maps_at)

    start = marched.state, process.series(marched.state), (marched.series, jnp.int32(first)), marched[2:]
    state, now, series, maps = lax.while_loop(lambda carry: process.running(carry[0], goal), step, start)
    # Outputs are left only if no step was needed, or one has failed.
    series = _record(series, times, goal, lambda _: now)
    return Marched(state, series[0], *_record(maps, map_times, goal, lambda at: _maps(process, state, at)))


def _record(kept: Any, times: Times, until: Array, value: Callable[[Array], Any]) -> tuple[Any, Array]:
    """`kept` is the buffers and how many rows they have. Add `value(row)` for each time up to `until`."""
    return lax.while_loop(
        lambda kept: times.at[kept[1]].get(mode="fill", fill_value=jnp.inf) <= until,
        lambda kept: (_put(kept[0], kept[1], value(kept[1])), kept[1] + 1),
        tuple(kept),
    )


def _maps(process: AbstractProcess, state: Any, index: Array) -> Any:
    return materialise(process.maps, state, after=index)


def _between(before: Any, after: Any, share: Array) -> Any:
    return jax.tree.map(lambda a, b: ((1 - share) * a + share * b).astype(a.dtype), before, after)


def _put(buffers: Any, index: Array, values: Any) -> Any:
    return jax.tree.map(
        lambda buffer, value: lax.dynamic_update_index_in_dim(buffer, value, index, 0), buffers, values
    )


def _step(process: AbstractProcess, state: Any, until: Array) -> Any:
    return _apply_once(process, state, _decide(process, state, until))


def _decide(process: AbstractProcess, state: Any, until: Array) -> Any:
    return _decide_once(*freeze((process, state)), until)


# A reverse pass needs these in several places, and under `jit` each is traced only once.
_decide_once = eqx.filter_jit(lambda process, state, until: process.decide(state, until))
_apply_once = eqx.filter_jit(lambda process, state, decision: process.apply(state, decision))


def forward(arguments: tuple[Any, ...]) -> Marched:
    """A whole run. `arguments` are those of `begin`."""
    process, _, times, map_times = arguments
    return advance((process, times, map_times, 0, len(times)), begin(*arguments))


def pull_back(arguments: tuple[Any, ...], varied: Any, cotangent: Marched) -> Any:
    """The cotangents of those arguments of `forward` that `varied` marks."""
    process, start, times, map_times = arguments
    varied_process, fixed_process = eqx.partition(process, varied[0])

    def until(state: Any) -> Array:
        upcoming = len(times) if process.passes_outputs else edges_reached(times, state.time)
        return times[jnp.minimum(upcoming, len(times) - 1)]

    def undo(state: Any, decision: Any, cotangents: tuple[Any, Any]) -> tuple[Any, Any]:
        """Without a `decision` there is no step, and the outputs are those at the start."""
        floats, others = eqx.partition(state, eqx.is_inexact_array)
        both_ends = process.passes_outputs and decision is not None

        def observed(varied_process: Any, floats: Any) -> Any:
            process, old = eqx.combine(varied_process, fixed_process), eqx.combine(floats, others)
            new = old if decision is None else _apply_once(process, old, decision)
            ends = [new, old] if both_ends else [new]
            outputs = new, [process.series(end) for end in ends], [process.maps(end) for end in ends]
            return eqx.filter(outputs, eqx.is_inexact_array), _Ends.of(process, old, new)

        _, pull, span = jax.vjp(observed, varied_process, floats, has_aux=True)
        span = span._replace(start=-jnp.inf) if decision is None else span
        series = _gather(times, cotangent.series, span, both_ends)
        maps = _gather(map_times, cotangent.maps, span, both_ends)
        of_process, of_state = pull((cotangents[1], series, maps))
        return jax.tree.map(jnp.add, cotangents[0], of_process), of_state

    end = times[_last_needed(cotangent, times, map_times)]
    cotangents = reverse(
        start,
        (jax.tree.map(jnp.zeros_like, varied_process), cotangent.state),
        running=lambda state: process.running(state, end),
        decide=lambda state: _decide(process, state, until(state)),
        apply=functools.partial(_apply_once, process),
        undo=undo,
    )
    of_process, of_state = undo(start, None, cotangents)
    return of_process, eqx.filter(of_state, varied[1]), None, None


def _last_needed(cotangent: Marched, times: Times, map_times: Times) -> Array:
    """The index of the last time that has a cotangent. No later step can change a peak, or its gradient."""

    def latest(at: Times, tree: Any) -> Array:
        rows = [(leaf != 0).reshape(len(at), -1).any(1) for leaf in jax.tree.leaves(tree) if leaf.size]
        counts = jnp.stack([jnp.zeros(len(at), bool), *rows]).any(0)
        return jnp.max(jnp.where(counts, at, -jnp.inf), initial=-jnp.inf)

    ends = (
        latest(times, cotangent.series),
        latest(map_times, cotangent.maps),
        latest(times[-1:], cotangent.state),
    )
    # Cotangents that share a `vmap` also share their checkpoints, so they must all go equally far.
    return unvmap_max(edges_reached(times, jnp.max(jnp.stack(ends)), strictly=True))


def _gather(times: Times, cotangents: Any, span: _Ends, both_ends: bool) -> list[Any]:
    """The sum of the cotangents recorded in a step: the part due to its end, and then to its start."""

    def add(index: Array, sums: list[Any]) -> list[Any]:
        share = span.share(times[index]) if both_ends else 1
        return [
            jax.tree.map(lambda a, b, w=weight: a + (w * b[index]).astype(a.dtype), total, cotangents)
            for total, weight in zip(sums, (share, 1 - share), strict=False)
        ]

    zeros = [jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), cotangents)] * (1 + both_ends)
    return lax.fori_loop(edges_reached(times, span.start), edges_reached(times, span.end), add, zeros)
