"""The least-squares problem of a calibration: the events' predictions, under a loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxshed.errors import InputError
from jaxshed.inference.calibration.objectives import SquaredLoss
from jaxshed.inference.calibration.predictions import Predictions
from jaxshed.inference.least_squares import AbstractProblem, Jacobian, Matrix, Point, Trial, Values
from jaxshed.numerics.arrays import as_float


@dataclass(frozen=True, eq=False)
class CalibrationProblem(AbstractProblem):
    """With `forward`, every evaluation carries its Jacobian. Else gradients come from backward passes."""

    predictions: Predictions
    loss: Callable[[Any], Any]
    forward: bool
    flow_ratio: Callable[[Values], float]

    def at(self, point: Point) -> Trial:
        if self.forward:
            return self.scored(point, *self.predictions.linearised(point))
        return self.scored(point, self.predictions.values(point), None)

    def scored(self, point: Point, simulated: Values, jacobian: Jacobian | None) -> Trial:
        misfit, slope = jax.device_get(_value_and_slope(self.loss, as_float(simulated)))
        if not (np.isfinite(misfit) and np.isfinite(slope).all()):
            raise InputError(
                "The loss or its derivative is not finite. Give one that is, even with no runoff."
            )
        return Trial(self, point, simulated, jacobian, float(misfit), slope, self.flow_ratio(simulated))

    def information(self, trial: Trial) -> Matrix:
        assert isinstance(self.loss, SquaredLoss)
        return np.asarray(self.loss.information(as_float(trial.simulated), as_float(trial.jacobian)), float)

    def misfit_gradient(self, trial: Trial) -> Point:
        if trial.jacobian is None:
            return self.predictions.pulled_back(trial.point, trial.slope)
        return super().misfit_gradient(trial)


@eqx.filter_jit
def _value_and_slope(loss: Callable[[Any], Any], simulated: Any) -> tuple[Any, Any]:
    return jax.value_and_grad(loss)(simulated)
