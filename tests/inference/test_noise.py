import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxshed.errors import InputError
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import WHITE_SHARE, noise_of


@pytest.mark.parametrize("memory", [0.0, 90.0, np.inf])
def test_whitening_is_the_inverse_of_the_dense_cholesky_factor(memory):
    random = np.random.default_rng(0)
    times = np.sort(np.append(random.uniform(0, 900, 20), [300, 300]))
    gauge = Gauge(0, "depth", times, random.uniform(0, 1, 22), 0.01, 0.1, memory)
    std = np.hypot(0.01, 0.1 * gauge.values)
    lasting = np.exp(-np.abs(times[:, None] - times) / memory) if memory else np.eye(22)
    covariance = std[:, None] * (WHITE_SHARE * np.eye(22) + (1 - WHITE_SHARE) * lasting) * std
    residuals, noise = random.standard_normal((22, 3)), noise_of(gauge)
    expected = np.linalg.solve(np.linalg.cholesky(covariance), residuals)
    np.testing.assert_allclose(noise.whiten(residuals), expected, atol=1e-9)
    compiled = jax.jit(lambda noise, residuals: noise.whiten(residuals))(noise, jnp.asarray(residuals[:, 0]))
    np.testing.assert_allclose(compiled, expected[:, 0], atol=1e-9)


def test_readings_are_sorted_and_gaps_dropped():
    gauge = Gauge(0, "depth", [30, 10, 20], [3, 1, np.nan])
    assert (gauge.times.tolist(), gauge.values.tolist()) == ([10, 30], [1, 3])


@pytest.mark.parametrize(
    "wrong", [{"values": [1]}, {"absolute": 0, "relative": 0}, {"relative": -1}, {"times": [-1, 1]}]
)
def test_an_impossible_gauge_is_refused(wrong):
    with pytest.raises(InputError, match="Gauge 'weir'"):
        Gauge(**{"site": 0, "measures": "depth", "times": [1, 2], "name": "weir", **wrong})
