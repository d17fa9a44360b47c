"""What a calibration returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxshed.inference.calibration.events import Observation
from jaxshed.inference.calibration.parameters import Parameters
from jaxshed.inference.model_error.cross_validation import CrossValidation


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
            covariance of those logarithms, with the model's own error.
        comparisons: Each observation against the model at its own values, and at the fitted ones.
        history: For each start, the loss plus the prior's penalty at each iteration.
        loss: Its name, or "own" for a function.
        status: "converged", "iteration limit", or "unfinished" for a fit that was interrupted or is going on.
        statements: Which parameters the data cannot tell apart, or say nothing of.
        total_error: The estimated error in m of the totals that state none.
        cross_validation: With `folds`, every storm as predicted without its fold. Its `scores` sum it up.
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
    cross_validation: CrossValidation | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        lines = [self.parameters.poor_fit, f"Fit ({self.optimiser}, {self.status})", repr(self.parameters)]
        return "\n".join(filter(None, [*lines, *self.statements]))
