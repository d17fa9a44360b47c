"""The error of cells with sub-grid terrain against a run on the DEM's own pixels, by a measured rule.

A hydrograph Q errs in four independent ways. Their standard deviations are

    size        a k Q
    losses      l g L² Q^0.15 Q_peak^0.85, and more where only a trace runs off
    timing      τ |dQ/dt|,    τ = b k T
    rounding    c k |Q(t + 0.15 T) − 2 Q(t) + Q(t − 0.15 T)|

T is the width of the flood at half its peak, and L the share of the water that is lost. The factor
g = 1 − 1 / (pixels in a cell) vanishes as the cell nears the pixel. k = g (1000 / N)^(1/4) is greater where
the number N of cells upstream is small.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.ndimage import maximum_filter1d

from jaxshed.numerics.arrays import as_float
from jaxshed.physics.model import Model
from jaxshed.physics.subgrid import SubgridStores
from jaxshed.runtime.cache import cached_jit
from jaxshed.solvers.state import Maps, Series, WaterBalance
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.widening import flow_error, with_source

GRID = "grid"
"""Its name among the `shares`."""

# Tuned on the demo creek, Lucky Hills and Youwuzhen, each under three storms at 2, 4 and 8 times the pixel.
# benchmarks/grid_error.py measures them.
_SIZE, _LOSSES, _TIMING, _ROUNDING = 0.025, 0.075, 0.025, 0.12
_LOSS_POWER, _LAG = 0.15, 0.15
_USUAL_CELLS, _LEAST_SCARCITY = 1000, 0.5
_VOLUME, _PEAK_TIME = 0.01, 0.04
"""As `_SIZE` and `_TIMING`."""
_DEPTH = 0.15
"""The share by which the water in a store errs, where its surface slopes."""
_TRACE = 5e-4
"""Runoff errs by at least this share of the losses. Tuned on one storm at Treynor that barely runs off."""
_LEVEL_WATER = 0.2
"""The share of a depth's error that remains in level water, which the tables hold exactly. Not tuned."""


class Coarseness(NamedTuple):
    """The pixels in a cell, and the area that drains to each site, in cells; the outlet's first."""

    pixels: float
    cells: Float[np.ndarray, " 1+sites"]
    sites: Int[np.ndarray, "sites 2"]


def with_grid_error(
    estimate: Estimate, model: Model, coarseness: Coarseness, level: float, family: str
) -> Estimate:
    """The estimate with the grid's error in its bands, and among its `shares`."""
    wider = with_source(estimate, GRID, grid_error(estimate, model, coarseness), level, family)
    shares, warnings = wider.shares, estimate.warnings
    if max(shares, key=lambda name: shares[name].peak[0]) == GRID:
        warnings += (
            f"The size of the cells is the largest source of uncertainty, with {shares[GRID].peak[0]:.0%} of "
            "the variance of the outlet's peak. A smaller terrain.cell_size would narrow the band.",
        )
    return replace(wider, warnings=warnings)


