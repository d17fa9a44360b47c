"""Stretch an estimate's bands, and add to them an error that the inputs do not account for."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxshed.physics.hazard import Intensity
from jaxshed.uncertainty.estimate import Estimate, Exceedance, Outputs
from jaxshed.uncertainty.intervals import from_moments, least, ratio, score_of

DEPTH_POWER = 0.6
"""By Manning's law, the relative error of a depth is this share of its discharge's."""
INPUTS = "inputs"
"""Among the `shares`, this stands for all the stated sources where the method cannot part them."""


def flow_error(flow: Intensity | None, share: Any) -> Intensity | None:
    """The error of each measure of a `flow` whose depth errs by this `share`, by Manning's law."""
    if flow is None:
        return None
    depth, depth_speed = share * flow.depth, share / DEPTH_POWER * flow.depth_speed
    speed = share * (1 / DEPTH_POWER - 1) * flow.speed
    if flow.rating is None:
        return Intensity(depth, speed, depth_speed)
    rating = depth_speed + 0.5 * depth
    with_debris = np.where(flow.with_debris < flow.without_debris, share * flow.with_debris, rating)
    return Intensity(depth, speed, depth_speed, rating, rating, with_debris)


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
            reach = np.where(e > 0, side * np.hypot(k * (o - m), score * e), k * (o - m))
            return np.maximum(m + reach, least(np.minimum(m, o)))

        return jax.tree.map(moved, mean, old, scale, extra)

    moments = from_moments(estimate.nominal, mean, std, level, family, method=estimate.method)
    # An end that was cut off at zero says nothing of how far it reached.
    lower = jax.tree.map(
        lambda old, new, normal: np.where(old != 0, new, np.minimum(new, normal)),
        estimate.lower,
        end(-1, estimate.lower),
        moments.lower,
    )

    def chance(name: str, before: Exceedance, normal: Exceedance) -> Exceedance:
        """The old distribution, stretched as σ is, keeps its skew for its share of the variance."""
        centre, shrink = getattr(mean, name), ratio(getattr(estimate.std, name), getattr(std, name))
        kept = np.minimum(shrink * getattr(scale, name), 1) ** 2
        return lambda limit: kept * before(centre + shrink * (limit - centre)) + (1 - kept) * normal(limit)

    def stretched(name: str, before: Callable[[float], Any] | None) -> Callable[[float], Any] | None:
        if before is None:
            return None
        fixed, medians = [getattr(outputs, name) for outputs in (mean, scale, extra)], cache(before)

        def at(score: float) -> Any:
            def moved(m: np.ndarray, k: np.ndarray, e: np.ndarray, median: Any, old: Any) -> np.ndarray:
                return m + k * (median - m) + np.sign(score) * np.hypot(k * (old - median), score * e)

            return jax.tree.map(moved, *fixed, medians(0.0), before(score))

        return at

    return replace(
        estimate,
        std=std,
        lower=lower,
        upper=end(1, estimate.upper),
        depth_exceedance=chance("max_depth", estimate.depth_exceedance, moments.depth_exceedance),
        discharge_exceedance=chance("peak", estimate.discharge_exceedance, moments.discharge_exceedance),
        stored_quantiles=stretched("max_stored", estimate.stored_quantiles),
        greatest_quantiles=stretched("greatest", estimate.greatest_quantiles),
        greatest_sample=None,
    )
