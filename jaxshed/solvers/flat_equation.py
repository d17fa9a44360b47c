"""The balance of a step on flat cells. Its Jacobian is a stencil."""

import collections
import functools

import jax.numpy as jnp

from jaxshed.numerics.arrays import Plane, added, materialise
from jaxshed.numerics.colouring import cellwise_jacobian
from jaxshed.numerics.stencil import CENTRE, StencilOperator
from jaxshed.physics.balance import StepBalance
from jaxshed.physics.routing import surface_slopes
from jaxshed.solvers.equation import AbstractStepEquation, BudgetSlopes
from jaxshed.terrain.grid import OFFSETS, OPPOSITE, Faces, Grid

_READ = (CENTRE, *OFFSETS)
"""The cells whose depths a discharge depends on."""


class StepEquation(AbstractStepEquation):
    """The slopes of the datum are those of the grid `surface`."""

    surface: Grid

    @classmethod
    def above(cls, balance: StepBalance, datum: Plane | None = None) -> "StepEquation":
        grid = balance.model.grid
        if datum is None:
            return cls(balance, jnp.zeros((), grid.bed.dtype), grid)
        return cls(balance, datum, grid.raised(datum, grid.neighbours(datum)))

    def transfer(self, x: Plane, *neighbours: Plane, lagged: bool = False) -> Faces:
        model = self.balance.model
        slopes = surface_slopes(self.surface, x, neighbours or model.grid.neighbours(x))
        discharge = model.routing.down_slopes(model.grid, model.manning, self.datum + x, slopes, lagged)
        return self.balance.transfer(discharge)

    def transfer_slopes(self, x: Plane, exact: bool = True) -> dict[tuple[int, int], Plane]:
        """For each (d, p), ∂(transfer through face d) / ∂(depth of the cell at `_READ[p]`)."""

        def slopes() -> dict[tuple[int, int], Plane]:
            by_cell = self._by_cell(x, lagged=not exact)
            return {(d, p): by_cell[p][d] for d in range(4) for p in range(5) if exact or p in (0, d + 1)}

        return materialise(slopes)

    def lumped_slopes(self, x: Plane) -> dict[tuple[int, int], Plane]:
        """The other three neighbours are taken to rise with the cell, which keeps level water level."""

        def slopes() -> dict[tuple[int, int], Plane]:
            by_cell = self._by_cell(x, lagged=False)
            own = {(d, 0): added(by_cell[p][d] for p in range(5) if p != d + 1) for d in range(4)}
            return own | {(d, d + 1): by_cell[d + 1][d] for d in range(4)}

        return materialise(slopes)

    def _by_cell(self, x: Plane, lagged: bool) -> tuple[Faces, ...]:
        transfer = functools.partial(self.transfer, lagged=lagged)
        return cellwise_jacobian(transfer, x, *self.surface.neighbours(x))

    def rise(self, x: Plane) -> Plane:
        return x

    def matrix(self, budget: BudgetSlopes, slopes: dict[tuple[int, int], Plane]) -> StencilOperator:
        """The 13-point stencil. With lagged slopes it has five points, and is an M-matrix."""
        grid = self.balance.model.grid
        by_depth, by_available, by_released = budget
        leaving, arriving = collections.defaultdict(list), collections.defaultdict(list)
        for (d, p), slope in slopes.items():
            leaving[_READ[p]].append(slope)
            # The same discharge arrives in the cell that lies in direction d.
            back = OFFSETS[OPPOSITE[d]]
            at = (back[0] + _READ[p][0], back[1] + _READ[p][1])
            arriving[at].append(grid._across(OPPOSITE[d], slope))
        planes = {
            at: by_available * sum(arriving[at]) + by_released * sum(leaving[at]) for at in sorted(arriving)
        }
        return StencilOperator.of(planes | {CENTRE: planes[CENTRE] + by_depth}, grid._packed)

    def through(self, slopes: dict[tuple[int, int], Plane], change: Plane) -> Faces:
        read = change, *self.surface.neighbours(change)
        return tuple(added(slopes[d, p] * read[p] for p in range(5) if (d, p) in slopes) for d in range(4))
