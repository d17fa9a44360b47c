"""One step of Algorithm 1 in every cell at once, before any measurement: K_xx = A⁻¹ K_bb A⁻ᵀ.

The DAE has index 1, so δQ_d = ∂φ_d/∂h δh + ∂φ_d/∂n δn, and that leaves two rows in δh and δF. Matrices are
tuples of planes, which XLA computes many times faster than stacks of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import Plane, divide, materialise
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.reference.dae import BDFStep, Inputs, States, Surroundings
from jaxshed.terrain.grid import Faces, total

Pair = tuple[Plane, Plane]
"""A column of the two differential rows."""


class Variances(NamedTuple):
    """What is kept of each cell's K_xx."""

    states: tuple[Plane, ...]
    """Its diagonal."""
    cross: Plane
    """The covariance of h and F."""
    leaving: Plane
    """The variance of the sum of the four discharges."""
    exiting: Plane
    """That of the discharges that leave the domain."""


class Local(NamedTuple):
    """Each cell's block of A_k^ψ, and how its states answer each independent error of one σ."""

    differential: tuple[Pair, ...]
    """∂r/∂h, ∂r/∂F and ∂r/∂Q_d."""
    by_depth: Faces
    """∂φ_d/∂h."""
    by_manning: Faces
    """∂φ_d/∂n σ_n."""
    responses: tuple[Pair, ...]
    """δh and δF for each error. The first is that of n."""

    def variances(self, exits: States) -> Variances:
        depth, infiltration = zip(*self.responses, strict=True)
        rest = materialise(_dot, depth[1:], depth[1:])

        def of_sum(weights: Sequence[Plane | float]) -> Plane:
            by_depth, by_manning = (
                total(tuple(w * face for w, face in zip(weights, faces, strict=True)))
                for faces in (self.by_depth, self.by_manning)
            )
            return by_depth**2 * rest + (by_depth * depth[0] + by_manning) ** 2

        faces = (of_sum(tuple(float(other == d) for other in range(4))) for d in range(4))
        states = (rest + depth[0] ** 2, _dot(infiltration, infiltration), *faces)
        return Variances(states, _dot(depth, infiltration), of_sum((1.0,) * 4), of_sum(tuple(exits[2:])))

    def factor(self) -> Float[Array, "6 errors"]:
        """For a single cell, S with K_xx = S Sᵀ."""
        differential = jnp.array(self.responses).T
        algebraic = (
            jnp.outer(jnp.array(self.by_depth), differential[0]).at[:, 0].add(jnp.array(self.by_manning))
        )
        return jnp.concatenate([differential, algebraic])

    def matrix(self, step: Array) -> Float[Array, "6 6"]:
        """For a single cell, A_k^ψ."""
        differential = jnp.array(self.differential).T[:, jnp.array([0, 1, 2, 2, 2, 2])]
        algebraic = jnp.eye(4, 6, 2, differential.dtype).at[:, 0].set(-jnp.array(self.by_depth))
        return jnp.concatenate([differential, -step * algebraic])


def _dot(left: Sequence[Plane], right: Sequence[Plane]) -> Plane:
    return jnp.asarray(sum(a * b for a, b in zip(left, right, strict=True)))


def linearise_cells(step: BDFStep, x: States, last: Variances, cvs: Inputs) -> Local:
    model, around, theta = step.dae.model, step.dae.surroundings(x), step.inputs
    zero, stds = jnp.zeros_like(x[0]), [cv * value for cv, value in zip(cvs, theta, strict=True)]

    def discharge(depth: Plane, manning: Plane) -> Faces:
        return model.routing.discharge(model.grid, manning, depth, around.depths)

    def rows(
        h: Plane, wetted: Plane, out: Plane, h_k: Plane, wetted_k: Plane, inflow: Plane, *rest: Plane
    ) -> Pair:
        """They read the four discharges only as their sum."""
        moved = eqx.tree_at(lambda step: step.previous, step, jnp.stack([h_k, wetted_k, *[zero] * 4]))
        state, inputs = jnp.stack([h, wetted, out, *[zero] * 3]), jnp.stack([rest[0], theta[1], *rest[1:]])
        residual = moved.residual(state, inputs, Surroundings(around.depths, inflow))
        return residual[0], residual[1]

    by_depth, by_n = materialise(cellwise_jacobian, discharge, x[0], theta[1])
    by_manning = tuple(face * stds[1] for face in by_n)
    point = (x[0], x[1], total(tuple(x[2:])), *step.previous[:2], around.inflow, theta[0], *theta[2:])
    columns = materialise(cellwise_jacobian, rows, *point)
    r_h, r_wetted, r_out, r_last_h, r_last_wetted, *r_others = columns

    def respond() -> tuple[Pair, ...]:
        # The errors of the last h and F, through the Cholesky factor of their covariance.
        std_h = jnp.sqrt(last.states[0])
        shared = divide(last.cross, std_h)
        own = jnp.sqrt(jnp.maximum(last.states[1] - shared**2, 0))
        sizes = (jnp.sqrt(model.grid.arriving(last.states[2:])), stds[0], *stds[2:])
        scaled = [(r_out, total(by_manning)), (r_last_wetted, own), *zip(r_others, sizes, strict=True)]
        right = [(first * size, second * size) for (first, second), size in scaled]
        right.append(
            (r_last_h[0] * std_h + r_last_wetted[0] * shared, r_last_h[1] * std_h + r_last_wetted[1] * shared)
        )
        (a, c), (b, d) = (r_h[row] + r_out[row] * total(by_depth) for row in (0, 1)), r_wetted
        inverse = 1 / (a * d - b * c)
        return tuple(
            ((b * second - d * first) * inverse, (c * first - a * second) * inverse)
            for first, second in right
        )

    return Local(columns[:3], by_depth, by_manning, materialise(respond))
