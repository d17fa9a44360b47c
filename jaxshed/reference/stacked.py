"""The stacked closed form of the paper's Proposition 2, with every covariance between cells and steps."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import as_float
from jaxshed.observations.gauge import Gauge
from jaxshed.physics.model import Model
from jaxshed.reference.dae import DAE, BDFStep, States, check_physics
from jaxshed.reference.inputs import Uncertainty, variations
from jaxshed.reference.linearised import linearise
from jaxshed.reference.measurements import Rows, add_rows, check_weighting
from jaxshed.runtime.tracing import is_concrete
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Solution

MOST_UNKNOWNS = 6000
"""Several dense matrices of this size are held at once: about 2 GB in float64."""
Covariance = Float[Array, "steps 6 rows cols steps 6 rows cols"]


def stacked_covariance(
    model: Model,
    uncertainty: Uncertainty,
    plan: Plan,
    gauges: Sequence[Gauge] = (),
    *,
    weighting: str = "weighted",
) -> tuple[Solution, Covariance]:
    """The nominal solution and K_xx[1], the covariance of the states at all of `plan.times`.

        K_xx = (AᵀA)⁻¹ Aᵀ K_bb A (AᵀA)⁻¹    or, weighted,    (Aᵀ K_bb⁻¹ A)⁻¹

    Each interval up to one of the times is one backward-Euler step, so give the solver that step too. The
    past enters K_bb in the first block row only, since in the others it is in A. Every reading narrows every
    step, earlier ones too. The arguments are those of `paper_variance`. This is a pure function.
    """
    check_physics(model)
    check_weighting(weighting)
    unknowns = 6 * model.grid.mask.size * len(plan.times)
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"The stacked form has {unknowns:,} unknowns, six for each cell and time, and can hold "
            f"{MOST_UNKNOWNS:,}. Use fewer cells or times, or the form that works cell by cell."
        )
    if is_concrete(plan.times) and not np.all(np.diff(np.asarray(plan.times), prepend=0) > 0):
        raise InputError(
            "The stacked form needs the end of each step. Give times that increase from above zero."
        )
    cvs = variations(uncertainty, model.grid)
    rows = Rows(model.grid, plan.sites, gauges) if gauges else None
    solution = raise_on_failure(plan._replace(map_times=plan.times).run(model))
    return solution, _covariance(DAE(model), solution, cvs, rows, weighting)


@eqx.filter_jit
def _covariance(dae: DAE, solution: Solution, cvs: Array, rows: Rows | None, weighting: str) -> Covariance:
    x = jax.vmap(dae.consistent)(solution.maps.depth, solution.maps.infiltration)
    previous = jnp.concatenate([dae.consistent()[None], x[:-1]])
    ends, starts = solution.times, jnp.concatenate([as_float([0]), solution.times[:-1]])

    def blocks(x: States, previous: States, start: Array, end: Array) -> tuple[Array, Array, Array]:
        step = BDFStep(dae, previous, start, end)
        now, before, by_theta = (operator.as_matrix() for operator in linearise(step, x))
        return now, before, by_theta * (cvs[:5] * step.inputs).ravel()

    now, before, forcing = jax.vmap(blocks)(x, previous, starts, ends)
    inverse = jnp.linalg.inv(_band(now, 0) + _band(before, -1))
    initial = (cvs[5:] * previous[0, :2]).ravel()
    first = (
        jnp.zeros((x.size, initial.size), x.dtype).at[: x[0].size].set(before[0, :, : initial.size] * initial)
    )
    with jax.default_matmul_precision("highest"):
        factor = inverse @ jnp.concatenate([first, _band(forcing, 0)], axis=1)
        if rows is not None:
            matrix = jnp.zeros((len(rows.absolute), *x.shape[1:]), x.dtype)
            matrix = matrix.at[rows.gauge, :, rows.cells[:, :1], rows.cells[:, 1:]].add(rows.parts)
            sizes = jnp.sqrt(jax.vmap(rows.readings)(starts, ends))
            measured = _band(sizes[..., None] * matrix.reshape(len(matrix), -1), 0)
            factor = add_rows(factor, inverse, measured, jax.vmap(rows.noise)(x).ravel(), weighting)
        return (factor @ factor.T).reshape(*x.shape, *x.shape)


def _band(blocks: Float[Array, "steps m n"], diagonal: int) -> Array:
    """A matrix with `blocks[k]` in block row k and block column k + `diagonal`."""
    count, height, _ = blocks.shape
    chosen = jnp.eye(count, k=diagonal, dtype=blocks.dtype)
    return (blocks[:, :, None] * chosen[:, None, :, None]).reshape(count * height, -1)
