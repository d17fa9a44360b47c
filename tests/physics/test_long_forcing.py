"""Rain, inflow and stage on long records: where the rain changes, and what falls in a step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxshed.physics.forcing.padding import lengthened
from jaxshed.physics.forcing.rain import AbstractRain, Rain, ScaledRain
from jaxshed.physics.forcing.rain_fields import GaugeRain, GridRain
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
