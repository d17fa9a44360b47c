"""Rain that varies over the grid, stored at its gauges or pixels and spread over the cells at each step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Plane, as_float
from jaxshed.physics.forcing.lookup import Cut, in_window, next_different, window_sizes
from jaxshed.physics.forcing.rain import AbstractRain, as_steps, integral, overlap
from jaxshed.runtime.tracing import is_concrete
from jaxshed.terrain.grid import Grid

_CLOSEST = 1e-6
"""A squared distance in m² that keeps the weight of a gauge finite in its own cell."""


class GaugeRain(AbstractRain):
    """Stepwise hyetographs at gauges, interpolated to the cells. A gauge in a gap is left out for that time.

    Weights are recomputed from the distances at each step, so memory does not grow with the gauges.

    Args:
        grid: The terrain.
        times: The edges of the intervals, in s.
        rates: The intensity in m/s, for each interval and gauge.
        positions: Of each gauge, in m east and south of the grid's north-west corner.
        working: False where a gauge has a gap. Where no gauge works, no rain falls.
        power: Weights are distance to the power of minus this. With None, the nearest gauge is taken.
    """

    times: Float[Array, " edges"]
    rates: Float[Array, "intervals gauges"]
    networks: Bool[Array, "networks gauges"]
    """Each set of gauges that work together at some time."""
    network: Int[Array, " intervals"]
    east: Float[Array, "gauges cols"]
    south: Float[Array, "gauges rows"]
    power: float | None = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        times: ArrayLike,
        rates: ArrayLike,
        positions: ArrayLike,
        *,
        working: ArrayLike = True,
        power: float | None = 2.0,
    ) -> None:
        (self.times, self.rates), self.power = as_steps(times, rates), power
        _check_series(self.times, self.rates)
        points = as_float(positions)
        if points.shape != (self.rates.shape[1], 2):
            raise InputError(
                f"The gauges' positions have shape {points.shape}. Give two numbers for each gauge."
            )
        networks, network = _distinct_rows(np.broadcast_to(np.asarray(working, bool), self.rates.shape))
        self.networks, self.network = jnp.asarray(networks), jnp.asarray(network, jnp.int32)
        self.east = as_float((np.arange(grid.shape[1]) + 0.5) * grid.dx) - points[:, :1]
        self.south = as_float((np.arange(grid.shape[0]) + 0.5) * grid.dy) - points[:, 1:]

    def depth(self, start: ArrayLike, end: ArrayLike) -> Plane:
        def weigh(cut: Cut) -> Plane:
            return self._spread(overlap(cut(self.times), start, end), cut(self.rates), cut(self.network))

        return in_window(weigh, self.times, start, end, window_sizes(self.rates))

    def next_change(self, time: ArrayLike, until: ArrayLike) -> Array:
        def rows(index: Array) -> Array:
            # A gauge that drops out changes the rain only while some falls.
            rates, working = self.rates[index], self.networks[self.network[index]]
            return jnp.where(working, rates, jnp.where(jnp.any(working & (rates > 0), 1)[:, None], -1, 0))

        return next_different(self.times, rows, self.rates.shape[1], time, until)

    @eqx.filter_jit
    def mean_rates(self, mask: Shaped[Array, "rows cols"]) -> Float[Array, " intervals"]:
        """The mean intensity over `mask`, which may also weight the cells.

        The map is linear, so its gradient is each gauge's share.
        """
        weights = mask / jnp.sum(mask)
        shares = jax.grad(lambda values, working: jnp.sum(weights * self._interpolate(values, working)))
        by_network = lax.map(lambda working: shares(self.rates[0], working), self.networks)
        return jnp.sum(by_network[self.network] * self.rates, axis=1)

    def _spread(self, spans: Float[Array, " some"], rates: Array, network: Int[Array, " some"]) -> Plane:
        """The depth that some intervals bring, with one interpolation for each of their networks."""

        def add(depth: Plane, index: Array) -> Plane:
            caught = jnp.matmul(jnp.where(network == index, spans, 0), rates, precision="highest")
            return depth + self._interpolate(caught, self.networks[index])

        def visit(carry: tuple[Plane, Array], _: None) -> tuple[tuple[Plane, Array], None]:
            def go_on(depth: Plane, index: Array) -> tuple[Plane, Array]:
                return add(depth, index), following(index)

            return lax.cond(carry[1] < count, go_on, lambda *carry: carry, *carry), None

        def following(index: ArrayLike) -> Array:
            return jnp.min(network, where=(spans > 0) & (network > index), initial=count)

        count = len(self.networks)
        first = self._plane(0), following(-1)
        return lax.scan(jax.checkpoint(visit), first, length=min(count, len(spans)))[0][0]

    def _plane(self, value: float) -> Plane:
        return jnp.full((self.south.shape[1], self.east.shape[1]), value, self.rates.dtype)

    def _interpolate(self, values: Float[Array, " gauges"], working: Bool[Array, " gauges"]) -> Plane:
        def add(carry: tuple[Plane, Plane], gauge: tuple[Array, ...]) -> tuple[tuple[Plane, Plane], None]:
            (total, weights), (value, works, east, south) = carry, gauge
            closeness = works / jnp.maximum(east**2 + south[:, None] ** 2, _CLOSEST)
            if self.power is None:
                return (jnp.where(closeness > weights, value, total), jnp.maximum(closeness, weights)), None
            weight = closeness if self.power == 2 else closeness ** (self.power / 2)
            return (total + weight * value, weights + weight), None

        gauges = (values, working, self.east, self.south)
        total, weights = lax.scan(jax.checkpoint(add), (self._plane(0), self._plane(0)), gauges)[0]
        return total if self.power is None else total / jnp.where(weights > 0, weights, 1)


class GridRain(AbstractRain):
    """Stepwise rain on pixels that are larger than the cells. A cell mixes the few pixels that it overlaps.

    Args:
        times: The edges of the intervals, in s.
        rates: The intensity in m/s, for each interval and pixel.
        pixels: The pixels that each cell overlaps.
        shares: The share of the cell's area in each of them.
    """

    times: Float[Array, " edges"]
    rates: Float[Array, "intervals pixels"]
    pixels: Int[Array, "overlaps rows cols"]
    shares: Float[Array, "overlaps rows cols"]

    def __init__(self, times: ArrayLike, rates: ArrayLike, pixels: ArrayLike, shares: ArrayLike) -> None:
        self.times, self.rates = as_steps(times, rates)
        self.pixels, self.shares = jnp.asarray(pixels, jnp.int32), as_float(shares)
        _check_series(self.times, self.rates)

    def depth(self, start: ArrayLike, end: ArrayLike) -> Plane:
        fallen = integral(self.times, self.rates, start, end)
        mixed = (share * fallen[pixel] for pixel, share in zip(self.pixels, self.shares, strict=True))
        return sum(mixed, jnp.zeros_like(self.shares[0]))

    def next_change(self, time: ArrayLike, until: ArrayLike) -> Array:
        return next_different(self.times, lambda index: self.rates[index], self.rates.shape[1], time, until)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse. Sorting only the rows that change is far quicker on a long record."""
    changes = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))[: len(rows)]
    distinct, inverse = np.unique(rows[changes], axis=0, return_inverse=True)
    return distinct, inverse.ravel()[np.cumsum(changes) - 1]


def _check_series(times: Array, rates: Array) -> None:
    if rates.ndim != 2 or times.shape != (len(rates) + 1,):
        raise InputError(
            f"Rain has times of shape {times.shape} and rates of shape {rates.shape}. "
            "Give a row of rates for each interval between times."
        )
    if is_concrete((times, rates)) and not (
        np.all(np.diff(times) >= 0) and np.all(np.isfinite(rates) & (np.asarray(rates) >= 0))
    ):
        raise InputError("Rain needs increasing times, and finite rates of zero or more.")
