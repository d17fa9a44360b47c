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
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.widening import DEPTH_POWER, flow_error, rescaled


def narrowed(estimate: Estimate, before: Outputs, after: Outputs, level: float, family: str) -> Estimate:
    """Shrink each σ and band as the first-order variance shrinks from `before` to `after`. The mean stays."""
    scale = jax.tree.map(lambda a, b: np.sqrt(1 - np.clip(ratio(a - b, a), 0, 1)), before, after)
    return rescaled(estimate, scale, jax.tree.map(np.zeros_like, scale), level, family)


def nearby_misfit(check: GaugeCheck, run: Solution) -> np.ndarray:
    """At each reading that is used, by how much more than their noise `run` misses the five nearest."""
    return np.sqrt(np.maximum(uniform_filter1d(_excess(check, run)[0], 5, mode="nearest"), 0))


def _excess(check: GaugeCheck, run: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The squared misses less the noise's variance, if the model misses this gauge; and the flood's size."""
    gauge = check.trusted
    size = typical(gauge, predicted := read(gauge, run.times, run.series))
    return check.is_missed * ((gauge.values - predicted) ** 2 - reading_std(gauge, size) ** 2), size


def widened(
    estimate: Estimate,
    run: Solution,
    checks: Sequence[GaugeCheck],
    factor: float,
    model_error: float,
    level: float,
    family: str,
) -> Estimate:
    """Multiply each σ by `factor`, and add the share `model_error` of the flow, and the misfit of `checks`.

    That error has variance ρ² × value × peak, since a flood that is mistimed errs most, for its size, on its
    limbs. At a gauge it is at least the local excess residual, held constant after the last reading.
    """
    times, mean, squares, local = np.asarray(run.times), estimate.mean, [], []
    for check in checks:
        gauge = check.trusted
        if gauge.values is None or not len(gauge.values):
            continue
        excess, size = _excess(check, run)
        power = 1 if gauge.measures == "discharge" else DEPTH_POWER
        squares.append(ratio(max(excess.sum(), 0), size.sum() * size.max()) / power**2)
        local.append((gauge, np.interp(times, gauge.times, nearby_misfit(check, run) ** 2, left=0) ** 0.5))
    flow = float(np.sqrt(np.mean(squares or [0.0]) + model_error**2))
    if not flow and factor <= 1:
        return estimate

    def error(values: Any, share: float) -> Any:
        return share * np.sqrt(np.abs(values) * np.max(np.abs(values), axis=0))

    depth, series, maps = DEPTH_POWER * flow, mean.series, mean.maps
    # Flow rises at least as fast with saturation as with depth.
    in_soil = [None if part.saturation is None else depth * part.saturation for part in (series, maps)]
    extra = Outputs(
        Series(
            error(series.discharge, flow),
            error(series.depth, depth),
            depth * series.infiltration,
            flow * series.volume,
            in_soil[0],
        ),
        Maps(error(maps.depth, depth), depth * maps.infiltration, error(maps.discharge, flow), in_soil[1]),
        depth * mean.max_depth,
        flow * mean.peak,
        np.zeros_like(mean.peak),
        flow * mean.volume,
        None if mean.max_stored is None else depth * mean.max_stored,
        flow_error(mean.greatest, depth),
    )
    for gauge, miss in local:
        at_gauge = getattr(extra.series, gauge.measures)[:, gauge.site]
        at_gauge[:] = np.maximum(at_gauge, miss)
    extra = replace(extra, peak=np.maximum(extra.peak, extra.series.discharge.max(0)))
    return rescaled(estimate, jax.tree.map(lambda _: max(factor, 1.0), mean), extra, level, family)
