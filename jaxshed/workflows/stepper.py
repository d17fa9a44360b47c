"""The nominal run of a case, a piece at a time, under weather that another program may supply."""

from contextlib import AbstractContextManager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshed.case.case import Case
from jaxshed.errors import InputError
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import Rain
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.simulate import make_plan, raise_on_failure
from jaxshed.solvers.state import State

_MOST_RATES = {"rain": 0.01, "evaporation": 1e-5}
"""In m/s. More is taken for a wrong unit."""
_ROUNDING = 1e-9
"""The share of a time by which a caller's clock may miss an output time and still mean it."""


class Stepper:
    """Steps end on the times asked for; and on the case's output times, if they do so in `run`."""

    def __init__(self, case: Case) -> None:
        self.case, self.time, self._model = case, 0.0, case.model
        with self._precision():
            self._plan = make_plan(case.model, [0.0], case.solver, (), None)
            self._state = eqx.filter_jit(Flood.begin)(self._flood(), as_float(0))

    @property
    def next_time(self) -> float:
        """The next output time; at the end of the run, one interval past it."""
        times = self.case.times
        return float(
            times[np.searchsorted(times, self.time, "right")]
            if self.time < times[-1]
            else 2 * times[-1] - times[-2]
        )

    def hold(self, name: str, rates: Float[np.ndarray, "rows columns"]) -> None:
        """From now on, replace the case's "rain" or potential "evaporation" with `rates` in m/s.

        Cells outside the domain are ignored.
        """
        rates = np.where(np.isfinite(self.case.bed), rates, 0)
        bad = ~((rates >= 0) & (rates <= _MOST_RATES[name]))
        if bad.any():
            raise InputError(
                f"The {name} holds {rates[bad][0]:g}. Give m/s, from 0 to {_MOST_RATES[name]:g}."
            )
        with self._precision():
            held = Rain.constant(rates, 2 * self.case.times[-1])
        self._model = eqx.tree_at(lambda model: model._weather[name], self._model, held)

    def advance(self, until: float) -> None:
        times = self.case.times
        after = int(np.searchsorted(times, until))
        near = times[max(after - 1, 0) : after + 1]
        close = near[np.isclose(near, until, rtol=_ROUNDING, atol=0)]
        until = float(close[0]) if close.size else until
        if not self.time <= until <= times[-1]:
            raise InputError(
                f"Cannot step from {self.time:.10g} s to {until:.10g} s. Go forward, and no further than "
                f"run.duration, which is {times[-1]:.10g} s."
            )
        while self.time < until:
            end = until if self._flood().passes_outputs else min(self.next_time, until)
            with self._precision():
                plan = self._plan._replace(times=as_float([end]), map_times=as_float([end]))
                self._state, self.time = raise_on_failure(plan.run(self._model, self._state)).state, end

    def values(self) -> dict[str, np.ndarray]:
        """The present state in SI, north up, and the mean weather until the next output time."""
        with self._precision():
            values = _values(self._flood(), self._state, as_float(self.next_time))
        return jax.device_get(values) | {"elevation": self.case.bed}

    def _flood(self) -> Flood:
        return Flood(self._model, self._plan.solver.specialise(self._model), self._plan.sites)

    def _precision(self) -> AbstractContextManager[None]:
        return jax.enable_x64(self.case.precision == "float64")


@eqx.filter_jit
def _values(flood: Flood, state: State, later: Array) -> dict[str, Array]:
    series, maps, model = flood.series(state), flood.maps(state), flood.model
    # Years into a run, float32 may not tell the next output time from the present.
    later = jnp.where(later > state.time, later, jnp.nextafter(state.time, jnp.inf))
    return {
        **{
            name: model.grid.fill(rates.depth(state.time, later)) / (later - state.time)
            for name, rates in model._weather.items()
        },
        **{name: getattr(maps, name) for name in model.variables},
        "discharge": maps.discharge.sum(0),
        "outflow": series.discharge[0],
        "volume": series.volume[0],
    }
