"""Rain, inflow and stage on long records: where the rain changes, and what falls in a step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.evaporation import Evaporation
from jaxshed.physics.forcing.lookup import edges_reached
from jaxshed.physics.forcing.padding import lengthened, padded
from jaxshed.physics.forcing.rain import AbstractRain, Rain, ScaledRain
from jaxshed.physics.forcing.rain_fields import GaugeRain, GridRain
from jaxshed.physics.model import Model
from jaxshed.terrain.grid import Grid

GRID = Grid(np.zeros((2, 3)), 10.0)
ROWS = 3000
TIMES = 600 + 300.0 * np.arange(ROWS + 1)
RATES = np.zeros(ROWS)
RATES[[0, 1, 2, 500, 501, ROWS - 1]] = 1e-6, 1e-6, 2e-6, 3e-6, 3e-6, 1e-6
CHANGES = TIMES[[0, 2, 3, 500, 502, ROWS - 1, ROWS]].tolist()
END = 2e6
next_change = eqx.filter_jit(lambda rain, time, until: rain.next_change(time, until))


def changes(rain, until=END):
    found = [0.0]
    while found[-1] < until:
        found.append(float(next_change(rain, jnp.asarray(found[-1]), jnp.asarray(until))))
    return found[1:]


def at_gauges(rates, working=True):
    return GaugeRain(GRID, TIMES, rates[:, None] * [0.0, 1.0], [[0, 0], [30, 20]], working=working)


def on_pixels(rates):
    return GridRain(TIMES, rates[:, None] * [0.0, 1.0], np.ones((1, 2, 3), int), np.ones((1, 2, 3)))


@pytest.mark.parametrize("build", [lambda rates: Rain(TIMES, rates), at_gauges, on_pixels])
def test_rain_changes_only_where_its_rate_does(build):
    rain = lengthened(build(RATES), 4096)
    assert changes(rain) == [*CHANGES, END]
    assert changes(rain, 1e5) == [*CHANGES[:3], 1e5]


def test_a_gap_in_a_gauge_is_a_change_only_while_it_rains():
    working = np.ones((ROWS, 2), bool)
    working[[100, 501], 0] = False
    assert changes(at_gauges(RATES, working)) == sorted([*CHANGES, TIMES[501], END])


def test_a_new_factor_is_a_change_only_while_it_rains():
    rain = ScaledRain(Rain(TIMES, RATES), jnp.array([700.0, 9000.0]), jnp.array([1.0, 2.0, 3.0]))
    assert changes(rain) == sorted([*CHANGES, 700.0, END])


def test_rain_of_another_kind_changes_at_all_its_times():
    class Drizzle(AbstractRain):
        times: jax.Array

        def depth(self, start, end):
            return 1e-7 * (end - start)

    assert changes(Drizzle(jnp.array([0.0, 5.0, 5.0, 9.0]))) == [5.0, 9.0, END]


@pytest.mark.parametrize("count", [1, 63, 64, 4096, 4097])
def test_the_search_agrees_with_numpy(count):
    edges, times = np.arange(count) // 2 * 1.0, np.arange(-1, count / 2 + 1, 0.5)
    found = jax.jit(jax.vmap(edges_reached, (None, 0)))(edges, times)
    np.testing.assert_array_equal(found, np.searchsorted(edges, times, "right"))


def overlaps(start, end):
    return np.diff(np.clip(TIMES, start, end))


STORMY = np.random.default_rng(0).random((ROWS, 2)) * 1e-6
SPANS = np.array([[0, 500], [0, 700], [900, 1200], [1e4, 3.16e4], [5e4, 8e5], [9e5, 9.1e5], [1e6, 2e6]])
"""Outside the record, across its ends, on its edges, and as long as each window."""


def test_a_long_record_gives_each_span_its_depth_and_derivatives():
    def depth(rates, span):
        return Rain(TIMES, rates).depth(*span)

    rates, weights = jnp.asarray(STORMY[:, 0]), np.array([overlaps(*span) for span in SPANS])
    backward, forward = jax.jit(jax.value_and_grad(depth)), jax.jit(jax.jacfwd(depth, 1))
    for span, weight in zip(SPANS, weights, strict=True):
        value, gradient = backward(rates, span)
        np.testing.assert_allclose(value, weight @ rates, rtol=1e-12)
        np.testing.assert_array_equal(gradient, weight)
    np.testing.assert_allclose(forward(rates, SPANS[2]), [-rates[:2].mean(), rates[1:3].mean()])
    _, tangents = jax.jvp(lambda rates: jax.vmap(depth, (None, 0))(rates, SPANS[:4]), [rates], [2 * rates])
    np.testing.assert_allclose(tangents, 2 * weights[:4] @ rates, rtol=1e-12)


def test_long_records_of_gauges_with_gaps_and_factors_give_their_depth():
    working = np.arange(ROWS)[:, None] % 3 != [0, 1]
    # The middle column is as far from one gauge as from the other.
    gauges = GaugeRain(GRID, TIMES, STORMY, [[0, 0], [30, 0]], working=working)
    factors = np.arange(1.0, 31)
    rain = ScaledRain(lengthened(gauges, 4096), jnp.asarray(TIMES[100:-1:100]), jnp.asarray(factors))
    rates = np.mean(STORMY, axis=1, where=working) * np.repeat(factors, 100)
    found = jax.lax.map(lambda span: rain.depth(*span)[0, 1], SPANS)
    np.testing.assert_allclose(found, [overlaps(*span) @ rates for span in SPANS], rtol=1e-12)


def test_long_inflows_and_stages_are_linear_between_their_rows():
    values = STORMY[:, :1] * 1e6
    inflow, stage = (lengthened(kind([[0, 0]], TIMES[1:], values), 4096) for kind in (Inflow, Stage))
    volumes, depths = jax.lax.map(lambda span: (inflow.volumes(*span), stage.depths(span[1])), SPANS)
    knots = np.clip(TIMES[1:], SPANS[:, :1], SPANS[:, 1:])
    exact = np.trapezoid(np.interp(knots, TIMES[1:], values[:, 0]), knots)
    np.testing.assert_allclose(volumes[:, 0], exact, rtol=1e-12)
    np.testing.assert_allclose(depths[:, 0], np.interp(SPANS[:, 1], TIMES[1:], values[:, 0]), rtol=1e-12)


def test_a_short_step_reads_only_the_rows_near_it_even_in_a_batch():
    # Any weight on a distant row, even zero, would bring its NaN into the sum.
    rain = eqx.tree_at(lambda rain: rain.rates, Rain(TIMES, RATES), jnp.asarray(RATES).at[1500].set(np.nan))
    depths = jax.jit(jax.vmap(rain.depth))(jnp.array([600.0, 9e5]), jnp.array([1200.0, 2e6]))
    np.testing.assert_allclose(depths, [6e-4, 3e-4])


@pytest.mark.parametrize("step", [300.0, 10.0])
def test_float32_keeps_the_depth_of_intervals_ten_years_on(step):
    times, rates = 3.2e8 + step * np.arange(41), STORMY[:40, 0]
    with jax.enable_x64(False):
        rain = Rain(times, rates)
    depths = np.diff(np.asarray(rain.times, float)) * np.asarray(rain.rates, float)
    np.testing.assert_allclose(depths.sum(), step * rates.sum(), rtol=1e-6)
    if step == 300:
        np.testing.assert_allclose(depths, step * rates, rtol=1e-6)


def test_a_record_that_grows_by_a_day_mostly_keeps_its_shapes():
    def shapes(days):
        times, hours = 300.0 * np.arange(288 * days + 1), 3600.0 * np.arange(24 * days + 1)
        working = np.arange(288 * days)[:, None] != [288 * 701, -1]
        rain = GaugeRain(GRID, times, np.zeros(working.shape), [[0, 0], [30, 0]], working=working)
        model = Model(GRID, manning=0.1, rain=rain, evaporation=Evaporation(Rain(hours, np.zeros(24 * days))))
        return [leaf.shape for leaf in jax.tree.leaves(padded(model)) if eqx.is_array(leaf)]

    assert shapes(700) == shapes(730)


def test_a_rain_can_be_built_under_jit_in_float32():
    with jax.enable_x64(False):
        depth = jax.jit(lambda rates: Rain([0.0, 600.0], rates).depth(0.0, 300.0))(np.array([1e-5]))
        late = jax.jit(lambda rates: Rain([6e8 + 10, 6e8 + 310], rates).depth(0.0, 7e8))(np.array([1e-5]))
    np.testing.assert_allclose([depth, late], 3e-3, rtol=1e-6)
