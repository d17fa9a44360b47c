"""Bands and probabilities from a mean and a standard deviation, for quantities that are seldom negative."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.special import ndtr, ndtri

from jaxshed.errors import InputError
from jaxshed.numerics.namespace import AnyArray, array_namespace, divide_where, safe_sqrt, special_namespace
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.estimate import Estimate, Outputs, Quantiles

Quantile = Callable[[AnyArray, AnyArray, float], AnyArray]
SCORES = np.linspace(-4, 4, 33)
"""The normal scores at which quantiles are taken, to read probabilities from."""
_BACKWARDS = -1e-9
"""Rounding takes no depth or flow below this."""


def ratio(numerator: Any, denominator: Any) -> np.ndarray:
    """A quotient that is zero where the denominator is not positive."""
    positive = array_namespace(denominator).asarray(denominator) > np.finfo(np.float32).tiny
    return divide_where(positive, numerator, denominator)


def least(value: Any) -> AnyArray:
    """Where a band around `value` is cut off: at zero, unless it is a flow that runs backwards."""
    xp = array_namespace(value)
    return xp.where(value < _BACKWARDS, -np.inf, xp.zeros_like(value))


def _normal(mean: AnyArray, std: AnyArray, score: float) -> AnyArray:
    return mean + score * std


def _log_normal(mean: AnyArray, std: AnyArray, score: float) -> AnyArray:
    xp = array_namespace(mean, std)
    log_variance = 2 * xp.log(xp.hypot(1, ratio(std, mean)))
    return xp.where(mean > 0, mean * xp.exp(score * safe_sqrt(log_variance) - log_variance / 2), score * std)


def _truncated_normal(mean: AnyArray, std: AnyArray, score: float) -> AnyArray:
    special = special_namespace(mean, std)
    return mean - std * special.ndtri(ndtr(-score) * special.ndtr(ratio(mean, std)))


def _distribution_free(mean: AnyArray, std: AnyArray, score: float) -> AnyArray:
    """Cantelli's inequality: no distribution has more than 1 / (1 + k²) beyond k σ on one side."""
    return mean + float(np.sign(score) * np.sqrt(1 / ndtr(-abs(score)) - 1)) * std


FAMILIES: dict[str, Quantile] = {
    "auto": _normal,
    "normal": _normal,
    "log-normal": _log_normal,
    "truncated-normal": _truncated_normal,
    "distribution-free": _distribution_free,
}


def score_of(level: float, family: str = "auto") -> float:
    """The half-width of a central normal interval, in σ."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    if family not in FAMILIES:
        raise InputError(f"'{family}' is not a family of intervals. Choose from {', '.join(FAMILIES)}.")
    return float(ndtri((1 + level) / 2))


def interval(mean: Any, std: Any, level: float = 0.95, family: str = "normal") -> tuple[Any, Any]:
    """The lower and upper ends of a central band, cut off at zero, for arrays or trees of them.

    "log-normal" has the given moments. "truncated-normal" is the normal with them, given that it is positive.
    "distribution-free" holds at least `level` of any distribution. A negative mean, which is that of a flow
    that runs backwards, has a symmetric band that is not cut off.
    """
    score, signed = score_of(level, family), family if family == "distribution-free" else "normal"

    def end(score: float) -> Any:
        def cut_off(mean: Any, std: Any) -> AnyArray:
            xp, found = array_namespace(mean, std), _quantile(FAMILIES[family], mean, std, score)
            mean, std = xp.asarray(mean), xp.asarray(std)
            return xp.where(mean < _BACKWARDS, FAMILIES[signed](mean, std, score), xp.maximum(found, 0))

        return jax.tree.map(cut_off, mean, std)

    return end(-score), end(score)


def _quantile(family: Quantile, mean: Any, std: Any, score: float) -> AnyArray:
    xp = array_namespace(mean, std)
    return family(xp.asarray(mean), xp.asarray(std), score)


def _each_quantile(family: Quantile, mean: Any, std: Any, score: float) -> Any:
    return jax.tree.map(lambda mean, std: _quantile(family, mean, std, score), mean, std)


def exceedance(quantile: Quantiles, level: Any, scores: np.ndarray = SCORES) -> np.ndarray:
    """The probability of exceeding `level`, given the quantile at each of the rising normal `scores`."""
    below = quantile(float(scores[0]))
    xp = array_namespace(below, level)
    level = jax.device_get(level)
    score = xp.where(below > level, -np.inf, np.inf)
    for low, high in zip(scores[:-1].tolist(), scores[1:].tolist(), strict=True):
        above = quantile(high)
        crossing = (below <= level) & (above > level)
        share = divide_where(crossing, level - below, above - below)
        score, below = xp.where(crossing, low + share * (high - low), score), above
    return special_namespace(score).ndtr(-score)


def from_moments(
    nominal: Solution, mean: Outputs, std: Outputs, level: float, family: str, **rest: Any
) -> Estimate:
    """An estimate whose bands and probabilities come from a family of distributions."""
    # Cantelli's bound defines no distribution, so its probabilities are those of the normal.
    quantile = Partial(FAMILIES["normal" if family == "distribution-free" else family])

    def quantiles(name: str) -> Quantiles:
        return Partial(_quantile, quantile, getattr(mean, name), getattr(std, name))

    lower, upper = interval(mean, std, level, family)
    chances = Partial(exceedance, quantiles("max_depth")), Partial(exceedance, quantiles("peak"))
    stored = None if mean.max_stored is None else quantiles("max_stored")
    greatest = mean.greatest and Partial(_each_quantile, quantile, mean.greatest, std.greatest)
    rest |= {"stored_quantiles": stored, "greatest_quantiles": greatest}
    return Estimate(nominal, mean, std, lower, upper, *chances, **rest)
