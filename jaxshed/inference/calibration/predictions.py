"""What the gauges would read in every event, as one vector, and its derivatives in the fitted variables."""

import copy
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshed.errors import NumericalError
from jaxshed.inference.calibration.events import Event, Total, observed_values
from jaxshed.inference.calibration.patterns import Pattern, scale
from jaxshed.inference.least_squares import Jacobian, Point, Values
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.model import Model
from jaxshed.physics.subgrid import stores_of
from jaxshed.runtime.need import Need
from jaxshed.runtime.sharding import workers_for
from jaxshed.solvers.simulate import Plan, make_plan, raise_on_failure
from jaxshed.solvers.state import Series
from jaxshed.uncertainty.linear.adjoint import pull_back
from jaxshed.uncertainty.linear.first_order import first_order
from jaxshed.uncertainty.sizes import Sizes

T = TypeVar("T")


class _Member(eqx.Module):
    """One event's model as a function of ξ. The logarithms of its factors are `mean` + `root` ξ."""

    model: Model
    patterns: dict[str, Pattern]
    mean: Float[Array, " terms"]
    root: Float[Array, "terms variables"]

    def __call__(self, point: Array) -> Model:
        return scale(self.model, self.patterns, self.mean + jnp.matmul(self.root, point, precision="highest"))


class _Run(NamedTuple):
    label: str
    member: _Member
    plan: Plan
    picks: np.ndarray
    """Where each observed value lies in the stacked series: its variable, time and site."""
    gains: np.ndarray
    """What turns the series into the observed value."""

    def read(self, series: Series) -> np.ndarray:
        stacked = np.stack([getattr(series, name) for name in _variables(self.member.model)], -3)
        return stacked[(..., *self.picks)] * self.gains


class Passes:
    """The memory of each kind of pass through one event, which decides how many events run at once."""

    def __init__(self, model: Model, plan: Plan, variables: int) -> None:
        self._model, self._plan, self._variables = model, plan, variables
        self.sizes = Sizes.of(model, plan)

    @property
    def plain(self) -> Need:
        return self.sizes.member

    @property
    def forward(self) -> Need:
        return self.sizes.tangent(self._variables) + 2 * self._variables * self.sizes.figures

    @functools.cached_property
    def backward(self) -> Need:
        return self.sizes.adjoint(self._model, self._plan)


class Predictions:
    """Runs events that have been through `same_shapes`, one on each core, as far as the budget allows.

    Args:
        patterns: Those of each event.
        tick: Called as each event's run ends.
    """

    def __init__(
        self,
        events: Sequence[Event],
        patterns: Sequence[dict[str, Pattern]],
        mean: np.ndarray,
        root: np.ndarray,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        length = max(len(event.output_times) for event in events)
        self._runs = [
            _prepare(event, _Member(event.model, own, as_float(mean), as_float(root)), length)
            for event, own in zip(events, patterns, strict=True)
        ]
        self._ends = np.cumsum([len(run.gains) for run in self._runs])
        self._tick, self._compiled, self.size = tick, set[str](), root.shape[1]
        self._passes = Passes(self._runs[0].member.model, self._runs[0].plan, self.size)

    def only(self, rows: np.ndarray) -> "Predictions":
        """Those of some of the observed values. An event with none of them is not run."""
        some, parts = copy.copy(self), np.split(rows, self._ends[:-1])
        some._runs = [
            run._replace(picks=run.picks[:, part], gains=run.gains[part])
            for run, part in zip(self._runs, parts, strict=True)
            if part.any()
        ]
        some._ends = np.cumsum([len(run.gains) for run in some._runs])
        return some

    def values(self, point: Point) -> Values:
        def simulate(run: _Run, _: slice) -> np.ndarray:
            model = eqx.filter_jit(_Member.__call__)(run.member, as_float(point))
            return run.read(raise_on_failure(run.plan.run(model)).series)

        return np.concatenate(self._each(simulate, self._passes.plain))

    def linearised(self, point: Point) -> tuple[Values, Jacobian]:
        """By forward mode, at a cost that grows with the variables."""
        batch = self._passes.sizes.tangent_batch(self.size)

        def linearise(run: _Run, _: slice) -> tuple[np.ndarray, np.ndarray]:
            found = first_order(run.member, point, np.eye(self.size).__getitem__, self.size, batch, run.plan)
            return run.read(found.solution.series), run.read(found.factor.series).T

        values, jacobians = zip(*self._each(linearise, self._passes.forward), strict=True)
        return np.concatenate(values), np.concatenate(jacobians)

    def pulled_back(self, point: Point, weights: Values) -> Point:
        """The gradient of weights · values, by one backward pass for each event."""

        def backward(run: _Run, part: slice) -> np.ndarray:
            names = _variables(run.member.model)
            stacked = np.zeros((len(names), len(run.plan.times), 1 + len(run.plan.sites)))
            np.add.at(stacked, tuple(run.picks), weights[part] * run.gains)
            series = Series(**dict(zip(names, map(as_float, stacked), strict=True)))
            gradient = np.asarray(pull_back(run.member, as_float(point), run.plan, series).gradient, float)
            if not np.isfinite(gradient).all():
                raise NumericalError("The gradient is not finite. Try a shorter step, in float64.")
            return gradient

        return np.sum(self._each(backward, self._passes.backward), 0)

    def _each(self, job: Callable[[_Run, slice], T], each: Need) -> list[T]:
        double = jax.config.read("jax_enable_x64")

        def work(index: int) -> T:
            run, end = self._runs[index], self._ends[index]
            try:
                with jax.enable_x64(double):
                    return job(run, slice(end - len(run.gains), end))
            except NumericalError as error:
                raise NumericalError(f"{run.label}: {error}") from None

        # The first event of a new job runs alone, so that it is compiled once.
        alone = int(job.__name__ not in self._compiled)
        self._compiled.add(job.__name__)
        results, pool = [], ThreadPoolExecutor(workers_for(each.arrays))
        try:
            for indices in (range(alone), range(alone, len(self._runs))):
                for result in pool.map(work, indices):
                    results.append(result)
                    self._tick()
        finally:
            # After Ctrl-C the caller keeps its best point at once, while the running events end.
            pool.shutdown(wait=False, cancel_futures=True)
        return results


def _variables(model: Model) -> tuple[str, ...]:
    return *model.variables, "volume"


def _prepare(event: Event, member: _Member, length: int) -> _Run:
    times, stores = event.output_times, stores_of(event.model)
    picks, gains = [], []
    for seen in event.observations:
        if isinstance(seen, Total):
            variable, at = "volume", [len(times) - 1]
            gain = 1 / (seen.area or float(stores.volume(stores.fill(as_float(1)))))
        else:
            variable, at, gain = seen.measures, np.searchsorted(times, seen.times).tolist(), 1.0
        picks += [(_variables(event.model).index(variable), index, seen.site) for index in at]
        gains += [gain] * len(observed_values(seen))
    return _Run(event.label, member, plan_of(event, length), np.array(picks).T, np.array(gains))


def plan_of(event: Event, length: int) -> Plan:
    """The event's plan, with its last time repeated until it has `length` times."""
    times = event.output_times
    return make_plan(
        event.model, np.pad(times, (0, length - len(times)), "edge"), event.solver, event.sites, None
    )
