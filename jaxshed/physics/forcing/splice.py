"""Joins the forcing that has been to the forcing that is to come, and finds where two records part.

All of it works on the host, since each new length of record would be compiled anew.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import AbstractRain, Rain
from jaxshed.physics.forcing.rain_fields import GaugeRain, GridRain
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.grid import Grid

TABULATED = (Rain, GaugeRain, GridRain)
"""Any other kind of rain has to be spread over the cells."""
_BATCH = 64
"""The intervals that one call spreads over the cells."""
_SAME_PLACE = 0.05
"""In m, between two gauges."""


class RainTable(NamedTuple):
    """A rain as NumPy arrays.

    Attributes:
        rates: For each interval: a number, a field, or a row of gauges or of pixels. A gauge's gap is NaN.
        east, south, power: As in `GaugeRain`. The power is infinite where the nearest gauge is taken.
        pixels, shares: As in `GridRain`.
    """

    times: Float[np.ndarray, " edges"]
    rates: Float[np.ndarray, "intervals *places"]
    east: Any = None
    south: Any = None
    power: Any = None
    pixels: Any = None
    shares: Any = None

    @classmethod
    def of(cls, rain: AbstractRain) -> "RainTable":
        if type(rain) not in TABULATED:
            return _on_cells(rain)
        host: Any = jax.device_get(rain)
        table = cls(host.times, host.rates)
        if isinstance(rain, GaugeRain):
            rates = np.where(host.networks[host.network], host.rates, np.nan)
            power = np.array(np.inf if rain.power is None else rain.power)
            return table._replace(rates=rates, east=host.east, south=host.south, power=power)
        return table._replace(pixels=host.pixels, shares=host.shares) if isinstance(rain, GridRain) else table

    def rain(self, grid: Grid) -> AbstractRain:
        times, rates = as_float(self.times), as_float(np.nan_to_num(self.rates))
        if self.east is None:
            return (
                Rain(times, rates)
                if self.pixels is None
                else GridRain(times, rates, self.pixels, self.shares)
            )
        power = float(self.power) if np.isfinite(self.power) else None
        places = np.zeros((len(self.east), 2))
        rain = GaugeRain(grid, times, rates, places, working=np.isfinite(self.rates), power=power)
        return eqx.tree_at(lambda r: (r.east, r.south), rain, (as_float(self.east), as_float(self.south)))

    def between(self, edges: np.ndarray) -> np.ndarray:
        """The rates between `edges`, which must hold each of the table's own times that lies among them."""
        index = np.searchsorted(self.times, edges[:-1], "right") - 1
        rates = self.rates[np.clip(index, 0, len(self.rates) - 1)]
        rates[(index < 0) | (index >= len(self.rates))] = 0
        return rates

    def without_dry_rows(self) -> "RainTable":
        """The same rain, with each dry spell as one interval."""
        wet = np.asarray((self.rates > 0).reshape(len(self.rates), -1).any(1))
        kept = wet | np.append(True, wet[:-1])
        return self._replace(times=self.times[np.append(kept, True)], rates=self.rates[kept])


def splice(before: AbstractRain, after: AbstractRain, time: float, end: float | None = None) -> Rain:
    """One rain from zero to `end`: the first until `time`, and then the second."""
    table = _join(*_broadcast(_on_cells(before), _on_cells(after)), time, end)
    return Rain(as_float(table.times), as_float(table.rates))


def joined(grid: Grid, before: RainTable, after: RainTable, time: float) -> RainTable:
    """As `splice`, but gauges stay gauges and pixels stay pixels, if both rains have them."""
    return _join(*_alike(grid, before, after), time)


def first_difference(grid: Grid, one: RainTable, other: RainTable, start: float, end: float) -> float:
    """The first time from `start` at which the two rains differ, or `end`."""
    if start >= end:
        return end
    one, other = _alike(grid, one, other)
    edges = np.unique(np.clip(np.concatenate([[start, end], one.times, other.times]), start, end))
    rows = [table.between(edges).reshape(len(edges) - 1, -1) for table in (one, other)]
    # While all is dry, it is of no account which gauges work.
    wet = ((rows[0] > 0) | (rows[1] > 0)).any(1)
    slack = 16 * np.finfo(other.rates.dtype).eps
    differs = wet & ~np.isclose(rows[0], rows[1], rtol=slack, atol=0, equal_nan=True).all(1)
    return float(edges[differs.argmax()]) if differs.any() else end


