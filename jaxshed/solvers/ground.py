"""What the ground and the air do in a step, before the water on the surface is routed.

Soil water moves slowly, so its step is split from that of the surface. The rain that soaks in belongs to the
soil's step, so that steady flow is exact at any step length. Run-on soaks into the room that is then left.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import Field, Plane, as_float, freeze, materialise
from jaxshed.physics.balance import intake
from jaxshed.physics.losses.base import Capacity
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.soil_store import deficit_ahead, recovered_front
from jaxshed.physics.stores import AbstractStores
from jaxshed.solvers.bdf2 import bdf2_weights
from jaxshed.solvers.clock import Span
from jaxshed.solvers.soil_equation import SoilEquation
from jaxshed.solvers.state import SoilState, State


class Ground(NamedTuple):
    """The depths that the ground and the air exchange with each store's surface in a step."""

    base: Plane
    """The depth on the surface, with all that it gains and loses before routing."""
    capacity: Capacity
    """The most that can then infiltrate."""
    demand: Field | float = 0.0
    """The potential evaporation that open water has not met."""
    evaporated: Plane | None = None
    soaked: Field | float = 0.0
    """The rain that enters the soil store."""
    seeping: Field | float = 0.0
    """The return flow, less what evaporates from standing water."""
    soil: SoilState | None = None


def begin_soil(stores: AbstractStores, front: Plane) -> SoilState | None:
    if stores.model.soil_store is None:
        return None
    store = stores.soil_store
    water = stores.fill(as_float(1)) * store.storage * store.initial_saturation
    return SoilState(water, store.initial_saturation, front, jnp.zeros_like(water), stores.volume(water))


def before_soil(stores: AbstractStores, state: State, span: Span, second_order: bool) -> Ground:
    """Rain, inflows and evaporation from open water; and with a soil store, the rain that may soak in."""
    model, loss, flooded = stores.model, stores.soil, state.memory.flooded
    base, rain = state.depth + span.integral(stores.supply), stores.fill(span.integral(model.rain.depth))
    front = state.infiltration if flooded is None else state.infiltration - flooded
    if state.soil is not None:
        assert isinstance(loss, Soil)
        front = state.soil.front
        deficit = deficit_ahead(loss, state.soil.water, front, stores.soil_store.storage)
        loss = eqx.tree_at(lambda loss: loss.moisture_deficit, loss, deficit)
    wet_soil = loss.implicit_capacity(state.depth if second_order else None, front, rain, span.length)
    ground = Ground(base, stores.capacity(wet_soil, state.depth, rain))
    if model.evaporation is not None:
        potential = stores.fill(span.integral(model.evaporation.potential.depth))
        potential *= stores.parameter("crop_coefficient")
        taken = intake(base, potential)
        ground = ground._replace(base=base - taken, demand=potential - taken, evaporated=taken)
        ground = ground._replace(seeping=-jnp.minimum(taken, state.depth))
    if state.soil is None:
        return ground
    soaked = materialise(lambda: intake(intake(rain, ground.base), wet_soil(jnp.zeros_like(base))))
    return ground._replace(soaked=soaked)


def soil_equation(
    stores: AbstractStores, state: State, ground: Ground, span: Span, second_order: bool
) -> SoilEquation:
    assert state.soil is not None
    downhill, water, last = stores.downhill, state.soil.water + ground.soaked, state.soil.passed
    # Newton's error can leave a dry store a little below zero. That stays in its balance, and drives no flow.
    base = jnp.where(water < 0, 0, water)
    demand, known, weight = stores.soil.cell_mean(as_float(ground.demand)), as_float(0), span.length
    if second_order:
        carried, weight, _ = bdf2_weights(span.length, state.memory.last_step, downhill.leaving * last, base)
        known = carried * last
    store = stores.soil_store
    draining = store.drainage_exponent * store.transmissivity * weight * downhill.leaving
    scale = freeze(store.storage + demand + draining)
    guess = state.soil.saturation + ground.soaked / scale
    return SoilEquation(store, downhill, base, demand, known, weight, scale, guess)


def after_soil(state: State, ground: Ground, equation: SoilEquation, root: Plane) -> Ground:
    """The water is computed from the flows at Newton's `root`, so mass is exact at any tolerance."""
    assert state.soil is not None
    store, saturation = equation.store, equation.saturation(root)
    passed, dried = materialise(equation.passed, root), store.evaporation(equation.demand, saturation)
    before = state.soil.water + ground.soaked
    water = materialise(lambda: before - dried + equation.downhill.gain.mv(passed))
    overflow = jnp.where(water > store.storage, water - store.storage, 0)
    water = jnp.where(water > store.storage, store.storage, water)
    refused = intake(overflow, as_float(ground.soaked))
    return ground._replace(
        base=ground.base - ground.soaked + overflow,
        capacity=eqx.Partial(_beyond_rain, ground.capacity, ground.soaked, store.storage - water),
        evaporated=None if ground.evaporated is None else ground.evaporated + dried,
        soaked=ground.soaked - refused,
        seeping=overflow - refused + ground.seeping,
        soil=state.soil._replace(water=water, saturation=saturation, passed=passed),
    )


def after_routing(
    stores: AbstractStores, ground: Ground, taken: Plane, flooded: Plane | None, step: Float[Array, ""]
) -> SoilState:
    """The soil once it has `taken` run-on too. The share `flooded` of that does not deepen the front."""
    assert ground.soil is not None
    loss = stores.soil
    assert isinstance(loss, Soil)
    soil, deeper = ground.soil, ground.soaked + (taken if flooded is None else (1 - flooded) * taken)
    saturation = soil.saturation + taken / stores.soil_store.storage
    return soil._replace(
        water=soil.water + taken,
        saturation=jnp.where(saturation < 1, saturation, 1),
        front=recovered_front(loss, soil.front, deeper, step),
    )


def _beyond_rain(capacity: Capacity, soaked: Plane, room: Plane, depth: Plane) -> Plane:
    more = capacity(depth) - soaked
    return jnp.where(more < room, jnp.where(more > 0, more, 0), room)
