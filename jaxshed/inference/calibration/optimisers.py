"""Optimisers of the cost in `least_squares`. Each yields its trials until it has converged.

L-BFGS and Adam need only the gradient, so they suit many variables, and a loss that is not a sum of squares.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import optax

from jaxshed.inference.least_squares import BACKTRACKS, LONGEST_STEP, Point, Trial, gauss_newton
from jaxshed.numerics.arrays import as_float

_TOLERANCE = 0.01
"""The gain in log-probability below which a fit has converged: a seventh of a standard deviation is left."""
_ADAM_RATE, _ADAM_PATIENCE, _ADAM_CUTS = 0.3, 8, 4


def lbfgs(trial: Trial) -> Iterator[Trial]:
    """Optax's quasi-Newton directions, with a backtracking search."""
    method = optax.scale_by_lbfgs(memory_size=20)
    update, state, idle = jax.jit(method.update), method.init(as_float(trial.point)), 0
    while idle < 3 and trial.gradient @ trial.gradient > 2 * _TOLERANCE:
        uphill, state = update(as_float(trial.gradient), state, as_float(trial.point))
        new = _line_search(trial, -np.asarray(uphill, float))
        if new is None:
            # The memory may mislead, so the gradient alone gets one more try.
            if state.count == 1:  # type: ignore[attr-defined]
                return
            state = method.init(as_float(trial.point))
            continue
        idle = idle + 1 if trial.cost - new.cost < _TOLERANCE else 0
        yield (trial := new)


def adam(trial: Trial) -> Iterator[Trial]:
    """Optax's Adam. Whenever it stalls it goes back to its best point, with a third of the rate."""
    # A slope under 1 is less than the prior's at one σ, and is not blown up into a full step.
    method, best = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1.0), trial
    update = jax.jit(method.update)
    for cut in range(_ADAM_CUTS):
        trial, state, idle = best, method.init(as_float(trial.point)), 0
        while idle < _ADAM_PATIENCE:
            uphill, state = update(as_float(trial.gradient), state)
            if (new := trial.moved(-_ADAM_RATE / 3**cut * np.asarray(uphill, float))) is None:
                break
            idle = 0 if new.cost < best.cost - _TOLERANCE else idle + 1
            best = min(best, new, key=lambda trial: trial.cost)
            yield (trial := new)


OPTIMISERS: dict[str, Callable[[Trial], Iterator[Trial]]] = {
    "gauss-newton": functools.partial(gauss_newton, tolerance=_TOLERANCE),
    "lbfgs": lbfgs,
    "adam": adam,
}


def _line_search(trial: Trial, step: Point) -> Trial | None:
    """Backtrack, by quadratic interpolation, until the step meets the Armijo condition."""
    step = step / max(1.0, float(np.linalg.norm(step)) / LONGEST_STEP)
    for _ in range(BACKTRACKS):
        predicted = -trial.gradient @ step
        if not predicted > 0:
            return None
        new = trial.moved(step)
        if new is not None and trial.cost - new.cost > 1e-4 * predicted:
            return new
        bend = np.inf if new is None else new.cost - trial.cost + predicted
        step = step * np.clip(predicted / (2 * bend), 0.1, 0.5)
    return None