def _join(before: RainTable, after: RainTable, time: float, end: float | None = None) -> RainTable:
    end = max(time, float(after.times[-1])) if end is None else end
    edges = np.concatenate(
        [[0, time, end], before.times[before.times < time], after.times[after.times > time]]
    )
    edges = np.unique(np.clip(edges, 0, end))
    cut = int(np.searchsorted(edges, min(time, end)))
    rates = np.concatenate([before.between(edges[: cut + 1]), after.between(edges[cut:])])
    return after._replace(times=edges, rates=rates)


def _alike(grid: Grid, one: RainTable, other: RainTable) -> tuple[RainTable, RainTable]:
    """The two rains over the same gauges, the same pixels, or else the cells."""
    if one.east is not None and other.east is not None and one.power == other.power:
        return _with_all_gauges(one, other)
    same_pixels = np.array_equal(one.pixels, other.pixels) and np.array_equal(one.shares, other.shares)
    if one.pixels is not None and same_pixels and one.rates.shape[1:] == other.rates.shape[1:]:
        return one, other
    return _broadcast(
        *(t if t.east is None and t.pixels is None else _on_cells(t.rain(grid)) for t in (one, other))
    )


def _with_all_gauges(one: RainTable, other: RainTable) -> tuple[RainTable, RainTable]:
    """A gauge is known by its place. One that a table lacks has a gap throughout it."""
    apart = np.hypot(one.east[:, :1] - other.east[:, 0], one.south[:, :1] - other.south[:, 0])
    count, columns = len(one.east), []
    for distances in apart.T:
        free = [
            column for column in np.flatnonzero(distances < _SAME_PLACE).tolist() if column not in columns
        ]
        columns.append(free[0] if free else count)
        count += not free
    # A table that has every gauge gives their order, on which the last digits of their mean depend.
    order = columns if count == len(columns) else list(range(count))

    def spread(values: np.ndarray, own: Any) -> np.ndarray:
        wide = np.full((count, *values.shape[1:]), np.nan, values.dtype)
        wide[own] = values
        return wide[order]

    owns = list(range(len(one.east))), columns
    places = {}
    for name in ("east", "south"):
        old, new = (spread(getattr(table, name), own) for table, own in zip((one, other), owns, strict=True))
        places[name] = np.where(np.isnan(new), old, new)
    return (
        one._replace(rates=spread(one.rates.T, owns[0]).T, **places),
        other._replace(rates=spread(other.rates.T, owns[1]).T, **places),
    )


def _broadcast(one: RainTable, other: RainTable) -> tuple[RainTable, RainTable]:
    """If either rain is a field, both as fields."""
    shape = max(one.rates.shape[1:], other.rates.shape[1:], key=len)
    _check_room(len(one.rates) + len(other.rates), shape)

    def widened(table: RainTable) -> RainTable:
        rates = table.rates if table.rates.ndim > len(shape) else table.rates[:, None, None]
        return table._replace(rates=np.broadcast_to(rates, (len(rates), *shape)))

    return widened(one), widened(other)


def _on_cells(rain: AbstractRain) -> RainTable:
    """Any rain as a number or a field for each interval."""
    times = np.asarray(rain.times)
    if isinstance(rain, Rain):
        return RainTable(times, np.asarray(rain.rates))
    _check_room(len(times), jax.eval_shape(lambda: rain.depth(0.0, 1.0)).shape)
    spans = np.stack([times[:-1], times[1:]], 1)
    batches = np.pad(spans, ((0, -len(spans) % _BATCH), (0, 0)), "edge").reshape(-1, _BATCH, 2)
    return RainTable(times, np.concatenate([_rates(rain, as_float(b)) for b in batches])[: len(spans)])


def _check_room(intervals: int, shape: tuple[int, ...]) -> None:
    if shape:
        remedy = "Rain of two kinds is joined cell by cell: keep to the same gauges, or to the same grid."
        check_memory(24 * intervals * int(np.prod(shape)), remedy)


@eqx.filter_jit
def _rates(rain: AbstractRain, spans: Array) -> Array:
    def rate(span: Array) -> Array:
        return rain.depth(*span) / jnp.where(span[1] > span[0], span[1] - span[0], 1)

    return jax.lax.map(rate, spans)
