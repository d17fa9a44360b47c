"""Algorithm 1 of Kazma and Taha (2026), cell by cell, as its authors ran it.

    A_k^ψ δx_k = −(∂r/∂x_{k−1}) δx_{k−1} − B_θ,k δθ_k,        δy_k = C δx_k + v_k

Each cell has its own 6 × 6 K_xx. Its neighbours' depths are held, and its inflow is one more independent
error, with the variance of the last step. δθ is drawn afresh in each step and cell, so σ shrinks with the
step and with the cells. The paper's step is 1 s.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxshed.numerics.arrays import Plane, as_float, divide, materialise
from jaxshed.numerics.time_loop import AbstractProcess, Marched, Progress, march
from jaxshed.observations.gauge import Gauge
from jaxshed.physics.model import Model
from jaxshed.reference.cells import Local, Variances, linearise_cells
from jaxshed.reference.dae import DAE, BDFStep, States, check_physics
from jaxshed.reference.inputs import Uncertainty, variations
from jaxshed.reference.measurements import Rows, add_rows, check_weighting, exit_rows
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Maps, Series, Solution, State


class Carried(NamedTuple):
    state: State
    variances: Variances
    volume: Float[Array, " sites"]
    """The variance of the volume that has passed, with the errors of the steps taken as independent."""
    max_depth: Plane
    """The variance of the depth when it was greatest."""

    @property
    def time(self) -> Array:
        return self.state.time


class CellwiseCovariance(AbstractProcess):
    """A flood, with the backward-Euler residual linearised about each of its steps."""

    flood: Flood
    cvs: Float[Array, "7 rows cols"]
    rows: Rows | None
    weighting: str = eqx.field(static=True)

    def begin(self, time: Array) -> Carried:
        state = self.flood.begin(time)
        spread = self.cvs[5:] * jnp.stack([state.depth, state.infiltration])
        zero = jnp.zeros_like(state.depth)
        variances = Variances((*spread**2, *[zero] * 4), zero, zero, zero)
        return Carried(state, variances, jnp.zeros_like(state.passed.total), spread[0] ** 2)

    def running(self, state: Carried, until: Array) -> Bool[Array, ""]:
        return self.flood.running(state.state, until)

    def decide(self, state: Carried, until: Array) -> Any:
        return self.flood.decide(state.state, until)

    def apply(self, state: Carried, decision: Any) -> Carried:
        old, new = state.state, self.flood.apply(state.state, decision)
        dae = DAE(self.flood.model)
        previous, x = materialise(lambda: [dae.consistent(s.depth, s.infiltration) for s in (old, new)])
        step = BDFStep(dae, previous, old.time, decision.end)
        local = linearise_cells(step, x, state.variances, self.cvs[:5])
        variances = local.variances(exit_rows(dae.model.grid))
        if self.rows is not None:
            variances = self._measure(self.rows, step, x, local, variances)
        volume = state.volume + (step.end - step.start) ** 2 * self._discharge(variances)
        max_depth = jnp.where(new.depth > old.max_depth, variances.states[0], state.max_depth)
        return Carried(new, variances, volume, max_depth)

    def series(self, state: Carried) -> tuple[Series, Series]:
        cells = jnp.concatenate([self.flood.model.grid.outlet_cell[None], self.flood.sites])
        depth, infiltration = (plane[*cells.T] for plane in state.variances.states[:2])
        variance = Series(self._discharge(state.variances), depth, infiltration, state.volume)
        return self.flood.series(state.state), variance

    def maps(self, state: Carried) -> tuple[Maps, Maps]:
        variance = state.variances.states
        return self.flood.maps(state.state), Maps(variance[0], variance[1], jnp.stack(variance[2:]))

    def conclude(self, marched: Marched, plan: Plan) -> tuple[Solution, Series, Maps, Plane]:
        (series, by_time), (maps, by_cell), carried = marched.series, marched.maps, marched.state
        plain = marched._replace(state=carried.state, series=series, maps=maps)
        solution = self.flood.conclude(as_float(0), plain, plan.times, plan.map_times)
        return solution, by_time, by_cell, carried.max_depth

    def _discharge(self, variances: Variances) -> Float[Array, " sites"]:
        return jnp.concatenate(
            [jnp.sum(variances.exiting)[None], variances.leaving[tuple(self.flood.sites.T)]]
        )

    def _measure(self, rows: Rows, step: BDFStep, x: States, local: Local, variances: Variances) -> Variances:
        """Add the measurement rows in their cells. A row read n times counts as one of √n the size."""
        here = jax.tree.map(rows.at_cells, local)
        factor = jax.vmap(Local.factor)(here)
        inverse = jnp.linalg.inv(jax.vmap(lambda cell: cell.matrix(step.end - step.start))(here))
        # A gauge's noise is shared among its cells as their variances are, which narrows their sum exactly.
        prior = jnp.sum(jnp.matmul(rows.parts, factor, precision="highest") ** 2, -1)
        noise = rows.noise(x)[rows.gauge] * divide(prior, rows.by_gauge(prior)[rows.gauge], 1.0)
        parts = rows.parts * jnp.sqrt(rows.readings(step.start, step.end))[rows.gauge][..., None]
        factor = jax.vmap(functools.partial(add_rows, weighting=self.weighting))(
            factor, inverse, parts, noise
        )
        exits = rows.at_cells(exit_rows(self.flood.model.grid))
        found = Variances(
            tuple(jnp.sum(factor**2, -1).T),
            jnp.sum(factor[:, 0] * factor[:, 1], -1),
            jnp.sum(factor[:, 2:].sum(1) ** 2, -1),
            jnp.sum(jnp.sum(exits[..., None] * factor, 1) ** 2, -1),
        )
        return jax.tree.map(lambda old, new: old.at[*rows.cells.T].set(new), variances, found)


def paper_variance(
    model: Model,
    uncertainty: Uncertainty,
    plan: Plan,
    gauges: Sequence[Gauge] = (),
    progress: Progress | None = None,
    *,
    weighting: str = "weighted",
) -> tuple[Solution, Series, Maps, Plane]:
    """The nominal solution, and the variances of its series, maps and greatest depth. A pure function.

    Args:
        model, uncertainty: Correlation lengths and times play no part.
        plan: From `make_plan`.
        gauges: Their times and noise narrow σ. Their values and correlation times play no part.
        progress: As for `simulate`.
        weighting: "weighted" least squares, or the "pseudo-inverse" of Proposition 2, which depends on the
            units and can widen σ.
    """
    check_physics(model)
    check_weighting(weighting)
    rows = Rows(model.grid, plan.sites, gauges) if gauges else None
    process = CellwiseCovariance(plan.flood(model), variations(uncertainty, model.grid), rows, weighting)
    start = eqx.filter_jit(CellwiseCovariance.begin)(process, as_float(0))
    marched = march(process, start, plan.times, plan.map_times, progress)
    return eqx.filter_jit(CellwiseCovariance.conclude)(process, marched, plan)
