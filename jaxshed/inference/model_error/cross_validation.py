"""Storms in the bands of fits that have not seen them, and the scores of those bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxshed.errors import InputError
from jaxshed.inference.model_error.learning import law_name
from jaxshed.inference.model_error.records import Figure, Prediction, Record
from jaxshed.observations.scores import coverage, crps, interval_score, nse
from jaxshed.uncertainty.model_error.law import ModelError

LEVEL = 0.95
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
"""Those of the reliability plot."""
_QUANTILES = 100
_ORDER = ("discharge", "runoff", "depth")


class Forecast(NamedTuple):
    """Where observations should lie. `known` is σ of their noise and the parameters, `model` the rest."""

    observed: np.ndarray
    simulated: np.ndarray
    known: np.ndarray
    model: np.ndarray
    freedom: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def quantile(self, chance: float) -> np.ndarray:
        """As in the bands of a run, the two errors add in quadrature, and nothing is negative."""
        freedoms, index = np.unique(self.freedom, return_inverse=True)
        reach = np.hypot(ndtri(chance) * self.known, stdtrit(freedoms, chance)[index] * self.model)
        return np.maximum(self.simulated + np.sign(chance - 0.5) * reach, 0)

    def band(self, level: float = LEVEL) -> tuple[np.ndarray, np.ndarray]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def coverage(self, level: float = LEVEL) -> float:
        return coverage(*self.band(level), np.maximum(self.observed, 0))

    def scores(self) -> dict[str, Any]:
        skill, observed = float(nse(self.simulated, self.observed)), np.maximum(self.observed, 0)
        return {
            "nse": skill if np.isfinite(skill) else None,
            "coverage": self.coverage(),
            "crps": crps(self.quantile, observed, _QUANTILES),
            "interval_score": interval_score(*self.band(), observed, LEVEL),
        }


@dataclass(frozen=True, eq=False)
class LeftOut:
    """A record as the fit to the other folds predicts it, with the model's `error` that that fit found."""

    fold: int
    prediction: Prediction
    error: ModelError

    @property
    def record(self) -> Record:
        return self.prediction.record

    @property
    def readings(self) -> Forecast:
        each, law = self.prediction, self.error.law(law_name(self.record.measures))
        model = np.zeros(len(each.simulated)) if law is None else each.std(law)
        freedom = np.full(len(model), self.error.freedom)
        return Forecast(
            self.record.observed, each.simulated, np.hypot(each.noise, each.spread), model, freedom
        )

    @property
    def figures(self) -> dict[str, Forecast]:
        """The peak and the volume of a hydrograph, as far as its readings show them."""
        if self.record.measures != "discharge" or not self.prediction.has_peak:
            return {}
        law = self.error.law("discharge")
        found = (
            {} if law is None else {"peak": self.prediction.peak(law), "volume": self.prediction.volume(law)}
        )
        return {name: self._forecast(figure) for name, figure in found.items()}

    def _forecast(self, figure: Figure) -> Forecast:
        known = np.hypot(figure.noise, figure.parameters)
        return Forecast(
            *np.array([[figure.observed, figure.simulated, known, figure.model, self.error.freedom]]).T
        )


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Every storm, predicted by a fit to the other `folds`."""

    folds: int
    left_out: tuple[LeftOut, ...]

    @property
    def measures(self) -> list[str]:
        """What was observed, with flows first."""
        found = dict.fromkeys(each.record.measures for each in self.left_out)
        return [name for name in dict.fromkeys([*_ORDER, *found]) if name in found]

    def pooled(self, measures: str | None = None) -> Forecast:
        """All the observations of one kind, by default of the first."""
        measures = measures or self.measures[0]
        return Forecast.joined([each.readings for each in self.left_out if each.record.measures == measures])

    @property
    def scores(self) -> dict[str, Any]:
        """`nse`, `coverage`, `crps` and `interval_score` of the first of `measures`."""
        return self.pooled().scores()


def fold_of_storms(records: Sequence[Record], folds: int) -> np.ndarray:
    """For each record. Folds are runs of successive storms, since neighbours share the ground's state."""
    storms, index = np.unique([record.storm for record in records], return_inverse=True)
    if len(storms) < 2:
        raise InputError(
            "Folds need at least two storms, and there is one. Give more, or leave out the folds."
        )
    if not 2 <= folds <= len(storms):
        raise InputError(
            f"{len(storms)} storms cannot be cut into {folds} folds. Give from 2 to {len(storms)}."
        )
    return index * folds // len(storms)
