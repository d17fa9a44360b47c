"""Sparse matrices of any pattern: a diagonal or a stencil, and a list of other entries."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import Plane, add_at, pick
from jaxshed.numerics.stencil import CENTRE, StencilOperator, register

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


class LinkedStencil(lx.AbstractLinearOperator):
    """A stencil, and a few entries that are off its diagonal. `rows` and `columns` are flat indices."""

    stencil: StencilOperator
    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]

    @property
    def centre(self) -> Plane:
        return self.stencil.centre

    def astype(self, dtype: DTypeLike) -> "LinkedStencil":
        return replace(self, stencil=self.stencil.astype(dtype), values=self.values.astype(dtype))

    def off_diagonal(self) -> "LinkedStencil":
        return replace(self, stencil=self.stencil.off_diagonal())

    def scale_columns(self, factors: Plane) -> "LinkedStencil":
        values = self.values * pick(factors, self.columns)
        return replace(self, stencil=self.stencil.scale_columns(factors), values=values)

    def mv(self, vector: Plane) -> Plane:
        return add_at(self.stencil.mv(vector), self.rows, self.values * pick(vector, self.columns))

    def transpose(self) -> "LinkedStencil":
        return LinkedStencil(self.stencil.transpose(), self.values, self.columns, self.rows)

    def as_matrix(self) -> Float[Array, "cells cells"]:
        return self.stencil.as_matrix().at[self.rows, self.columns].add(self.values)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return self.stencil.in_structure()

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.stencil.out_structure()


def with_links(
    matrix: lx.AbstractLinearOperator,
    ends: Int[Array, "2 links"],
    own: Float[Array, "2 links"],
    other: Float[Array, "2 links"],
) -> LinkOperator | LinkedStencil:
    """A matrix in which the row of each end gains `own` on the diagonal, and `other` at the other end."""
    if isinstance(matrix, StencilOperator):
        matrix = LinkedStencil(matrix, other[0, :0], ends[0, :0], ends[0, :0])
    assert isinstance(matrix, LinkOperator | LinkedStencil)
    centre = add_at(matrix.centre, ends, own)
    matrix = replace(
        matrix,
        values=jnp.append(matrix.values, other),
        rows=jnp.append(matrix.rows, ends),
        columns=jnp.append(matrix.columns, ends[::-1]),
    )
    if isinstance(matrix, LinkOperator):
        return replace(matrix, centre=centre)
    return replace(matrix, stencil=StencilOperator.of(dict(matrix.stencil.items()) | {CENTRE: centre}))


register(LinkOperator, lambda matrix: matrix.centre)
register(LinkedStencil, lambda matrix: matrix.centre.ravel())
