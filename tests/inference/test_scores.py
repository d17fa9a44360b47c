import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxshed.observations.scores import kge, nse, rmse, scores

TIMES = 60.0 * np.arange(6)
OBSERVED = np.array([0.0, 1.0, 4.0, 3.0, 1.5, 0.5])
SIMULATED = np.array([0.1, 0.5, 3.0, 5.0, 2.0, 0.2])


def test_scores_match_their_definitions():
    r = np.corrcoef(SIMULATED, OBSERVED)[0, 1]
    alpha, beta = SIMULATED.std() / OBSERVED.std(), SIMULATED.mean() / OBSERVED.mean()
    square = np.mean((SIMULATED - OBSERVED) ** 2)
    assert scores(SIMULATED, OBSERVED, TIMES) == pytest.approx(
        {
            "nse": 1 - square / OBSERVED.var(),
            "kge": 1 - np.linalg.norm([r - 1, alpha - 1, beta - 1]),
            "kge_correlation": r,
            "kge_variability": alpha,
            "kge_bias": beta,
            "rmse": square**0.5,
            "peak_error": 0.25,
            "timing_error_s": 60,
        }
    )


def test_gaps_are_left_out():
    known = np.arange(6) != 3
    with_gap = scores(SIMULATED, np.where(known, OBSERVED, np.nan), TIMES)
    assert with_gap == pytest.approx(scores(SIMULATED[known], OBSERVED[known], TIMES[known]))


@pytest.mark.filterwarnings("error")
def test_a_score_without_meaning_is_none():
    level = scores(SIMULATED, np.full(6, 0.1), TIMES)
    assert (level["nse"], level["kge"], level["timing_error_s"]) == (None, None, None)
    assert level["rmse"] > 0
    assert set(scores([], [], []).values()) == {None}
    assert scores(np.zeros(6), OBSERVED, TIMES)["kge"] == pytest.approx(1 - 3**0.5)


def test_members_are_scored_at_once():
    np.testing.assert_allclose(nse(np.stack([SIMULATED, OBSERVED]), OBSERVED), [nse(SIMULATED, OBSERVED), 1])


@pytest.mark.parametrize("score", [rmse, nse, lambda s, o: kge(s, o).efficiency])
def test_gradients_are_right_and_finite_at_a_perfect_or_dry_fit(score):
    observed = np.where(np.arange(6) == 1, np.nan, OBSERVED)
    gradient = jax.jit(jax.grad(lambda simulated: score(simulated, observed)))
    nudges = 1e-6 * np.eye(6)
    differences = (score(SIMULATED + nudges, observed) - score(SIMULATED - nudges, observed)) / 2e-6
    np.testing.assert_allclose(gradient(SIMULATED), differences, atol=1e-8)
    assert jnp.isfinite(gradient(OBSERVED)).all() and jnp.isfinite(gradient(np.zeros(6))).all()
