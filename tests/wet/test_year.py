"""A year of weather on a small valley, on flat cells and with sub-grid terrain."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from subgrid_grounds import DRY, PIXEL, raster

import jaxshed
from jaxshed import Evaporation, Rain, SoilStore, simulate
from jaxshed.observations.scores import nse
from jaxshed.solvers.state import Series
from jaxshed.uncertainty.linear.tangent import _padded_figures

HOUR, DAY, MM_H = 3600.0, 86400.0, 1e-3 / 3600
SIDE, YEAR = 24, 365 * DAY
NAMES = ("storage", "transmissivity", "initial_saturation", "drainage_exponent", "crop_coefficient")
NAMES += ("conductivity", "manning")
RATES = np.array([2, 45, 0, 6]) * MM_H


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    rows, columns = np.indices((SIDE, SIDE))
    off = np.abs(columns - SIDE / 2 - 3 * np.sin(rows / 5))
    dem = raster(tmp_path_factory.mktemp("wet"), "dem", 50 - 0.04 * PIXEL * rows + 0.15 * PIXEL * off)
    random = np.random.default_rng(0)
    starts = np.sort(random.choice(np.arange(0, 8750, 12), 30, replace=False)) * HOUR
    edges = np.ravel([starts, starts + HOUR * random.integers(1, 9, 30)], "F")
    rain = Rain(edges, np.ravel([random.exponential(6, 30), np.zeros(30)], "F")[:-1] * MM_H)
    potential = Rain(np.arange(366) * DAY, random.uniform(0, 5, 365) / 24 * MM_H)

    @functools.cache
    def model(factor):
        terrain = {"dem": dem} | ({"cell_size": f"{factor * PIXEL} m"} if factor > 1 else {})
        soil = {"conductivity": "10 mm/h", "suction": "100 mm", "moisture_deficit": 0.3}
        tables = {"terrain": terrain, "surface": {"manning": 0.1}, "soil": soil, "rain": DRY}
        dry = jaxshed.load_case(tables | {"run": {"duration": "1 h"}}).model
        store = SoilStore(0.08, 0.1 / HOUR, 0.6)
        return dataclasses.replace(dry, rain=rain, soil_store=store, evaporation=Evaporation(potential))

    return model


@pytest.fixture(scope="module")
def years(valley):
    times = np.arange(0, YEAR + 1, HOUR)
    return {factor: jax.device_get(simulate(valley(factor), times)) for factor in (1, 4)}


@pytest.mark.parametrize("factor", [1, 4])
def test_mass_closes_over_a_year(years, factor):
    balance, area = years[factor].balance, (SIDE * PIXEL) ** 2
    assert balance.relative_error < 1e-12
    assert min(balance.outflow, balance.evaporated) > 0.1 * balance.rain
    np.testing.assert_allclose(balance.soil_initial, 0.6 * 0.08 * area, rtol=1e-6)
    np.testing.assert_allclose(balance.soil_stored, 0.08 * area * years[factor].maps.saturation.mean(), 1e-3)


@pytest.mark.parametrize("factor", [1, 4])
def test_evaporation_never_exceeds_the_potential(valley, factor):
    model, state, before, shares = valley(factor).with_parameters(initial_saturation=1.0), None, 0.0, []
    for day in range(40):
        # As many times as in the year, to share its compilation.
        found = simulate(model, np.linspace(day * DAY, (day + 1) * DAY, 8761), start=state)
        potential = model.evaporation.potential.rates[day] * DAY * (SIDE * PIXEL) ** 2
        shares.append((found.balance.evaporated - before) / potential)
        state, before = found.state, found.balance.evaporated
    assert 0.9 < max(shares) <= 1 + 1e-6
    assert 0 < min(shares) < 0.5


def test_sub_grid_cells_give_the_flow_of_their_pixels(years):
    fine, coarse = (years[factor].series.discharge[:, 0] for factor in (1, 4))
    assert nse(coarse, fine) > 0.95
    np.testing.assert_allclose(years[4].balance.evaporated, years[1].balance.evaporated, rtol=0.03)


def test_derivatives_match_finite_differences(valley):
    model = valley(4).with_parameters(initial_saturation=0.8)
    model = dataclasses.replace(model, rain=Rain([0, 2 * HOUR, 3 * HOUR, 20 * HOUR, 26 * HOUR], RATES))
    times = np.arange(1, 49) * HOUR

    def flood(logs):
        values = {name: model.parameter(name) * jnp.exp(log) for name, log in zip(NAMES, logs, strict=True)}
        series = simulate(
            model.with_parameters(**values), times, solver=jaxshed.Implicit(900, 2, newton_tolerance=1e-12)
        ).series
        return jnp.sum(series.discharge**2) / 0.01 + jnp.sum(series.saturation) / 10

    with_gradient, zero = jax.jit(jax.value_and_grad(flood)), np.zeros(len(NAMES))
    gradient = with_gradient(zero)[1]
    differences = [(with_gradient(h)[0] - with_gradient(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(NAMES))]
    assert np.abs(gradient).min() > 1e-3
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)


def test_the_time_of_the_peak_does_not_feel_a_flood_of_another_month():
    times = np.arange(2000) * HOUR
    first, later = (np.exp(-(((times - day * DAY) / DAY) ** 2))[:, None] for day in (10, 70))
    sooner = first * 2 * (10 * DAY - times[:, None]) / DAY**2
    series, columns = (Series(*[flow] * 4) for flow in (first + 0.98 * later, np.stack([later, sooner], 1)))
    np.testing.assert_allclose(_padded_figures(times, series, columns, True)[1][:, 0], [0, -1], atol=1e-3)
