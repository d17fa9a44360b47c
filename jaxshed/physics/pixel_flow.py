"""How the mean speed of a store's water is shared among its pixels, by their steady flow under rain.

On a hillslope, each pixel keeps the ratio to the mean that it has in steady flow. In a pool, speed goes as
m d^(2/3) by Manning's law. The mobility m = √S / n is that of the nearest steady flow, and becomes the same
all over the pool as the water deepens beyond that flow or is backed up level.
"""

import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxshed.numerics.arrays import as_float
from jaxshed.physics.streams import Streams
from jaxshed.terrain.grid import LEVEL_EXIT_SLOPE
from jaxshed.terrain.subgrid.fine import FineGround, PerStore
from jaxshed.terrain.subgrid.pixels import EXIT, SLOPE_FLOOR, Pixels
from jaxshed.terrain.subgrid.probes import sloping_depths
from jaxshed.terrain.subgrid.steady import RATES, SHEET_RATE

Index = Int[np.ndarray, " chosen"]
Chosen = Float[np.ndarray, " chosen"]
PerPool = Float[np.ndarray, " pools"]
_AT_ONCE = 2**17
_LONGEST_PATH = 2.0
"""Through a pool, in sides of a cell. Steady flow that seems to go further ends in a pond."""
_SHORTEST_PATH = 0.5
"""In roots of a pool's area. A flood crosses a pool that steady flow only touches."""
_MOST_MOBILE, _LEVEL_FALL = 2.0, 0.1
"""The most for a pixel's mobility over its pool's; and the fall from pool to pool, as a share of the depth,
below which water counts as level. Tuned on the demo creek, Lucky Hills, Youwuzhen and a flat plain."""
_KEPT: weakref.WeakKeyDictionary[FineGround, "PixelFlow"] = weakref.WeakKeyDictionary()


class PixelFlow:
    """What the steady flow on one ground says of speeds. Build it with `of`.

    Attributes:
        sheet_speed: Each pixel's speed over the mean of its hillslope. Zero in a pool's bed.
    """

    def __init__(self, ground: FineGround) -> None:
        pixels, tables, count = ground.pixels, ground.tables, len(ground.counts)
        flow, store, pools = tables.flow, tables.parts.store, tables.parts.pools
        passing = np.zeros(len(store), np.float32)
        deepest, pixel = np.full(count, -1.0), np.zeros(count, np.int64)
        for index in _chunks(store >= 0):
            passing[index] = flow.drained[index] * _spread(pixels, index, flow.sheet.__getitem__)
            depth = np.where(store[index] < pools, _pooled(ground, index, -1), flow.sheet[index])
            np.maximum.at(deepest, store[index], depth)
            top = index[depth == deepest[store[index]]]
            pixel[store[top]] = top
        mean, area = ground.store_means(passing), ground.counts * pixels.dx * pixels.dy
        links = tables.hillslopes
        leaving = np.sqrt(np.bincount(links.source, (links.discharge / SHEET_RATE) ** 2, count))
        slowness = _quotient(ground.mean_sheet, mean) * (np.arange(count) >= pools)
        for index in _chunks(store >= 0):
            passing[index] *= _quotient(slowness[store[index]], flow.sheet[index])
        self.sheet_speed, is_pool, pool = passing, np.arange(count) < pools, tables.parts.pool[pixel]
        self._streams: dict[str, Any] = {
            "pool": pool,
            "height": np.where(is_pool, 0, pixels.bed[pixel] - tables.storage.bottom[pool]),
            "sloping": sloping_depths(tables, pixel),
            "sheet": np.where(is_pool, 0, _quotient(flow.sheet[pixel], ground.mean_sheet)),
            "path": np.append(_pool_paths(ground, area) / area[:pools], _quotient(mean, leaving / 2)[pools:]),
        }

    @classmethod
    def of(cls, ground: FineGround) -> "PixelFlow":
        if ground not in _KEPT:
            _KEPT[ground] = cls(ground)
        return _KEPT[ground]

    def streams(self) -> Streams:
        """In JAX's current precision."""
        as_given = {name: jnp.asarray(self._streams[name]) for name in ("pool", "sloping")}
        return Streams(**{name: as_float(values) for name, values in self._streams.items()} | as_given)


class PoolSpeeds:
    """The speeds on the pixels of pools, up to a factor for each pool, in floods like one given.

    Args:
        state: For each pool, its place among the steady states in that flood.
    """

    def __init__(self, ground: FineGround, state: PerPool) -> None:
        self._ground, slot, pool = ground, ground.tables.flow.slot, ground.tables.parts.pool
        self._state = np.clip(np.round(state).astype(int) - 1, 1, len(RATES))
        self._mobility = np.zeros(len(ground.tables.flow.pooled), np.float32)
        passed, conveyed = np.zeros((2, len(state)))
        for index in _chunks(slot >= 0):
            states = self._state[pool[index]]
            flow = _unit_discharge(ground.pixels, index, partial(_pooled, ground, state=states))
            conveyance = _pooled(ground, index, states) ** (5 / 3) / _manning(ground.pixels, index)
            self._mobility[slot[index]] = _quotient(flow, conveyance)
            passed += np.bincount(pool[index], flow, len(state))
            conveyed += np.bincount(pool[index], conveyance, len(state))
        self._mean, self._steepness = _quotient(passed, conveyed), _steepness(ground) * (passed > 0)

    def at(self, index: Index, depth: Chosen, tilt: PerPool) -> Chosen:
        """For pixels that their pools cover to a `depth` above zero."""
        ground = self._ground
        pool = ground.tables.parts.pool[index]
        mean, steady = self._mean[pool], _pooled(ground, index, self._state[pool])
        own = _quotient(self._mobility[ground.tables.flow.slot[index]], mean)
        likeness = tilt[pool] * self._steepness[pool] * np.minimum(steady, depth) / depth
        return (
            (1 + likeness * (np.clip(own, 1 / _MOST_MOBILE, _MOST_MOBILE) - 1))
            * np.cbrt(depth * depth)
            / _manning(ground.pixels, index)
        )


