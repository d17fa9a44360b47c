"""The DAE linearised about a step, its index and regularity, and the measurement matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from jaxshed.errors import InputError
from jaxshed.numerics.block_stencil import BlockStencilOperator, block_jacobian
from jaxshed.numerics.stencil import CENTRE
from jaxshed.physics.model import check_cells
from jaxshed.reference.dae import STATES, BDFStep, States
from jaxshed.terrain.grid import OFFSETS, Grid

MEASURES = dict(zip(STATES, np.eye(6), strict=True)) | {"discharge": np.array([0.0, 0, 1, 1, 1, 1])}
"""What can be measured in a cell, as a row over its six states. "discharge" is all that leaves it."""


class Linearised(NamedTuple):
    """A δx_k + previous δx_{k−1} + B δθ = 0. Each is a Lineax operator, with `as_matrix` and `as_sparse`."""

    A: BlockStencilOperator
    """A_k^ψ = ∂r/∂x_k."""
    previous: BlockStencilOperator
    """∂r/∂x_{k−1}. At order 1 it is −E, except where the supply limits infiltration."""
    B: BlockStencilOperator
    """B_θ,k = ∂r/∂θ."""


class Structure(NamedTuple):
    """Definitions 1 and 2 of the paper at one point, with the determinants that decide them."""

    index_one: bool
    regular: bool
    log_algebraic: float
    """ln |det ∂g/∂x_a|."""
    log_pencil: float
    """ln |det(sE − ∂ψ/∂x)| at s = 1/γ."""


def state_jacobian(step: BDFStep, x: States) -> BlockStencilOperator:
    """J = ∂r/∂x, from five colours for each of the six states."""
    return block_jacobian(step.residual, x, (CENTRE, *OFFSETS))


@eqx.filter_jit
def linearise(step: BDFStep, x: States) -> Linearised:
    """The three Jacobians of the step's residual at x."""

    def from_previous(previous: States) -> States:
        return eqx.tree_at(lambda step: step.previous, step, previous).residual(x)

    return Linearised(
        state_jacobian(step, x),
        block_jacobian(from_previous, step.previous, (CENTRE,)),
        block_jacobian(lambda theta: step.residual(x, theta), step.inputs, (CENTRE,)),
    )


def check_structure(step: BDFStep, x: States) -> Structure:
    """Test index 1 and regularity at x, by sparse LU. One s with a non-zero determinant proves regularity.

    The constraints of `DAE` are explicit in the discharges, so its ∂g/∂x_a is the identity and `index_one`
    holds at every finite x. Only a step with other constraints can fail that test.
    """
    pencil = linearise(step, x).A.as_sparse() / float(step.history()[1])
    differential = 2 * x[0].size
    algebraic, whole = _log_determinant(pencil[differential:, differential:]), _log_determinant(pencil)
    return Structure(bool(np.isfinite(algebraic)), bool(np.isfinite(whole)), algebraic, whole)


def measurement_matrix(grid: Grid, measured: Sequence[tuple[str, int, int]]) -> csr_array:
    """C in y = C x + v, with a row for each (name, row, column).

    A name is one of `STATES`, or "discharge" for the sum of the four.
    """
    for name, *cell in measured:
        if name not in MEASURES:
            raise InputError(f"'{name}' cannot be measured. Choose from {', '.join(MEASURES)}.")
        check_cells(grid, np.array(cell), name)
    rows, states = np.nonzero(np.reshape([MEASURES[name] for name, *_ in measured], (-1, len(STATES))))
    cells = np.array([cell for _, *cell in measured], int).reshape(-1, 2)[rows]
    columns = np.ravel_multi_index((states, *cells.T), (len(STATES), *grid.shape))
    return csr_array((np.ones(len(rows)), (rows, columns)), (len(measured), len(STATES) * grid.mask.size))


def _log_determinant(matrix: Any) -> float:
    if not np.isfinite(matrix.data).all():
        return -np.inf
    try:
        return float(np.log(np.abs(splu(matrix.tocsc()).U.diagonal())).sum())
    except RuntimeError:
        return -np.inf
