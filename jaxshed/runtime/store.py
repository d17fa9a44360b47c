"""Lets a long computation save its progress and pick it up again, without knowing where it is kept.

A job is known by its inputs. One that finds no saved progress under them starts afresh, so a store can spare
work but cannot change a simulation.
"""

import abc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

Arrays = Mapping[str, np.ndarray]


class AbstractStore(abc.ABC):
    resumed: float = 0.0
    """The latest simulated time from which any job went on."""
    goes_on: bool = False
    """Whether this run continues an earlier one, and so is likely to be continued itself."""

    @abc.abstractmethod
    def find(self, inputs: Any) -> tuple[str, Arrays | None]:
        """The key of the job with this tree of inputs, and any progress that it has saved."""

    @abc.abstractmethod
    def offer(self, key: str, arrays: Callable[[], Arrays], *, finished: bool, lasting: bool = False) -> None:
        """Save a job's progress, if it is time to. A `lasting` job is one that a longer run can continue."""


_STORE: ContextVar[AbstractStore | None] = ContextVar("store", default=None)
current_store = _STORE.get


@contextmanager
def using_store(store: AbstractStore | None) -> Iterator[None]:
    token = _STORE.set(store)
    try:
        yield
    finally:
        _STORE.reset(token)


_RESUMABLE: ContextVar[bool] = ContextVar("resumable", default=False)
is_resumable = _RESUMABLE.get


@contextmanager
def resumable(lasting: bool = True) -> Iterator[None]:
    """Mark the simulations in this block as ones that a longer run of the event can continue, or not."""
    token = _RESUMABLE.set(lasting)
    try:
        yield
    finally:
        _RESUMABLE.reset(token)


def pack(tree: Any, name: str) -> dict[str, np.ndarray]:
    """The leaves of a tree, named by their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def unpack(like: Any, name: str, arrays: Arrays) -> Any:
    """The tree that `pack` was given, which had the structure of `like`."""
    return jax.tree.map_with_path(lambda path, _: arrays[name + jax.tree_util.keystr(path)], like)
