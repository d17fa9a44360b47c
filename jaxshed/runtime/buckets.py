"""Lengths rounded up to a few sizes, so that storms of unlike length share one compiled program."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxshed.runtime.memory import KEPT, fits

_RESERVED: ContextVar[tuple[int, int] | None] = ContextVar("reserved", default=None)


def bucket(count: int, least: int) -> int:
    """The first of `least`, 4 × `least`, 16 × `least` and so on that holds `count`."""
    if (reserved := _RESERVED.get()) and reserved[1] == least:
        count = max(count, reserved[0])
    while least < count:
        least *= 4
    return least


@contextmanager
def one_bucket(count: int, least: int) -> Iterator[None]:
    """In this block, all lengths up to `count` whose buckets start at `least` share the bucket of `count`."""
    token = _RESERVED.set((count, least))
    try:
        yield
    finally:
        _RESERVED.reset(token)


def affordable(count: int, wanted: int, row_bytes: int) -> int:
    """`wanted`, unless the rows beyond `count` would take much memory."""
    return wanted if fits((wanted - count) * row_bytes, KEPT) else count


def lengthen(rows: Array, length: int, value: float | None = None) -> Array:
    """`rows` followed by `value`, or by copies of the last. Working on the host compiles nothing."""
    widths = [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    host = np.asarray(rows)
    return jax.device_put(
        np.pad(host, widths, "edge") if value is None else np.pad(host, widths, constant_values=value)
    )


def shorten(tree: Any, length: int) -> Any:
    """The first rows of each array."""
    return jax.tree.map(
        lambda rows: rows if len(rows) == length else jax.device_put(np.asarray(rows)[:length]), tree
    )
