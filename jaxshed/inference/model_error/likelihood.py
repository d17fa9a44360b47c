"""The sizes of an `ErrorLaw` that make some residuals most probable. Fits and forecasts both use this."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import log_ndtr

from jaxshed.uncertainty.model_error.law import ErrorLaw, Places

Rows = Float[np.ndarray, " rows"]
_MOST_ROWS = 4000
_WIDEST = 9.0
"""The logarithm of the factor by which a size may lie from its first guess."""
_LEAST_VARIANCE = 1e-30


class Residuals(NamedTuple):
    """Readings of one variable beside the model's values.

    Attributes:
        routed: R of the `ErrorLaw`.
        unit, at_rest, growth: The `Places` of the rows.
        explained: The variance that the gauges' noise and the uncertain parameters account for.
        weight: How many independent observations each row is worth.
    """

    observed: Rows
    simulated: Rows
    routed: Rows
    explained: Rows
    weight: Rows
    unit: Rows
    at_rest: Rows
    growth: Rows

    @classmethod
    def of(cls, *columns: Any) -> "Residuals":
        """From columns, of which some may be one number for all rows."""
        return cls(*np.broadcast_arrays(*columns))

    @classmethod
    def joined(cls, parts: Sequence["Residuals"]) -> "Residuals":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def miss(self) -> Rows:
        return self.observed - self.simulated

    @property
    def places(self) -> Places:
        return Places(self.unit, self.at_rest, self.growth)

    def std(self, measures: str, law: ErrorLaw) -> Rows:
        return law.std(measures, self.simulated, self.routed, self.places)

    def misfit(self, std: Rows) -> float:
        """The negative log-likelihood of normal errors. A reading of zero stands for all that lies below."""
        total = np.sqrt(std**2 + self.explained + _LEAST_VARIANCE)
        wet = self.observed > 0
        scores = np.where(wet, self.miss, -self.simulated) / total
        return float(self.weight @ np.where(wet, scores**2 / 2 + np.log(total), -log_ndtr(scores)))

    def thinned(self) -> "Residuals":
        """Every so many rows of a long record, with the weight of all."""
        stride = -(-len(self.weight) // _MOST_ROWS)
        some = Residuals(*(column[::stride] for column in self))
        return some._replace(weight=some.weight * self.weight.sum() / max(some.weight.sum(), _LEAST_VARIANCE))


def most_probable(
    measures: str, residuals: Residuals, guess: ErrorLaw, spreads: Mapping[str, float]
) -> tuple[ErrorLaw, float]:
    """The best law and its cost. The sizes in `spreads` are log-normal about `guess`, and the rest stay."""
    residuals = residuals.thinned()
    if not (free := {name: spread for name, spread in spreads.items() if getattr(guess, name) > 0}):
        return guess, residuals.misfit(residuals.std(measures, guess))

    def law_at(point: np.ndarray) -> ErrorLaw:
        sizes = zip(free, np.exp(point).tolist(), strict=True)
        return replace(guess, **{name: getattr(guess, name) * factor for name, factor in sizes})

    def cost(point: np.ndarray) -> float:
        prior = np.sum((point / list(free.values())) ** 2) / 2
        return residuals.misfit(residuals.std(measures, law_at(point))) + prior

    bounds = [(-_WIDEST, _WIDEST)] * len(free)
    best = minimize(cost, np.zeros(len(free)), method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6})
    return law_at(best.x), float(best.fun)


def correlation_time(series: Sequence[tuple[Rows, Rows]]) -> float | None:
    """τ of the correlation exp(−Δt / τ) that best matches some series of times and standardised errors."""
    pairs = [
        (
            times[apart:] - times[:-apart],
            errors[apart:] * errors[:-apart],
            errors[apart:] ** 2 + errors[:-apart] ** 2,
        )
        for times, errors in series
        for apart in 2 ** np.arange(int(np.log2(max(len(times) - 1, 1))) + (len(times) > 1))
    ]
    if not pairs:
        return None
    gaps, products, squares = (np.concatenate(column) for column in zip(*pairs, strict=True))
    if not (gaps.max() > 0 and squares.any()):
        return None
    classes = np.unique(np.floor(np.log2(np.maximum(gaps, 1))), return_inverse=True)[1]
    counts, gaps, products, squares = (np.bincount(classes, w) for w in (None, gaps, products, squares))
    found, gaps = 2 * products / np.maximum(squares, _LEAST_VARIANCE), np.maximum(gaps / counts, 1)
    tried = np.geomspace(gaps.min() / 4, 4 * gaps.max(), 80)
    # In logarithms of 1 − ρ, short gaps count as much as long ones. They set how fast a band opens.
    misses = np.log(-np.expm1(-gaps / tried[:, None]) / np.clip(1 - found, 1e-4, 1))
    return float(tried[np.argmin(misses**2 @ np.sqrt(counts))])
