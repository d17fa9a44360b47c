import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from basins import MM_PER_HOUR, SHAPE, SITES, TIMES, field, rough_model

from jaxshed import Implicit, Rain, Soil, Source, Uncertainty, propagate
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty import monte_carlo as sampling
from jaxshed.uncertainty.ensemble import run_members
from jaxshed.uncertainty.linear import first_order, short_fields
from jaxshed.uncertainty.linear.adjoint import Picks, gradients, key_outputs
from jaxshed.uncertainty.linear.tangent import carry_factor, linearise
from jaxshed.uncertainty.space import ErrorSpace

FIVE = Uncertainty(0.25, 0.2, 0.25, 0.1, 0.12)
FIELDS = Uncertainty(rain=Source(0.2, 20.0), conductivity=Source(0.3, 0.0))
TIGHT = Implicit(step=20.0, order=2)


def storm(first, second, conductivity=15):
    rain = Rain([0.0, 300.0, 540.0], np.array([first, second]) * MM_PER_HOUR)
    soil = Soil(field(conductivity * MM_PER_HOUR, 0.05, 3), field(0.01, 0.3, 4), field(0.2, 0.3, 5))
    return rough_model(rain=rain, soil=soil, initial_depth=np.zeros(SHAPE))


@functools.cache
def estimate(rain, method, uncertainty=FIVE, **options):
    return propagate(storm(*rain), uncertainty, TIMES, sites=SITES, method=method, **options)


def test_the_factor_equals_finite_differences_of_the_whole_simulation():
    space = ErrorSpace(rough_model(), FIVE, TIMES[-1])
    plan = make_plan(space.model, TIMES, TIGHT, SITES, None)
    response = carry_factor(*linearise(space.linear, jnp.zeros(5), jnp.eye(5)), plan)
    squares = 0
    for column, z in enumerate(1e-5 * np.eye(5)):
        up, down = (plan.run(space.linear(sign * z)) for sign in (1, -1))
        slope = jax.tree.map(lambda a, b: (a - b) / 2e-5, (up.series, up.maps), (down.series, down.maps))
        for found, exact in zip(
            jax.tree.leaves(response.factor.series), jax.tree.leaves(slope[0]), strict=True
        ):
            np.testing.assert_allclose(found[column], exact, atol=1e-5 * abs(exact).max())
        squares += np.concatenate([leaf.ravel() ** 2 for leaf in jax.tree.leaves(slope[1])])
    found = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(response.map_variance)])
    np.testing.assert_allclose(np.sqrt(found), np.sqrt(squares), rtol=1e-4, atol=1e-9)


def test_forward_and_adjoint_variances_agree(monkeypatch):
    model = rough_model()
    forward = propagate(model, FIELDS, TIMES, sites=SITES, method="first-order", solver=TIGHT, columns=48)
    assert forward.std_error == 0
    picks = Picks.first(12, 2)
    for ours, theirs in zip(
        *map(jax.tree.leaves, (picks.weights(forward.nominal.series), key_outputs(forward.mean.series, 4))),
        strict=True,
    ):
        np.testing.assert_array_equal(ours[:4], theirs)
    space, plan = ErrorSpace(model, FIELDS, TIMES[-1]), make_plan(model, TIMES, TIGHT, SITES, None)
    exact = np.concatenate([forward.std.peak, forward.std.volume])
    backward = [np.sqrt(row @ space.correlate(row)) for row in gradients(space, plan, picks)[:4]]
    np.testing.assert_allclose(backward, exact, rtol=1e-6)

    # As on a large grid, where both fields are short.
    monkeypatch.setattr(first_order, "default_columns", lambda space: 16)
    monkeypatch.setattr(short_fields, "_AREAS_PER_COLUMN", 0)
    sampled = propagate(model, FIELDS, TIMES, sites=SITES, method="first-order", solver=TIGHT)
    for name, share in forward.shares.items():
        np.testing.assert_allclose(sampled.shares[name].peak, share.peak, rtol=1e-5)
    std = forward.std.series.discharge
    np.testing.assert_allclose(sampled.std.series.discharge, std, rtol=0.05, atol=1e-3 * std.max())
    np.testing.assert_allclose(np.concatenate([sampled.std.peak, sampled.std.volume]), exact, rtol=1e-6)
    errors = np.abs(sampled.std.max_depth / forward.std.max_depth - 1)
    assert 0 < np.median(errors) < 2 * sampled.std_error < 0.5