def _pool_paths(ground: FineGround, area: PerStore) -> PerPool:
    """L = ∫ |q| dA / Q in the greatest steady flow. In level water it is kept within the pool's own shape."""
    pixels, links, parts = ground.pixels, ground.tables.links, ground.tables.parts
    moment = np.zeros(parts.pools)
    for index in _chunks(ground.tables.flow.slot >= 0):
        flow = _unit_discharge(pixels, index, partial(_pooled, ground, state=-1))
        moment += np.bincount(parts.pool[index], flow * pixels.dx * pixels.dy, parts.pools)
    squares, within = links.steady[:, -1].astype(float) ** 2, links.target >= 0
    leaving = np.bincount(links.source, squares, parts.pools)
    arriving = np.minimum(np.bincount(links.target[within], squares[within], parts.pools), leaving)
    path = _quotient(moment, (np.sqrt(leaving) + np.sqrt(arriving)) / 2)
    side = max(np.diff(ground.cells.rows).max() * pixels.dy, np.diff(ground.cells.columns).max() * pixels.dx)
    square = np.sqrt(area[: parts.pools])
    steepness = _steepness(ground) * (path <= _LONGEST_PATH * side)
    level = np.clip(path, square, _lengths(ground))
    return level + steepness * (np.maximum(path, _SHORTEST_PATH * square) - level)


def _steepness(ground: FineGround) -> PerPool:
    """Near 1 where steady flow falls steeply for its depth, and near 0 where it says little of a flood."""
    links, depth = ground.tables.links, ground.tables.storage.steady_level[:, -1]
    flow = links.steady[:, -1]
    fall, whole = (
        np.bincount(links.source, v, len(depth)) for v in (flow * links.drive**2 * links.length, flow)
    )
    return _quotient(fall**2, fall**2 + (_LEVEL_FALL * depth * whole) ** 2)


def _lengths(ground: FineGround) -> PerPool:
    """The long side of the rectangle that has the second moments of each pool's bed."""
    pixels, parts = ground.pixels, ground.tables.parts
    sums = np.zeros((5, parts.pools))
    for index in _chunks((parts.store >= 0) & (parts.store < parts.pools)):
        x, y = index % pixels.columns * pixels.dx, index // pixels.columns * pixels.dy
        sums += [np.bincount(parts.store[index], v, parts.pools) for v in (x, y, x * x, y * y, x * y)]
    x, y, xx, yy, xy = sums / ground.counts[: parts.pools]
    xx, yy, xy = xx - x * x + pixels.dx**2 / 12, yy - y * y + pixels.dy**2 / 12, xy - x * y
    return np.sqrt(12 * ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)))


def _faces(pixels: Pixels, index: Index, depth_at: Callable[[Index], Chosen]) -> Iterator[tuple[Any, ...]]:
    """For each face: the surface's fall per metre across it, the depth over its sill, and its width."""
    bed, faces, depth = pixels.bed[index], pixels.faces[index], depth_at(index)
    for face, step in enumerate((-1, 1, -pixels.columns, pixels.columns)):
        spacing, width = (pixels.dx, pixels.dy) if face < 2 else (pixels.dy, pixels.dx)
        other = np.where(faces >> face & 1, index + step, index)
        drop = bed - pixels.bed[other]
        slope = np.maximum(drop + (depth - depth_at(other)), 0) / spacing
        if len(exits := np.flatnonzero(faces >> (EXIT + face) & 1)):
            onward = (pixels.bed.take(index[exits] - step, mode="clip") - bed[exits]) / spacing
            slope[exits] = pixels.exit_slope or np.where(onward > 0, onward, LEVEL_EXIT_SLOPE)
        yield slope, np.maximum(depth + np.minimum(drop, 0), 0), width


def _spread(pixels: Pixels, index: Index, depth_at: Callable[[Index], Chosen]) -> Chosen:
    """The discharge per unit width over the discharge, which is less where flow crosses two faces."""
    squares = total = np.zeros(len(index))
    for slope, over, width in _faces(pixels, index, depth_at):
        slope = slope * (over > 0)
        squares, total = squares + slope**2, total + width * slope
    return np.where(total > 0, _quotient(np.sqrt(squares), total), (pixels.dx * pixels.dy) ** -0.5)


def _unit_discharge(pixels: Pixels, index: Index, depth_at: Callable[[Index], Chosen]) -> Chosen:
    """|q| by the law of `DiffusiveRouting`."""
    squares = steepness = np.zeros(len(index))
    for slope, over, _ in _faces(pixels, index, depth_at):
        squares, steepness = squares + over ** (10 / 3) * slope**2, steepness + slope**2
    return np.sqrt(squares) / (steepness + SLOPE_FLOOR**2) ** 0.25 / _manning(pixels, index)


def _pooled(ground: FineGround, index: Index, state: Any) -> Chosen:
    slot = ground.tables.flow.slot[index]
    return np.where(slot >= 0, ground.tables.flow.pooled[slot, state], 0)


def _manning(pixels: Pixels, index: Index) -> Any:
    return pixels.manning[index if len(pixels.manning) > 1 else 0]


def _chunks(mask: np.ndarray) -> Iterator[Index]:
    return (first + np.flatnonzero(mask[first : first + _AT_ONCE]) for first in range(0, len(mask), _AT_ONCE))


def _quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros(np.shape(numerator)), where=denominator > 0)
