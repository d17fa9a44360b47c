"""Small array operations with the derivatives and the speed that the solvers need."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

T = TypeVar("T")
Plane = Float[Array, "rows cols"]
Field = Float[Array, "*grid"]
"""One number for the whole grid, or one for each cell."""
Offset = tuple[int, int]
Neighbours = dict[Offset, Int[Array, "2 half"]]
"""Where planes are packed: for each offset, the flat index of the cell that lies there from each."""
_BRANCHING = 64
_BITS_OF_ONE = 2**23 * (127 - 0.045)
"""The bits of 1 in float32, less what centres the error of reading bits as a logarithm."""


def as_float(value: Any) -> Array:
    """An array in JAX's current precision."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def as_indices(values: Any) -> Int[Array, "..."]:
    """Host values as an array in int32."""
    return jnp.asarray(np.asarray(values, np.int32))


def shift(plane: Any, offset: Offset, packed: Neighbours | None = None) -> Any:
    """Give each cell the value `offset` = (rows, columns) away from it, or zero off the grid."""
    if offset == (0, 0):
        return plane
    if packed is not None:
        return shifts(plane, [offset], packed)[0]
    (i, j), (rows, cols) = offset, plane.shape
    reach = max(abs(i), abs(j))
    padded = (np.pad if isinstance(plane, np.ndarray) else jnp.pad)(plane, reach)
    return padded[reach + i : reach + i + rows, reach + j : reach + j + cols]


def shifts(plane: Plane, offsets: Sequence[Offset], packed: Neighbours | None = None) -> tuple[Plane, ...]:
    """Several shifts of one plane. They share a padded copy, without which XLA may not vectorise them."""
    if packed is not None:
        away = materialise(lambda: {at: take(plane.ravel(), packed[at]) for at in offsets if at != (0, 0)})
        return tuple(away.get(at, plane) for at in offsets)
    (rows, cols), reach = plane.shape, int(np.abs(offsets).max())

    def pad() -> Plane:
        # The barrier keeps XLA from making this a `pad`, which tests every element and is twice as slow.
        zeros = lax.optimization_barrier(jnp.zeros((rows + 2 * reach, cols + 2 * reach), plane.dtype))
        return lax.dynamic_update_slice(zeros, plane, (reach, reach))

    padded = materialise(pad)
    return tuple(padded[reach + i : reach + i + rows, reach + j : reach + j + cols] for i, j in offsets)


def summed(values: Array) -> Array:
    """The sum of an expression. If it may fuse the two, XLA on the CPU can take several times as long."""
    return jnp.sum(lax.platform_dependent(values, cpu=lax.optimization_barrier, default=lambda same: same))


