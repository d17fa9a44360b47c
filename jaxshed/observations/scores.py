"""How well a simulated series matches an observed one.

Each score of a series reduces the last axis, and takes NumPy or JAX arrays. With JAX's it can be compiled
and, timing aside, differentiated. A NaN in `observed` is a gap, and is left out. A score that has no meaning,
such as the NSE of a constant record, is NaN, and `scores` gives None for it. Those of a band take NumPy
arrays without gaps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

Values = Float[ArrayLike, "*batch time"]
Score = Float[Any, "*batch"]


class KlingGupta(NamedTuple):
    """The Kling-Gupta efficiency and its three parts, each of which is 1 at best."""

    efficiency: Score
    correlation: Score
    variability: Score
    """α, the ratio of the standard deviations."""
    bias: Score
    """β, the ratio of the means."""


def rmse(simulated: Values, observed: Values) -> Score:
    """The root-mean-square error."""
    pair = _Pair(simulated, observed)
    return pair.root(pair.mean((pair.simulated - pair.observed) ** 2))


def nse(simulated: Values, observed: Values) -> Score:
    """The Nash-Sutcliffe efficiency, 1 − Σ(s − o)² / Σ(o − ō)²."""
    pair = _Pair(simulated, observed)
    spread = pair.mean(pair.anomaly(pair.observed) ** 2)
    return 1 - pair.ratio(pair.mean((pair.simulated - pair.observed) ** 2), spread)


def kge(simulated: Values, observed: Values) -> KlingGupta:
    """1 − √((r − 1)² + (α − 1)² + (β − 1)²). A constant simulation has r = 0."""
    pair = _Pair(simulated, observed)
    s, o = pair.anomaly(pair.simulated), pair.anomaly(pair.observed)
    std_s, std_o = pair.root(pair.mean(s * s)), pair.root(pair.mean(o * o))
    r = pair.ratio(pair.mean(s * o), pair.xp.where(std_s > 0, std_s, 1) * std_o)
    alpha = pair.ratio(std_s, std_o)
    beta = pair.ratio(pair.mean(pair.simulated), pair.mean(pair.observed))
    return KlingGupta(1 - pair.root((r - 1) ** 2 + (alpha - 1) ** 2 + (beta - 1) ** 2), r, alpha, beta)


def peak_error(simulated: Values, observed: Values) -> Score:
    """The simulated peak less the observed one, as a share of the observed."""
    pair = _Pair(simulated, observed)
    peak_s, peak_o = (pair.without_gaps(values).max(-1) for values in (pair.simulated, pair.observed))
    return pair.ratio(peak_s, peak_o) - 1


def timing_error(simulated: Values, observed: Values, times: Float[ArrayLike, " time"]) -> Score:
    """How long after the observed peak the simulated one comes. A constant series has no peak."""
    pair = _Pair(simulated, observed)

    def peak_time(values: Any) -> Score:
        time = pair.xp.asarray(times)[pair.without_gaps(values).argmax(-1)]
        return pair.xp.where((pair.anomaly(values) != 0).any(-1), time, np.nan)

    return peak_time(pair.simulated) - peak_time(pair.observed)


def scores(simulated: Values, observed: Values, times: Float[ArrayLike, " time"]) -> dict[str, float | None]:
    """Every score of one series, as plain numbers."""
    s, o, t = (np.asarray(values, float) for values in (simulated, observed, times))
    if not o.size:
        s, o, t = np.full((3, 1), np.nan)
    parts = kge(s, o)
    found = {
        "nse": nse(s, o),
        "kge": parts.efficiency,
        "kge_correlation": parts.correlation,
        "kge_variability": parts.variability,
        "kge_bias": parts.bias,
        "rmse": rmse(s, o),
        "peak_error": peak_error(s, o),
        "timing_error_s": timing_error(s, o, t),
    }
    return {name: float(value) if np.isfinite(value) else None for name, value in found.items()}


def coverage(lower: np.ndarray, upper: np.ndarray, observed: np.ndarray) -> float:
    """The share of the observations that lie within a band."""
    return float(np.mean((lower <= observed) & (observed <= upper)))


def interval_score(lower: np.ndarray, upper: np.ndarray, observed: np.ndarray, level: float) -> float:
    """The mean width of a central band, plus 2 / (1 − level) times any miss. Less is better."""
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * miss))


def crps(quantile: Callable[[float], np.ndarray], observed: np.ndarray, count: int) -> float:
    """The continuous ranked probability score, as twice the mean pinball loss of `count` quantiles."""
    chances = ((np.arange(count) + 0.5) / count).tolist()
    misses = ((chance, observed - quantile(chance)) for chance in chances)
    return float(2 * np.mean([np.mean(miss * (chance - (miss < 0))) for chance, miss in misses]))


class _Pair:
    """Two series with their gaps set to zero, and arithmetic whose derivatives stay finite."""

    def __init__(self, simulated: Values, observed: Values) -> None:
        self.xp: Any = jnp if isinstance(simulated, jax.Array) or isinstance(observed, jax.Array) else np
        s, o = self.xp.broadcast_arrays(self.xp.asarray(simulated), self.xp.asarray(observed))
        self.known = ~self.xp.isnan(o)
        self.simulated, self.observed = self.xp.where(self.known, s, 0.0), self.xp.where(self.known, o, 0.0)

    def without_gaps(self, values: Any) -> Any:
        return self.xp.where(self.known, values, -np.inf)

    def mean(self, values: Any) -> Score:
        return self.ratio(values.sum(-1), self.known.sum(-1))

    def anomaly(self, values: Any) -> Any:
        # Measured from the peak, a constant series is exactly zero, whatever the rounding of its mean.
        values = self.xp.where(self.known, values - self.without_gaps(values).max(-1, keepdims=True), 0)
        return self.xp.where(self.known, values - self.mean(values)[..., None], 0)

    def ratio(self, numerator: Any, denominator: Any) -> Score:
        usable = self.xp.isfinite(denominator) & (denominator != 0)
        return self.xp.where(usable, numerator / self.xp.where(usable, denominator, 1), np.nan)

    def root(self, square: Any) -> Score:
        return self.xp.where(square == 0, 0, self.xp.sqrt(self.xp.where(square == 0, 1, square)))
