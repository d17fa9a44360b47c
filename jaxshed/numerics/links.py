"""Sparse matrices of any pattern: a diagonal, and a list of other entries."""

import jax
import jax.numpy as jnp
import lineax as lx
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxshed.numerics.stencil import register

Vector = Float[Array, " unknowns"]


class LinkOperator(lx.AbstractLinearOperator):
    """(A x)[i] = centre[i] x[i] + Σ values[k] x[columns[k]], over the k with rows[k] = i."""

    centre: Vector
    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]

    def astype(self, dtype: DTypeLike) -> "LinkOperator":
        return LinkOperator(self.centre.astype(dtype), self.values.astype(dtype), self.rows, self.columns)

    def off_diagonal(self) -> "LinkOperator":
        return LinkOperator(jnp.zeros_like(self.centre), self.values, self.rows, self.columns)

    def plus_diagonal(self, diagonal: Vector) -> "LinkOperator":
        return LinkOperator(self.centre + diagonal, self.values, self.rows, self.columns)

    def scale_columns(self, factors: Vector) -> "LinkOperator":
        values = self.values * factors.at[self.columns].get(mode="promise_in_bounds")
        return LinkOperator(self.centre * factors, values, self.rows, self.columns)

    def mv(self, vector: Vector) -> Vector:
        products = self.values * vector.at[self.columns].get(mode="promise_in_bounds")
        return (self.centre * vector).at[self.rows].add(products, mode="promise_in_bounds")

    def transpose(self) -> "LinkOperator":
        return LinkOperator(self.centre, self.values, self.columns, self.rows)

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        return jnp.diag(self.centre).at[self.rows, self.columns].add(self.values)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        # Lineax also compares the sharding, which under `shard_map` names the mesh.
        return jax.eval_shape(lambda: self.centre)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


register(LinkOperator, lambda matrix: matrix.centre)
