"""Marches a continuous model in stages, so that a resumed run steps and compiles only for what is new."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.checkpointing import bytes_of
from jaxshed.numerics.process import AbstractProcess
from jaxshed.numerics.time_loop import Marched, Progress, Times, march
from jaxshed.physics.model import Model
from jaxshed.runtime.memory import SAVED, how_many
from jaxshed.runtime.snapshots import SNAPSHOTS, STOP, UNFINISHED, restart_time, rolled_back, snapshot_times
from jaxshed.runtime.store import (
    AbstractStore,
    Arrays,
    current_store,
    is_resumable,
    pack,
    resumable,
    unpack,
    using_store,
)
from jaxshed.runtime.tracing import is_transformed
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Solution

_MOST_TIMES, _ROOM_FOR_MAPS = 1024, 16
"""In a stage. These are the least that the time loop makes room for, so all stages share one program."""


def is_staged(model: Model, *others: Any) -> bool:
    return model.is_continuous and current_store() is not None and not is_transformed((model, others))


def run_model(plan: Plan, model: Model, progress: Progress | None = None) -> Solution:
    """`plan.run(model)`, in stages if the model is continuous and its progress is kept."""
    return plan.run(model, None, progress, march_in_stages if is_staged(model, plan) else march)


def march_in_stages(
    process: AbstractProcess, state: Any, outputs: Times, maps_at: Times, progress: Progress | None
) -> Marched:
    """As `march` from time zero, but from the current store's latest snapshot if it has one."""
    store, lasting = current_store(), is_resumable()
    assert store is not None
    (times, rows), (map_times, map_rows) = map(_distinct, (outputs, maps_at))
    end = float(times[-1])
    wanted = snapshot_times(end)[-how_many(bytes_of(state), SAVED, least=2) :] if lasting else np.array([end])
    key, saved = store.find((process, state.time))
    done = _Progress(times, map_times, wanted)
    if saved and done.restore(saved, pack(state, "state")):
        state = jax.device_put(unpack(state, "state", done.states[done.time]))
        store.resumed = max(store.resumed, done.time)
    relay = _Relay(
        saved or {}, lambda stage: store.offer(key, lambda: done.arrays() | stage(), finished=False)
    )
    for stop in _stops(times, done.time, wanted):
        due, maps_due = done.due(stop)
        room = min(len(map_times), _ROOM_FOR_MAPS) - len(maps_due)
        spare = np.full(max(room, 0), np.inf)
        # A stage ends on its stop, whether or not that is an output time.
        route = as_float(np.union1d(due, [stop])), as_float(np.append(maps_due, spare))
        with using_store(relay), resumable(False):
            marched = march(process, state, *route, progress)
        state, store.resumed = marched.state, max(store.resumed, relay.resumed)
        done.add(stop, marched)
        store.offer(key, done.arrays, finished=stop == end, lasting=lasting)
    series, maps = (
        jax.device_put(jax.tree.map(lambda leaf, i=chosen: leaf[i], unpack(like, name, done.outputs())))
        for like, name, chosen in ((marched.series, "series", rows), (marched.maps, "maps", map_rows))
    )
    return marched._replace(series=series, maps=maps)


