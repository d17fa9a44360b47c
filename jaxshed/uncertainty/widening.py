"""Stretch an estimate's bands, and add to them an error that the inputs do not account for."""

from dataclasses import replace

import jax
import numpy as np

from jaxshed.uncertainty.estimate import Estimate, Exceedance, Outputs
from jaxshed.uncertainty.intervals import from_moments, ratio, score_of

DEPTH_POWER = 0.6
"""By Manning's law, the relative error of a depth is this share of its discharge's."""
INPUTS = "inputs"
"""Among the `shares`, this stands for all the stated sources where the method cannot part them."""


def with_source(estimate: Estimate, name: str, error: Outputs, level: float, family: str) -> Estimate:
    """The estimate with one more independent `error` in its bands, and among its `shares`."""
    error = jax.tree.map(lambda found, like: np.abs(found).astype(like.dtype), error, estimate.std)
    wider = rescaled(estimate, jax.tree.map(lambda _: 1.0, error), error, level, family)

    def share(std: Outputs) -> Outputs:
        parts = (replace(outputs, maps=None) for outputs in (std, wider.std))
        return jax.tree.map(lambda part, whole: ratio(part, whole) ** 2, *parts)

    rest = share(estimate.std)
    shares = {source: jax.tree.map(np.multiply, old, rest) for source, old in estimate.shares.items()}
    return replace(wider, shares=(shares or {INPUTS: rest}) | {name: share(error)})


def rescaled(estimate: Estimate, scale: Outputs, extra: Outputs, level: float, family: str) -> Estimate:
    """The estimate with σ² → (scale σ)² + extra², and each side of its band likewise."""
    score, mean = score_of(level), estimate.mean
    std = jax.tree.map(lambda s, k, e: np.hypot(k * s, e), estimate.std, scale, extra)

    def end(side: int, old: Outputs) -> Outputs:
        def moved(m: np.ndarray, o: np.ndarray, k: np.ndarray, e: np.ndarray) -> np.ndarray:
            return np.maximum(m + np.where(e > 0, side * np.hypot(k * (o - m), score * e), k * (o - m)), 0)

        return jax.tree.map(moved, mean, old, scale, extra)

    moments = from_moments(estimate.nominal, mean, std, level, family, method=estimate.method)
    # An end that was cut off at zero says nothing of how far it reached.
    lower = jax.tree.map(
        lambda old, new, normal: np.where(old > 0, new, np.minimum(new, normal)),
        estimate.lower,
        end(-1, estimate.lower),
        moments.lower,
    )

    def chance(name: str, before: Exceedance, normal: Exceedance) -> Exceedance:
        """The old distribution, stretched as σ is, keeps its skew for its share of the variance."""
        centre, shrink = getattr(mean, name), ratio(getattr(estimate.std, name), getattr(std, name))
        kept = np.minimum(shrink * getattr(scale, name), 1) ** 2
        return lambda limit: kept * before(centre + shrink * (limit - centre)) + (1 - kept) * normal(limit)

    def stored(score: float) -> np.ndarray:
        assert estimate.stored_quantiles is not None
        median, old = (
            scale.max_stored * (estimate.stored_quantiles(s) - mean.max_stored) for s in (0, score)
        )
        return mean.max_stored + median + np.sign(score) * np.hypot(old - median, score * extra.max_stored)

    return replace(
        estimate,
        std=std,
        lower=lower,
        upper=end(1, estimate.upper),
        depth_exceedance=chance("max_depth", estimate.depth_exceedance, moments.depth_exceedance),
        discharge_exceedance=chance("peak", estimate.discharge_exceedance, moments.discharge_exceedance),
        stored_quantiles=estimate.stored_quantiles and stored,
    )
