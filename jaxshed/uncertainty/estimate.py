"""A flood with its error bars."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import divide
from jaxshed.numerics.namespace import array_namespace
from jaxshed.physics.hazard import Intensity
from jaxshed.runtime.tracing import is_concrete
from jaxshed.solvers.state import Series, Solution

Exceedance = Callable[[float], np.ndarray]
Quantiles = Callable[[float], np.ndarray]
"""From a normal score, such as 1.96, to the values at that quantile."""
_PEAK_SHARPNESS = 16
_STATIC = ("method", "reason", "warnings", "std_error", "failed_members", "runs")
"""The fields of an `Estimate` that hold no arrays."""


class Outputs(eqx.Module):
    """One statistic of all that a run reports. `peak`, `peak_time` and `volume` are those of each site.

    With sub-grid terrain, `max_stored` is the greatest depth in each store, from which fine maps are drawn.
    `greatest` is the greatest flow in each store, if the run was asked for its hazard maps.
    """

    series: Series
    maps: Any
    max_depth: Any
    peak: Any
    peak_time: Any
    volume: Any
    max_stored: Any = None
    greatest: Any = None

    @classmethod
    def of(cls, solution: Solution) -> "Outputs":
        """A solution's outputs, on the host unless they are traced."""
        series, maps, max_depth = jax.device_get((solution.series, solution.maps, solution.max_depth))
        xp = array_namespace(solution.times, series.discharge)
        peak_time = xp.asarray(solution.times)[series.discharge.argmax(0)]
        stored = jax.device_get(solution.state.max_depth) if solution.has_subgrid else None
        greatest = solution.state.extremes and jax.device_get(solution.state).greatest
        figures = series.discharge.max(0), peak_time, series.volume[-1]
        return cls(series, maps, max_depth, *figures, stored, greatest)


def site_figures(
    times: Float[Array, " time"], series: Series, continuous: bool = False
) -> tuple[Array, Array, Array]:
    """The peak, its time and the volume at each site, in a form that has derivatives.

    The time of the highest output moves in jumps, so it is replaced by a mean time that is weighted by a high
    power of the discharge. In a `continuous` run floods may lie months apart, so only the highest counts.
    """
    highest = series.discharge.argmax(0)[None]
    peak = jnp.take_along_axis(series.discharge, highest, 0)[0]
    top = divide(jnp.where(series.discharge < 0, 0, series.discharge), peak) ** _PEAK_SHARPNESS
    if continuous:
        flood = jnp.cumsum(series.discharge < peak / 2, 0)
        top = jnp.where(flood == jnp.take_along_axis(flood, highest, 0), top, 0)
    return peak, divide(jnp.sum(times[:, None] * top, 0), top.sum(0)), series.volume[-1]


def _at_most_full(record: Any) -> Any:
    return replace(record, saturation=array_namespace(record.saturation).minimum(record.saturation, 1))


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Estimate:
    """What `propagate` returns. It is a pytree, so a function under `jit` or `vmap` can return it.

    Attributes:
        nominal: The run at the model's own values.
        mean, std, lower, upper: The best estimate, its standard deviation and its band.
        depth_exceedance: Gives, for each cell, the probability that the greatest depth exceeds a level.
        discharge_exceedance: Gives, for each site, the probability that the peak exceeds a discharge.
        method, reason: The method that was used, and why.
        shares: Each source's share of the first-order variance, without `maps`. Sources that are correlated
            share one entry. Where nothing varies, all shares are zero.
        std_error: The relative sampling error of σ, as the median over wet cells. Zero if it is exact.
        runs: How many times the flood was simulated.
        stored_quantiles: With sub-grid terrain, gives `max_stored` at the quantile of any normal score.
        greatest_quantiles: The same for `greatest`, if there is any.
        greatest_sample: `greatest` of each Monte Carlo member, unless the bands have been changed since.
    """

    nominal: Solution
    mean: Outputs
    std: Outputs
    lower: Outputs
    upper: Outputs
    depth_exceedance: Exceedance
    discharge_exceedance: Exceedance
    method: str
    reason: str = ""
    warnings: tuple[str, ...] = ()
    shares: Mapping[str, Outputs] = field(default_factory=dict)
    std_error: float = 0.0
    failed_members: int = 0
    runs: int = 1
    stored_quantiles: Quantiles | None = None
    greatest_quantiles: Callable[[float], Intensity] | None = None
    greatest_sample: Intensity | None = None

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            end = getattr(self, name)
            xp = array_namespace(self.nominal.times, end.peak_time)
            times = xp.asarray(self.nominal.times)
            within = xp.clip(xp.asarray(end.peak_time), times[..., :1], times[..., -1:])
            object.__setattr__(self, name, replace(end, peak_time=within))
        for name in ("mean", "lower", "upper"):
            outputs = getattr(self, name)
            if outputs.series.saturation is not None:
                full = {part: _at_most_full(getattr(outputs, part)) for part in ("series", "maps")}
                object.__setattr__(self, name, replace(outputs, **full))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        # JAX would sort the keys of a plain dictionary.
        values = vars(self) | {"shares": OrderedDict(self.shares)}
        children = [(jax.tree_util.GetAttrKey(name), values[name]) for name in self._dynamic()]
        return children, tuple(values[name] for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> "Estimate":
        # The leaves need not be arrays, so `__post_init__` must not see them.
        estimate = object.__new__(cls)
        vars(estimate).update(zip((*_STATIC, *cls._dynamic()), (*static, *children), strict=True))
        return estimate

    @classmethod
    def _dynamic(cls) -> list[str]:
        return [entry.name for entry in fields(cls) if entry.name not in _STATIC]

    def __repr__(self) -> str:
        if not is_concrete(self.mean.peak) or np.ndim(self.mean.peak) != 1:
            return f"Estimate({self.method}: peaks of shape {np.shape(self.mean.peak)})"
        low, mean, high = (float(outputs.peak[0]) for outputs in (self.lower, self.mean, self.upper))
        return f"Estimate({self.method}: peak outflow {mean:.3g} m³/s, band {low:.3g} to {high:.3g})"
