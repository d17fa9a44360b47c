"""The errors of a model as one vector z of unit variances, and the model that each z stands for."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.sparse.csgraph import connected_components

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Field, as_float, divide
from jaxshed.physics.forcing.rain import AbstractRain, Rain, ScaledRain
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import PARAMETERS, structure_of
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.tracing import is_concrete
from jaxshed.uncertainty.correlation import Block
from jaxshed.uncertainty.prior import attainable_cv, log_moments, multiplied
from jaxshed.uncertainty.sources import Factor, Source, Uncertainty

Errors = Float[ArrayLike, " size"]
FACTOR = "factor"
MOST_RAIN_PERIODS = 64
_PERIODS_PER_CORRELATION_TIME = 3
_LEAST_POSITIVE = 1e-3
"""In SI. A sample of a parameter that must be positive, such as Manning's n, is cut off here."""


class ErrorSpace(eqx.Module):
    """z is the `blocks`, end to end. A source is left out if its input or its cv is known to be zero.

    Args:
        model: The nominal model.
        uncertainty: Its errors.
        end: The last time at which the error of the rain matters, in s.
    """

    model: Model
    cvs: dict[str, Field]
    columns: dict[str, Array]
    rain_edges: Float[Array, " periods-1"]
    blocks: tuple[Block, ...] = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)

    def __init__(self, model: Model, uncertainty: Uncertainty, end: float | Array) -> None:
        sources = {name: s for name, s in uncertainty.sources.items() if _matters(model, name, s)}
        edges = rain_periods(model.rain, sources.get("rain", Source(0)).time, end)
        blocks = []
        for names in _correlated_groups(uncertainty, tuple(sources)):
            source, grid = sources[names[0]], model.grid
            is_field = math.isfinite(source.length)
            periods = len(edges) - 1 if "rain" in names else 1
            places = (1, len(model.parameter(names[0]))) if structure_of(names[0]) else grid.shape
            rows, cols = places if is_field else (1, 1)
            block = Block(
                names,
                (len(names), periods, rows, cols),
                tuple(map(tuple, uncertainty.correlation(names).tolist())),
                math.exp(-(edges[1] - edges[0]) / source.time) if source.time and periods > 1 else 0.0,
                (source.length / grid.dy, source.length / grid.dx) if is_field else (0.0, 0.0),
            )
            blocks.append(block)
        if uncertainty.factor is not None:
            _check_factor(model, uncertainty.factor)
            blocks.append(Block((FACTOR,), (1, 1, 1, len(uncertainty.factor)), ((1.0,),)))
        self.model, self.blocks, self.rain_edges = model, tuple(blocks), as_float(edges[1:-1])
        self.cvs = {name: as_float(source.cv) for name, source in sources.items()}
        self.columns = jax.tree.map(as_float, uncertainty.factor.columns if uncertainty.factor else {})
        self.logarithmic = uncertainty.factor is not None and uncertainty.factor.logarithmic

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def parts(self) -> list[tuple[Block, slice]]:
        """Each block, and where it lies in z."""
        ends = np.cumsum([block.size for block in self.blocks]).tolist()
        return [(block, slice(end - block.size, end)) for block, end in zip(self.blocks, ends, strict=True)]

    def correlate(self, vector: np.ndarray) -> np.ndarray:
        """The covariance of z times `vector`."""
        return np.concatenate([block.correlate(vector[where]) for block, where in self.parts])

    def split(self, z: Errors) -> dict[str, Array]:
        """The part of z for each source: a number or a field, and for rain one of those for each period."""
        z, named = as_float(z), {}
        for block, where in self.parts:
            for name, values in zip(block.names, z[where].reshape(block.shape), strict=True):
                values = values[:, 0, 0] if block.shape[2:] == (1, 1) else values
                values = values.reshape(1, -1) if structure_of(name) else values
                named[name] = z[where] if name == FACTOR else values if name == "rain" else values[0]
        return named

    def linear(self, z: Errors) -> Model:
        """θ = θ⁰ (1 + cv z), which assumes no distribution."""
        named = self.split(z)

        def scaled(name: str, value: Field) -> Field:
            cv = attainable_cv(name, self._nominal(name), self.cvs[name])
            return value * (1 + _per_period(name, cv, named))

        return self._changed(named, scaled)

    def realise(self, z: Errors, variance: Errors = 1.0) -> Model:
        """The model for a normal z, with the distributions of `uncertainty.prior`.

        The sources keep their means if z has `variance`. With both at zero this is the nominal model.
        """
        named, variances = self.split(z), self.split(jnp.broadcast_to(variance, self.size))

        def scaled(name: str, value: Field) -> Field:
            scale, drift = log_moments(name, self._nominal(name), self.cvs[name])
            return multiplied(
                name, value, _per_period(name, scale, named) - _per_period(name, drift, variances)
            )

        return self._changed(named, scaled)

    def drift_per_variance(self) -> np.ndarray:
        """For each entry of z, the rise that undoes a unit of `variance` in `realise`, on average."""
        rises = jax.device_get(cached_jit(ErrorSpace._mean_drifts)(self))
        return self.by_source(lambda name: float(rises.get(name, 0.0)))

    def _mean_drifts(self) -> dict[str, Array]:
        moments = {name: log_moments(name, self._nominal(name), cv) for name, cv in self.cvs.items()}
        return {name: jnp.mean(divide(drift, scale)) for name, (scale, drift) in moments.items()}

    def by_source(self, value: Callable[[str], float]) -> np.ndarray:
        """A vector like z, with one value for each source."""
        return np.concatenate(
            [np.repeat([value(name) for name in b.names], b.size // len(b.names)) for b in self.blocks]
        )

    def _nominal(self, name: str) -> Field:
        """A source's own value. That of the rain is a factor on it."""
        return as_float(1) if name == "rain" else self.model.parameter(name)

    def _changed(self, named: dict[str, Array], scaled: Callable[[str, Field], Field]) -> Model:
        """The model with the columns of any `Factor` added, and then each source `scaled`."""
        model, rain = self.model, self.model.rain
        values = {name: self._nominal(name) for name in (self.cvs | self.columns)}
        for name, columns in self.columns.items():
            change = jnp.tensordot(named[FACTOR], columns, 1, precision="highest")
            if name == "rain":
                rates = jax.vmap(lambda a, b, c: divide(model.rain.depth(a, b), b - a) + c)
                rain = Rain(rain.times, _at_least(rates(rain.times[:-1], rain.times[1:], change), 0))
            elif self.logarithmic:
                values[name] = multiplied(name, values[name], change)
            else:
                values[name] = _within_range(name, values[name] + change)
        values |= {name: scaled(name, values[name]) for name in self.cvs}
        if "rain" in self.cvs:
            rain = ScaledRain(rain, self.rain_edges, values["rain"])
        values.pop("rain", None)
        return eqx.tree_at(lambda model: model.rain, model, rain).with_parameters(**values)


def _within_range(name: str, value: Array) -> Array:
    parameter = PARAMETERS[name]
    value = _at_least(value, _LEAST_POSITIVE if parameter.positive else 0)
    return jnp.where(value > parameter.bound, parameter.bound, value)


def _per_period(name: str, scale: Field, named: dict[str, Array]) -> Array:
    return jax.vmap(lambda part: scale * part)(named[name]) if name == "rain" else scale * named[name]


def _at_least(value: Array, least: float) -> Array:
    return jnp.where(value < least, least, value)


def _matters(model: Model, name: str, source: Source) -> bool:
    if np.shape(source.cv) not in ((), model.grid.shape):
        raise InputError(
            f"The cv of {name} has shape {np.shape(source.cv)}. Give a number, or {model.grid.shape}."
        )
    value: Any = 1 if name == "rain" else model.parameter(name)
    return all(not is_concrete(part) or np.asarray(part).any() for part in (source.cv, value))


def _correlated_groups(uncertainty: Uncertainty, names: tuple[str, ...]) -> list[tuple[str, ...]]:
    if not names:
        return []
    count, labels = connected_components(uncertainty.correlation(names) != 0)
    return [
        tuple(name for name, label in zip(names, labels, strict=True) if label == k) for k in range(count)
    ]


def rain_periods(rain: AbstractRain, correlation_time: float, end: float | Array) -> np.ndarray:
    """The edges of equal periods over the storm, within each of which the error of the rain is constant."""
    if not math.isfinite(correlation_time):
        return np.array([0.0, math.inf])
    if not is_concrete((rain.times, end)):
        raise InputError(
            "The rain's error has a correlation time, so `times` and the times of the rain set the number of "
            "its periods and cannot be traced. Make both outside the transformed function and close over "
            "them, or give the rain's error as a Factor."
        )
    first, last = np.clip(np.asarray(rain.times, float)[[0, -1]], 0, float(end))
    wanted = (
        _PERIODS_PER_CORRELATION_TIME * (last - first) / correlation_time if correlation_time else math.inf
    )
    return np.linspace(first, last, 1 + max(1, math.ceil(min(wanted, MOST_RAIN_PERIODS))))


def _check_factor(model: Model, factor: Factor) -> None:
    for name, columns in factor.columns.items():
        lead = (len(model.rain.times) - 1,) if name == "rain" else ()
        places = model.parameter(name).shape if structure_of(name) else model.grid.shape
        if columns.shape[1:] not in (lead, lead + places):
            raise InputError(
                f"The Factor's columns of {name} have shape {columns.shape[1:]}. "
                f"Give each the shape {lead} or {lead + places}."
            )
