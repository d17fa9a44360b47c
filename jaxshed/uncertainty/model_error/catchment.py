"""What an even runoff from all the ground amounts to at each place, and the rain that such runoff follows.

The model's error is learnt at gauges, as a rate of runoff. This carries it to every other place: a discharge
grows with the area that drains there, and a depth follows by Manning's law at the slope of the ground.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.signal import lfilter
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import spsolve

from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import AbstractRain, Rain
from jaxshed.physics.model import Model
from jaxshed.physics.subgrid import stores_of
from jaxshed.runtime.cache import cached_jit
from jaxshed.terrain.drainage import drain
from jaxshed.terrain.grid import LEVEL_EXIT_SLOPE, OFFSETS
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.model_error.law import Places
from jaxshed.uncertainty.widening import DEPTH_POWER

UNIT_RATE = 1e-2 / 3600
"""The rate of runoff, in m/s, at which `Catchment` gives its depths."""
_AREA_POWER = 0.3
"""A kinematic wave's time of travel goes as length^0.6, and so as this power of the area."""
_GROWTH = 0.15
"""Errors average out downstream, so a place with a share s of the area errs by s to minus this power times
as much. Tuned on the twins of benchmarks/model_error_twins.py."""
_LEAST_SHARE = 1e-3
_STEPS_PER_LAG, _MOST_STEPS = 8, 2**21
_FILLING_TIME = 3600.0
_NO_LOOPS = 1 - 1e-7
"""Stores that drain only into each other must lose a little, or the area that they drain has no bound."""


class ByPlace(NamedTuple):
    """One quantity in each store, at each site and in each cell."""

    stores: Float[np.ndarray, "*stores"]
    sites: Float[np.ndarray, " sites"]
    cells: Float[np.ndarray, "rows cols"]


