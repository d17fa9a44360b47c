"""Work spread over several devices, in one process or in several that `jax.distributed` has joined.

Every process holds the whole problem on its host, and gets the whole answer there. So only the innermost
calls know of devices, and all processes must make those calls in the same order.
"""

import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxshed.errors import InputError
from jaxshed.runtime.memory import how_many

Split = Literal["runs", "grid"]
_AXIS = "devices"
_SPLIT: ContextVar[tuple[Split, Mesh] | None] = ContextVar("split", default=None)


@contextmanager
def split(what: Split, devices: Sequence[jax.Device] | None = None) -> Iterator[None]:
    """Inside this block, share work among `devices`, which by default are all those of all processes.

    Args:
        what: "runs" gives each device its own ensemble members and covariance columns. "grid" gives each a
            band of the rows of every run, and leaves all else to the host. Runs under a transformation
            such as `jit` or `grad` are not split.
    """
    if what not in ("runs", "grid"):
        raise InputError(f"'{what}' cannot be split. Choose 'runs' or 'grid'.")
    with ExitStack() as stack:
        stack.callback(_SPLIT.reset, _SPLIT.set((what, Mesh(np.array(devices or jax.devices()), (_AXIS,)))))
        if what == "grid" and jax.default_backend() != "cpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def mesh_for(what: Split) -> Mesh | None:
    """The devices among which `what` is being split, if it is."""
    current = _SPLIT.get()
    return current[1] if current and current[0] == what else None


def agreed(number: int) -> int:
    """The first process's `number`, for a choice that rests on a clock or on free memory."""
    return int(multihost_utils.broadcast_one_to_all(np.int32(number))) if jax.process_count() > 1 else number


def unanimous(flags: Sequence[bool]) -> list[bool]:
    """Which of `flags` hold in every process, for a choice that rests on each one's own disk."""
    if jax.process_count() == 1:
        return list(flags)
    return np.all(multihost_utils.process_allgather(np.array(flags)), axis=0).tolist()


def map_rows(mesh: Mesh, function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> list[Any]:
    """`function(shared, row)` for a row on each device. They exchange nothing, and step as they like."""
    shared = _scatter(mesh, shared, PartitionSpec())
    rows = _scatter(mesh, rows, PartitionSpec(_AXIS))
    results = _gather(_map_rows(mesh, function, shared, rows))
    return [_each(lambda leaf, i=i: leaf[i], results) for i in range(mesh.size)]


@eqx.filter_jit
def _map_rows(mesh: Mesh, function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
    arrays, others = eqx.partition(shared, eqx.is_array)

    def local(arrays: Any, rows: Any) -> Any:
        results = function(eqx.combine(arrays, others), _each(lambda leaf: leaf[0], rows))
        return _each(lambda leaf: leaf[None], results)

    whole, own = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(local, mesh=mesh, in_specs=(whole, own), out_specs=own, check_vma=False)(
        arrays, rows
    )


def in_bands(mesh: Mesh, function: Callable[[Any, Any], Any], fixed: Any, carry: Any) -> Any:
    """`function(fixed, carry)`, the next carry, with every plane of the grid cut into bands of rows.

    XLA derives the exchanges between neighbours. It can cut any number of rows inside a program, but its
    arguments and results must divide evenly, so spare rows are added on the way in and out, and never read.
    """
    arrays, others = eqx.partition((fixed, carry), eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    # A wrong guess at which arrays are planes could cost time, but could not change a result.
    shape = statistics.mode(leaf.shape for leaf in leaves if leaf.ndim == 2)
    placed = [_scatter(mesh, _pad(np, mesh, shape, leaf), _band(shape, leaf)) for leaf in leaves]
    shapes = tuple(leaf.shape for leaf in leaves)
    results = _gather(_in_bands(mesh, function, shape, (tree, shapes, others), placed))
    return jax.tree.map(lambda new, old: jax.device_put(_crop(new, old.shape)), results, carry)


@eqx.filter_jit(donate="all")
def _in_bands(
    mesh: Mesh, function: Callable[[Any, Any], Any], shape: tuple[int, ...], layout: Any, placed: list[Array]
) -> Any:
    def banded(like: Array, leaf: Array) -> Array:
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, _band(shape, like)))

    tree, shapes, others = layout
    leaves = [_crop(leaf, true) for leaf, true in zip(placed, shapes, strict=True)]
    carry = function(*eqx.combine(tree.unflatten(banded(leaf, leaf) for leaf in leaves), others))
    return _each(lambda leaf: banded(leaf, _pad(jnp, mesh, shape, banded(leaf, leaf))), carry)


def _band(shape: tuple[int, ...], like: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (like.ndim - 2), _AXIS) if like.shape[-2:] == shape else PartitionSpec()


def _pad(xp: Any, mesh: Mesh, shape: tuple[int, ...], leaf: Any) -> Any:
    if leaf.shape[-2:] != shape:
        return leaf
    return xp.pad(leaf, [(0, 0)] * (leaf.ndim - 2) + [(0, -shape[0] % mesh.size), (0, 0)])


def _crop(leaf: Any, shape: tuple[int, ...]) -> Any:
    return leaf if leaf.shape == shape else leaf[..., : shape[-2], :]


def _scatter(mesh: Mesh, tree: Any, spec: PartitionSpec) -> Any:
    def place(leaf: Any) -> Array:
        host = np.asarray(leaf)
        return jax.make_array_from_callback(
            host.shape, NamedSharding(mesh, spec), lambda index: np.array(host[index])
        )

    return _each(place, tree)


def _gather(tree: Any) -> Any:
    def whole(leaf: Array) -> np.ndarray:
        is_here = leaf.is_fully_addressable or leaf.is_fully_replicated
        return np.asarray(leaf if is_here else multihost_utils.process_allgather(leaf, tiled=True))

    # Collectives that overlap can be matched in a different order by each process.
    return _each(whole, jax.block_until_ready(tree))


def _each(function: Callable[..., Any], tree: Any) -> Any:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def workers_for(each: float) -> int:
    """How many jobs of `each` bytes run at once: one on each core, within twice the memory budget."""
    return how_many(each, 2, most=cores())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
