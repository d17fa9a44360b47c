"""The state that the time loop carries, and the solution that it returns."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshed.numerics.arrays import Plane
from jaxshed.numerics.namespace import array_namespace, divide_where
from jaxshed.physics.hazard import Intensity
from jaxshed.physics.variables import BALANCE, BalanceTerm
from jaxshed.solvers.extremes import Extremes


class KahanSum(eqx.Module):
    """A running sum that keeps what rounding would lose, by Kahan's method."""

    total: Array
    lost: Array

    @classmethod
    def of(cls, start: Array) -> "KahanSum":
        return cls(start, jnp.zeros_like(start))

    def add(self, amount: Array) -> "KahanSum":
        amount = amount + self.lost
        total = self.total + amount
        return KahanSum(total, amount - (total - self.total))


class SoilState(NamedTuple):
    """The soil store. `water` and `front` are depths over each store."""

    water: Plane
    saturation: Plane
    """That which Newton found. `water` is recomputed from the flows, and is less smooth."""
    front: Plane
    """Green-Ampt's F, which recovers between storms."""
    passed: Plane
    """The volume that flowed downhill in the last step, for each unit of width and slope."""
    initial_volume: Float[Array, ""]


class State(eqx.Module):
    """All that is needed to go on from `time`. Depths are in m and volumes in m³.

    With sub-grid terrain, each plane is a vector with an entry for each store.
    """

    time: Float[Array, ""]
    depth: Plane
    infiltration: Plane
    intake_lost: Plane | None
    """In float32, what rounding has kept out of `infiltration`."""
    max_depth: Plane
    passed: KahanSum
    """The volume that has left the domain, and then each site."""
    stage: KahanSum
    """The net volume that stage boundaries have added. What flows into them counts as outflow instead."""
    rain: Float[Array, ""]
    inflow: Float[Array, ""]
    initial_volume: Float[Array, ""]
    initial_infiltration: Plane
    steps: Int[Array, ""]
    failure: Int[Array, ""]
    memory: Any
    soil: SoilState | None = None
    evaporated: KahanSum | None = None
    time_lost: Float[Array, ""] | None = None
    """For a continuous model in float32, what rounding down has kept out of `time`."""
    extremes: Extremes | None = None
    """Only in a run that was asked for its hazard maps."""

    @property
    def greatest(self) -> Intensity | None:
        """The greatest flow in each store, if it was kept. It is only for maps, and so is in float32."""
        if self.extremes is None:
            return None
        found = self.extremes.greatest
        found = replace(found, depth=self.max_depth) if found.depth is None else found
        return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), found)


class Series(eqx.Module):
    """Values through time. The first site is the outlet, whose discharge is all that leaves the domain."""

    discharge: Float[Array, "*time sites"]
    depth: Float[Array, "*time sites"]
    infiltration: Float[Array, "*time sites"]
    volume: Float[Array, "*time sites"]
    """All that has passed since the start, summed step by step."""
    saturation: Float[Array, "*time sites"] | None = None
    """The share of the soil store that is full, if the model has one."""


class Maps(eqx.Module):
    """The six states of every cell. The four discharges leave it to the west, east, north and south."""

    depth: Float[Array, "*time rows cols"]
    infiltration: Float[Array, "*time rows cols"]
    discharge: Float[Array, "*time 4 rows cols"]
    saturation: Float[Array, "*time rows cols"] | None = None


class WaterBalance(eqx.Module):
    """Volumes in m³ since the start, each summed apart from the others."""

    rain: Float[Array, ""]
    inflow: Float[Array, ""]
    stage: Float[Array, ""]
    initial: Float[Array, ""]
    infiltrated: Float[Array, ""]
    outflow: Float[Array, ""]
    stored: Float[Array, ""]
    evaporated: Float[Array, ""] | None = None
    soil_initial: Float[Array, ""] | None = None
    soil_stored: Float[Array, ""] | None = None

    def terms(self) -> dict[str, tuple[BalanceTerm, Array]]:
        """The terms that the model has. With a soil store, infiltration stays in it and has the sign 0."""
        terms = dict(BALANCE)
        if self.soil_stored is not None:
            terms["infiltrated"] = terms["infiltrated"]._replace(sign=0)
        volumes = {name: getattr(self, name) for name in terms}
        return {name: (terms[name], volume) for name, volume in volumes.items() if volume is not None}

    @property
    def relative_error(self) -> Float[Array, ""]:
        """The water that is unaccounted for, as a share of all that there was."""
        xp = array_namespace(self)
        signed = [(term.sign, xp.asarray(volume)) for term, volume in self.terms().values()]
        supplied = sum(xp.maximum(volume, 0) for sign, volume in signed if sign > 0)
        return divide_where(supplied > 0, xp.abs(sum(sign * volume for sign, volume in signed)), supplied)


class Solution(eqx.Module):
    """A simulated flood, in SI units. `state` can start another run."""

    times: Float[Array, " time"]
    map_times: Float[Array, " map"]
    series: Series
    maps: Maps
    balance: WaterBalance
    state: State
    _max_depth: Plane | None = None

    @property
    def max_depth(self) -> Plane:
        """The greatest depth at the end of any step. With sub-grid terrain, its mean over each cell."""
        return self.state.max_depth if self._max_depth is None else self._max_depth

    @property
    def has_subgrid(self) -> bool:
        return self._max_depth is not None

    @property
    def steps(self) -> Int[Array, ""]:
        return self.state.steps

    @property
    def failed(self) -> Array:
        """Whether the run stopped early, at `state.time`. Later outputs then repeat the last state."""
        return array_namespace(self.state.failure).greater_equal(self.state.failure, 0)
