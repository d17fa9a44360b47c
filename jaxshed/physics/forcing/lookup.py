"""Finding rows in a table of times, at a cost that does not grow with the table."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxshed.numerics.arrays import as_float

_MOST_ROWS, _MOST_VALUES = 96, 4096
"""That are compared at once, in the search for a change."""


def next_edge(edges: Float[Array, " edges"], time: ArrayLike, until: ArrayLike) -> Array:
    """The first of `edges` after `time`, or `until` if that comes sooner."""
    if not len(edges):
        return as_float(until)
    edge = edges.at[jnp.searchsorted(edges, time, "right")].get(mode="fill", fill_value=jnp.inf)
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

    first = jnp.searchsorted(edges, time, "right")
    present = read(first[None] - 1)
    # The end of the record is settled here, so that the search never enters the padding.
    limit = jnp.minimum(until, edges[-1])
    found = lax.while_loop(
        lambda carry: edge(carry[0]) < jnp.minimum(carry[1], limit),
        search,
        (first, jnp.full_like(limit, jnp.inf)),
    )[1]
    return jnp.minimum(found, jnp.where(jnp.any(present != 0), limit, until))
