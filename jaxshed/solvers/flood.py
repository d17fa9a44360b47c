"""A model and a scheme as one process for the time loop, with the water balance that all schemes share."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxshed.numerics.arrays import Plane, as_float, freeze
from jaxshed.numerics.process import AbstractProcess, StepEnds
from jaxshed.numerics.time_loop import Marched, Times
from jaxshed.physics.model import Model
from jaxshed.physics.variables import STORES
from jaxshed.solvers.base import NO_FAILURE, AbstractSolver, Decision
from jaxshed.solvers.state import KahanSum, Maps, Series, Solution, State, WaterBalance
from jaxshed.terrain.grid import Faces, total


class Flood(AbstractProcess):
    model: Model
    solver: AbstractSolver
    sites: Int[Array, "sites 2"]

    @property
    def replays(self) -> bool:
        return self.solver.replays

    def replay(self, ends: StepEnds) -> "Flood":
        return Flood(self.model, self.solver.replay(ends), self.sites)

    def begin(self, time: Array) -> State:
        model, grid, zero = self.model, self.model.grid, as_float(0)
        depth = model.hold(grid.fill(model.initial_depth), time)
        infiltration = model.soil.cell_mean(grid.fill(model.initial_infiltration))
        return State(
            time=time,
            depth=depth,
            infiltration=infiltration,
            intake_lost=jnp.zeros_like(depth) if depth.dtype == jnp.float32 else None,
            max_depth=depth,
            passed=KahanSum.of(jnp.zeros(1 + len(self.sites))),
            stage=KahanSum.of(zero),
            rain=zero,
            inflow=zero,
            initial_volume=grid.volume(depth),
            initial_infiltration=infiltration,
            steps=jnp.int32(0),
            failure=jnp.int32(NO_FAILURE),
            memory=self.solver.begin(model, depth),
        )

    def running(self, state: State, until: Array) -> Bool[Array, ""]:
        return (state.time < until) & (state.failure == NO_FAILURE)

    def decide(self, state: State, until: Array) -> Decision:
        decision = self.solver.decide(self.model, state, until)
        # A step too short to move the clock would be repeated for ever.
        stalled = (decision.failure == NO_FAILURE) & ~(decision.end > state.time)
        return decision._replace(failure=jnp.where(stalled, jnp.int32(state.depth.size), decision.failure))

    def apply(self, state: State, decision: Decision) -> State:
        model, state = self.model, dataclasses.replace(state, time=freeze(state.time))
        step = self.solver.apply(model, state, decision)
        depth = model.hold(step.depth, decision.end)
        infiltration, lost = state.infiltration, state.intake_lost
        if step.intake is not None and lost is None:
            infiltration = infiltration + step.intake
        elif step.intake is not None and lost is not None:
            running = KahanSum(infiltration, lost).add(step.intake)
            infiltration, lost = running.total, running.lost
        stage = state.stage
        if model.stage:
            stage = stage.add(model.grid.volume(depth - step.depth) + self._absorbed(step.transfer))
        return dataclasses.replace(
            state,
            time=jnp.where(decision.failure == NO_FAILURE, decision.end, state.time),
            depth=depth,
            infiltration=infiltration,
            intake_lost=lost,
            max_depth=jnp.where(depth > state.max_depth, depth, state.max_depth),
            passed=state.passed.add(self._leaving(step.transfer, step.outflow)),
            stage=stage,
            steps=state.steps + 1,
            failure=decision.failure,
            memory=step.memory,
        )

    def series(self, state: State) -> Series:
        cells = tuple(jnp.concatenate([self.model.grid.outlet_cell[None], self.sites]).T)
        discharge = self._leaving(self.solver.discharge(self.model, state))
        stores = {name: getattr(state, name)[cells] for name in STORES}
        return Series(discharge=discharge, volume=state.passed.total, **stores)

    def maps(self, state: State) -> Maps:
        discharge = jnp.stack(self.solver.discharge(self.model, state))
        return Maps(discharge=discharge, **{name: getattr(state, name) for name in STORES})

    def conclude(self, start: Array, marched: Marched, times: Times, map_times: Times) -> Solution:
        """The solution and water balance of a run that began at time `start`."""
        model, grid, state = self.model, self.model.grid, marched.state
        inflow: Plane | float = model.inflow.depth(grid, start, state.time) if model.inflow else 0.0
        state = dataclasses.replace(
            state,
            rain=state.rain + grid.volume(model.rain.depth(start, state.time)),
            inflow=state.inflow + grid.volume(inflow),
        )
        balance = WaterBalance(
            rain=state.rain,
            inflow=state.inflow,
            stage=state.stage.total,
            initial=state.initial_volume,
            infiltrated=grid.volume(state.infiltration - state.initial_infiltration),
            outflow=state.passed.total[0],
            stored=grid.volume(state.depth),
        )
        return Solution(times, map_times, marched.series, marched.maps, balance, state)

    def _leaving(self, faces: Faces, outflow: Array | None = None) -> Array:
        """What leaves the domain, and then each site."""
        at_sites = total(tuple(face[tuple(self.sites.T)] for face in faces))
        outflow = self.model.grid.exiting(faces) if outflow is None else outflow
        return jnp.concatenate([(outflow + self._absorbed(faces))[None], at_sites])

    def _absorbed(self, faces: Faces) -> Array | float:
        """What flows into cells whose stage is held and not out again. It has left the domain."""
        grid, stage = self.model.grid, self.model.stage
        if stage is None:
            return 0.0
        gained = grid.arriving(faces) - total(faces)
        return jnp.sum(jnp.where(stage.held(grid) & (gained > 0), gained, 0))
