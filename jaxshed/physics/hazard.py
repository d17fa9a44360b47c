"""Hazard classes, from the depth d in m and the depth-averaged speed v in m/s.

Australia (Smith et al. 2014; ARR 2019): the first class whose limits on d v, d and v all hold.
The UK (Defra FD2320, table 13.1): classes of HR = d (v + 0.5) + DF. The debris factor DF is 1 if d > 0.25 or
v > 2, and else 0.5.

A class is written here as limits on continuous measures of the flow, and is reached when any of them is
passed. The greatest of each measure over time then gives the greatest class, and its derivative gives a band.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxshed.numerics.namespace import array_namespace

WET = 1e-3
"""In m. Ground that is never under more water than this is dry, and has no class."""
_DEBRIS_DEPTH, _DEBRIS_SPEED = 0.25, 2.0


class Intensity(eqx.Module):
    """Measures of a flow, or the greatest of each over time. The last three are only for the UK's classes.

    Attributes:
        rating: HR.
        without_debris: HR − DF.
        with_debris: The lesser of HR − DF and max(d, v / 8). It passes 0.25 exactly when HR passes 1.25.
    """

    depth: Any
    speed: Any
    depth_speed: Any
    rating: Any = None
    without_debris: Any = None
    with_debris: Any = None

    @classmethod
    def of(cls, scale: str, depth: Any, speed: Any, depth_speed: Any = None) -> "Intensity":
        depth_speed = depth * speed if depth_speed is None else depth_speed
        if scale != "uk":
            return cls(depth, speed, depth_speed)
        xp = array_namespace(depth, speed)
        flow, debris = depth_speed + 0.5 * depth, xp.maximum(depth, speed * (_DEBRIS_DEPTH / _DEBRIS_SPEED))
        rating = xp.where(debris > _DEBRIS_DEPTH, flow + 1, flow + 0.5) * (depth > WET)
        return cls(depth, speed, depth_speed, rating, flow, xp.minimum(flow, debris))


class HazardClass(NamedTuple):
    """It is reached where any of the measures in `above` passes its limit."""

    name: str
    meaning: str
    above: Mapping[str, float]


def _australian(name: str, meaning: str, depth_speed: float, depth: float, speed: float) -> HazardClass:
    return HazardClass(name, meaning, {"depth_speed": depth_speed, "depth": depth, "speed": speed})


SCALES = {
    "australian": (
        HazardClass("H1", "Generally safe", {"depth": WET}),
        _australian("H2", "Unsafe for small vehicles", 0.3, 0.3, 2.0),
        _australian("H3", "Unsafe for vehicles, children and the elderly", 0.6, 0.5, 2.0),
        _australian("H4", "Unsafe for all people and vehicles", 0.6, 1.2, 2.0),
        _australian("H5", "Also damages buildings", 1.0, 2.0, 2.0),
        _australian("H6", "Any building may fail", 4.0, 4.0, 4.0),
    ),
    "uk": (
        HazardClass("Low", "Caution", {"depth": WET}),
        # A rating of exactly 0.75 is in this class.
        HazardClass(
            "Moderate",
            "Danger for some",
            {"without_debris": 0.25 - 1e-7, "depth": _DEBRIS_DEPTH, "speed": _DEBRIS_SPEED},
        ),
        HazardClass("Significant", "Danger for most", {"with_debris": 0.25}),
        HazardClass("Extreme", "Danger for all", {"without_debris": 1.0}),
    ),
}
"""The classes of each scale. In a map the first is 1, and dry ground is 0."""


def margins(scale: str, flow: Intensity) -> np.ndarray:
    """For each class, the flow as a multiple of its nearest limit. The class is reached above 1."""
    found = [
        np.max([getattr(flow, name) / limit for name, limit in each.above.items()], 0)
        for each in SCALES[scale]
    ]
    return np.minimum.accumulate(found)


def hazard_class(scale: str, flow: Intensity) -> np.ndarray:
    return np.asarray(np.sum(margins(scale, flow) > 1, 0), np.uint8)
