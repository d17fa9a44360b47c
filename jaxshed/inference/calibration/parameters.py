"""Fitted values with their covariance, and how they carry over to a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from jaxshed.errors import InputError
from jaxshed.inference.calibration.bounded import BoundedCells
from jaxshed.inference.calibration.patterns import Classes, Layout, Term, scale
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.uncertainty.intervals import score_of
from jaxshed.uncertainty.model_error.law import ModelError
from jaxshed.uncertainty.sources import Factor, Source, Uncertainty

PerTerm = Float[np.ndarray, " terms"]


@dataclass(frozen=True, eq=False)
class Parameters:
    """Fitted values in SI. Where a parameter varies under a term, that is its average, and its shape stays.

    Attributes:
        layout: The terms.
        prior: The stated value of each term, which is the mean of its prior.
        values: The median of each term after the fit. Where the data say nothing it is the prior's median,
            which for a log-normal parameter is `prior` / √(1 + cv²).
        covariance: Of the logarithms of the values; for a parameter with an upper bound, such as the
            moisture deficit, of the logarithm of its odds.
        relative: The parameters that belong to an event and not to the ground. They carry over as a factor
            on a model's own value. The others replace it.
        unresolved: For each smooth field, the part of its prior error that is too fine to be fitted.
        model_error: What the fit learnt of the model's own error, for `propagate` and `condition`. It is
            None for an unfinished fit, and for one that release 0.1.0 saved.
        poor_fit: The warning that goes with these values, if they follow their storms poorly.
    """

    layout: Layout
    prior: PerTerm
    values: PerTerm
    covariance: Float[np.ndarray, "terms terms"]
    relative: frozenset[str] = frozenset()
    unresolved: Mapping[str, Source] = field(default_factory=dict)
    model_error: ModelError | None = field(default=None, kw_only=True)
    poor_fit: str = field(default="", kw_only=True)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.layout.terms

    @property
    def log_std(self) -> PerTerm:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def correlation(self) -> Float[np.ndarray, "terms terms"]:
        std = np.where(self.log_std > 0, self.log_std, 1)
        return np.clip(self.covariance / np.outer(std, std), -1, 1)

    def interval(self, level: float = 0.95) -> tuple[PerTerm, PerTerm]:
        half = score_of(level) * self.log_std
        return shifted(self.layout, self.values, -half), shifted(self.layout, self.values, half)

    def apply(self, model: Model, classes: Classes | None = None) -> Model:
        """The model at the fitted values. `classes` are as for `calibrate`."""
        patterns = self.layout.patterns(model, classes or {})
        return scale(model, patterns, as_float(self._logarithms(model, classes)))

    def _logarithms(self, model: Model, classes: Classes | None) -> PerTerm:
        """Of the factors that take the model to the fitted values."""
        own = self.layout.means(model, classes or {})
        base = np.where([term.name in self.relative for term in self.terms], self.prior, own)
        if absent := [term.label for term, value in zip(self.terms, base, strict=True) if value == 0]:
            raise InputError(f"{absent[0]} was fitted, but is zero here. Give it a value to be scaled.")
        with np.errstate(invalid="ignore"):
            x = np.nan_to_num(_transformed(self.layout, self.values) - _transformed(self.layout, base))
        for place, cells in self._bounded(model, classes).items():
            x[place] = cells.logarithm_for(self.values[place])
        return x

    def uncertainty(
        self, model: Model, others: Uncertainty | None = None, classes: Classes | None = None
    ) -> Uncertainty:
        """The errors of the fitted model: the fitted covariance, and the unfitted sources of `others`."""
        others, names = others or Uncertainty(), self.layout.names
        if others.factor is not None:
            raise InputError(
                "The fitted covariance is a Factor, and there is room for one. Remove the other."
            )
        slopes = np.ones(len(self.terms))
        for place, cells in self._bounded(model, classes).items():
            slopes[place] = cells.slope(cells.logarithm_for(self.values[place]))
        root = square_root(self.covariance / np.outer(slopes, slopes))
        # Second order looks for runoff along the sum of the columns, so each is turned that way.
        root = root * np.where(wetter(self.layout) @ root < 0, -1, 1)
        fitted = as_float(self._logarithms(model, classes))
        columns = {
            name: [each.patches.on_cells(model, name, each(fitted), each(as_float(x))) for x in root.T]
            for name, each in self.layout.patterns(model, classes or {}).items()
        }
        return replace(
            others,
            **{name: self.unresolved.get(name) for name in names},  # type: ignore[arg-type]
            correlations={pair: r for pair, r in others.correlations.items() if not set(pair) & set(names)},
            factor=Factor(logarithmic=True, **columns),
        )

    def averaged(self, model: Model, classes: Classes | None = None) -> "Parameters":
        """From a fit that moved the odds of `prior`, to the averages that the same factors give `model`."""
        x = _transformed(self.layout, self.values) - _transformed(self.layout, self.prior)
        values, slopes = self.values.copy(), np.ones(len(self.terms))
        for place, cells in self._bounded(model, classes).items():
            values[place], slopes[place] = cells.average(x[place]), cells.slope(x[place])
        return replace(self, values=values, covariance=self.covariance * np.outer(slopes, slopes))

    def _bounded(self, model: Model, classes: Classes | None) -> dict[int, BoundedCells]:
        """By place, the patches under each term that replaces a parameter with an upper bound."""
        patterns, found = self.layout.patterns(model, classes or {}), {}
        for place, term in enumerate(self.terms):
            pattern, parameter = patterns[term.name], PARAMETERS[term.name]
            weights = pattern.cover(model, place)
            if parameter.bounded and term.name not in self.relative and weights.any():
                values = np.asarray(pattern.patches.values(model, term.name), float)
                values = np.broadcast_to(values, weights.shape)
                found[place] = BoundedCells(
                    term.label, parameter.bound, values[weights > 0], weights[weights > 0]
                )
        return found

    def __repr__(self) -> str:
        rows = zip(self.terms, self.values, *self.interval(), strict=True)
        return "\n".join(f"{t.label}: {value:.4g} ({low:.4g} to {high:.4g})" for t, value, low, high in rows)


def shifted(layout: Layout, values: PerTerm, x: PerTerm) -> PerTerm:
    """`values` times the factors exp(x)."""
    moved = _transformed(layout, values) + x
    bounded, size = _bounds(layout)
    return size * np.where(bounded, expit(moved), np.exp(moved))


def wetter(layout: Layout) -> PerTerm:
    """The way in which each term brings more runoff: −1, 0 or 1."""
    return np.array([PARAMETERS[term.name].wetter for term in layout.terms], float)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = `covariance`, and as many columns as its rank, the largest first."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.abs(variances)))[:, variances >= 1e-12 * variances[-1]][:, ::-1]


def _bounds(layout: Layout) -> tuple[np.ndarray, PerTerm]:
    """Which terms have an upper bound; and that bound, or else 1."""
    bounds = np.array([PARAMETERS[term.name].bound for term in layout.terms])
    return np.isfinite(bounds), np.where(np.isfinite(bounds), bounds, 1)


def _transformed(layout: Layout, values: PerTerm) -> PerTerm:
    bounded, size = _bounds(layout)
    return np.where(bounded, logit(np.minimum(values / size, 1)), np.log(values))
