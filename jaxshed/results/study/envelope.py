"""The worst of several durations in each place, and the annual probability of flooding there."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

Maps = Mapping[str, Float[np.ndarray, "*places"]]
"""By name. NaN is outside the domain."""
WET = 1e-3
"""The depth in m under which a place has no critical duration."""
TIE = 1e-5
"""A longer storm is critical only if it beats a shorter by this share, and not by rounding."""
_STEPS = 64
"""Of the midpoint rule, between two return periods."""


def envelope(storms: Iterable[tuple[float, Maps]]) -> dict[str, np.ndarray]:
    """The greatest of each map over rising durations, and the `critical_duration` of `max_depth`.

    All durations share the errors of the inputs, so a quantile of the greatest depth is at least the greatest
    of the storms' quantiles. The two are equal if all the storms grow with the same errors. So the band's
    edges and the chance of flooding take their greatest too. σ is that of the critical storm.
    """
    worst: dict[str, np.ndarray] = {}
    for duration, maps in storms:
        maps = {**maps, "critical_duration": np.full_like(maps["max_depth"], duration)}
        worst = worst or maps
        is_deeper = maps["max_depth"] > (1 + TIE) * worst["max_depth"]
        for name, values in maps.items():
            follows = name in ("max_depth_std", "critical_duration")
            worst[name] = (
                np.where(is_deeper, values, worst[name]) if follows else np.fmax(values, worst[name])
            )
    worst["critical_duration"][~(worst["max_depth"] > WET)] = np.nan
    return worst


def annual_probability(envelopes: Sequence[Maps], probabilities: Sequence[float], level: float) -> np.ndarray:
    """The chance that a year's flood is deeper than `level`, from envelopes of falling annual probability.

        P = ∫ c(p) dp, where c is the chance that the storm of annual probability p floods the place.

    Between two return periods c = Φ(m / σ), where σ and the margin m of the depth over the level are linear
    in log p. Without uncertainty, P is then the p at which the interpolated depth reaches the level. Storms
    rarer than the last flood as it does, and those commoner than the first do not flood.
    """
    total = probabilities[-1] * envelopes[-1]["chance"].astype(float)
    for (first, common), (second, rare) in pairwise(zip(envelopes, probabilities, strict=True)):
        is_certain = (first["chance"] == 1) & (second["chance"] == 1)
        in_doubt = ~is_certain & (first["chance"] + second["chance"] > 0)
        total[is_certain] += common - rare
        start, end = (_margin(maps, in_doubt, level) for maps in (first, second))
        edges, added = np.geomspace(common, rare, _STEPS + 1), np.zeros(in_doubt.sum())
        for step, width in enumerate(-np.diff(edges)):
            margin, std = start + (step + 0.5) / _STEPS * (end - start)
            added += width * ndtr(margin / np.maximum(std, 1e-12))
        total[in_doubt] += added
    return total.astype(np.float32)


def _margin(maps: Maps, chosen: np.ndarray, level: float) -> Float[np.ndarray, "2 places"]:
    """The margin and σ that give each place its chance. Where that is 0 or 1, the depth gives the margin."""
    chance, excess = maps["chance"][chosen].astype(float), maps["max_depth"][chosen] - level
    std = maps["max_depth_std"][chosen] if "max_depth_std" in maps else np.zeros_like(excess)
    std = np.maximum(std, 1e-9)
    margin = std * ndtri(chance.clip(1e-6, 1 - 1e-6))
    beyond = np.where(chance > 0.5, np.maximum(margin, excess), np.minimum(margin, excess))
    return np.array([np.where((chance > 0) & (chance < 1), margin, beyond), std])
