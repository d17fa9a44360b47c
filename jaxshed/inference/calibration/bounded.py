"""The average of a map whose values have an upper bound, under a factor on each cell's odds.

Without a bound, the average moves by the same factor as the cells. With one, the odds of the average move
less than those of the cells, and cells at zero or at the bound do not move at all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import expit, logit

from jaxshed.errors import InputError

_WIDEST = 40.0
"""The logarithm of a factor that takes any value to the end of its range."""


class BoundedCells(NamedTuple):
    """The cells under one fitted term. In the methods, x is the logarithm of the term's factor."""

    label: str
    bound: float
    values: Float[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]

    def average(self, x: float) -> float:
        return self.bound * self._mean(self._shares(x))

    def slope(self, x: float) -> float:
        """The derivative in x of the logarithm of the average's odds. It is 1 for a uniform map."""
        shares = self._shares(x)
        return self._mean(shares * (1 - shares)) / (self._mean(shares) * self._mean(1 - shares))

    def logarithm_for(self, average: float) -> float:
        """The x that gives this average."""
        if not self.average(-_WIDEST) < average < self.average(_WIDEST):
            raise InputError(
                f"{self.label} was fitted at {average:.3g}, which is out of reach here, because values of 0 "
                f"and {self.bound:g} cannot be scaled. Give values between the two."
            )
        return brentq(lambda x: self.average(x) - average, -_WIDEST, _WIDEST)

    def _shares(self, x: float) -> Float[np.ndarray, " cells"]:
        return expit(logit(self.values / self.bound) + x)

    def _mean(self, values: Float[np.ndarray, " cells"]) -> float:
        return float(np.average(values, weights=self.weights))
