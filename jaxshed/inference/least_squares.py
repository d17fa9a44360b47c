"""The Bayesian least-squares problem that calibration, assimilation and placement share.

The unknowns ξ are scaled so that their prior is a unit normal. The most probable ξ then minimises

    cost(ξ) = ½ ‖ξ‖² + misfit(g(ξ)),

where g simulates the observations y, and the misfit is their negative log-likelihood: ½ ‖R^(−1/2) (g − y)‖²
for normal noise of covariance R. With J = ∂g/∂ξ, the Gauss-Newton Hessian is I + Jᵀ R⁻¹ J. Its inverse is the
covariance of the Laplace approximation, which for a linear g is that of the Kalman update.

The loop runs on the host: one evaluation is one or more floods, any of which may fail, and the caller reports
and saves between them.
"""

import abc
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxshed.errors import NumericalError

Point = Float[np.ndarray, " variables"]
Values = Float[np.ndarray, " observed"]
Jacobian = Float[np.ndarray, "observed variables"]
Matrix = Float[np.ndarray, "variables variables"]

LONGEST_STEP = 2.0
"""In prior standard deviations."""
BACKTRACKS = 6
WET_ENOUGH, _DRY = 0.2, 0.01
"""The shares of the observed flow from which a fit may start, and below which it has lost its gradient."""
_WETTING_STEPS = 8
_SCANS = (-2.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.0), (-0.25, 0.25), (-0.125, 0.125)
"""In prior standard deviations, each around the best so far. Between two readings, a cost has no gradient."""
_FLOWS = ("discharge", "depth", "runoff")


class LinearPosterior:
    """The covariance of ξ after linear observations, from their information matrix Jᵀ R⁻¹ J = Σ λ_i v_i v_iᵀ.

    Attributes:
        information, axes: The λ_i, largest first, and the v_i as rows.
    """

    def __init__(self, information: Matrix) -> None:
        values, vectors = np.linalg.eigh(information)
        self.information, self.axes = np.maximum(values[::-1], 0), vectors.T[::-1]

    @property
    def root(self) -> Matrix:
        """The symmetric square root of the covariance. Column k still belongs to variable k."""
        return self.axes.T / np.sqrt(1 + self.information) @ self.axes

    @property
    def variance_reduction(self) -> Point:
        """The share of the prior variance along each axis that the observations remove."""
        return self.information / (1 + self.information)

    def step(self, gradient: Point, radius: float = np.inf) -> Point:
        """The Gauss-Newton step, with as much Levenberg-Marquardt damping as keeps it within `radius`."""
        slopes = self.axes @ gradient
        steps = (-slopes / (self.information + 1.2**power) for power in itertools.count())
        return next(step for step in steps if not np.linalg.norm(step) > radius) @ self.axes

    def squared_distance(self, step: Point) -> float:
        """The square of a step's length in posterior standard deviations, or Mahalanobis distance."""
        return float((1 + self.information) @ (self.axes @ step) ** 2)


class AbstractProblem(abc.ABC):
    """g and the misfit. The defaults suit a g that returns whitened residuals."""

    @abc.abstractmethod
    def at(self, point: Point) -> "Trial":
        """Run the model. Raises `NumericalError` if it fails."""

    def information(self, trial: "Trial") -> Matrix:
        """Jᵀ R⁻¹ J."""
        assert trial.jacobian is not None
        return trial.jacobian.T @ trial.jacobian

    def misfit_gradient(self, trial: "Trial") -> Point:
        assert trial.jacobian is not None
        return trial.slope @ trial.jacobian


@dataclass(frozen=True, eq=False)
class Trial:
    """A problem evaluated at one point.

    Attributes:
        simulated, jacobian: g, and J unless the run was a plain one.
        misfit, slope: The misfit, and its derivative with respect to g.
        flow_ratio: The simulated flow as a share of the observed.
        is_secant: Whether `jacobian` is an estimate from the steps so far.
    """

    problem: AbstractProblem
    point: Point
    simulated: Values
    jacobian: Jacobian | None
    misfit: float
    slope: Values
    flow_ratio: float = 1.0
    is_secant: bool = False

    @property
    def cost(self) -> float:
        return self.misfit + float(self.point @ self.point) / 2

    @functools.cached_property
    def gradient(self) -> Point:
        return self.point + self.problem.misfit_gradient(self)

    @functools.cached_property
    def posterior(self) -> LinearPosterior:
        return LinearPosterior(self.problem.information(self))

    def moved(self, step: Point) -> "Trial | None":
        """The trial a step away; or None if it fails, or loses the runoff and with it the gradient.

        After a plain run, the Jacobian is this one with Broyden's rank-one secant update.
        """
        try:
            new = self.problem.at(self.point + step)
        except NumericalError:
            return None
        if new.flow_ratio < _DRY <= self.flow_ratio:
            return None
        if new.jacobian is None and self.jacobian is not None:
            unexplained = new.simulated - self.simulated - self.jacobian @ step
            jacobian = self.jacobian + np.outer(unexplained, step / (step @ step))
            return replace(new, jacobian=jacobian, is_secant=True)
        return new


def gauss_newton(trial: Trial, tolerance: float) -> Iterator[Trial]:
    """Gauss-Newton steps in a trust region. Each trial that is yielded costs less than the last.

    It ends when a step is predicted to lower the cost by less than `tolerance`, or when none lowers it.
    """
    radius = LONGEST_STEP
    while True:
        for _ in range(BACKTRACKS):
            step = trial.posterior.step(trial.gradient, radius)
            predicted = -trial.gradient @ step - trial.posterior.squared_distance(step) / 2
            if not predicted >= tolerance:
                return
            new = trial.moved(step)
            actual = -np.inf if new is None else trial.cost - new.cost
            if not actual >= predicted / 4:
                radius = float(np.linalg.norm(step)) / 3
            elif actual > predicted * 3 / 4:
                radius = min(2 * radius, LONGEST_STEP)
            if new is not None and actual > 0:
                break
            if new is not None and new.is_secant:
                # A rejected step still shows how the estimate was wrong.
                trial = replace(trial, jacobian=new.jacobian)
        else:
            return
        yield (trial := new)


def start_with_runoff(trial: Trial, wetter: Point) -> Trial:
    """A run without runoff has no gradient, so walk along `wetter`, one prior σ at a time, until it has some.

    If no run on the way is wet enough, the one of least cost is returned.
    """
    tried = [trial]
    while trial.flow_ratio < WET_ENOUGH:
        more = len(tried) <= _WETTING_STEPS and wetter.any()
        if not more or (new := trial.moved(wetter / np.linalg.norm(wetter))) is None:
            return min(tried, key=lambda each: each.cost)
        tried.append(trial := new)
    return trial


def best_along(trial: Trial, direction: Point) -> Trial:
    """The least costly of `trial` and some points either side of it. With no direction, nothing is run."""
    if not (length := np.linalg.norm(direction)):
        return trial
    for distances in _SCANS:
        tried = [trial.moved(distance / length * direction) for distance in distances]
        trial = min([trial, *filter(None, tried)], key=lambda each: each.cost)
    return trial


def flow_ratio(kinds: Sequence[str] | np.ndarray, observed: Values, simulated: Values) -> float:
    """Simulated over observed flow, averaged over the `kinds` of flow that were seen; or 1 if none was."""
    chosen = [np.asarray(kinds, str) == kind for kind in _FLOWS]
    ratios = [simulated[rows].sum() / observed[rows].sum() for rows in chosen if observed[rows].sum() > 0]
    return float(np.mean(ratios)) if ratios else 1.0
