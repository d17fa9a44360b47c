"""Rain, which enters a step as its exact integral wherever the breakpoints fall."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Field, as_float, freeze
from jaxshed.physics.forcing.lookup import Cut, in_window, next_different, next_edge, window_sizes
from jaxshed.runtime.tracing import is_concrete

_ROUNDING = 1e-6
"""The share of an interval's length that rounding its edges may change, without a change to its rate."""
_FEW_PERIODS = 4


class AbstractRain(eqx.Module):
    """Rain over the grid through time. Its intensity changes only at `times`, where chosen steps end."""

    times: eqx.AbstractVar[Float[Array, " edges"]]

    @abc.abstractmethod
    def depth(self, start: ArrayLike, end: ArrayLike) -> Field:
        """∫ R dt from `start` to `end`, in m, for an interval of any length."""

    def next_change(self, time: ArrayLike, until: ArrayLike) -> Array:
        """The first time after `time` at which the intensity changes anywhere, or `until` if that is sooner.

        By default it is taken to change at each of `times`. The result is a constant to differentiation.
        """
        return next_edge(self.times, time, until)


class Rain(AbstractRain):
    """A stepwise hyetograph. No rain falls before the first time or after the last.

    Args:
        times: The edges of the intervals, in s.
        rates: The intensity in each interval, in m/s: a number for each, or a field.
    """

    times: Float[Array, " edges"]
    rates: Float[Array, "intervals *grid"]

    def __init__(self, times: ArrayLike, rates: ArrayLike) -> None:
        self.times, self.rates = as_steps(times, rates)

    def __check_init__(self) -> None:
        if self.rates.ndim not in (1, 3) or self.times.shape != (self.rates.shape[0] + 1,):
            raise InputError(
                f"Rain has times of shape {self.times.shape} and rates of shape {self.rates.shape}. "
                "Give one rate, or one field, for each interval between times."
            )
        if is_concrete(self.times) and not np.all(np.diff(self.times) >= 0):
            raise InputError("The times of the rain do not increase. Sort them.")
        if is_concrete(self.rates) and not np.all(np.isfinite(self.rates) & (np.asarray(self.rates) >= 0)):
            raise InputError("A rain rate is negative or not finite. Give rates of zero or more, in m/s.")

    @classmethod
    def constant(cls, rate: ArrayLike, duration: ArrayLike) -> "Rain":
        """`rate` in m/s from time zero for `duration` seconds."""
        return cls(jnp.stack([as_float(0), as_float(duration)]), as_float(rate)[None])

    def depth(self, start: ArrayLike, end: ArrayLike) -> Field:
        return integral(self.times, self.rates, start, end)

    def next_change(self, time: ArrayLike, until: ArrayLike) -> Array:
        width = math.prod(self.rates.shape[1:])
        return next_different(self.times, lambda index: self.rates[index], width, time, until)


def as_steps(times: ArrayLike, rates: ArrayLike) -> tuple[Array, Array]:
    """Edges and rates in JAX's precision, such that each interval keeps its depth.

    In float32 a time is rounded by up to 1 s after a year, and 16 s after ten. An interval that is left
    with no length gives its depth to the next.
    """
    edges, values = as_float(times), as_float(rates)
    if (
        edges.dtype == np.float64
        or not is_concrete(times)
        or edges.shape != (len(jnp.atleast_1d(values)) + 1,)
    ):
        return edges, values
    # Under `jit`, `edges` is traced even though `times` is not.
    exact, rounded = (np.diff(np.asarray(times, dtype).astype(float)) for dtype in (float, edges.dtype))
    kept = np.flatnonzero(rounded > 0)
    is_sound = len(kept) and np.all(np.isfinite(exact) & (exact >= 0))
    if not is_sound or np.all(np.abs(rounded - exact) <= _ROUNDING * exact):
        return edges, values
    target = kept[np.minimum(np.searchsorted(kept, np.arange(len(exact))), len(kept) - 1)]
    shares = as_float(exact / rounded[target]).reshape(-1, *[1] * (values.ndim - 1))
    return edges, jax.ops.segment_sum(shares * values, target, len(exact), indices_are_sorted=True)


def integral(edges: Float[Array, " edges"], rates: Array, start: ArrayLike, end: ArrayLike) -> Array:
    """Of stepwise `rates`, from `start` to `end`."""

    def weigh(cut: Cut) -> Array:
        return jnp.tensordot(overlap(cut(edges), start, end), cut(rates), 1, precision="highest")

    return in_window(weigh, edges, start, end, window_sizes(rates))


def overlap(edges: Float[Array, " edges"], start: ArrayLike, end: ArrayLike) -> Float[Array, " intervals"]:
    """How long each interval between `edges` lies within [start, end]."""
    return jnp.diff(jnp.clip(edges, start, end))


class ScaledRain(AbstractRain):
    """Rain times a factor that changes at `edges`. The first and last factors last for ever."""

    rain: AbstractRain
    edges: Float[Array, " periods-1"]
    factors: Float[Array, "periods *grid"]
    times: Float[Array, " edges"]

    def __init__(self, rain: AbstractRain, edges: Array, factors: Array) -> None:
        self.rain, self.edges, self.factors = rain, edges, factors
        self.times = jnp.sort(jnp.concatenate([rain.times, edges]))

    def depth(self, start: ArrayLike, end: ArrayLike) -> Field:
        if not len(self.edges):
            return self.rain.depth(start, end) * self.factors[0]
        edges = jnp.pad(self.edges, 1, constant_values=(-np.inf, np.inf))

        def weigh(cut: Cut) -> Field:
            cuts = jnp.clip(cut(edges), start, end)
            parts = jax.vmap(lambda a, b, factor: self.rain.depth(a, b) * factor)
            return jnp.sum(parts(cuts[:-1], cuts[1:], cut(self.factors)), 0)

        is_long = len(self.factors) > 2 * _FEW_PERIODS and window_sizes(self.times)
        return in_window(weigh, edges, start, end, [_FEW_PERIODS] if is_long else [])

    def next_change(self, time: ArrayLike, until: ArrayLike) -> Array:
        change = self.rain.next_change(time, until)
        if not len(self.edges):
            return change
        edge = next_edge(self.edges, time, change)
        return jnp.where(jnp.any(freeze(self.rain).depth(time, edge) != 0), edge, change)
