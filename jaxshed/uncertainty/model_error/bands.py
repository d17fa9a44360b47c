"""The model's own error in every output of a run. It costs no further simulation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.model_error.catchment import Catchment
from jaxshed.uncertainty.model_error.law import FLOWS, ErrorLaw, ModelError, student_factor
from jaxshed.uncertainty.model_error.storms import storm_starts
from jaxshed.uncertainty.widening import flow_error, with_source

MODEL = "model"
"""Its name among the `shares`."""


class Unseen(NamedTuple):
    """The share of σ that remains at each output time, which is less than 1 near a gauge's readings.

    `elsewhere` is never zero.
    """

    at_sites: Float[np.ndarray, "time sites"]
    elsewhere: Float[np.ndarray, " time"]


def with_model_error(
    estimate: Estimate, error: ModelError, catchment: Catchment, level: float, family: str
) -> Estimate:
    """The estimate with a fitted `error` in its bands, and among its `shares`."""
    std = model_error_std(estimate, laws_of(error), catchment)
    factor = student_factor(error.freedom, level)
    return with_source(estimate, MODEL, jax.tree.map(lambda each: factor * each, std), level, family)


def laws_of(error: ModelError) -> dict[str, ErrorLaw]:
    return {name: law for name in (*FLOWS, *error.laws) if (law := error.law(name))}


def model_error_std(
    estimate: Estimate,
    laws: Mapping[str, ErrorLaw],
    catchment: Catchment,
    unseen: Unseen | None = None,
) -> Outputs:
    """The standard deviation of every output. It is zero for a variable that has no law."""
    mean, times = jax.device_get(estimate.mean), np.asarray(estimate.nominal.times, float)
    unseen = unseen or Unseen(np.ones(mean.series.discharge.shape), np.ones(len(times)))
    errors = _Errors(catchment, times, np.asarray(estimate.nominal.map_times, float), unseen)
    std = jax.tree.map(lambda values: np.zeros(values.shape), mean)
    for name, own in laws.items():
        if getattr(mean.series, name) is not None:
            series: dict[str, Any] = {name: errors.at_sites(name, own, getattr(mean.series, name))}
            maps: dict[str, Any] = {name: errors.in_maps(name, own, getattr(mean.maps, name))}
            std = replace(std, series=replace(std.series, **series), maps=replace(std.maps, **maps))
    if law := laws.get("discharge"):
        volume = errors.of_volume(law, mean.series.volume)
        std = replace(
            std,
            series=replace(std.series, volume=volume),
            peak=law.peak_std(mean.series.discharge, std.series.discharge),
            peak_time=catchment.lag_at(law.peak_time, catchment.drained.sites)
            * _at_peak(unseen.at_sites, mean.series.discharge),
            volume=volume[-1],
        )
        if "infiltration" not in laws:
            std = errors.with_infiltration(std, mean)
    if law := laws.get("depth"):
        share = _at_peak(unseen.elsewhere[:, None], mean.series.discharge[:, :1])[0]
        std = replace(std, max_depth=errors.of_greatest(law, mean.max_depth, "cells", share))
        if mean.max_stored is not None:
            std = replace(std, max_stored=errors.of_greatest(law, mean.max_stored, "stores", share))
        stored = "max_depth" if mean.max_stored is None else "max_stored"
        relative = ratio(getattr(std, stored), getattr(mean, stored))
        std = replace(std, greatest=flow_error(mean.greatest, relative))
    return std


class _Errors(NamedTuple):
    catchment: Catchment
    times: np.ndarray
    map_times: np.ndarray
    unseen: Unseen

    def at_sites(self, name: str, law: ErrorLaw, values: np.ndarray) -> np.ndarray:
        return self.unseen.at_sites * self._std(name, law, values, "sites", self.times)

    def in_maps(self, name: str, law: ErrorLaw, values: np.ndarray) -> np.ndarray:
        if not len(values):
            return values
        if name == "discharge":
            routed = self.catchment.routed(law.lag, self.catchment.drained.cells, self.map_times)
            faces = self.catchment.places(name, "cells")._replace(unit=self.catchment.faces)
            std = law.std(name, values, routed[:, None], faces)
        else:
            std = self._std(name, law, values, "cells", self.map_times)
        return (np.interp(self.map_times, self.times, self.unseen.elsewhere) * std.T).T

    def of_volume(self, law: ErrorLaw, volume: np.ndarray) -> np.ndarray:
        """In a long record the share of the flow errs alike in all storms, and the rest anew in each."""
        shares, area = self.unseen.at_sites, self.catchment.drained.sites
        routed = self.catchment.routed(law.lag, area, self.times)
        passed = np.cumsum(shares * np.diff(volume, axis=0, prepend=0), 0)
        depth, duration = (
            cumulative_trapezoid(v, self.times, axis=0, initial=0) for v in (shares * routed, shares)
        )
        # The first output may come after the start.
        before = (
            self.catchment.rain.between(0, self.times[0]) - self.catchment.lag_at(law.lag, area) * routed[0]
        )
        totals = [depth + shares[0] * before, duration + shares[0] * self.times[0]]
        if self.catchment.is_continuous:
            starts = np.searchsorted(self.times, storm_starts(self.catchment.rain, self.times))
            totals = [_over_storms(total, starts) for total in totals]
        depth, duration = totals
        return law.volume_std(passed, depth, duration, self.catchment.places("discharge", "sites"))

    def of_greatest(self, law: ErrorLaw, depths: np.ndarray, where: str, share: float) -> np.ndarray:
        """`share` is what is unseen at the peak. Rain at another time may count for more."""
        catchment, weights = self.catchment, self.unseen.elsewhere / share
        routed = catchment.by_place(
            law.lag,
            getattr(catchment.drained, where),
            lambda lag: np.max(weights * catchment.rain.routed(lag, self.times)),
        )
        return share * law.peak * law.std("depth", depths, routed, catchment.places("depth", where))

    def with_infiltration(self, std: Outputs, mean: Outputs) -> Outputs:
        """Water that wrongly ran off is missing from the soil, and the reverse."""
        depth: Any = std.series.volume[:, 0] / self.catchment.area
        in_maps = np.interp(self.map_times, self.times, depth)[:, None, None]
        return replace(
            std,
            series=replace(std.series, infiltration=np.minimum(depth[:, None], mean.series.infiltration / 2)),
            maps=replace(std.maps, infiltration=np.minimum(in_maps, mean.maps.infiltration / 2)),
        )

    def _std(self, name: str, law: ErrorLaw, values: np.ndarray, where: str, times: np.ndarray) -> np.ndarray:
        catchment = self.catchment
        routed = catchment.routed(law.lag, getattr(catchment.drained, where), times)
        return law.std(name, values, routed, catchment.places(name, where))


def _over_storms(total: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A running total with the parts of its storms added in quadrature. `starts` are indices into it."""
    at_start = np.vstack([0 * total[0], total[starts]])
    earlier = np.cumsum(np.diff(at_start, axis=0, prepend=0) ** 2, 0)
    storm = np.searchsorted(starts, np.arange(len(total)), "right")
    return np.sqrt(earlier[storm] + (total - at_start[storm]) ** 2)


def _at_peak(shares: np.ndarray, discharge: np.ndarray) -> Float[np.ndarray, " sites"]:
    return np.take_along_axis(shares, discharge.argmax(0)[None], 0)[0]
