"""The one time loop: steps of any length through the output times, differentiable in every mode."""

import functools
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshed.numerics.arrays import cast_like, freeze
from jaxshed.numerics.checkpointing import bytes_of
from jaxshed.numerics.custom_derivative import differentiate_two_ways
from jaxshed.numerics.process import AbstractProcess, Layout, Recorded, Recorder, StepEnds
from jaxshed.numerics.stepping import Marched, Times, advance, begin, forward, pull_back
from jaxshed.runtime.buckets import affordable, bucket, lengthen, shorten
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.sharding import agreed, in_bands, mesh_for
from jaxshed.runtime.store import Arrays, current_store, is_resumable, pack, unpack
from jaxshed.runtime.tracing import is_transformed

Progress = Callable[[float], None]
_LEG_SECONDS = (0.5, 8.0)
"""Bounds on the wall time of a leg, which is one call of the compiled loop. Legs lengthen as the run goes
on, because each has to allocate its working memory again."""
_SPLIT_LEG_SECONDS = 60.0
"""Longer, because a split grid is copied to its devices and back in every leg."""
_FIRST_LEG_BYTES = 2**24
"""The size of a member's state, times the output times in its first leg."""
FEWEST_TIMES, _FEWEST_MAPS = 1024, 16


def march(
    process: AbstractProcess, state: Any, times: Times, map_times: Times, progress: Progress | None = None
) -> Marched:
    """Step from `state` through `times`, of which `map_times` are some.

    One compiled loop is run in legs of some seconds. Between them it reports to `progress`, and offers
    its carry to the current store. A call to the host from inside the loop would keep it out of JAX's
    persistent cache. Under a transformation such as `jit` there is a single leg, and no report.
    """
    if is_transformed((process, state, times, map_times)):
        process, layout = process.packed()
        return _laid_out(layout.unpack, _march(process, layout.pack(state), times, map_times))
    store, mesh = current_store(), mesh_for("grid")
    key, saved = store.find((process, state.time)) if store else ("", None)
    process, layout = (process, Layout()) if mesh else process.packed()
    state = layout.pack(state)
    padded = _padded(process, state, times, map_times)
    marched = cached_jit(begin)(process, state, *padded)
    leg = functools.partial(in_bands, mesh, advance) if mesh else cached_jit(advance, donate=True)
    first, length = 0, 1 if progress or store else len(times)
    if store and not (progress or is_resumable()):
        # Each leg costs milliseconds of Python, which would show in an ensemble of small runs.
        length = max(1, _FIRST_LEG_BYTES // bytes_of(state))
    if store and saved:
        blank = _laid_out(layout.unpack, marched)
        first, marched = _restore(saved, blank, np.asarray(times), np.asarray(map_times))
        marched = _laid_out(layout.pack, marched)
        store.resumed = max(store.resumed, float(marched.state.time))
    set_out = time.perf_counter()
    while True:
        began, last = time.perf_counter(), min(first + length, len(times))
        last = agreed(last) if mesh else last
        marched = leg((process, *padded, np.int32(first), np.int32(last)), marched)
        reached = float(marched.state.time)
        if process.passes_outputs:
            last = max(last, int(np.searchsorted(np.asarray(times), reached, "right")))
        seconds = _SPLIT_LEG_SECONDS if mesh else np.clip(time.perf_counter() - set_out, *_LEG_SECONDS)
        fitting = int(length * seconds / (time.perf_counter() - began))
        if store:
            arrays = functools.partial(
                _progress, layout, marched, np.asarray(times)[:last], np.asarray(map_times)
            )
            store.offer(key, arrays, finished=last == len(times), lasting=is_resumable())
        if progress:
            progress(reached)
        if last == len(times):
            series, maps = shorten(marched.series, len(times)), shorten(marched.maps, len(map_times))
            return _laid_out(layout.unpack, marched._replace(series=series, maps=maps))
        first, length = last, max(1, min(4 * length, fitting))


def _laid_out(move: Callable[[Any], Any], marched: Marched) -> Marched:
    return marched._replace(state=move(marched.state), maps=move(marched.maps))


def _padded(process: AbstractProcess, state: Any, times: Times, map_times: Times) -> tuple[Times, Times]:
    """The times padded with infinity, so that runs of different lengths share a compiled program."""
    lengths = buffer_lengths(len(times), len(map_times), *cached_jit(_record_bytes)(process, state))
    return lengthen(times, lengths[0], np.inf), lengthen(map_times, lengths[1], np.inf)


def buffer_lengths(times: int, maps: int, time_bytes: int, map_bytes: int) -> tuple[int, int]:
    """How many output times and maps the loop makes room for, given the size of one of each."""
    return (
        affordable(times, bucket(times, FEWEST_TIMES), time_bytes),
        affordable(maps, 1 if maps == 1 else bucket(maps, _FEWEST_MAPS), map_bytes),
    )


def _record_bytes(process: AbstractProcess, state: Any) -> list[int]:
    records = jax.eval_shape(lambda: (process.series(state), process.maps(state)))
    return [bytes_of(record) for record in records]


def _progress(layout: Layout, marched: Marched, times: np.ndarray, map_times: np.ndarray) -> Arrays:
    """The state and the outputs so far. No step reads the maps, so they are saved in single precision."""
    done = int(marched.maps_done)
    series = {name: rows[: len(times)] for name, rows in pack(marched.series, "series").items()}
    maps = layout.unpack(jax.tree.map(lambda rows: np.asarray(rows)[:done].astype(np.float32), marched.maps))
    state = pack(layout.unpack(marched.state), "state")
    return {"times": times, "map_times": map_times[:done], **state, **series, **pack(maps, "maps")}


def _restore(saved: Arrays, blank: Marched, times: np.ndarray, map_times: np.ndarray) -> tuple[int, Marched]:
    """How many output times the saved progress covers, and the carry there; or 0 and `blank` if it cannot."""
    state = pack(blank.state, "state")
    if any(np.shape(saved.get(name, ())) != value.shape for name, value in state.items()):
        return 0, blank
    start = unpack(blank.state, "state", saved)
    # The last step may have passed over the last output.
    reached = max(saved["times"][-1], float(start.time))
    past, past_maps = times[times <= reached], map_times[map_times <= reached]
    covered = np.isin(past, saved["times"]).all() and np.isin(past_maps, saved["map_times"]).all()
    if reached > times[-1] or not covered:
        return 0, blank

    def filled(name: str, wanted: np.ndarray, held: np.ndarray) -> Any:
        def fill(buffer: Array, rows: np.ndarray) -> Array:
            values = np.zeros(buffer.shape, buffer.dtype)
            values[: len(wanted)] = rows[np.searchsorted(held, wanted)]
            return jnp.array(values)

        return jax.tree.map(fill, getattr(blank, name), unpack(getattr(blank, name), name, saved))

    return len(past), Marched(
        jax.tree.map(lambda saved, like: jnp.array(saved, like.dtype), start, blank.state),
        filled("series", past, saved["times"]),
        filled("maps", past_maps, saved["map_times"]),
        jnp.int32(len(past_maps)),
    )


@eqx.filter_jit
def _march(process: AbstractProcess, state: Any, times: Times, map_times: Times) -> Marched:
    arguments = (process, state, freeze(times), freeze(map_times))
    return _record(arguments)[0] if process.replays else _differentiable(arguments)


def _differentiable(arguments: tuple[Any, ...]) -> Marched:
    return differentiate_two_ways(forward, pull_back, arguments)


@eqx.filter_custom_jvp
def _record(arguments: tuple[Any, ...]) -> tuple[Marched, StepEnds]:
    """A run and its steps. Its derivatives are those of the process's `replay` over the same steps."""
    process, state, *times = arguments
    marched = forward((Recorder(process), Recorded.of(state), *times))
    return marched._replace(state=marched.state.state), marched.state.ends


@_record.def_jvp
def _record_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    marched, ends = _record(*primals)

    def replay(arguments: tuple[Any, ...]) -> Marched:
        process, state, *times = arguments
        return cast_like(_differentiable((*process.replay(freeze(ends), state), *times)), marched)

    return (marched, ends), (eqx.filter_jvp(replay, primals, tangents)[1], None)
