"""Finding rows in a table of times, at a cost that does not grow with the table."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxshed.numerics.arrays import as_float, edges_reached

_MOST_ROWS, _MOST_VALUES = 96, 4096
"""That are compared at once, in the search for a change."""
_SHORT_ROWS, _SHORT_VALUES = 256, 2**16
"""A table within both is weighed whole, which is as quick and compiles sooner."""
_WINDOWS = (16, 512, 16384)
"""In rows: enough for a step in a storm, and for six hours of rows a minute or a few seconds long."""

Cut = Callable[[Array], Array]
"""Takes a table with a row for each edge, or for each interval, and gives the rows of a window."""


def window_sizes(table: Array) -> tuple[int, ...]:
    """Those that pay for a table that runs along time."""
    is_short = len(table) <= _SHORT_ROWS and table.size <= _SHORT_VALUES
    return () if is_short else tuple(size for size in _WINDOWS if 2 * size < len(table))


def in_window(
    function: Callable[[Cut], Array],
    edges: Float[Array, " edges"],
    start: ArrayLike,
    end: ArrayLike,
    sizes: Sequence[int],
) -> Array:
    """`function` of the fewest intervals, among `sizes`, that hold [start, end]; or else of all of them.

    Intervals outside [start, end] must add nothing to its result.
    """
    if not sizes:
        return function(lambda table: table)
    count = len(edges) - 1
    # Padding repeats the last edge, and must not count as rows that are passed.
    span = jnp.minimum(jnp.stack([as_float(start), as_float(end)]), edges[-1])
    first, last = jax.vmap(partial(edges_reached, edges, strictly=True))(span)
    # A row more on each side gives the derivative by a time that lies on an edge.
    first, last = first - 1, last + 1

    def windowed(size: int) -> Array:
        at = jnp.clip(first, 0, count - size)
        return function(lambda table: lax.dynamic_slice_in_dim(table, at, size + len(table) - count))

    choice = _greatest(jnp.sum(last - first > jnp.asarray(sizes)))
    branches = [partial(windowed, size) for size in (*sizes, count)]
    # Without the checkpoint, a backward pass would keep the whole table's weights for each step.
    return jax.checkpoint(lambda: lax.switch(choice, branches))()


@jax.custom_batching.custom_vmap
def _greatest(choice: Array) -> Array:
    """The greatest over any `vmap`, under which a switch would otherwise run all its branches."""
    return choice


@_greatest.def_vmap
def _greatest_of_batch(_size: int, _batched: list[bool], choices: Array) -> tuple[Array, bool]:
    return _greatest(jnp.max(choices, axis=0)), False


def next_edge(edges: Float[Array, " edges"], time: ArrayLike, until: ArrayLike) -> Array:
    """The first of `edges` after `time`, or `until` if that comes sooner."""
    if not len(edges):
        return as_float(until)
    edge = edges.at[edges_reached(edges, time)].get(mode="fill", fill_value=jnp.inf)
    return lax.stop_gradient(jnp.minimum(edge, until))


def next_different(
    edges: Float[Array, " edges"],
    rows: Callable[[Int[Array, " some"]], Float[Array, "some ..."]],
    width: int,
    time: ArrayLike,
    until: ArrayLike,
) -> Array:
    """The start of the first interval after `time` whose row differs from the present one, or else `until`.

    `rows` gives `width` values for each of some intervals. Outside the table they count as zero.
    """
    edges, time, until = lax.stop_gradient((edges, as_float(time), as_float(until)))
    count, block = len(edges) - 1, jnp.arange(max(min(_MOST_ROWS, _MOST_VALUES // width), 1))
    if not count:
        return until

    def read(index: Array) -> Array:
        values = lax.stop_gradient(rows(jnp.clip(index, 0, count - 1))).reshape(len(index), -1)
        return jnp.where(((index >= 0) & (index < count))[:, None], values, 0)

    def edge(index: Array) -> Array:
        return edges.at[index].get(mode="fill", fill_value=jnp.inf)

    def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = carry[0] + block.astype(first.dtype)
        starts = edge(index)
        differs = (edge(index + 1) > starts) & jnp.any(read(index) != present, axis=1)
        return index[-1] + 1, jnp.min(jnp.where(differs, starts, carry[1]))

    first = edges_reached(edges, time)
    present = read(first[None] - 1)
    # The end of the record is settled here, so that the search never enters the padding.
    limit = jnp.minimum(until, edges[-1])
    found = lax.while_loop(
        lambda carry: edge(carry[0]) < jnp.minimum(carry[1], limit),
        search,
        (first, jnp.full_like(limit, jnp.inf)),
    )[1]
    return jnp.minimum(found, jnp.where(jnp.any(present != 0), limit, until))
