"""Forecasts through a storm, as rain and readings come in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxshed.errors import InputError
from jaxshed.inference.assimilation.assimilate import stop_at
from jaxshed.inference.assimilation.condition import Assimilator, Conditioned
from jaxshed.numerics.arrays import as_float
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.readings import check_sites
from jaxshed.physics.forcing.padding import lengthened
from jaxshed.physics.forcing.rain import AbstractRain
from jaxshed.physics.forcing.splice import splice
from jaxshed.physics.model import Model
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.simulate import Cells, Seconds, make_plan, raise_on_failure
from jaxshed.solvers.state import State
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.uncertainty.sources import Uncertainty

_UNIFORM_INTERVALS = 512


class Forecaster:
    """Holds the rain and the readings so far, and conditions the whole event on them.

    The rain is kept in arrays of a fixed size, so new rain and new readings need no compilation. Only rain
    that outgrows them, or turns from uniform to a field, compiles again.

    Args:
        model: Its rain stands until `advance` replaces it.
        times: The output times, to the furthest that will be forecast.
        gauges: Where each is, and its noise. It may come with readings, or with no times at all.
        options: `method`, `members`, `columns`, `seed`, `level`, `interval` and `model_error`, as for
            `condition`.
    """

    def __init__(
        self,
        model: Model,
        uncertainty: Uncertainty,
        times: Seconds,
        gauges: Sequence[Gauge] = (),
        *,
        solver: AbstractSolver | None = None,
        sites: Cells = (),
        map_times: Seconds | None = None,
        **options: Any,
    ) -> None:
        plan = make_plan(model, times, solver, sites, map_times)
        check_sites(gauges, plan)
        if options.get("method") == "paper":
            raise InputError('The method "paper" does not learn from readings. Choose another.')
        self.time = 0.0
        """The present, in s."""
        self._gauges, self._end, self._capacity = list(gauges), float(np.asarray(plan.times)[-1]), 0
        self._assimilator = Assimilator(model, uncertainty, plan, **options)
        self._assimilator = self._with_rain(model.rain, 0.0)
        self._prior: Estimate | None = None
        self._errors: np.ndarray | None = None
        self._latest: Conditioned | None = None

    def advance(self, time: float, rain: AbstractRain | None = None) -> None:
        """Move the present to `time`. Any `rain` replaces what was held, from its own first time onward."""
        if not self.time <= time <= self._end:
            raise InputError(
                f"Cannot advance to {time:g} s. Give a time from {self.time:g} to {self._end:g} s."
            )
        if rain is not None:
            self._assimilator = self._with_rain(rain, float(np.asarray(rain.times)[0]))
            self._prior = self._latest = None
        self.time = float(time)

    def observe(self, gauge: int | str, times: ArrayLike, values: ArrayLike) -> None:
        """Add readings to the gauge of this index or name. They may be late, and replace earlier ones."""
        known = [i for i, held in enumerate(self._gauges) if gauge in (i, held.name)]
        if not known:
            names = [held.name or i for i, held in enumerate(self._gauges)]
            raise InputError(f"There is no gauge {gauge!r}. Choose from {names}.")
        held = self._gauges[known[0]]
        new = replace(held, times=np.asarray(times), values=np.asarray(values))
        if (new.times > self.time).any():
            raise InputError(f"{held.label} has readings after the present, {self.time:g} s. Advance first.")
        if held.values is not None:
            kept = ~np.isin(held.times, times)
            times, values = np.append(held.times[kept], times), np.append(held.values[kept], values)
        self._gauges[known[0]] = replace(held, times=np.asarray(times), values=np.asarray(values))
        self._latest = None

    def forecast(self, rain: AbstractRain | None = None) -> Conditioned:
        """The whole event, given all that is known. `rain` tries another future, and is not kept."""
        gauges = [gauge for gauge in self._gauges if len(gauge.times)]
        if rain is not None:
            assimilator = self._with_rain(rain, self.time)
            return assimilator.assimilate(assimilator.propagate(), gauges, self._errors)
        if self._latest is None:
            self._prior = self._prior or self._assimilator.propagate()
            self._latest = self._assimilator.assimilate(self._prior, gauges, self._errors)
            self._errors = self._latest.errors
        return self._latest

    @property
    def state(self) -> State:
        """The conditioned flood at the present, from which `simulate` can go on."""
        plan = stop_at(self._assimilator.plan, self.time)
        times, map_times = (as_float(np.minimum(t, self.time)) for t in (plan.times, plan.map_times))
        return raise_on_failure(
            plan._replace(times=times, map_times=map_times).run(self.forecast().model)
        ).state

    def _with_rain(self, rain: AbstractRain, since: float) -> Assimilator:
        model = self._assimilator.model
        whole = splice(model.rain, rain, since, self._end)
        count = len(whole.rates)
        if count > self._capacity:
            self._capacity = max(2 * count, _UNIFORM_INTERVALS if whole.rates.ndim == 1 else 0)
        return replace(self._assimilator, model=replace(model, rain=lengthened(whole, self._capacity + 1)))
