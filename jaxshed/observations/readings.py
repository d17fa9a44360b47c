"""What gauges would read in a simulated flood, and their residuals as one vector of independent errors."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxshed.errors import InputError
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import noise_of
from jaxshed.physics.model import Model
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Series


def check_sites(gauges: Sequence[Gauge], plan: Plan) -> None:
    for gauge in gauges:
        if not 0 <= gauge.site <= len(plan.sites):
            raise InputError(
                f"{gauge.label} is at site {gauge.site}, and there are {len(plan.sites)} besides the outlet. "
                "Give 0 for the outlet, 1 for the first of `sites`, and so on."
            )


def check_measures(measures: str, model: Model) -> None:
    if measures not in model.variables:
        raise _not_modelled(measures)


def _not_modelled(measures: str) -> InputError:
    return InputError(
        f"A gauge of {measures} needs a soil store, and this model has none. Give soil.storage, or measure "
        "something else."
    )


def in_span(gauge: Gauge, times: ArrayLike) -> np.ndarray:
    """Which of a gauge's readings lie within the output times."""
    first, last = np.asarray(times, float)[[0, -1]] * (1 - 1e-6, 1 + 1e-6)
    return (gauge.times >= first) & (gauge.times <= last)


def brackets(times: ArrayLike, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The output times before and after each of `at`, as indices, and the weight of the later one."""
    times = np.asarray(times, float)
    after = np.minimum(np.searchsorted(times, at), len(times) - 1)
    before = np.maximum(after - 1, 0)
    span = times[after] - times[before]
    return before, after, np.clip((at - times[before]) / np.where(span > 0, span, np.inf), 0, 1)


def read(gauge: Gauge, times: ArrayLike, series: Series) -> Float[np.ndarray, "reading *columns"]:
    """A series, or its derivatives along leading columns, at the gauge. It is linear between output times."""
    if (values := getattr(series, gauge.measures)) is None:
        raise _not_modelled(gauge.measures)
    values = np.asarray(values, float)[..., gauge.site]
    before, after, weight = brackets(times, gauge.times)
    return ((1 - weight) * values[..., before] + weight * values[..., after]).T


def typical(gauge: Gauge, predicted: np.ndarray) -> np.ndarray:
    """The value that the relative error scales with: the mean of the reading and the model.

    Readings alone would favour those that fell low, and the model alone would take a missed flood as exact.
    """
    return predicted if gauge.values is None else (np.abs(gauge.values) + predicted) / 2


class Whitener:
    """The readings of several gauges, end to end, in units of their noise around the flood `series`."""

    def __init__(self, gauges: Sequence[Gauge], times: ArrayLike, series: Series) -> None:
        self.gauges, self.times = gauges, np.asarray(times, float)
        self.noises = [noise_of(gauge, typical(gauge, read(gauge, times, series))) for gauge in gauges]
        self.owner = np.repeat(np.arange(len(gauges)), [len(gauge.times) for gauge in gauges])
        """The gauge of each row."""
        self.has_value = np.array([gauge.values is not None for gauge in gauges])[self.owner]

    def __call__(self, series: Series) -> Float[np.ndarray, "rows *columns"]:
        return self._stack([read(gauge, self.times, series) for gauge in self.gauges])

    def residual(self, series: Series) -> Float[np.ndarray, " rows"]:
        """The readings less the model; zero for a gauge that has none."""
        values = [np.zeros(len(g.times)) if g.values is None else g.values for g in self.gauges]
        return self.has_value * (self._stack(values) - self(series))

    def _stack(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([noise.whiten(part) for noise, part in zip(self.noises, parts, strict=True)])
