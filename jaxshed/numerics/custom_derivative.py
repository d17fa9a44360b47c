"""Give a function a reverse rule of its own, and keep forward mode.

JAX cannot reverse a loop of unknown length, and `jax.custom_vjp` forbids forward mode. Here the derivative of
F is a primitive that stands for the multilinear form ⟨c, DᵏF(x)[v₁, …, v_k]⟩ with one of c, v₁, … left open.
With c open it is evaluated by forward mode over F. With a v open it is evaluated by forward mode over the
reverse rule, since DᵏF is symmetric. Transposing opens another slot, and differentiating adds one.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Leaves = list[Any]
Mask = tuple[bool, ...]


def differentiate_two_ways(
    function: Callable[[Any], Any], pull_back: Callable[[Any, Any, Any], Any], x: Any
) -> Any:
    """`function(x)`, reversed by `pull_back(x, varied, cotangent)`.

    Neither may close over an array that is being traced. `varied` is a tree like `x` that is True where a
    cotangent is wanted. In both cotangents, every other leaf is None. The output holds only arrays.
    """
    leaves, tree = jax.tree.flatten(x)
    is_array = tuple(isinstance(leaf, Array | np.ndarray) for leaf in leaves)
    static = _put(leaves, is_array, [None] * sum(is_array))
    outputs = []

    def forward(arrays: Leaves) -> Leaves:
        out = function(jax.tree.unflatten(tree, _put(static, is_array, arrays)))
        outputs.append(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), out))
        return jax.tree.leaves(out)

    def backward(arrays: Leaves, varied: Mask, cotangents: Leaves) -> Leaves:
        shapes, out_tree = jax.tree.flatten(outputs[0])
        cotangent = jax.tree.unflatten(out_tree, _put([None] * len(shapes), _are_floats(shapes), cotangents))
        wanted = jax.tree.unflatten(tree, _put([False] * len(leaves), is_array, varied))
        return jax.tree.leaves(
            pull_back(jax.tree.unflatten(tree, _put(static, is_array, arrays)), wanted, cotangent)
        )

    @jax.custom_jvp
    def call(*arrays: Array) -> Leaves:
        return forward(list(arrays))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(arrays: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        out = call(*arrays)
        floats = _are_floats(out)
        varied = tuple(not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0 for t in tangents)
        shapes = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in _take(out, floats))
        form = _Form(forward, backward, len(arrays), shapes, (varied,), 0)
        d_out = form.bind(list(arrays), [None, _take(tangents, varied)])
        return out, _put([np.zeros(leaf.shape, jax.dtypes.float0) for leaf in out], floats, d_out)

    result = call(*_take(leaves, is_array))
    return jax.tree.unflatten(jax.tree.structure(outputs[0]), result)


def _take(leaves: Sequence[Any], mask: Mask) -> Leaves:
    return [leaf for leaf, chosen in zip(leaves, mask, strict=True) if chosen]


def _put(leaves: Sequence[Any], mask: Mask, new: Sequence[Any]) -> Leaves:
    rest = iter(new)
    return [next(rest) if chosen else leaf for leaf, chosen in zip(leaves, mask, strict=True)]


def _are_floats(leaves: Sequence[Any]) -> Mask:
    return tuple(bool(jnp.issubdtype(leaf.dtype, jnp.floating)) for leaf in leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Form:
    """Slot 0 is c. Slot i is v_i, which has a leaf for each of x that `varied[i − 1]` marks."""

    forward: Callable[[Leaves], Leaves]
    backward: Callable[[Leaves, Mask, Leaves], Leaves]
    point_size: int
    output_shapes: tuple[Any, ...]
    varied: tuple[Mask, ...]
    open_slot: int
    batches: tuple[tuple[int, Mask], ...] = ()
    """For each `vmap`, outermost first: its size, and the leaves of x that have its axis, as all slots do."""

    def bind(self, x: Leaves, slots: Sequence[Leaves | None]) -> Leaves:
        return _form_p.bind(*x, *jax.tree.leaves(slots), form=self)

    def split(self, operands: Sequence[Any]) -> tuple[Leaves, list[Any]]:
        rest = iter(operands)
        x = [next(rest) for _ in range(self.point_size)]
        sizes = [len(self.output_shapes), *map(sum, self.varied)]
        return x, [
            None if i == self.open_slot else [next(rest) for _ in range(n)] for i, n in enumerate(sizes)
        ]

    def evaluate(self, x: Leaves, slots: list[Any]) -> Leaves:
        if self.batches:
            (_, batched), inner = self.batches[0], dataclasses.replace(self, batches=self.batches[1:])
            mapped = (_take(x, batched), slots)

            def one(mapped: tuple[Leaves, list[Any]]) -> Leaves:
                return inner.evaluate(_put(x, batched, mapped[0]), mapped[1])

            # Under vmap, a loop whose length varies would copy all its checkpoints at every step.
            return lax.map(one, mapped) if self.open_slot and any(batched) else jax.vmap(one)(mapped)

        def function(x: Leaves) -> Leaves:
            if self.open_slot:
                return self.backward(x, self.varied[self.open_slot - 1], slots[0])
            return [leaf for leaf in self.forward(x) if eqx.is_inexact_array(leaf)]

        derivative: Callable[[Leaves], Leaves] = function
        for mask, direction in zip(self.varied, slots[1:], strict=True):
            if direction is not None:
                derivative = functools.partial(_along, derivative, mask, direction)
        return derivative(x)


def _along(function: Callable[[Leaves], Leaves], mask: Mask, direction: Leaves, x: Leaves) -> Leaves:
    return jax.jvp(lambda part: function(_put(x, mask, part)), (_take(x, mask),), (direction,))[1]


def _evaluate(*operands: Array, form: _Form) -> Leaves:
    return form.evaluate(*form.split(operands))


def _shapes(*operands: Any, form: _Form) -> Leaves:
    x, sizes = form.split(operands)[0], tuple(size for size, _ in form.batches)
    if not form.open_slot:
        return [jax.core.ShapedArray(sizes + leaf.shape, leaf.dtype) for leaf in form.output_shapes]
    axes = [sum(batched[i] for _, batched in form.batches) for i in range(len(x))]
    shapes = [
        jax.core.ShapedArray(sizes + leaf.shape[n:], leaf.dtype) for leaf, n in zip(x, axes, strict=True)
    ]
    return _take(shapes, form.varied[form.open_slot - 1])


def _spread(form: _Form, index: int, leaf: Array) -> Array:
    """Give the tangent of a leaf of x every batch axis."""
    for axis, (size, batched) in enumerate(form.batches):
        if not batched[index]:
            leaf = jnp.broadcast_to(
                jnp.expand_dims(leaf, axis), (*leaf.shape[:axis], size, *leaf.shape[axis:])
            )
    return leaf


def _differentiate(operands: Leaves, tangents: Leaves, *, form: _Form) -> tuple[Leaves, Leaves]:
    (x, slots), (dx, d_slots) = form.split(operands), form.split(tangents)
    terms = []
    for i, d_slot in enumerate(d_slots):
        if d_slot and not all(isinstance(leaf, ad.Zero) for leaf in d_slot):
            terms.append(
                form.bind(x, [*slots[:i], [ad.instantiate_zeros(t) for t in d_slot], *slots[i + 1 :]])
            )
    varied = tuple(not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0 for t in dx)
    if any(varied):
        direction = [_spread(form, i, t) for i, t in enumerate(dx) if varied[i]]
        terms.append(dataclasses.replace(form, varied=(*form.varied, varied)).bind(x, [*slots, direction]))
    return form.bind(x, slots), [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Leaves, *operands: Any, form: _Form) -> Leaves:
    x, slots = form.split(operands)
    (linear,) = (i for i, slot in enumerate(slots) if slot and any(map(ad.is_undefined_primal, slot)))
    given = list(slots)
    given[linear], given[form.open_slot] = None, [ad.instantiate_zeros(leaf) for leaf in cotangents]
    found = dataclasses.replace(form, open_slot=linear).bind(x, given)
    result: Leaves = [None] * len(x)
    for i, slot in enumerate(slots):
        result += [
            found[j] if i == linear and ad.is_undefined_primal(leaf) else None
            for j, leaf in enumerate(slot or ())
        ]
    return result


def _batch(operands: Leaves, axes: Sequence[int | None], *, form: _Form) -> tuple[Leaves, list[int]]:
    size = next(leaf.shape[axis] for leaf, axis in zip(operands, axes, strict=True) if axis is not None)

    def to_front(index: int, leaf: Array, axis: int | None) -> Array:
        if axis is not None:
            return jnp.moveaxis(leaf, axis, 0)
        return leaf if index < form.point_size else jnp.broadcast_to(leaf, (size, *leaf.shape))

    batched = tuple(axis is not None for axis in axes[: form.point_size])
    moved = [to_front(i, leaf, axis) for i, (leaf, axis) in enumerate(zip(operands, axes, strict=True))]
    out = _form_p.bind(*moved, form=dataclasses.replace(form, batches=((size, batched), *form.batches)))
    return out, [0] * len(out)


_form_p = Primitive("two_way_derivative")
_form_p.multiple_results = True
_form_p.def_impl(_evaluate)
_form_p.def_abstract_eval(_shapes)
mlir.register_lowering(_form_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_form_p] = _differentiate
ad.primitive_transposes[_form_p] = _transpose
batching.primitive_batchers[_form_p] = _batch
