"""Sparse matrices of any pattern: a diagonal, and a list of other entries."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxshed.numerics.stencil import register

Vector = Float[Array, " unknowns"]


class LinkOperator(lx.AbstractLinearOperator):
    """(A x)[i] = centre[i] x[i] + Σ values[k] x[columns[k]], over the k with rows[k] = i.

    The first unknowns may lie on streams. `below` is then the one to which each passes most, or an index past
    them all, and a solver may sweep along those. In a transpose it sweeps `upstream`.
    """

    centre: Vector
    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    below: Int[Array, " on_streams"] | None = None
    upstream: bool = eqx.field(static=True, default=False)

    def astype(self, dtype: DTypeLike) -> "LinkOperator":
        return replace(self, centre=self.centre.astype(dtype), values=self.values.astype(dtype))

    def off_diagonal(self) -> "LinkOperator":
        return replace(self, centre=jnp.zeros_like(self.centre))

    def plus_diagonal(self, diagonal: Vector) -> "LinkOperator":
        return replace(self, centre=self.centre + diagonal)

    def scale_columns(self, factors: Vector) -> "LinkOperator":
        values = self.values * factors.at[self.columns].get(mode="promise_in_bounds")
        return replace(self, centre=self.centre * factors, values=values)

    def mv(self, vector: Vector) -> Vector:
        products = self.values * vector.at[self.columns].get(mode="promise_in_bounds")
        return (self.centre * vector).at[self.rows].add(products, mode="promise_in_bounds")

    def transpose(self) -> "LinkOperator":
        return replace(self, rows=self.columns, columns=self.rows, upstream=not self.upstream)

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        return jnp.diag(self.centre).at[self.rows, self.columns].add(self.values)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        # Lineax also compares the sharding, which under `shard_map` names the mesh.
        return jax.eval_shape(lambda: self.centre)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


register(LinkOperator, lambda matrix: matrix.centre)
