"""Simulates the storms of a study, several at once, with the programs that the first compiles."""

import contextvars
import itertools
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import replace

import jax

from jaxshed.case.case import Case
from jaxshed.case.footprint import inputs_need, run_need
from jaxshed.case.limits import check_need, whole
from jaxshed.case.sections.study import Storm
from jaxshed.errors import NumericalError
from jaxshed.numerics.time_loop import FEWEST_TIMES
from jaxshed.physics.forcing.padding import padded_alike
from jaxshed.results.state import SavedState
from jaxshed.results.study.storm import StormResults
from jaxshed.runtime.buckets import one_bucket
from jaxshed.runtime.memory import available_memory
from jaxshed.runtime.need import Need
from jaxshed.runtime.sharding import mesh_for, workers_for
from jaxshed.runtime.store import using_store
from jaxshed.runtime.timing import Timing
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.workflows.checkpoints import Store
from jaxshed.workflows.run import assemble, estimate_case, widen_by_grid
from jaxshed.workflows.study.site_depths import greatest_depths

_ENVELOPE_BYTES = 100
"""For each cell and return period: its maps in float32, and their copies while they are stacked and drawn."""


def study_need(longest: Case, periods: int) -> Need:
    """Of one storm at a time, and then of the maps of all return periods."""
    with one_bucket(len(longest.times), FEWEST_TIMES):
        return run_need(longest) | inputs_need(longest) + Need(
            grid=_ENVELOPE_BYTES * periods * longest.bed.size
        )


def simulate_storms(
    cases: Mapping[Storm, Case], periods: int, progress: Callable[[float], None] | None
) -> Generator[tuple[Storm, StormResults], None, None]:
    """Each storm as it finishes. `progress` is given the simulated seconds of all the storms together."""
    if not cases:
        return
    models = padded_alike([case.model for case in cases.values()])
    padded = {
        storm: replace(case, model=model) for (storm, case), model in zip(cases.items(), models, strict=True)
    }
    # A short storm goes first, as it runs alone; then the longest, so that the cores finish together.
    order = sorted(padded, key=lambda storm: (storm.duration, storm.return_period), reverse=True)
    longest, first = padded[order[0]], min(order, key=lambda storm: storm.duration)
    order.sort(key=lambda storm: storm != first)
    check_need(need := study_need(longest, periods))
    # This checks every storm before any is run, and compiles what little depends on its number of times.
    with jax.enable_x64(longest.precision == "float64"):
        for case in padded.values():
            make_plan(case.model, case.times, case.solver, case.cells, case.map_times)
    reached, lock, stopped = dict.fromkeys(order, 0.0), threading.Lock(), threading.Event()

    def simulate(storm: Storm) -> tuple[Storm, Estimate]:
        def advance(time: float) -> None:
            if stopped.is_set():
                raise CancelledError
            with lock:
                reached[storm] = min(max(time, reached[storm]), float(padded[storm].times[-1]))
                if progress:
                    progress(sum(reached.values()))

        with _naming(storm), one_bucket(len(longest.times), FEWEST_TIMES):
            estimate = _estimate_of(padded[storm], advance)
        advance(float("inf"))
        return storm, estimate

    def finished() -> Generator[tuple[Storm, Estimate], None, None]:
        # The first runs alone, so that each program is compiled once.
        workers = _storms_at_once(need)
        alone = 1 if workers > 1 else len(order)
        yield from map(simulate, order[:alone])
        with ThreadPoolExecutor(workers) as pool:
            started = (pool.submit(contextvars.copy_context().run, simulate, s) for s in order[alone:])
            pending: set[Future[tuple[Storm, Estimate]]] = set(itertools.islice(started, workers))
            try:
                while pending:
                    done = wait(pending, return_when=FIRST_COMPLETED).done.pop()
                    pending.remove(done)
                    found = done.result()
                    pending.update(itertools.islice(started, 1))
                    yield found
            finally:
                stopped.set()

    # The maps on the pixels are drawn in this thread, since not every back end of Numba allows several.
    with closing(finished()) as estimates:
        for storm, estimate in estimates:
            with _naming(storm):
                results, depths = (
                    assemble(cases[storm], estimate, Timing()),
                    greatest_depths(cases[storm], estimate),
                )
                kept = StormResults.of(results, estimate, depths)
            yield storm, kept


@contextmanager
def _naming(storm: Storm) -> Iterator[None]:
    try:
        yield
    except NumericalError as error:
        raise NumericalError(f"In the {storm}: {error}") from None


def _estimate_of(case: Case, progress: Callable[[float], None]) -> Estimate:
    """As in `run`. A continuous model needs a store, as it is stepped in stages only with one."""
    store = Store(SavedState({}, {}, {})) if case.model.is_continuous else None
    with jax.enable_x64(case.precision == "float64"), using_store(store):
        return widen_by_grid(case, estimate_case(case, progress, with_hazard=True))


def _storms_at_once(need: Need) -> int:
    """One on each core, as far as the memory allows. It changes no result."""
    if jax.default_backend() != "cpu" or mesh_for("runs") or mesh_for("grid"):
        return 1
    spare = max(available_memory() - whole(need), 0)
    return min(workers_for(need.arrays), 1 + int(spare // (2 * need.arrays)))