def added(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def take(vector: Array, index: Int[Array, "*chosen"]) -> Array:
    """`vector[index]`, without the checks of the index that would double its cost."""
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(values: Array, index: Int[Array, "*chosen"]) -> Array:
    """A number as it is, or an array's values at some flat indices."""
    return values[jnp.unravel_index(index, values.shape)] if jnp.ndim(values) else values


def add_at(values: Array, index: Int[Array, "*chosen"], amounts: Array) -> Array:
    """An array with `amounts` added at some flat indices."""
    return values.at[jnp.unravel_index(index, values.shape)].add(amounts)


def edges_reached(edges: Float[Array, " edges"], time: ArrayLike, *, strictly: bool = False) -> Array:
    """How many of the sorted `edges` are not after `time`, or are `strictly` before it.

    `jnp.searchsorted` is a loop, which on the CPU costs tens of microseconds once the table is large.
    """
    stride, count, places = 1, jnp.zeros((), jnp.int32), jnp.arange(1, _BRANCHING, dtype=jnp.int32)
    while stride * _BRANCHING <= len(edges):
        stride *= _BRANCHING
    while stride:
        index = count + stride * places[: len(edges) // stride] - 1
        probes = lax.stop_gradient(edges).at[index].get(mode="clip")
        passed = (probes < time if strictly else probes <= time) & (index < len(edges))
        count, stride = count + stride * jnp.sum(passed, dtype=jnp.int32), stride // _BRANCHING
    return count


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def freeze(tree: T) -> T:
    """Make every array of a tree a constant to differentiation."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf, tree)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every array of floats in a tree one precision."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


def cast_like(tree: T, like: Any) -> T:
    """Give every array of a tree the type of its counterpart in `like`. None stays None."""

    def convert(leaf: Any, other: Any) -> Any:
        return leaf if leaf is None or leaf.dtype == other.dtype else leaf.astype(other.dtype)

    return jax.tree.map(convert, tree, like, is_leaf=lambda leaf: leaf is None)


def divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: float = 0.0) -> Array:
    """A quotient that, like its derivative, stays finite where the denominator is zero."""
    usable = jnp.abs(denominator) > jnp.finfo(jnp.result_type(denominator, float)).tiny ** 0.5
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def materialise(function: Callable[..., T], *operands: Any, after: ArrayLike = 0) -> T:
    """Evaluate `function(*operands)` once, into memory.

    On the CPU, XLA recomputes a fused producer for every shifted read of it, and an optimisation barrier
    does not stop that. A conditional does, provided that XLA cannot see which branch is taken. Giving
    a loop's counter as `after` also stops XLA from moving the work out of a loop that seldom runs.
    """
    results: list[T] = []

    def evaluate() -> T:
        results.append(function(*operands))
        return results[-1]

    def never() -> T:
        # JAX traces the first branch first, so `function` need not be traced again for its shapes.
        shapes = results[0] if results else jax.eval_shape(lambda: function(*operands))
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    # On a GPU a conditional waits for the host, so there XLA is shown the answer and removes it.
    always = lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.asarray(after) >= 0), default=lambda: jnp.array(True)
    )
    return lax.cond(always, evaluate, never)


@jax.custom_jvp
def ramp(x: Array) -> Array:
    """max(x, 0), with slope ½ at zero, so that the two sides of a level face add up to one derivative."""
    return jnp.maximum(x, 0)


@ramp.defjvp
def _ramp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return ramp(x), jnp.where(x > 0, 1, jnp.where(x < 0, 0, x.dtype.type(0.5))) * dx


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _inverse_root(x: Array, n: int) -> Array:
    """x^(−1/n) for x within the range of float32, to rounding error.

    XLA's float64 power and reciprocal root are not vectorised. An iteration of third order, from a guess read
    off the float32 exponent, needs only multiplications.
    """
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    part = (bits.astype(jnp.float32) * np.float32(1 / n)).astype(jnp.int32)
    root = lax.bitcast_convert_type(np.int32((1 + 1 / n) * _BITS_OF_ONE) - part, jnp.float32).astype(x.dtype)
    for _ in range(3 if x.dtype == jnp.float64 else 2):
        defect = 1 - x * root**n
        root = root + root * defect * (1 / n + defect * ((n + 1) / (2 * n * n)))
    return root


@_inverse_root.defjvp
def _inverse_root_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    root = _inverse_root(x, n)
    return root, root / (-n * x) * dx


def inverse_fourth_root(x: Array) -> Array:
    """x^(−1/4) for x > 0. Ending on a square root stops XLA from repeating it in each of its consumers."""
    return jnp.sqrt(_inverse_root(x, 2))


def inverse_cube_root(x: Array) -> Array:
    """x^(−1/3), held constant below 1e-15 so that it and its derivative are finite in float32."""
    return _inverse_root(jnp.where(x > 1e-15, x, 1e-15), 3)


def power_2_3(x: Array) -> Array:
    """x^(2/3) for x ≥ 0, with a finite derivative at zero."""
    return x * inverse_cube_root(x)


@jax.custom_jvp
def power_5_3(x: Array) -> Array:
    """x^(5/3) for x ≥ 0."""
    return x * power_2_3(x)


@power_5_3.defjvp
def _power_5_3_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return power_5_3(x), (5 / 3) * power_2_3(x) * dx