@dataclass(frozen=True, eq=False)
class Hyetograph:
    """The mean depth of rain that has `fallen` on the domain by each of the `edges`."""

    edges: Float[np.ndarray, " edges"]
    fallen: Float[np.ndarray, " edges"]

    @classmethod
    def of(cls, model: Model) -> "Hyetograph":
        edges, rain = np.asarray(model.rain.times, float), model.rain
        if isinstance(rain, Rain) and rain.rates.ndim == 1:
            depths = np.asarray(rain.rates, float) * np.diff(edges)
        else:
            depths = np.asarray(_mean_depths(rain, model.grid.mask), float)
        return cls(edges, np.append(0, np.cumsum(depths)))

    def between(self, start: Any, end: Any) -> np.ndarray:
        return np.interp(end, self.edges, self.fallen) - np.interp(start, self.edges, self.fallen)

    def routed(self, lag: float, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """R in m/s, from a linear reservoir that is empty at time zero: lag dR/dt = rain − R."""
        end = max(float(np.max(times)), lag)
        step = max(lag / _STEPS_PER_LAG, 2.0 ** math.ceil(math.log2(end / _MOST_STEPS)))
        clock, kept = step * np.arange(math.ceil(end / step) + 2), math.exp(-step / lag)
        outflow = lfilter([1 - kept], [1, -kept], self.between(clock[:-1], clock[1:]) / step)
        # Within a step, the rain that has not yet fallen must not count.
        last = (np.asarray(times, float) // step).astype(int)
        since = times - clock[last]
        held = np.exp(-since / lag)
        return held * np.append(0, outflow)[last] + (1 - held) * ratio(
            self.between(clock[last], times), since
        )


@dataclass(frozen=True, eq=False)
class Catchment:
    """A model's ground and rain, as its error sees them.

    Attributes:
        area: Of the whole domain, in m².
        drained: The area that drains through each store, each site and each cell.
        faces: That which drains through each of a cell's four faces.
        steady: The depths under steady runoff at `UNIT_RATE`.
        still: The water that is there from the start. It is infinite where a stage holds the depth.
        residence: The mean time for which that steady runoff stays on the ground, in s.
        is_continuous: Whether a run is a record of many storms.
    """

    rain: Hyetograph
    area: float
    drained: ByPlace
    faces: Float[np.ndarray, "4 rows cols"]
    steady: ByPlace
    still: ByPlace
    residence: float
    is_continuous: bool

    @classmethod
    def of(cls, model: Model, sites: Any) -> "Catchment":
        sites = np.reshape(np.asarray(sites, np.int32), (-1, 2))
        is_continuous = model.is_continuous
        # Without its weather, the ground of every storm shares one compilation.
        rain, model = Hyetograph.of(model), replace(model, rain=Rain.constant(0.0, 1.0), evaporation=None)
        own, drained, faces, steady = (
            _flat(model, sites) if model.subgrid is None else _subgrid(model, sites, rain)
        )
        if (sections := model.sections) is not None:
            across = sections.read(sections.area, jnp.asarray(sites), as_float(drained.sites[1:]))
            drained = drained._replace(sites=np.append(drained.sites[0], across))
        *parts, held = jax.device_get(_on_sites_and_cells(model, sites, as_float(steady)))
        steady_depths, still = (ByPlace(*(np.asarray(each, float) for each in part)) for part in parts)
        still = ByPlace(*(np.where(h > 0, np.inf, s) for h, s in zip(held, still, strict=True)))
        area = float(own.sum())
        residence = float(np.sum(own * steady)) / (area * UNIT_RATE)
        return cls(rain, area, drained, faces, steady_depths, still, max(residence, 1.0), is_continuous)

    def lag_at(self, lag: float, drained: Any) -> np.ndarray:
        """A time of response of the whole domain, for places that drain a part of it."""
        return lag * np.clip(drained / self.area, _LEAST_SHARE, 1) ** _AREA_POWER

    def by_place(self, lag: float, drained: Any, curve: Callable[[float], Any]) -> np.ndarray:
        """`curve` at the lag of each place, along the last axes. It is interpolated between powers of √2."""
        place = 2 * np.log2(lag / self.lag_at(lag, drained))
        below, part = np.floor(place).astype(int), place % 1
        first = below.min()
        table = np.stack([curve(lag / 2 ** (k / 2)) for k in range(first, below.max() + 2)], -1)
        return (1 - part) * table[..., below - first] + part * table[..., below - first + 1]

    def routed(self, lag: float, drained: Any, times: np.ndarray) -> Float[np.ndarray, "time *places"]:
        """The rain through a linear reservoir for each place."""
        return self.by_place(lag, drained, lambda lag: self.rain.routed(lag, times))

    def places(self, measures: str, where: str) -> Places:
        """What the law of a variable needs to know of the "sites", the "cells" or the "stores"."""
        drained, steady, still = (getattr(part, where) for part in (self.drained, self.steady, self.still))
        if measures == "depth":
            return Places(
                steady ** (1 / DEPTH_POWER) / UNIT_RATE * np.isfinite(still), still, self._growth(drained)
            )
        if measures == "discharge":
            return Places(drained, 0 * drained, self._growth(drained))
        return Places(np.ones_like(drained), 0 * drained, np.ones_like(drained))

    def _growth(self, drained: np.ndarray) -> np.ndarray:
        return np.clip(drained / self.area, _LEAST_SHARE, 1) ** -_GROWTH

    @functools.cached_property
    def response_time(self) -> float:
        """The `residence` at the rain's own intensity, which is a mean that is weighted by the depth."""
        depths, spans = np.diff(self.rain.fallen), np.diff(self.rain.edges)
        intensity = float(ratio(np.sum(depths * ratio(depths, spans)), depths.sum())) or UNIT_RATE
        return self.residence * (UNIT_RATE / intensity) ** (1 - DEPTH_POWER)


def _flat(model: Model, sites: np.ndarray) -> tuple[np.ndarray, ByPlace, np.ndarray, np.ndarray]:
    """Each store's own area; the areas drained; those of the faces; and each store's steady depth."""
    grid = jax.device_get(model.grid)
    slopes, own = np.maximum(grid.bed_slope, 0), grid.mask * grid.cell_area
    exits = (~np.array(grid.is_open) & (slopes > 0)).any(0)
    leaving = own.sum() * exits.any()
    exits[tuple(grid.outlet_cell)] = True
    bed = np.where(grid.mask, grid.bed.astype(float), np.nan)
    conveyance = np.reshape(grid.width, (4, 1, 1)) * np.sqrt(slopes)
    shares = ratio(conveyance, conveyance.sum(0))
    # Water spreads over all faces that fall, but only the drainage tree leads on from flats and pits.
    rank = np.argsort(np.argsort(-bed, axis=None)).reshape(bed.shape)
    falls = np.array(grid.is_open) & (shares > 0)
    source, target = (
        np.broadcast_to(rank, falls.shape),
        np.array([np.roll(rank, np.negative(to), (0, 1)) for to in OFFSETS]),
    )
    spread = _accumulated(
        own.ravel()[rank.argsort(axis=None)], source[falls], target[falls], shares[falls], "NATURAL"
    )[rank]
    drained = np.maximum(
        spread, drain(bed, (grid.dx, grid.dy), exits, diagonal=False).over_upstream(np.add, own)
    )
    least = min(grid.width) * math.sqrt(LEVEL_EXIT_SLOPE)
    flow = np.where(grid.mask, np.asarray(model.manning), 0) * UNIT_RATE * drained
    return (
        own,
        ByPlace(drained, np.append(leaving, drained[tuple(sites.T)]), drained),
        drained * shares,
        (flow / np.maximum(conveyance.sum(0), least)) ** DEPTH_POWER,
    )


def _subgrid(
    model: Model, sites: np.ndarray, rain: Hyetograph
) -> tuple[np.ndarray, ByPlace, np.ndarray, np.ndarray]:
    """As `_flat`."""
    subgrid = jax.device_get(model.subgrid)
    assert subgrid is not None
    own, count, pools = subgrid.area.astype(float), len(subgrid.area), subgrid.pools
    manning, probes = jax.device_get(_roughness_and_probes(model, sites))
    # The paths of soil water are those of steady flow on the surface, in the same shares.
    paths, slopes = subgrid.soil_paths, slice(len(subgrid.conveyance), None)
    shares = ratio(paths.arriving * own[paths.target], (paths.leaving * own)[paths.source])
    drained = _accumulated(own, paths.source, paths.target, shares, "COLAMD")

    flow = (manning * UNIT_RATE * drained) ** DEPTH_POWER
    steady = ratio(flow, np.bincount(subgrid.source[slopes], subgrid.coefficient, count) ** DEPTH_POWER)
    rows = np.arange(len(pools.free))
    knot = np.sum(pools.free[:, 1:-1] <= flow[rows, None], 1)
    part = ratio(flow[rows] - pools.free[rows, knot], np.diff(pools.free)[rows, knot]).clip(0, 1)
    steady[rows] = pools.depth[rows, knot] + part * np.diff(pools.depth)[rows, knot]
    # A pit has no steady depth, so it holds the runoff of the time that it rains, or of an hour at most.
    filling = min(np.diff(rain.edges)[np.diff(rain.fallen) > 0].sum(), _FILLING_TIME)
    pits = np.flatnonzero(pools.free[:, -1] <= 0)
    steady[pits] = filling * UNIT_RATE * drained[pits] / own[pits]

    size, by_cell = model.grid.mask.size, np.zeros(model.grid.mask.size)
    np.maximum.at(by_cell, subgrid.cell, drained)
    from_pools = subgrid.source[: len(subgrid.conveyance)]
    links = np.append(
        subgrid.drive * (subgrid.target[: len(from_pools)] == pools.below[from_pools]), subgrid.coefficient
    )
    on_links = links * ratio(drained, np.bincount(subgrid.source, links, count))[subgrid.source]
    at_sites = subgrid.probes.share[probes] * drained[subgrid.probes.stream[probes]]
    return (
        own,
        ByPlace(drained, np.append(own.sum(), at_sites), by_cell.reshape(model.grid.shape)),
        np.bincount(subgrid.face, on_links, 4 * size + 1)[: 4 * size].reshape(4, *model.grid.shape),
        steady,
    )


def _accumulated(own: np.ndarray, source: Any, target: Any, shares: np.ndarray, order: str) -> np.ndarray:
    """The area that drains through each store, if each `source` passes a share on to a `target`."""
    passing = csc_array((_NO_LOOPS * shares.astype(float), (target, source)), (len(own), len(own)))
    return np.minimum(spsolve(eye_array(len(own), format="csc") - passing, own, order), own.sum())


@cached_jit
def _roughness_and_probes(model: Model, sites: Array) -> tuple[Array, Array]:
    assert model.subgrid is not None
    probes = model.subgrid.sites.find(sites, model.subgrid.probe[tuple(sites.T)])
    return stores_of(model).parameter("manning"), probes


@cached_jit
def _on_sites_and_cells(model: Model, sites: Array, steady: Array) -> list[tuple[Array, Array, Array]]:
    """The steady depth, the initial depth, and 1 where a stage holds the depth."""
    stores = stores_of(model)
    found = [
        (depth, stores.at_sites("depth", depth, sites), stores.map("depth", depth))
        for depth in (steady, stores.parameter("initial_depth"))
    ]
    held = stores.held().astype(steady.dtype)
    return [*found, (held, stores.at_sites("held", held, sites), stores.map("held", held))]


@cached_jit
def _mean_depths(rain: AbstractRain, mask: Array) -> Float[Array, " intervals"]:
    def mean(span: tuple[Array, Array]) -> Array:
        return jnp.mean(jnp.broadcast_to(rain.depth(*span), mask.shape), where=mask)

    return jax.lax.map(mean, (rain.times[:-1], rain.times[1:]))
