"""Whether a model misses its storms by more than the gauges' noise and its own parameters account for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from jaxshed.inference.model_error.records import Prediction
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import WHITE_SHARE
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.model_error.law import ErrorLaw

_FALSE_ALARMS = 0.005
_LEAST_NOISE = 0.01
"""As a share of the stated."""


def noise_shares(predictions: Sequence[Prediction]) -> dict[tuple[int, str], float]:
    """By site and variable, the most of its stated noise that a gauge can have, to judge by its jitter.

    A noise that is stated too high would otherwise hide the model's error.
    """
    bends: dict[tuple[int, str], list[np.ndarray]] = {}
    for each in predictions:
        if isinstance(each.record.observation, Gauge):
            bends.setdefault(_gauge(each), []).append(np.diff(each.miss / each.noise, 2))
    shares = {}
    for gauge, parts in bends.items():
        # The second difference of white noise has six times its variance. Neighbouring ones are correlated.
        if count := len(values := np.concatenate(parts)):
            most = np.mean(values**2) / (6 * WHITE_SHARE) * (count / 2) / chdtri(count / 2, 1 - _FALSE_ALARMS)
            shares[gauge] = float(np.clip(np.sqrt(most), _LEAST_NOISE, 1))
    return shares


def with_noise(predictions: Sequence[Prediction], shares: dict[tuple[int, str], float]) -> list[Prediction]:
    return [replace(each, noise_share=shares.get(_gauge(each), 1.0)) for each in predictions]


def exceeds_noise(predictions: Sequence[Prediction]) -> bool:
    """Two χ² tests: of the readings, and of the storms' volumes, in which noise averages out."""
    figures = [each.volume(ErrorLaw.usual(1e3)) for each in predictions if each.has_volume]
    misses, known = np.reshape(
        [(f.observed - f.simulated, np.hypot(f.noise, f.parameters)) for f in figures], (-1, 2)
    ).T
    if _is_unlikely(_squares(misses, known), len(figures)):
        return True
    gauged = [each for each in predictions if isinstance(each.record.observation, Gauge)]
    squares = [_squares(each.miss, np.hypot(each.noise, each.spread)) for each in gauged]
    counts = [_independent(each) for each in gauged]
    # A record counts by its independent readings.
    return bool(gauged) and _is_unlikely(
        np.array([np.average([s.mean() for s in squares], weights=counts)]), sum(counts)
    )


def _gauge(prediction: Prediction) -> tuple[int, str]:
    return prediction.record.observation.site, prediction.record.measures


def _squares(misses: np.ndarray, std: np.ndarray) -> np.ndarray:
    """What is missed where nothing is uncertain counts as beyond all chance."""
    return np.where((std <= 0) & (misses != 0), 1e12, ratio(misses, std) ** 2)


def _is_unlikely(squares: np.ndarray, freedom: float) -> bool:
    return bool(freedom and squares.mean() * freedom > chdtri(freedom, _FALSE_ALARMS))


def _independent(prediction: Prediction) -> float:
    """How many independent squares a record holds. An error of the parameters is one for the whole of it."""
    gauge, count = prediction.record.observation, len(prediction.simulated)
    assert isinstance(gauge, Gauge)
    lasting = np.mean(ratio(prediction.spread**2, prediction.spread**2 + prediction.noise**2))
    alike = min(gauge.noise[2] * count / max(np.ptp(gauge.times), 1e-9), count)
    return float(max(count / (1 + (1 - WHITE_SHARE) ** 2 * alike + lasting**2 * count), 1))
