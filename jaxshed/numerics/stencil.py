"""Matrices that couple each cell of a grid to a few near it, stored as one plane for each offset."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import Neighbours, Offset, Plane, added, materialise, shift, shifts, take

CENTRE = (0, 0)


class StencilOperator(lx.AbstractLinearOperator):
    """(A x)[i, j] = Σ_k planes[k][i, j] x[(i, j) + offsets[k]], with x = 0 off the grid."""

    planes: tuple[Plane, ...]
    offsets: tuple[Offset, ...] = eqx.field(static=True)
    packed: Neighbours | None = None

    @classmethod
    def of(cls, planes: dict[Offset, Plane], packed: Neighbours | None = None) -> "StencilOperator":
        needed = packed and {at: packed[at] for at in packed if at in planes or (-at[0], -at[1]) in planes}
        return cls(tuple(planes.values()), tuple(planes), needed)

    def items(self) -> list[tuple[Offset, Plane]]:
        return list(zip(self.offsets, self.planes, strict=True))

    @property
    def centre(self) -> Plane:
        return self.planes[self.offsets.index(CENTRE)]

    def astype(self, dtype: DTypeLike) -> "StencilOperator":
        return replace(self, planes=tuple(plane.astype(dtype) for plane in self.planes))

    def off_diagonal(self) -> "StencilOperator":
        return StencilOperator.of({at: plane for at, plane in self.items() if at != CENTRE}, self.packed)

    def plus_diagonal(self, diagonal: Plane) -> "StencilOperator":
        return StencilOperator.of(dict(self.items()) | {CENTRE: self.centre + diagonal}, self.packed)

    def scale_columns(self, factors: Plane) -> "StencilOperator":
        planes = map(operator.mul, self.planes, shifts(factors, self.offsets, self.packed))
        return replace(self, planes=tuple(planes))

    def mv(self, vector: Plane) -> Plane:
        if (packed := self.packed) is None:
            return added(map(operator.mul, self.planes, shifts(vector, self.offsets)))

        def read(at: Offset) -> Plane:
            return vector if at == CENTRE else take(vector.ravel(), packed[at])

        return materialise(lambda: added(plane * read(at) for at, plane in self.items()))

    def transpose(self) -> "StencilOperator":
        planes = {(-i, -j): shift(plane, (-i, -j), self.packed) for (i, j), plane in self.items()}
        return StencilOperator.of(planes, self.packed)

    def as_matrix(self) -> Float[Array, "cells cells"]:
        shape = self.centre.shape
        basis = jnp.eye(np.prod(shape), dtype=self.centre.dtype).reshape(-1, *shape)
        return jax.vmap(self.mv)(basis).reshape(len(basis), -1).T

    def in_structure(self) -> jax.ShapeDtypeStruct:
        # Lineax also compares the sharding, which under `shard_map` names the mesh.
        return jax.eval_shape(lambda: self.centre)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


def register(kind: type[lx.AbstractLinearOperator], diagonal: Callable[[Any], Array]) -> None:
    """Tell Lineax that a kind of operator is a real matrix, already stored, with no special structure."""
    for transform in (lx.linearise, lx.materialise, lx.conj):
        transform.register(kind)(lambda matrix: matrix)
    for test in (
        lx.is_symmetric,
        lx.is_diagonal,
        lx.is_tridiagonal,
        lx.is_lower_triangular,
        lx.is_upper_triangular,
        lx.is_positive_semidefinite,
        lx.is_negative_semidefinite,
        lx.has_unit_diagonal,
    ):
        test.register(kind)(lambda _: False)
    lx.diagonal.register(kind)(diagonal)


register(StencilOperator, lambda stencil: stencil.centre.ravel())
