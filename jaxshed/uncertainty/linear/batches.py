"""Batches of covariance columns: one after another, or one on each device."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.time_loop import Progress
from jaxshed.physics.model import Model
from jaxshed.runtime.sharding import map_rows, mesh_for
from jaxshed.runtime.tracing import is_transformed
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Maps, Solution
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import portion
from jaxshed.uncertainty.estimate import Outputs
from jaxshed.uncertainty.linear.tangent import carry_factor, linearise

Batch = tuple[Solution, Outputs, Maps]
"""The run, its derivatives along some columns, and what those add to the variance of the maps."""


def run_batches(
    build: Callable[[Array], Model],
    z: Vector,
    column: Callable[[int], Vector],
    count: int,
    batch: int,
    plan: Plan,
    progress: Progress | None = None,
) -> Iterator[Batch]:
    """`column(0)` to `column(count − 1)`, and then any zeros that fill the last batches, in order."""
    shared = build, as_float(z), plan
    mesh = None if is_transformed(shared) else mesh_for("runs")
    devices = mesh.size if mesh else 1
    rounds = -(-count // (batch * devices))
    together = devices * -(-count // (rounds * devices)) if mesh else batch
    for first in range(0, count, together):
        rows = np.array(
            [column(i) if i < count else np.zeros(len(z)) for i in range(first, first + together)]
        )
        part = portion(progress, plan, first / count, min(first + together, count) / count)
        if mesh is None:
            yield _run_batch(shared, as_float(rows), part)
            continue
        for solution, *rest in map_rows(
            mesh, _run_batch, shared, as_float(rows.reshape(devices, -1, len(z)))
        ):
            yield jax.device_put(solution), *rest
        if part:
            part(float(np.asarray(plan.times)[-1]))


def _run_batch(shared: tuple[Any, ...], rows: Array, progress: Progress | None = None) -> Batch:
    build, z, plan = shared
    model, columns = linearise(build, z, rows)
    return carry_factor(model, columns, plan, progress)
