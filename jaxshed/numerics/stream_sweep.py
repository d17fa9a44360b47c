"""A preconditioner for steps in which water runs the whole length of a stream.

Each Krylov iteration carries a change across two links, so a long step would need many. If W keeps only each
unknown's link to the one below, (I − W)⁻¹ = (I + W)(I + W²)(I + W⁴)… carries it all the way in a few passes,
and each power still has one link for each unknown. That is recursive doubling.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshed.numerics.links import LinkOperator, Vector


class StreamSweep(NamedTuple):
    """A system with a unit diagonal, preconditioned on the right. `powers` are W, W², W⁴ and so on."""

    off_diagonal: LinkOperator
    powers: list[tuple[Int[Array, " on_streams"], Float[Array, " on_streams"]]]

    @classmethod
    def of(cls, rest: LinkOperator) -> "StreamSweep":
        assert rest.below is not None
        below, count = rest.below, len(rest.below)
        upper, lower = (rest.rows, rest.columns) if rest.upstream else (rest.columns, rest.rows)
        along = below.at[upper].get(mode="fill", fill_value=-1) == lower
        weight = jnp.zeros(count, rest.values.dtype).at[upper].add(along * -rest.values, mode="drop")
        flows_on = (below < count) & (below != jnp.arange(count))
        powers = [(jnp.where(flows_on, below, 0), weight * flows_on)]
        # The longest stream of a catchment has about twice the root of its number of pools.
        for _ in range(math.ceil(math.log2(count) / 2)):
            below, weight = powers[-1]
            powers.append((_take(below, below), weight * _take(weight, below)))
        return cls(rest, powers)

    def mv(self, x: Vector) -> Vector:
        swept = self.expand(x, x)
        return swept + self.off_diagonal.mv(swept)

    def reduce(self, right: Vector) -> Vector:
        return right

    def expand(self, x: Vector, right: Vector) -> Vector:
        count = len(self.powers[0][0])
        swept = x[:count]
        for below, weight in self.powers:
            if self.off_diagonal.upstream:
                swept = swept + weight * _take(swept, below)
            else:
                swept = swept.at[below].add(weight * swept, mode="promise_in_bounds")
        return jnp.concatenate([swept, x[count:]])


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")