@pytest.mark.parametrize("rain", [(90, 50), (30, 25)])
def test_the_default_std_is_that_of_tight_linear_solves(rain):
    found = estimate(rain, "first-order").std
    tight = estimate(rain, "first-order", solver=Implicit(derivative_tolerance=1e-10)).std
    assert (found.peak != tight.peak).all()
    np.testing.assert_allclose([found.peak, found.volume], [tight.peak, tight.volume], rtol=0.01)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(tight), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.01 * theirs.max())


def test_shares_sum_to_one():
    found = estimate((90, 50), "first-order")
    assert list(found.shares) == ["rain", "manning", "conductivity", "suction", "moisture_deficit"]
    np.testing.assert_allclose(sum(share.max_depth for share in found.shares.values()), 1)
    np.testing.assert_allclose(sum(share.series.discharge[3:6] for share in found.shares.values()), 1)


def test_auto_stays_at_first_order_where_that_holds():
    found = estimate((90, 50), "auto", Uncertainty(0.02, 0.02, 0.02, 0.02, 0.02))
    assert (found.method, found.runs) == ("first-order", 3)


@pytest.mark.parametrize("rain", [(90, 50), (30, 25)])
def test_second_order_agrees_with_sampling(rain):
    found, sampled = estimate(rain, "second-order"), estimate(rain, "monte-carlo", members=400)
    for statistic, tolerance in (("mean", 0.1), ("std", 0.15), ("upper", 0.2)):
        for name in ("peak", "volume"):
            ours, theirs = (getattr(getattr(e, statistic), name)[0] for e in (found, sampled))
            assert ours == pytest.approx(theirs, rel=tolerance), (statistic, name)
    level = float(np.median(sampled.mean.max_depth))
    assert np.abs(found.depth_exceedance(level) - sampled.depth_exceedance(level)).mean() < 0.05


def test_auto_gives_second_order_from_fewer_runs():
    found, full = estimate((30, 25), "auto"), estimate((30, 25), "second-order")
    assert found.method == "second-order" and found.runs < full.runs
    for statistic in ("mean", "std", "upper"):
        for name, share in (("series.discharge", 0.1), ("max_depth", 0.1), ("maps.depth", 0.25)):
            ours, theirs = map(operator.attrgetter(f"{statistic}.{name}"), (found, full))
            assert abs(ours - theirs).sum() < share * abs(theirs).sum(), (statistic, name)


def test_a_dry_nominal_run_still_gets_a_band():
    found, sampled = estimate((16, 16), "auto"), estimate((16, 16), "monte-carlo", members=400)
    assert found.nominal.max_depth.max() == 0
    assert found.method == "second-order"
    assert found.upper.max_depth.mean() == pytest.approx(sampled.upper.max_depth.mean(), rel=0.5)
    assert found.upper.peak[0] > 0
    assert "no flow" in estimate((16, 16), "first-order").warnings[0]


def test_monte_carlo_is_seeded():
    first, again, other = (
        propagate(storm(90, 50), FIVE, TIMES, sites=SITES, method="monte-carlo", members=5, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.std.peak[0] == again.std.peak[0] != other.std.peak[0]


def test_a_failed_member_is_counted_and_reported(monkeypatch):
    drawn = sampling.sample_errors

    def spoiled(*arguments):
        return (z * (np.nan if index == 2 else 1) for index, z in enumerate(drawn(*arguments)))

    monkeypatch.setattr(sampling, "sample_errors", spoiled)
    found = propagate(storm(90, 50), FIVE, TIMES, sites=SITES, method="monte-carlo", members=6)
    assert found.failed_members == 1
    assert "1 of 6 members failed" in found.warnings[0]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found.std))


def test_members_in_a_batch_equal_members_alone():
    space = ErrorSpace(storm(90, 50), FIVE, TIMES[-1])
    plan, members = make_plan(space.model, TIMES, None, SITES, None), [(z, 1.0) for z in np.eye(5)[:3]]
    alone, together = ([s.balance.outflow for s in run_members(space, plan, members, n)] for n in (1, 2))
    np.testing.assert_allclose(together, alone, rtol=1e-4)


def test_without_uncertainty_the_band_is_the_run():
    found = propagate(rough_model(), Uncertainty(), TIMES, sites=SITES)
    assert found.method == "none"
    assert eqx.tree_equal(found.lower, found.upper)
    assert not found.std.max_depth.any()
