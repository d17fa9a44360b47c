"""What the gauges would read in every event, as one vector, and its derivatives in the fitted variables."""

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
from jaxshed.physics.variables import VARIABLES
from jaxshed.runtime.memory import PLANES_PER_COLUMN, even_batch, how_many
from jaxshed.runtime.sharding import workers_for
from jaxshed.solvers.simulate import Plan, make_plan, raise_on_failure
from jaxshed.solvers.state import Series
from jaxshed.uncertainty.linear.adjoint import pull_back
from jaxshed.uncertainty.linear.first_order import LARGEST_BATCH, first_order

T = TypeVar("T")
_VARIABLES = (*VARIABLES, "volume")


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
        stacked = np.stack([getattr(series, name) for name in _VARIABLES], -3)
        return stacked[(..., *self.picks)] * self.gains


class Predictions:
    """Runs events that have been through `same_shapes`, one on each core.

    Args:
        tick: Called as each event's run ends.
    """

    def __init__(
        self,
        events: Sequence[Event],
        patterns: dict[str, Pattern],
        mean: np.ndarray,
        root: np.ndarray,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        length = max(len(event.output_times) for event in events)
        self._runs = [
            _prepare(e, _Member(e.model, patterns, as_float(mean), as_float(root)), length) for e in events
        ]
        self._ends = np.cumsum([len(run.gains) for run in self._runs])
        self._tick, self._compiled, self.size = tick, set[str](), root.shape[1]
        column = as_float(0).itemsize * PLANES_PER_COLUMN * events[0].model.grid.mask.size
        self._batch = even_batch(self.size, how_many(column, most=LARGEST_BATCH))
        self._workers = workers_for(column * max(self._batch, 8))

    def values(self, point: Point) -> Values:
        def simulate(run: _Run, _: slice) -> np.ndarray:
            model = eqx.filter_jit(_Member.__call__)(run.member, as_float(point))
            return run.read(raise_on_failure(run.plan.run(model)).series)

        return np.concatenate(self._each(simulate))

    def linearised(self, point: Point) -> tuple[Values, Jacobian]:
        """By forward mode, at a cost that grows with the variables."""

        def linearise(run: _Run, _: slice) -> tuple[np.ndarray, np.ndarray]:
            found = first_order(
                run.member, point, np.eye(self.size).__getitem__, self.size, self._batch, run.plan
            )
            return run.read(found.solution.series), run.read(found.factor.series).T

        values, jacobians = zip(*self._each(linearise), strict=True)
        return np.concatenate(values), np.concatenate(jacobians)

    def pulled_back(self, point: Point, weights: Values) -> Point:
        """The gradient of weights · values, by one backward pass for each event."""

        def backward(run: _Run, part: slice) -> np.ndarray:
            stacked = np.zeros((len(_VARIABLES), len(run.plan.times), 1 + len(run.plan.sites)))
            np.add.at(stacked, tuple(run.picks), weights[part] * run.gains)
            series = Series(**dict(zip(_VARIABLES, map(as_float, stacked), strict=True)))
            gradient = np.asarray(pull_back(run.member, as_float(point), run.plan, series).gradient, float)
            if not np.isfinite(gradient).all():
                raise NumericalError("The gradient is not finite. Try a shorter step, in float64.")
            return gradient

        return np.sum(self._each(backward), 0)

    def _each(self, job: Callable[[_Run, slice], T]) -> list[T]:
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
        results, pool = [], ThreadPoolExecutor(self._workers)
        try:
            for indices in (range(alone), range(alone, len(self._runs))):
                for result in pool.map(work, indices):
                    results.append(result)
                    self._tick()
        finally:
            # After Ctrl-C the caller keeps its best point at once, while the running events end.
            pool.shutdown(wait=False, cancel_futures=True)
        return results


def _prepare(event: Event, member: _Member, length: int) -> _Run:
    times, grid = event.output_times, event.model.grid
    picks, gains = [], []
    for seen in event.observations:
        if isinstance(seen, Total):
            variable, at = "volume", [len(times) - 1]
            gain = 1 / (seen.area or grid.cell_area * int(np.sum(np.asarray(grid.mask))))
        else:
            variable, at, gain = seen.measures, np.searchsorted(times, seen.times).tolist(), 1.0
        picks += [(_VARIABLES.index(variable), index, seen.site) for index in at]
        gains += [gain] * len(observed_values(seen))
    padded = np.pad(times, (0, length - len(times)), "edge")
    plan = make_plan(event.model, padded, event.solver, event.sites, None)
    return _Run(event.label, member, plan, np.array(picks).T, np.array(gains))