def grid_error(estimate: Estimate, model: Model, coarseness: Coarseness) -> Outputs:
    """The standard deviation of every output."""
    assert model.subgrid is not None
    mean, area, cell = jax.device_get((estimate.mean, model.subgrid.area, model.subgrid.cell))
    series, maps, times = mean.series, mean.maps, np.asarray(estimate.nominal.times, float)
    balance = jax.device_get(estimate.nominal.balance)
    coarse = 1 - 1 / coarseness.pixels
    scarce = coarse * np.maximum((_USUAL_CELLS / np.maximum(coarseness.cells, 1)) ** 0.25, _LEAST_SCARCITY)
    soaked = _lost_share(balance)
    trace = _TRACE * soaked / max(1 - float(soaked), _TRACE)
    losses, volumes = coarse * np.hypot(_LOSSES * soaked**2, trace), area * mean.max_stored
    # Under steady rain or inflow a flood is as wide as the run, yet it responds as fast as its water passes.
    passage = 2 * volumes.sum() / mean.peak[0] if mean.peak[0] > 0 else np.inf
    widths = np.minimum([_width(times, flow) for flow in series.discharge.T], passage)

    def through_time(values: np.ndarray) -> np.ndarray:
        sites = zip(values.T, widths, scarce, strict=True)
        return np.stack([_curve_error(times, *site, losses) for site in sites], -1)

    flow, timing = through_time(series.discharge)
    sloping, at_sites = jax.device_get(_sloping(model, mean.max_stored, coarseness.sites))
    of_volume = np.hypot(_VOLUME * scarce, losses)
    volume = np.hypot(of_volume * series.volume, _TIMING * scarce * widths * series.discharge)
    of_stores = _DEPTH * coarse * sloping
    by_cell = (np.bincount(cell, v, mean.max_depth.size) for v in (of_stores * volumes, volumes))
    of_cells = ratio(*by_cell).reshape(mean.max_depth.shape)
    top = series.discharge.argmax(0), np.arange(len(widths))
    return Outputs(
        Series(
            np.hypot(flow, timing),
            at_sites * np.hypot(*through_time(series.depth)),
            _SIZE * coarse * series.infiltration,
            volume,
            _saturation_error(series.saturation, coarse),
        ),
        Maps(
            of_cells * maps.depth,
            _SIZE * coarse * maps.infiltration,
            _DEPTH * coarse * maps.discharge,
            _saturation_error(maps.saturation, coarse),
        ),
        of_cells * mean.max_depth,
        mean.peak * ratio(flow[top], series.discharge[top]),
        _PEAK_TIME * scarce * widths * (mean.peak > 0),
        volume[-1],
        of_stores * mean.max_stored,
        flow_error(mean.greatest, of_stores),
    )


def _lost_share(balance: WaterBalance) -> np.ndarray:
    """L. What a soil store gives back to the streams is not lost."""
    lost: Any = balance.infiltrated
    if balance.soil_stored is not None and balance.soil_initial is not None:
        lost = balance.soil_stored - balance.soil_initial
    lost = np.maximum(lost + (0 if balance.evaporated is None else balance.evaporated), 0)
    return ratio(lost, lost + np.maximum(balance.outflow, 0) + balance.stored)


def _saturation_error(saturation: Any, coarse: float) -> Any:
    """As that of the infiltration which fills the store. Not tuned."""
    return None if saturation is None else _SIZE * coarse * saturation


def _width(times: np.ndarray, flow: np.ndarray) -> float:
    """How long the highest flood stays above half its peak."""
    top, low = flow.argmax(), np.flatnonzero(flow < flow.max() / 2)
    return float(times[low[low > top].min(initial=len(flow) - 1)] - times[low[low < top].max(initial=0)])


def _curve_error(
    times: np.ndarray, values: np.ndarray, width: float, scarce: float, losses: Any
) -> Float[np.ndarray, "2 time"]:
    """The errors in size, losses and rounding together; and the error in timing."""

    def change(lag: float) -> np.ndarray:
        return np.array([np.interp(times + side * lag, times, values) - values for side in (1, -1)])

    values = np.abs(values)
    # In a long record, each flood is measured against its own peak.
    reach = min(int(4 * width * (len(times) - 1) / times[-1]), len(times))
    peak = maximum_filter1d(values, 2 * reach + 1, mode="nearest")
    size = np.hypot(_SIZE * scarce * values, losses * values**_LOSS_POWER * peak ** (1 - _LOSS_POWER))
    # A shift by 2 τ, unlike a derivative, also reaches the dry ground ahead of a front.
    timing = np.abs(change(2 * _TIMING * scarce * width)).max(0) / 2
    has_begun = np.cumsum(values + timing) > 0
    rounding = has_begun * _ROUNDING * scarce * change(_LAG * width).sum(0)
    return np.array([np.hypot(size, rounding), timing])


@cached_jit
def _sloping(model: Model, stored: Array, sites: Array) -> tuple[Array, Array]:
    """By store and by site: 1 where the water slopes, less where it is level, 0 where a stage holds it."""
    stores = SubgridStores(model)
    subgrid = stores.subgrid
    tilt = subgrid.pools.tilt(subgrid.reading(as_float(stored)).of(subgrid.pools.level))
    sloping = jnp.ones(len(stored), tilt.dtype).at[: len(tilt)].set(_LEVEL_WATER + (1 - _LEVEL_WATER) * tilt)
    sloping = jnp.where(stores.held(), 0, sloping)
    probes = jnp.append(0, subgrid.sites.find(sites, subgrid.probe[tuple(sites.T)]))
    return sloping, sloping[subgrid.probes.pool[probes]]
