"""What a fit would predict of each storm, had it not seen that storm.

With the Jacobian in hand that is one Gauss-Newton step, and needs no further run. The steps' scatter is the
jackknife estimate of the parameters' covariance, which holds where a storm's residuals are far from
independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxshed.inference.least_squares import LONGEST_STEP, Jacobian, LinearPosterior, Matrix, Point, Values
from jaxshed.inference.model_error.records import Prediction, Record, rows_of, storm_of_rows


class LinearFit(NamedTuple):
    """A fit at its best `point`. `residuals` and their `derivatives` are in units of the noise."""

    point: Point
    simulated: Values
    jacobian: Jacobian
    residuals: Values
    derivatives: Jacobian


class LeaveOneOut:
    """A single storm cannot be left out, so it is predicted by the fit to itself."""

    def __init__(self, fit: LinearFit, records: Sequence[Record]) -> None:
        self._fit, self._records, storms = fit, records, storm_of_rows(records)
        information = fit.derivatives.T @ fit.derivatives
        gradient = fit.point + fit.residuals @ fit.derivatives
        self._whole, numbers = LinearPosterior(information), np.unique(storms).tolist()
        self._roots, self._steps = {}, {}
        for storm in numbers:
            own = fit.derivatives[(storms == storm) & (len(numbers) > 1)]
            pull = fit.residuals[(storms == storm) & (len(numbers) > 1)] @ own
            others = LinearPosterior(information - own.T @ own)
            # A fit to another loss than least squares leaves a gradient, which is no storm's doing.
            self._steps[storm] = others.step(gradient - pull, LONGEST_STEP) - self._whole.step(
                gradient, LONGEST_STEP
            )
            self._roots[storm] = others.root

    def root(self, *, jackknife: bool) -> Matrix:
        """A square root of the covariance of ξ."""
        return _widened(self._whole.root, list(self._steps.values())) if jackknife else self._whole.root

    def predictions(self, *, jackknife: bool) -> list[Prediction]:
        """Each storm from the fit to the others, with the covariance that those give."""
        roots = {
            storm: _widened(root, [step for other, step in self._steps.items() if other != storm])
            for storm, root in self._roots.items()
            if jackknife
        } or self._roots
        found = []
        for record, rows in zip(self._records, rows_of(self._records), strict=True):
            jacobian = self._fit.jacobian[rows]
            simulated = np.maximum(self._fit.simulated[rows] + jacobian @ self._steps[record.storm], 0)
            found.append(Prediction(record, simulated, jacobian @ roots[record.storm]))
        return found


def _widened(root: Matrix, steps: Sequence[Point]) -> Matrix:
    """In each direction the greater of Laplace's covariance and the jackknife's, but at most the prior's."""
    if len(steps) < 2:
        return root
    scatter = np.linalg.solve(root, np.transpose(steps - np.mean(steps, 0)))
    variances, axes = np.linalg.eigh(scatter @ scatter.T * (1 - 1 / len(steps)))
    axes, sizes, _ = np.linalg.svd(root @ axes * np.sqrt(np.maximum(variances, 1)))
    return axes * np.minimum(sizes, 1)
