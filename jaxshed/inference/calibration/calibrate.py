"""Fit the parameters that several observed storms share, and give them error bars."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxshed.errors import InputError, NumericalError
from jaxshed.inference.calibration.events import Event, Observation, observed_values, quantity, same_shapes
from jaxshed.inference.calibration.identifiability import statements
from jaxshed.inference.calibration.objectives import (
    LOSSES,
    Loss,
    all_observed,
    other_loss,
    slices,
    weighted_squares,
)
from jaxshed.inference.calibration.optimisers import OPTIMISERS
from jaxshed.inference.calibration.parameters import Parameters, shifted, square_root, wetter
from jaxshed.inference.calibration.patterns import Classes, choose_layout, patterns_of, prior_of_terms
from jaxshed.inference.calibration.predictions import Predictions
from jaxshed.inference.calibration.problem import CalibrationProblem
from jaxshed.inference.least_squares import (
    WET_ENOUGH,
    LinearPosterior,
    Trial,
    best_along,
    flow_ratio,
    start_with_runoff,
)
from jaxshed.numerics.arrays import as_float
from jaxshed.observations.inflation import POOR_FIT
from jaxshed.physics.parameters import PARAMETERS, threshold_sign
from jaxshed.runtime.tracing import is_transformed
from jaxshed.uncertainty.sources import Uncertainty

FEW_VARIABLES = 16
"""Up to this many, a Jacobian by forward mode costs no more than a few backward passes."""
_FAR = 3.0
_GOOD_FIT = 1.25
"""The inflation of its noise below which the model counts as following a gauge."""


class Comparison(NamedTuple):
    """One observation, and what the model gives for it before and after the fit."""

    event: int
    observation: Observation
    observed: np.ndarray
    prior: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """What `calibrate` returns.

    Attributes:
        parameters: The values that are most probable in logarithms, which are medians, and the Laplace
            covariance of those logarithms.
        comparisons: Each observation against the model at its own values, and at the fitted ones.
        history: For each start, the loss plus the prior's penalty at each iteration.
        loss: Its name, or "own" for a function.
        status: "converged", "iteration limit", or "unfinished" for a fit that was interrupted or is going on.
        statements: Which parameters the data cannot tell apart, or say nothing of.
        total_error: The estimated error in m of the totals that state none.
    """

    parameters: Parameters
    comparisons: tuple[Comparison, ...]
    history: tuple[tuple[float, ...], ...]
    loss: str
    optimiser: str
    status: str
    statements: tuple[str, ...]
    warnings: tuple[str, ...]
    total_error: float | None

    def __repr__(self) -> str:
        return "\n".join([f"Fit ({self.optimiser}, {self.status})", repr(self.parameters), *self.statements])


def calibrate(
    events: Event | Sequence[Event],
    prior: Uncertainty,
    *,
    classes: Classes | None = None,
    loss: Loss = "least-squares",
    optimiser: str = "auto",
    starts: int = 1,
    iterations: int = 200,
    seed: int = 0,
    progress: Callable[[Fit], None] | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Fit:
    """Find the most probable parameters. After Ctrl-C, the best so far are returned as "unfinished".

    Args:
        events: Storms on one grid.
        prior: Its sources, rain aside, are fitted as log-normal factors. As in `propagate`, the models' own
            values are the prior's means, so its medians are lower. A source with a length is a smooth field.
        classes: For parameters that get a factor for each class: the class code of every cell.
        loss: "least-squares", "nse", "kge", or a JAX function of a record's simulated and observed values.
            That is summed over records and added to the prior's penalty, as a negative log-likelihood.
        optimiser: "gauss-newton", "lbfgs" or "adam". "auto" is Gauss-Newton for few variables, else L-BFGS.
        starts: The first is the prior's median, and the others are drawn from the prior with `seed`. A start
            that makes too little runoff is first moved towards a tighter soil.
        iterations: The most for each start.
        progress: Called with the best fit so far, after each iteration.
        tick: Called after each run of an event.
    """
    events = [events] if isinstance(events, Event) else list(events)
    if is_transformed([event.model for event in events]):
        raise InputError(
            "calibrate cannot be traced by jit, vmap or grad. Call it outside the transformation."
        )
    if not events or starts < 1 or iterations < 0:
        raise InputError("A fit needs at least one event and one start, and iterations of zero or more.")
    if not callable(loss) and loss not in LOSSES:
        raise InputError(f"'{loss}' is not a loss. Choose from {', '.join(LOSSES)}, or give a function.")
    if optimiser not in ("auto", *OPTIMISERS):
        raise InputError(f"'{optimiser}' is not an optimiser. Choose from auto, {', '.join(OPTIMISERS)}.")
    if callable(loss) and optimiser == "gauss-newton":
        raise InputError('Gauss-Newton needs a sum of squares. With your own loss, use "lbfgs" or "adam".')
    search = _Search(events, prior, classes or {}, loss, optimiser, tick)
    try:
        for _ in search.run(starts, iterations, seed):
            if progress:
                progress(search.fit(finished=False))
        return search.fit(finished=True)
    except KeyboardInterrupt:
        if not search.history:
            raise
        return search.fit(finished=False)


def choose_search(variables: int, optimiser: str, loss: Loss) -> tuple[str, bool]:
    """The optimiser, and whether its derivatives come by forward mode."""
    if optimiser == "auto":
        optimiser = "gauss-newton" if variables <= FEW_VARIABLES and not callable(loss) else "lbfgs"
    return optimiser, optimiser == "gauss-newton" or variables <= FEW_VARIABLES // 2


class _Search:
    """The problem, and the best point so far."""

    def __init__(
        self,
        events: list[Event],
        prior: Uncertainty,
        classes: Classes,
        loss: Loss,
        optimiser: str,
        tick: Callable[[], None],
    ) -> None:
        self.events, alike = events, same_shapes(events)
        models, each = [event.model for event in alike], [event._refined(classes) for event in alike]
        self.model, self.classes = models[0], each[0]
        self.layout = layout = choose_layout(models, prior, each)
        means = np.array(list(map(layout.means, models, each)))
        differs = ~np.isclose(np.nanmin(means, 0), np.nanmax(means, 0), atol=0)
        self.relative = {
            t.name for t, d in zip(layout.terms, differs, strict=True) if d or PARAMETERS[t.name].of_event
        }
        self.means = np.nanmean(means, 0)
        self.prior = prior_of_terms(layout, models[0], prior, each[0], self.means)
        self.root = square_root(self.prior.covariance)
        size = self.root.shape[1]
        optimiser, forward = choose_search(size, optimiser, loss)
        self.optimiser, self.loss = optimiser, "own" if callable(loss) else loss
        self.observations = observations = [seen for event in alike for seen in event.observations]
        self.rooted = [
            event.model.is_continuous and quantity(seen) == "discharge"
            for event in alike
            for seen in event.observations
        ]
        self.noise, self.groups = weighted_squares(observations, size, on_root_scale=self.rooted)
        kinds = np.concatenate([[quantity(seen)] * len(observed_values(seen)) for seen in observations])
        patterns = patterns_of(layout, models, each)
        # No ξ need give the models' own values. Factors held at 1 give them, with no further compilation.
        self.unscaled = Predictions(alike, patterns, 0 * self.prior.mean, 0 * self.root, tick)
        self.problem = CalibrationProblem(
            Predictions(alike, patterns, self.prior.mean, self.root, tick),
            self.noise if loss == "least-squares" else other_loss(loss, observations),
            forward,
            functools.partial(flow_ratio, kinds, all_observed(observations)),
        )
        self.history: list[list[float]] = []
        self.converged: list[bool] = []

    def run(self, starts: int, iterations: int, seed: int) -> Iterator[None]:
        size = self.root.shape[1]
        first = self.best = self.problem.at(np.zeros(size))
        self.stated = replace(self.problem, predictions=self.unscaled).at(first.point).simulated
        drawn = np.random.default_rng(seed).standard_normal((starts - 1, size))
        for point in [None, *drawn]:
            try:
                start = first if point is None else self.problem.at(point)
            except NumericalError:
                if point is None:
                    raise
                continue
            start = start_with_runoff(start, wetter(self.layout) @ self.root)
            if point is None:
                start = best_along(start, [threshold_sign(t.name) for t in self.layout.terms] @ self.root)
            self.history.append([start.cost])
            self.best = min(self.best, start, key=lambda trial: trial.cost)
            yield
            yield from self._minimise(start, self.history[-1], iterations)
        if self.problem.loss is self.noise and all(self.converged):
            values, before = min(self.history, key=min), self.best.cost
            self._reweight()
            if self.best.cost != before:
                yield from self._minimise(self.best, values, iterations, before - self.best.cost)

    def _minimise(
        self, start: Trial, values: list[float], iterations: int, offset: float = 0.0
    ) -> Iterator[None]:
        for trial in itertools.islice(OPTIMISERS[self.optimiser](start), iterations + 1 - len(values)):
            values.append(trial.cost + offset)
            self.best = min(self.best, trial, key=lambda trial: trial.cost)
            yield
        self.converged.append(len(values) <= iterations)

    def _reweight(self) -> None:
        """Take relative errors from the fitted values, for gauges that the model follows.

        Taken from the readings, they favour those that err low, and bias the flow by twice their square.
        """
        best = self.best
        followed = np.asarray(self.noise.inflation(as_float(best.simulated))[self.noise.group]) < _GOOD_FIT
        sizes = np.where(followed, best.simulated, all_observed(self.observations))
        parts = zip(self.rooted, slices(self.observations), strict=True)
        rooted = [is_rooted and not followed[part].all() for is_rooted, part in parts]
        self.noise = weighted_squares(self.observations, len(best.point), sizes, rooted)[0]
        self.problem = replace(self.problem, loss=self.noise)
        self.best = self.problem.scored(best.point, best.simulated, best.jacobian)

    def fit(self, finished: bool) -> Fit:
        best, jacobian = self.best, self.best.jacobian
        if jacobian is None and finished:
            jacobian = self.problem.predictions.linearised(best.point)[1]
        simulated, root = as_float(best.simulated), self.root
        if jacobian is not None:
            information = np.asarray(self.noise.information(simulated, as_float(jacobian)), float)
            root = root @ LinearPosterior(information).root
        values = shifted(self.layout, self.means, self.prior.mean + self.root @ best.point)
        parameters = Parameters(
            self.layout,
            self.means,
            values,
            root @ root.T,
            frozenset(self.relative),
            self.prior.unresolved,
        )
        inflation = np.asarray(self.noise.inflation(simulated), float)
        floors = [floor * times for (_, floor), times in zip(self.groups, inflation, strict=True) if floor]
        status = "unfinished" if not finished else "converged" if all(self.converged) else "iteration limit"
        return Fit(
            parameters.averaged(self.model, self.classes),
            tuple(self._comparisons()),
            tuple(tuple(values) for values in self.history if values),
            self.loss,
            self.optimiser,
            status,
            () if jacobian is None else statements(parameters, self.prior.covariance),
            tuple(self._warnings(status, inflation, jacobian is None)),
            float(floors[0]) if floors else None,
        )

    def _comparisons(self) -> Iterator[Comparison]:
        pairs = [(index, seen) for index, event in enumerate(self.events) for seen in event.observations]
        for (index, seen), part in zip(pairs, slices([seen for _, seen in pairs]), strict=True):
            yield Comparison(index, seen, observed_values(seen), self.stated[part], self.best.simulated[part])

    def _warnings(self, status: str, inflation: np.ndarray, lacks_jacobian: bool) -> Iterator[str]:
        if status != "converged":
            cause = "is unfinished" if status == "unfinished" else "reached its limit of iterations"
            bars = " Their error bars are still those of the prior." if lacks_jacobian else ""
            yield f"The fit {cause}: these are its best parameters so far.{bars}"
        if status != "unfinished" and self.best.flow_ratio < WET_ENOUGH:
            yield (
                f"The fitted model makes only {self.best.flow_ratio:.0%} of the observed flow. Check the "
                "rain, the sites and the units, and give the soil a wider prior."
            )
        for (seen, floor), times in zip(self.groups, inflation, strict=True):
            if floor is None and times > POOR_FIT:
                yield (
                    f"The {quantity(seen)} at {seen.name or f'site {seen.site}'} is missed by {times:.1f} "
                    "times its stated noise, so it gets that much less weight, and the error bars are wider."
                )
        distances = self.root @ self.best.point / np.sqrt(np.diag(self.prior.covariance))
        for name in self.layout.names:
            place = max(self.layout.places(name), key=lambda place: abs(distances[place]))
            if abs(distances[place]) > _FAR:
                yield (
                    f"The fitted {self.layout.terms[place].label} is {abs(distances[place]):.1f} σ from its "
                    "prior median. It may stand in for an error elsewhere, such as in the rain."
                )
        ends = [min(values) for values in self.history if values]
        if status != "unfinished" and np.ptp(ends) > 2:
            yield "The starts ended at different minima. The error bars describe only the best."
