"""Joins the rain that has fallen to the rain that is to come."""

from itertools import pairwise

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import AbstractRain, Rain


def splice(before: AbstractRain, after: AbstractRain, time: float, end: float | None = None) -> Rain:
    """One rain from zero to `end`: the first until `time`, and then the second."""
    early, late = np.asarray(before.times, float), np.asarray(after.times, float)
    end = max(time, late[-1]) if end is None else end
    edges = np.unique(np.clip([0, *early[early < time], time, *late[late > time], end], 0, end))
    rates = [_rate(before if a < time else after, a, b) for a, b in pairwise(edges)]
    return Rain(as_float(edges), as_float(np.stack(np.broadcast_arrays(*rates))))


def _rate(rain: AbstractRain, start: float, end: float) -> np.ndarray:
    """The intensity between two times within one of the rain's intervals."""
    if not isinstance(rain, Rain):
        return np.asarray(_depth(rain, as_float(start), as_float(end))) / (end - start)
    # On the host, since each new length of record would be compiled anew.
    times, rates = jax.device_get((rain.times, rain.rates))
    index = int(np.searchsorted(times, (start + end) / 2)) - 1
    return rates[index] if 0 <= index < len(rates) else np.zeros(rates.shape[1:])


@eqx.filter_jit
def _depth(rain: AbstractRain, start: Array, end: Array) -> Array:
    return rain.depth(start, end)
