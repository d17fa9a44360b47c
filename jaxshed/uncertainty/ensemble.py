"""Run many models that differ only in their errors."""

import collections
import contextvars
import itertools
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshed.numerics.time_loop import Progress
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.sharding import agreed, map_rows, mesh_for, workers_for
from jaxshed.runtime.store import is_resumable
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.stages import is_staged, run_model

Member = tuple[Vector, Vector | float]
"""The arguments of `ErrorSpace.realise`."""


def run_members(
    space: ErrorSpace, plan: Plan, members: Iterable[Member], batch: int | None = None
) -> Iterator[Solution]:
    """Each member's solution, in order. A failure stays in the solution.

    An accelerator takes as many members at once as its memory holds. On a CPU each core takes one, since
    members that share a batch all wait for the slowest in every iteration.
    """
    each = Sizes.of(space.model, plan, space.size).member.arrays
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    mesh, is_banded = mesh_for("runs") if batch is None else None, mesh_for("grid") is not None
    if batch is None:
        # Members in a batch keep no progress of their own.
        alone = is_banded or (is_resumable() and is_staged(space.model))
        batch = int(np.clip(memory // 2 // each, 1, 64)) if memory and not alone else 1
        batch = agreed(batch) * mesh.size if mesh else batch
    workers = 1 if batch > 1 else workers_for(each)
    double = jax.config.read("jax_enable_x64")

    def run(group: list[Member], progress: Progress | None = None) -> list[Solution]:
        padded = group + group[:1] * (batch - len(group))
        with jax.enable_x64(double):
            z, variance = (
                np.array([np.broadcast_to(m[i], space.size) for m in padded], jnp.result_type(float))
                for i in (0, 1)
            )
            if mesh:
                rows = jax.tree.map(lambda a: a.reshape(mesh.size, -1, space.size), (z, variance))
                parts = map_rows(mesh, _run_share, (space, plan), rows)
                return [one for part in parts for one in _unstack(part, batch // mesh.size)][: len(group)]
            if batch == 1:
                model = cached_jit(ErrorSpace.realise)(space, z[0], variance[0])
                return [jax.device_get(run_model(plan, model, progress))]
            solutions = jax.device_get(_run_batch(space, plan, z, variance))
        return _unstack(solutions, len(group))

    compiled = threading.Event()

    def in_turn(job: tuple[int, list[Member]]) -> list[Solution]:
        """The others wait until the first has taken a step, so that the time loop is compiled once."""
        index, group = job
        if index:
            compiled.wait()
            return run(group)
        try:
            return run(group, lambda _: compiled.set())
        finally:
            compiled.set()

    rest = iter(members)
    groups = iter(lambda: list(itertools.islice(rest, batch)), [])
    # Groups that use every device run one at a time, and a group that is the only one needs no thread.
    first = list(itertools.islice(groups, 2))
    groups = itertools.chain(first, groups)
    if mesh or is_banded or len(first) < 2:
        for group in groups:
            yield from run(group)
        return
    with ThreadPoolExecutor(workers) as pool:
        # The context carries the store of checkpoints.
        started = (pool.submit(contextvars.copy_context().run, in_turn, job) for job in enumerate(groups))
        pending = collections.deque(itertools.islice(started, workers))
        while pending:
            solutions = pending.popleft().result()
            pending.extend(itertools.islice(started, 1))
            yield from solutions


@cached_jit
def _run_batch(space: ErrorSpace, plan: Plan, z: Array, variance: Array) -> Solution:
    return jax.vmap(lambda z, variance: plan.run(space.realise(z, variance)))(z, variance)


def _run_share(shared: tuple[ErrorSpace, Plan], rows: tuple[Array, Array]) -> Solution:
    """One device's members. Mapping over a single one would make it run both sides of each branch."""
    (space, plan), (z, variance) = shared, rows
    if len(z) > 1:
        return _run_batch(space, plan, z, variance)
    return jax.tree.map(lambda leaf: leaf[None], plan.run(space.realise(z[0], variance[0])))


def _unstack(solutions: Solution, count: int) -> list[Solution]:
    return [jax.tree.map(lambda leaf, i=i: leaf[i], solutions) for i in range(count)]


def portion(progress: Progress | None, plan: Plan, start: float, end: float) -> Progress | None:
    """Report one run as the part of a whole job from the share `start` to the share `end`."""
    if progress is None:
        return None
    duration = float(np.asarray(plan.times)[-1])
    return lambda time: progress(start * duration + (end - start) * time)