class _Progress:
    """The outputs up to `time`, and the states at the `wanted` times or the nearest before them."""

    def __init__(self, times: np.ndarray, map_times: np.ndarray, wanted: np.ndarray) -> None:
        self.times, self.map_times, self.wanted = times, map_times, wanted
        self.time, self._counts = 0.0, (0, 0)
        self.states: dict[float, Arrays] = {}
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)

    def restore(self, saved: Arrays, blank: Arrays) -> bool:
        """Take in the saved progress, if it has all the outputs of the past."""
        time = restart_time(saved, float(self.times[-1]))
        if not (job := rolled_back(saved, time)):
            return False
        past, past_maps = self.due(time)
        rows = {"series": _rows(job["times"], past), "maps": _rows(job["map_times"], past_maps)}
        fitting = all(name in job and job[name].shape[1:] == leaf.shape for name, leaf in blank.items())
        if not fitting or any(found is None for found in rows.values()):
            return False
        for record, found in rows.items():
            self._parts |= {name: [job[name][found]] for name in job if name.startswith(record)}
        for index, moment in enumerate(job[SNAPSHOTS].tolist()):
            self.states[moment] = {name: job[name][index] for name in blank}
        self.time, self._counts = time, (len(past), len(past_maps))
        return True

    def due(self, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """The output times and the map times that are still to come, up to `stop`."""
        times, maps = (
            each[count : np.searchsorted(each, stop, "right")]
            for each, count in zip((self.times, self.map_times), self._counts, strict=True)
        )
        return times, maps

    def add(self, stop: float, marched: Marched) -> None:
        times, maps = map(len, self.due(stop))
        for record, count in (("series", times), ("maps", maps)):
            for name, rows in pack(getattr(marched, record), record).items():
                self._parts[name].append(rows[:count].copy())
        self.time, self._counts = stop, (self._counts[0] + times, self._counts[1] + maps)
        self.states[stop] = pack(marched.state, "state")
        stops = [time for time in self.states if time % STOP == 0]
        kept = {max((time for time in stops if time <= limit), default=stop) for limit in self.wanted}
        self.states = {time: self.states[time] for time in sorted(kept | {stop})}

    def outputs(self) -> dict[str, np.ndarray]:
        for parts in self._parts.values():
            parts[:] = [np.concatenate(parts)] if len(parts) > 1 else parts
        return {name: parts[0] for name, parts in self._parts.items()}

    def arrays(self) -> dict[str, np.ndarray]:
        """No step reads the maps, so they are saved in single precision."""
        states, outputs = list(self.states.values()), self.outputs()
        return {
            SNAPSHOTS: np.array(list(self.states), float),
            "times": self.times[: self._counts[0]],
            "map_times": self.map_times[: self._counts[1]],
            **{name: np.stack([state[name] for state in states]) for name in (states[0] if states else ())},
            **{name: a.astype(np.float32) if name.startswith("maps") else a for name, a in outputs.items()},
        }


class _Relay(AbstractStore):
    """Keeps the progress within a stage as a part of the whole simulation's."""

    def __init__(self, saved: Arrays, offer: Callable[[Callable[[], dict[str, np.ndarray]]], None]) -> None:
        self._saved = {n.removeprefix(UNFINISHED): a for n, a in saved.items() if n.startswith(UNFINISHED)}
        self._offer = offer

    def find(self, inputs: Any) -> tuple[str, Arrays | None]:
        saved, self._saved = self._saved, {}
        return "", saved or None

    def offer(self, key: str, arrays: Callable[[], Arrays], *, finished: bool, lasting: bool = False) -> None:
        if not finished:
            self._offer(lambda: {UNFINISHED + name: values for name, values in arrays().items()})


def _stops(times: np.ndarray, start: float, wanted: np.ndarray) -> Iterator[float]:
    """The end of each stage. There is always one, if only of no length."""
    while True:
        stop = float(wanted[wanted > start].min(initial=times[-1]))
        if (last := np.searchsorted(times, start) + _MOST_TIMES - 2) < len(times):
            stop = min(stop, max(float(times[last]) // STOP * STOP, start + STOP))
        yield stop
        if (start := stop) == times[-1]:
            return


def _distinct(times: Any) -> tuple[np.ndarray, np.ndarray | slice]:
    """Rising times without their repeats, and the rows that put those back."""
    times = np.asarray(times, float)
    is_new = np.diff(times, prepend=-1) > 0
    return times[is_new], slice(None) if is_new.all() else np.cumsum(is_new) - 1


def _rows(held: np.ndarray, wanted: np.ndarray) -> np.ndarray | slice | None:
    """Where the `wanted` times are among those `held`, or None if one is not."""
    if np.array_equal(held, wanted):
        return slice(None)
    return np.searchsorted(held, wanted) if np.isin(wanted, held).all() else None
