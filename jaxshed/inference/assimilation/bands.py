"""Narrow a band by gauges that have no readings, and widen one by what the model cannot fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.ndimage import uniform_filter1d

from jaxshed.observations.noise import reading_std
from jaxshed.observations.quality_control import GaugeCheck
from jaxshed.observations.readings import read, typical
from jaxshed.solvers.state import Maps, Series, Solution
from jaxshed.uncertainty.estimate import Estimate, Exceedance, Outputs
from jaxshed.uncertainty.intervals import from_moments, ratio, score_of

MODEL_ERROR = 0.03
"""The share of the flow by which a fitted model is taken to err, even where it fits within the noise."""
_DEPTH_POWER = 0.6
"""By Manning's law, the relative error of a depth is this share of its discharge's."""


def narrowed(estimate: Estimate, before: Outputs, after: Outputs, level: float, family: str) -> Estimate:
    """Shrink each σ and band as the first-order variance shrinks from `before` to `after`. The mean stays."""
    scale = jax.tree.map(lambda a, b: np.sqrt(1 - np.clip(ratio(a - b, a), 0, 1)), before, after)
    return _rescaled(estimate, scale, jax.tree.map(np.zeros_like, scale), level, family)


def widened(
    estimate: Estimate,
    run: Solution,
    checks: Sequence[GaugeCheck],
    factor: float,
    model_error: float,
    level: float,
    family: str,
) -> Estimate:
    """Multiply each σ by `factor`, and add the model's own error: `model_error`, and any misfit.

    That error has variance ρ² × value × peak, since a flood that is mistimed errs most, for its size, on its
    limbs. At a gauge it is at least the local excess residual, held constant after the last reading.
    """
    times, mean, squares, local = np.asarray(run.times), estimate.mean, [], []
    for check in checks:
        gauge = check.trusted
        if gauge.values is None or not len(gauge.values):
            continue
        predicted = read(gauge, times, run.series)
        size = typical(gauge, predicted)
        excess = check.is_missed * ((gauge.values - predicted) ** 2 - reading_std(gauge, size) ** 2)
        power = 1 if gauge.measures == "discharge" else _DEPTH_POWER
        squares.append(ratio(max(excess.sum(), 0), size.sum() * size.max()) / power**2)
        nearby = np.maximum(uniform_filter1d(excess, 5, mode="nearest"), 0)
        local.append((gauge, np.sqrt(np.interp(times, gauge.times, nearby, left=0))))
    flow = float(np.sqrt(np.mean(squares) + model_error**2)) if squares else 0.0
    if not flow and factor <= 1:
        return estimate

    def error(values: Any, share: float) -> Any:
        return share * np.sqrt(np.maximum(values * np.max(values, axis=0), 0))

    depth, series, maps = _DEPTH_POWER * flow, mean.series, mean.maps
    extra = Outputs(
        Series(
            error(series.discharge, flow),
            error(series.depth, depth),
            depth * series.infiltration,
            flow * series.volume,
        ),
        Maps(error(maps.depth, depth), depth * maps.infiltration, error(maps.discharge, flow)),
        depth * mean.max_depth,
        flow * mean.peak,
        np.zeros_like(mean.peak),
        flow * mean.volume,
        None if mean.max_stored is None else depth * mean.max_stored,
    )
    for gauge, miss in local:
        at_gauge = getattr(extra.series, gauge.measures)[:, gauge.site]
        at_gauge[:] = np.maximum(at_gauge, miss)
    extra = replace(extra, peak=np.maximum(extra.peak, extra.series.discharge.max(0)))
    return _rescaled(estimate, jax.tree.map(lambda _: max(factor, 1.0), mean), extra, level, family)


def _rescaled(estimate: Estimate, scale: Outputs, extra: Outputs, level: float, family: str) -> Estimate:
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

    return replace(
        estimate,
        std=std,
        lower=lower,
        upper=end(1, estimate.upper),
        depth_exceedance=chance("max_depth", estimate.depth_exceedance, moments.depth_exceedance),
        discharge_exceedance=chance("peak", estimate.discharge_exceedance, moments.discharge_exceedance),
    )
