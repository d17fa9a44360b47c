"""The search for the best parameters, and the fit that its best point gives."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxshed.errors import NumericalError
from jaxshed.inference.calibration.events import (
    Event,
    Observation,
    Total,
    observed_values,
    quantity,
    same_shapes,
)
from jaxshed.inference.calibration.fit import Comparison, Fit
from jaxshed.inference.calibration.identifiability import statements
from jaxshed.inference.calibration.objectives import (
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
from jaxshed.inference.model_error.diagnosis import poor_fit
from jaxshed.inference.model_error.learning import Learnt, learn
from jaxshed.inference.model_error.left_out import LinearFit
from jaxshed.inference.model_error.records import Prediction, Record, records_of, rows_of
from jaxshed.numerics.arrays import as_float
from jaxshed.observations.inflation import POOR_FIT
from jaxshed.physics.parameters import PARAMETERS, threshold_sign
from jaxshed.uncertainty.sources import Uncertainty

FEW_VARIABLES = 16
"""Up to this many, a Jacobian by forward mode costs no more than a few backward passes."""
_FAR = 3.0
_GOOD_FIT = 1.25
"""The inflation of its noise below which the model counts as following a gauge."""


def choose_search(variables: int, optimiser: str, loss: Loss) -> tuple[str, bool]:
    """The optimiser, and whether its derivatives come by forward mode."""
    if optimiser == "auto":
        optimiser = "gauss-newton" if variables <= FEW_VARIABLES and not callable(loss) else "lbfgs"
    return optimiser, optimiser == "gauss-newton" or variables <= FEW_VARIABLES // 2


class Search:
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
        self._forward, self._loss, patterns = forward, loss, patterns_of(layout, models, each)
        # No ξ need give the models' own values. Factors held at 1 give them, with no further compilation.
        self.unscaled: Predictions | None = Predictions(
            alike, patterns, 0 * self.prior.mean, 0 * self.root, tick
        )
        self._pose(
            Predictions(alike, patterns, self.prior.mean, self.root, tick),
            [seen for event in alike for seen in event.observations],
            records_of(alike),
        )

    def _pose(self, predictions: Predictions, observations: list[Observation], records: list[Record]) -> None:
        self.observations, self.records = observations, records
        events = {record.source: self.events[record.event] for record in records}.values()
        self.rooted = [
            event.model.is_continuous and quantity(seen) == "discharge"
            for event, seen in zip(events, observations, strict=True)
        ]
        self.noise, self.groups = weighted_squares(observations, predictions.size, on_root_scale=self.rooted)
        kinds = np.concatenate([[quantity(seen)] * len(observed_values(seen)) for seen in observations])
        self.problem = CalibrationProblem(
            predictions,
            self.noise if self._loss == "least-squares" else other_loss(self._loss, observations),
            self._forward,
            functools.partial(flow_ratio, kinds, all_observed(observations)),
        )
        self.history: list[list[float]] = []
        self.converged: list[bool] = []

    def only(self, kept: np.ndarray) -> "Search":
        """A new search for the records that are `kept`, on the same compiled programs."""
        rows, other = self.rows(kept), copy.copy(self)
        parts = zip(self.observations, slices(self.observations), strict=True)
        observations = [
            seen if isinstance(seen, Total) else seen.select(rows[part])
            for seen, part in parts
            if rows[part].any()
        ]
        other.unscaled = None
        other._pose(
            self.problem.predictions.only(rows), observations, list(itertools.compress(self.records, kept))
        )
        return other

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """Which of all the observed values belong to the `chosen` records."""
        return np.repeat(chosen, [len(record.times) for record in self.records])

    def run(self, starts: int, iterations: int, seed: int) -> Iterator[None]:
        size = self.root.shape[1]
        first = self.best = self.problem.at(np.zeros(size))
        if self.unscaled:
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

    def learn(self) -> Learnt:
        """The model's error at the best point, and the covariance that goes with it."""
        best, jacobian = self.best, self.best.jacobian
        if jacobian is None:
            jacobian = self.problem.predictions.linearised(best.point)[1]
        whitened = self.noise.whitened(as_float(best.simulated), as_float(jacobian))
        arrays = (np.asarray(each, float) for each in (best.point, best.simulated, jacobian, *whitened))
        return learn(LinearFit(*arrays), self.records)

    def poor_fit(self, predictions: Sequence[Prediction]) -> str:
        before = zip(self.records, rows_of(self.records), strict=True)
        return poor_fit(predictions, self.model, {record: self.stated[rows] for record, rows in before})

    def fit(self, finished: bool) -> Fit:
        best, learnt = self.best, self.learn() if finished else None
        simulated, root = as_float(best.simulated), self.root
        if learnt:
            root = root @ learnt.root
        elif best.jacobian is not None:
            information = np.asarray(self.noise.information(simulated, as_float(best.jacobian)), float)
            root = root @ LinearPosterior(information).root
        lacks_jacobian = not learnt and best.jacobian is None
        values = shifted(self.layout, self.means, self.prior.mean + self.root @ best.point)
        parameters = Parameters(
            self.layout,
            self.means,
            values,
            root @ root.T,
            frozenset(self.relative),
            self.prior.unresolved,
            model_error=learnt.error if learnt else None,
            poor_fit=self.poor_fit(learnt.predictions) if learnt else "",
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
            () if lacks_jacobian else statements(parameters, self.prior.covariance),
            tuple(filter(None, [parameters.poor_fit, *self._warnings(status, inflation, lacks_jacobian)])),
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
