"""How far a model errs, as a law that is learnt at gauges and holds for any place and storm.

At a place that drains the area A, a simulated discharge Q has the standard deviation

    σ = g √((a Q)² + (b A R)² + (c A)²).

R is the rain after a linear reservoir. So b is the share of the rain whose fate the model gets wrong, and it
gives a width to the band of a storm in which the model makes no runoff. c is a floor, as from base flow.
g grows upstream, where less of the error has averaged out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxshed.uncertainty.widening import DEPTH_POWER

FLOWS = ("discharge", "depth")
"""The variables that one law can stand for."""
SIZES = ("flow_share", "rain_share", "floor")
_LEAST_FREEDOM = 3
_UNRATED = 2.0
"""Tuned on the twins of benchmarks/model_error_twins.py."""


class Places(NamedTuple):
    """What a law needs to know of some places, for one variable.

    Attributes:
        unit: The `flow` that runoff gives at a rate of 1 m/s. For a discharge, that is the area A.
        at_rest: The part of a value that does not err, such as a lake that was there before the rain.
        growth: g, which is 1 for the whole domain and more for a part of it.
    """

    unit: Any
    at_rest: Any
    growth: Any

    def flow(self, measures: str, values: Any) -> np.ndarray:
        """The size of a discharge. A depth is raised to the power at which it flows by Manning's law."""
        values = np.abs(values) if measures == "discharge" else values
        moving = np.maximum(values - self.at_rest, 0)
        return moving ** (1 / DEPTH_POWER) if measures == "depth" else moving

    def site(self, index: int) -> "Places":
        return Places(*(values[index] for values in self))


@dataclass(frozen=True)
class ErrorLaw:
    """The error of one variable. Times are in s, and are those of the whole domain.

    Attributes:
        flow_share, rain_share, floor: a, b and c. For `FLOWS` the floor is a rate of runoff in m/s. For other
            variables it is in their own unit, and b is zero.
        lag: Of the reservoir.
        storm_to_storm: The share of σ that is drawn anew for each storm, and lasts through it.
        correlation_time: Over which the rest fades within a storm.
        tail: A factor on σ of hydrographs and maps, since great misses are commoner than for normal errors.
        volume, peak: The errors of a storm's volume and peak, as multiples of what σ gives for them.
        peak_time: The standard deviation of the time of the peak.
    """

    flow_share: float
    rain_share: float
    floor: float
    lag: float
    storm_to_storm: float
    correlation_time: float
    tail: float
    volume: float
    peak: float
    peak_time: float

    @classmethod
    def usual(cls, response_time: float, runoff: float = 0.0) -> "ErrorLaw":
        """For a catchment of which nothing is known. `runoff` is its mean rate, if it has base flow.

        These are near the medians of the four fits in benchmarks/observed.py to Huagrahuma, Youwuzhen
        and Lucky Hills. A forecast has Student's t for its tails instead.
        """
        return cls(
            flow_share=0.15,
            rain_share=0.15,
            floor=0.25 * runoff,
            lag=4 * response_time,
            storm_to_storm=0.8,
            correlation_time=0.6 * response_time,
            tail=1.0,
            volume=1.0,
            peak=1.4,
            peak_time=0.6 * response_time,
        )

    @property
    def is_zero(self) -> bool:
        return not any(getattr(self, name) for name in SIZES)

    @property
    def within_storm(self) -> float:
        """The share of σ that changes within a storm."""
        return float(np.sqrt(max(1 - self.storm_to_storm**2, 0)))

    @property
    def borrowed(self) -> "ErrorLaw":
        """This law of discharge for depth, or the reverse. The roughness between the two errs as well."""
        return replace(self, flow_share=_UNRATED * self.flow_share)

    def std(self, measures: str, values: Any, routed: Any, places: Places) -> np.ndarray:
        """σ of some `values`, where R is `routed`."""
        flow = places.flow(measures, values)
        added = places.unit * np.hypot(self.rain_share * routed, self.floor)
        std = self.tail * places.growth * np.hypot(self.flow_share * flow, added)
        # A depth's is from the depth that carries 2 σ more flow. A derivative would fail on dry ground.
        return ((flow + 2 * std) ** DEPTH_POWER - flow**DEPTH_POWER) / 2 if measures == "depth" else std

    def volume_std(self, volume: Any, routed_depth: Any, duration: Any, places: Places) -> np.ndarray:
        """σ of a volume. `routed_depth` is the integral of R."""
        added = places.unit * np.hypot(self.rain_share * routed_depth, self.floor * duration)
        return self.volume * places.growth * np.hypot(self.flow_share * volume, added)

    def peak_std(self, values: Any, std: Any) -> np.ndarray:
        """σ of the greatest of `values` along the first axis. The true peak may come at any time."""
        return self.peak * ((values + 2 * std).max(0) - values.max(0)) / 2


@dataclass(frozen=True)
class ModelError:
    """The error that a fit has left in a model.

    Attributes:
        laws: For each variable that was observed. Runoff totals count as discharge.
        storms: How many it was estimated on. If there were two or more, each was left out of the fit in turn.
        coverage: The share of the observations within the 95 % band in cross-validation, if there was one.
            Of several kinds of observation, it is the least.
    """

    laws: Mapping[str, ErrorLaw]
    storms: int
    coverage: float | None = None

    @property
    def freedom(self) -> float:
        """The degrees of freedom with which σ is known."""
        return max(self.storms - len(SIZES), _LEAST_FREEDOM)

    @property
    def summary(self) -> dict[str, Any]:
        """The evidence for it, as summary.json and calibration.json give that."""
        return {
            "of": list(self.laws),
            "storms": self.storms,
            "is_zero": all(law.is_zero for law in self.laws.values()),
            "cross_validated_coverage": self.coverage,
        }

    def law(self, measures: str) -> ErrorLaw | None:
        """That of a variable. Discharge and depth stand in for each other."""
        other = next((self.laws[name] for name in FLOWS if name in self.laws), None)
        if measures in self.laws or measures not in FLOWS or other is None:
            return self.laws.get(measures)
        return other.borrowed


def student_factor(freedom: float, level: float) -> float:
    """How much wider than a normal band Student's is, because σ is itself an estimate."""
    return float(stdtrit(freedom, (1 + level) / 2) / ndtri((1 + level) / 2))
