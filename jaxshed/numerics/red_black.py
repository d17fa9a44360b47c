"""A five-point system reduced to the black cells of a chessboard.

With a unit diagonal and no coupling within a colour, the red unknowns are eliminated exactly:

    (I − N_br N_rb) x_b = b_b − N_br b_r,        x_r = b_r − N_rb x_b

A product costs the same as on the whole grid, with vectors half as long and about half the iterations.
Each colour is stored as a plane with all the rows and half the columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import Plane, add_at, added, materialise, pick, shifts, take
from jaxshed.numerics.links import LinkedStencil
from jaxshed.numerics.stencil import StencilOperator

NEIGHBOURS = (-1, 0), (1, 0), (0, -1), (0, 1)
"""Above, below, left and right."""


class _Coupling(NamedTuple):
    """How the cells of one colour depend on the other's. Each cell shares a pair of columns with `twin`."""

    above: Plane
    below: Plane
    twin: Plane
    beyond: Plane

    def mv(self, other: Plane, is_right: Bool[Array, "rows 1"]) -> Plane:
        above, below, left, right = shifts(other, NEIGHBOURS)
        beyond = jnp.where(is_right, right, left)
        return self.above * above + self.below * below + self.twin * other + self.beyond * beyond


class RedBlack(NamedTuple):
    red: _Coupling
    black: _Coupling

    @classmethod
    def of(cls, off_diagonal: StencilOperator) -> "RedBlack":
        planes, odd = dict(off_diagonal.items()), _odd_rows(off_diagonal.planes[0])
        red, black = zip(*(_colours(planes[at]) for at in NEIGHBOURS), strict=True)

        def coupling(is_right: Array, above: Plane, below: Plane, left: Plane, right: Plane) -> _Coupling:
            return _Coupling(above, below, jnp.where(is_right, left, right), jnp.where(is_right, right, left))

        return cls(coupling(odd, *red), coupling(~odd, *black))

    def mv(self, black: Plane) -> Plane:
        odd = _odd_rows(black)
        return black - self.black.mv(self.red.mv(black, odd), ~odd)

    def reduce(self, right: Plane) -> Plane:
        red, black = _colours(right)
        return black - self.black.mv(red, ~_odd_rows(right))

    def expand(self, black: Plane, right: Plane) -> Plane:
        """The whole solution, from its black cells."""
        odd = _odd_rows(black)
        red = materialise(lambda: _colours(right)[0] - self.red.mv(black, odd))
        pairs = jnp.stack([jnp.where(odd, black, red), jnp.where(odd, red, black)], -1)
        return pairs.reshape(len(right), -1)[:, : right.shape[1]]


class PackedRedBlack(NamedTuple):
    """The same on packed planes, whose first row is red and whose second is black."""

    off_diagonal: StencilOperator

    def mv(self, black: Array) -> Array:
        return black - self._from_other(1, self._from_other(0, black))

    def reduce(self, right: Plane) -> Array:
        return right[1] - self._from_other(1, right[0])

    def expand(self, black: Array, right: Plane) -> Plane:
        return jnp.stack([right[0] - self._from_other(0, black), black])

    def _from_other(self, colour: int, other: Array) -> Array:
        matrix, first = self.off_diagonal, (1 - colour) * len(other)
        packed = matrix.packed or {}
        return materialise(
            lambda: added(
                plane[colour] * take(other, packed[at][colour] - first) for at, plane in matrix.items()
            )
        )


class LinkedRedBlack(NamedTuple):
    """The same with a few more entries, which may join two red cells.

    Each entry's product with its column is one more unknown, which its row then reads. These unknowns stand
    in the last places of some rows that are added below the grid, where the stencil is the identity.
    """

    system: RedBlack
    matrix: LinkedStencil

    @classmethod
    def of(cls, matrix: LinkedStencil) -> "LinkedRedBlack":
        planes = {at: _with_room(plane, len(matrix.values)) for at, plane in matrix.stencil.items()}
        return cls(RedBlack.of(StencilOperator.of(planes)), matrix)

    def mv(self, black: Plane) -> Plane:
        odd, products = _odd_rows(black), self._products(black)
        (row, is_red), (column, reads_red) = self._halved(self.matrix.rows), self._halved(self.matrix.columns)
        less_red = materialise(lambda: add_at(self.system.red.mv(black, odd), row, is_red * products))
        read = jnp.where(reads_red, -pick(less_red, column), pick(black, column))
        amounts = jnp.append(~is_red * products, -self.matrix.values * read)
        whole = black - self.system.black.mv(less_red, ~odd)
        return add_at(whole, jnp.append(row, self._places(black)), amounts)

    def reduce(self, right: Plane) -> Plane:
        columns, values = self.matrix.columns, self.matrix.values
        black = self.system.reduce(_with_room(right, len(values)))
        return add_at(black, self._places(black), self._halved(columns)[1] * values * pick(right, columns))

    def expand(self, black: Plane, right: Plane) -> Plane:
        rest = add_at(right, self.matrix.rows, -self._products(black))
        return self.system.expand(black, _with_room(rest, len(self.matrix.values)))[: len(right)]

    def _places(self, black: Plane) -> Int[Array, " entries"]:
        return jnp.arange(black.size - len(self.matrix.values), black.size, dtype=jnp.int32)

    def _products(self, black: Plane) -> Float[Array, " entries"]:
        return black.ravel()[-len(self.matrix.values) :]

    def _halved(
        self, index: Int[Array, " entries"]
    ) -> tuple[Int[Array, " entries"], Bool[Array, " entries"]]:
        """Where each cell stands in the plane of its colour, and whether that is red."""
        columns = self.matrix.stencil.planes[0].shape[1]
        row, column = index // columns, index % columns
        return row * ((columns + 1) // 2) + column // 2, (row + column) % 2 == 0


def _with_room(plane: Plane, unknowns: int) -> Plane:
    return jnp.pad(plane, ((0, -(-unknowns // ((plane.shape[1] + 1) // 2))), (0, 0)))


def _odd_rows(plane: Plane) -> Bool[Array, "rows 1"]:
    """In these, the red cell is the right one of each pair."""
    return jnp.arange(len(plane))[:, None] % 2 == 1


def _colours(plane: Plane) -> tuple[Plane, Plane]:
    plane, odd = jnp.pad(plane, ((0, 0), (0, plane.shape[1] % 2))), _odd_rows(plane)
    left, right = plane[:, ::2], plane[:, 1::2]
    return jnp.where(odd, right, left), jnp.where(odd, left, right)
