"""The errors of a gauge's readings, and the change of variables that makes them independent.

Reading i has the error σ_i e_i, where σ_i² = absolute² + (relative × value_i)² and

    cov(e_i, e_j) = w δ_ij + (1 − w) exp(−|t_i − t_j| / correlation_time).

That is white noise plus a first-order autoregressive process. The correlated part keeps frequent readings
from averaging a rating error away. The white part w keeps them from passing for an exact measurement of the
rate of change. With ρ_i the autocorrelation from one reading to the next, e_i − ρ_i e_{i−1} has a tridiagonal
covariance, so a banded Cholesky factor whitens the readings in one pass, at any times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.linalg import cholesky_banded, solve_banded

from jaxshed.observations.gauge import Gauge

WHITE_SHARE = 0.5
"""w, the share of the variance that is independent from one reading to the next."""
_LEAST_STD = 1e-9
PerReading = Float[Any, " reading"]


class Noise(NamedTuple):
    """The covariance R of one gauge's errors, factorised. It is a tree of arrays, so `jit` can take it.

    Attributes:
        std, autocorrelation: σ_i and ρ_i.
        diagonal, below: The two bands of the Cholesky factor.
    """

    std: PerReading
    autocorrelation: PerReading
    diagonal: PerReading
    below: PerReading

    def whiten(self, residuals: Float[ArrayLike, "reading *columns"]) -> Any:
        """R^(−1/2) times `residuals`, in NumPy or JAX as they come."""
        residuals = residuals if isinstance(residuals, jax.Array) else np.asarray(residuals, float)
        if not len(residuals):
            return residuals
        xp: Any = jnp if isinstance(residuals, jax.Array) else np
        errors = residuals.reshape(len(residuals), -1) / self.std[:, None]
        changes = errors - self.autocorrelation[:, None] * xp.roll(errors, 1, 0)
        if xp is np:
            bands = np.stack([self.diagonal, np.roll(self.below, -1)])
            return solve_banded((1, 0), bands, changes, check_finite=False).reshape(residuals.shape)

        def substitute(last: Any, row: Any) -> Any:
            return ((row[0] - row[1] * last) / row[2],) * 2

        _, white = jax.lax.scan(substitute, jnp.zeros_like(changes[0]), (changes, self.below, self.diagonal))
        return white.reshape(residuals.shape)


def reading_std(gauge: Gauge, values: ArrayLike) -> np.ndarray:
    """The standard deviation of a reading of each of `values`."""
    absolute, relative, _ = gauge.noise
    return np.maximum(np.hypot(absolute, relative * np.asarray(values, float)), _LEAST_STD)


def noise_of(gauge: Gauge, values: ArrayLike | None = None) -> Noise:
    """The noise of a gauge's readings. The relative part scales with `values`, by default the readings."""
    times, correlation_time = gauge.times, gauge.noise[2]
    std = reading_std(gauge, np.broadcast_to(gauge.values if values is None else values, times.shape))  # type: ignore[arg-type]
    autocorrelation = np.zeros(len(times))
    if not len(times):
        return Noise(std, autocorrelation, autocorrelation, autocorrelation)
    if correlation_time > 0:
        autocorrelation[1:] = np.exp(-np.diff(times) / correlation_time)
    variance = (1 - WHITE_SHARE) * (1 - autocorrelation**2) + WHITE_SHARE * (1 + autocorrelation**2)
    diagonal, below = cholesky_banded(
        np.stack([variance, -WHITE_SHARE * np.roll(autocorrelation, -1)]), lower=True
    )
    return Noise(std, autocorrelation, diagonal, np.append(0, below[:-1]))
