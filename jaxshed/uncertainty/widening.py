"""Stretch an estimate's bands, and add to them an error that the inputs do not account for."""

from dataclasses import replace

import jax
import numpy as np

from jaxshed.uncertainty.estimate import Estimate, Exceedance, Outputs
from jaxshed.uncertainty.intervals import from_moments, ratio, score_of

DEPTH_POWER = 0.6
"""By Manning's law, the relative error of a depth is this share of its discharge's."""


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
        """The old distribution, stretched about its mean as σ is, so that it keeps the band's skew."""
        centre, shrink = getattr(mean, name), ratio(getattr(estimate.std, name), getattr(std, name))
        return lambda limit: np.where(shrink > 0, before(centre + shrink * (limit - centre)), normal(limit))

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
