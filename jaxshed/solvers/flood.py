"""A model and a scheme as one process for the time loop, with the water balance that all schemes share."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxshed.numerics.arrays import Plane, as_float, cast_like, freeze
from jaxshed.numerics.process import AbstractProcess, Layout, StepEnds
from jaxshed.numerics.time_loop import Marched, Times
from jaxshed.physics.model import Model
from jaxshed.physics.stores import AbstractStores
from jaxshed.physics.subgrid import stores_of
from jaxshed.physics.variables import STORES
from jaxshed.solvers.base import NO_FAILURE, AbstractSolver, Decision
from jaxshed.solvers.clock import Span
from jaxshed.solvers.extremes import Hazard
from jaxshed.solvers.ground import begin_soil
from jaxshed.solvers.packing import Packing
from jaxshed.solvers.precision import in_single, suits_single
from jaxshed.solvers.state import KahanSum, Maps, Series, Solution, State, WaterBalance
from jaxshed.terrain.grid import Faces


class Flood(AbstractProcess):
    model: Model
    solver: AbstractSolver
    sites: Int[Array, "sites 2"]
    hazard: Hazard | None = None

    @property
    def replays(self) -> bool:
        return self.solver.replays

    @property
    def passes_outputs(self) -> bool:
        return self.model.is_continuous and self.solver.step is None

    @property
    def stores(self) -> AbstractStores:
        return stores_of(self.model)

    def packed(self) -> tuple["Flood", Layout]:
        if not self.solver.packs or (packing := Packing.of(self.model)) is None:
            return self, Layout()
        return Flood(packing.model(self.model), self.solver, packing.sites(self.sites), self.hazard), packing

    def replay(self, ends: StepEnds, state: State) -> tuple["Flood", State]:
        replayed = dataclasses.replace(self, solver=self.solver.replay(ends)), state
        if not (suits_single(self.model) and self.solver.has_default_derivatives):
            return replayed
        model, hazard, state = in_single((self.model, self.hazard, state))
        return dataclasses.replace(replayed[0], model=model, hazard=hazard), state

    def begin(self, time: Array) -> State:
        model, stores, zero = self.model, self.stores, as_float(0)
        depth = stores.hold(stores.parameter("initial_depth"), time)
        infiltration = stores.soil.cell_mean(stores.parameter("initial_infiltration"))
        single = depth.dtype == jnp.float32
        return State(
            time=time,
            depth=depth,
            infiltration=infiltration,
            intake_lost=jnp.zeros_like(depth) if single else None,
            max_depth=depth,
            passed=KahanSum.of(jnp.zeros(1 + len(self.sites))),
            stage=KahanSum.of(zero),
            rain=zero,
            inflow=zero,
            initial_volume=stores.volume(depth),
            initial_infiltration=infiltration,
            steps=jnp.int32(0),
            failure=jnp.int32(NO_FAILURE),
            memory=self.solver.begin(model, depth),
            soil=begin_soil(stores, infiltration),
            evaporated=None if model.evaporation is None else KahanSum.of(zero),
            time_lost=zero if single and model.is_continuous else None,
            extremes=None if self.hazard is None else self.hazard.begin(stores, depth, time),
        )

    def time_lost(self, state: State) -> Array | float:
        return 0.0 if state.time_lost is None else state.time_lost

    def running(self, state: State, until: Array) -> Bool[Array, ""]:
        return (state.time < until) & (state.failure == NO_FAILURE)

    def decide(self, state: State, until: Array) -> Decision:
        decision = self.solver.decide(self.model, state, until)
        # A step too short to move the clock would be repeated for ever.
        stalled = (decision.failure == NO_FAILURE) & ~(Span.to(state, decision.end, decision.lost).length > 0)
        return decision._replace(
            failure=jnp.where(stalled, jnp.int32(self.model.grid.mask.size), decision.failure)
        )

    def apply(self, state: State, decision: Decision) -> State:
        model = self.model
        state = dataclasses.replace(state, time=freeze(state.time), time_lost=freeze(state.time_lost))
        step = self.solver.apply(model, state, decision)
        depth = self.stores.hold(step.depth, decision.end)
        infiltration, lost = state.infiltration, state.intake_lost
        if step.intake is not None and lost is None:
            infiltration = infiltration + step.intake
        elif step.intake is not None and lost is not None:
            running = KahanSum(infiltration, lost).add(step.intake)
            infiltration, lost = running.total, running.lost
        stage = state.stage
        if model.stage:
            stage = stage.add(self.stores.volume(depth - step.depth) + self._absorbed(step.transfer))
        passed, evaporated = self._leaving(step.transfer, step.outflow), state.evaporated
        if step.soil is not None:
            passed = self._with_soil_outflow(passed, step.soil.passed)
        if evaporated is not None and step.evaporated is not None:
            evaporated = evaporated.add(self.stores.volume(step.evaporated))
        new = dataclasses.replace(
            state,
            time=jnp.where(decision.failure == NO_FAILURE, decision.end, state.time),
            depth=depth,
            infiltration=infiltration,
            intake_lost=lost,
            max_depth=jnp.where(depth > state.max_depth, depth, state.max_depth),
            passed=state.passed.add(passed),
            stage=stage,
            steps=state.steps + 1,
            failure=decision.failure,
            memory=step.memory,
            soil=step.soil,
            evaporated=evaporated,
            time_lost=decision.lost,
        )
        if self.hazard is not None and state.extremes is not None:
            flow = (state.depth, depth), self.solver.discharge(model, new), (state.time, new.time)
            new = dataclasses.replace(
                new, extremes=self.hazard.after_step(self.stores, state.extremes, *flow)
            )
        # The clock may be in a higher precision than the rest.
        return cast_like(new, state)

    def series(self, state: State) -> Series:
        discharge = self._leaving(self.solver.discharge(self.model, state))
        if state.soil is not None:
            discharge = self._with_soil_outflow(discharge, self.stores.soil_store.flow(state.soil.saturation))
        stores = {
            name: self.stores.at_sites(name, values, self.sites) for name, values in _held(state).items()
        }
        return Series(discharge=discharge, volume=state.passed.total, **stores)

    def maps(self, state: State) -> Maps:
        discharge = self.stores.face_maps(self.solver.discharge(self.model, state))
        stores = {name: self.stores.map(name, values) for name, values in _held(state).items()}
        return Maps(discharge=discharge, **stores)

    def max_depth(self, state: State) -> Plane:
        return self.stores.map("depth", state.max_depth)

    def conclude(self, start: Array, marched: Marched, times: Times, map_times: Times) -> Solution:
        """The solution and water balance of a run that began at time `start`."""
        model, stores, state = self.model, self.stores, marched.state
        state = dataclasses.replace(
            state,
            rain=state.rain + stores.rain_volume(start, state.time),
            inflow=state.inflow + (jnp.sum(model.inflow.volumes(start, state.time)) if model.inflow else 0),
        )
        balance = WaterBalance(
            rain=state.rain,
            inflow=state.inflow,
            stage=state.stage.total,
            initial=state.initial_volume,
            infiltrated=stores.volume(state.infiltration - state.initial_infiltration),
            outflow=state.passed.total[0],
            stored=stores.volume(state.depth),
            evaporated=state.evaporated and state.evaporated.total,
            soil_initial=state.soil and state.soil.initial_volume,
            soil_stored=state.soil and stores.volume(state.soil.water),
        )
        on_cells = None if model.subgrid is None else self.max_depth(state)
        return Solution(times, map_times, marched.series, marched.maps, balance, state, on_cells)

    def _leaving(self, faces: Faces, outflow: Array | None = None) -> Array:
        """What leaves the domain, and then each site."""
        at_sites = self.stores.through_sites(faces, self.sites)
        outflow = self.stores.exiting(faces) if outflow is None else outflow
        return jnp.concatenate([(outflow + self._absorbed(faces))[None], at_sites])

    def _with_soil_outflow(self, leaving: Array, flow: Plane) -> Array:
        """A site sees only the water on the surface, but the outlet is all that leaves the domain."""
        return leaving.at[0].add(jnp.sum(self.stores.downhill.exits * flow))

    def _absorbed(self, faces: Faces) -> Array | float:
        """What flows into cells whose stage is held and not out again. It has left the domain."""
        if self.model.stage is None:
            return 0.0
        gained = self.stores.arriving(faces) - self.stores.leaving(faces)
        return jnp.sum(jnp.where(self.stores.held() & (gained > 0), gained, 0))


def _held(state: State) -> dict[str, Plane]:
    """The variables that each store has."""
    held = {name: getattr(state, name) for name in STORES}
    return held if state.soil is None else held | {"saturation": state.soil.saturation}
