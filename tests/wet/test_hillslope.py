"""The soil store on a plane hillslope, against exact solutions, at default settings."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import gammaincc

import jaxshed
from jaxshed import Evaporation, Grid, InputError, Model, Rain, Soil, SoilStore, simulate
from jaxshed.physics.forcing.padding import lengthened

HOUR, DAY, MM_H = 3600.0, 86400.0, 1e-3 / 3600
CELLS, SIDE, SLOPE, STORAGE = 200, 1.0, 0.1, 0.1
LENGTH, AREA = CELLS * SIDE, CELLS * SIDE**2


def steps(edges, rates):
    """Tables of one length share a compilation."""
    return lengthened(Rain(np.asarray(edges, float), np.asarray(rates) * MM_H), 256)


def hillslope(rain=None, potential=None, slope=SLOPE, **parameters):
    grid = Grid(slope * SIDE * np.arange(CELLS)[None, ::-1], SIDE, outlet=(0, CELLS - 1), closed=not slope)
    model = Model(
        grid,
        0.1,
        rain or steps([0, 1], [0]),
        Soil(20 * MM_H, 0.1, 0.3, impervious=0.0),
        soil_store=SoilStore(STORAGE, 0.0, 0.0, 2.0),
        evaporation=Evaporation(potential or steps([0, 1], [0])),
    )
    return model.with_parameters(**parameters)


def run(model, end, count=240, **options):
    times = np.linspace(0, end, count + 1)
    return jax.device_get(simulate(model, times, map_times=times[[count // 2, -1]], **options))


@pytest.mark.parametrize("exponent", [1.0, 3.0])
def test_steady_rain_saturates_the_slope_below_where_the_soil_carries_all_it_can(exponent):
    transmissivity = 1.205 / HOUR
    model = hillslope(steps([0, 60 * DAY], [1]), transmissivity=transmissivity, drainage_exponent=exponent)
    found = run(model, 60 * DAY)
    distance = SIDE * np.arange(1, CELLS + 1)
    exact = np.minimum(MM_H * distance / (transmissivity * SLOPE), 1) ** (1 / exponent)
    np.testing.assert_allclose(found.maps.saturation[-1, 0], exact, atol=5e-4)
    np.testing.assert_array_equal(found.maps.saturation[-1, 0] == 1, distance > 120.5)
    np.testing.assert_allclose(found.series.discharge[-1, 0], MM_H * AREA, rtol=2e-4)
    on_surface = np.maximum(MM_H * distance - transmissivity * SLOPE, 0) * SIDE
    np.testing.assert_allclose(found.maps.discharge[-1, 1, 0], on_surface, atol=2e-4 * MM_H * AREA)


@pytest.mark.parametrize("exponent", [2.0, 4.0])
def test_the_recession_is_that_of_the_kinematic_wave(exponent):
    """From steady flow, each discharge q leaves x = q / R at the speed dq/dS."""
    full = 2.5 / HOUR * SLOPE
    model = hillslope(steps([0, 20 * DAY], [1]), transmissivity=full / SLOPE, drainage_exponent=exponent)
    found = run(model, 40 * DAY)

    def exact(time):
        def short_of_foot(flow):
            return LENGTH - flow / MM_H - time * exponent * flow / (STORAGE * (flow / full) ** (1 / exponent))

        return SIDE * brentq(short_of_foot, 1e-15, MM_H * LENGTH, xtol=1e-18)

    expected = [exact(time - 20 * DAY) for time in found.times[121:]]
    # The cells' own error grows as the wave thins.
    np.testing.assert_allclose(found.series.discharge[121:160, 0], expected[:39], rtol=0.03)
    np.testing.assert_allclose(found.series.discharge[121:, 0], expected, atol=0.01 * MM_H * AREA)


def test_a_linear_soil_drains_as_a_nash_cascade_to_second_order_in_time():
    model = hillslope(transmissivity=2 / HOUR, drainage_exponent=1.0, initial_saturation=0.8)
    errors = []
    for step in (600.0, 300.0):
        found = run(model, 10 * DAY, solver=jaxshed.Implicit(step=step, order=2))
        exact = 0.8 * gammaincc(CELLS, found.times * 2 / HOUR * SLOPE / (STORAGE * SIDE))
        errors.append(np.abs(found.series.saturation[:, 0] - exact).max())
    assert errors[1] < 3e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_a_pond_evaporates_at_the_potential_rate_and_the_soil_at_a_falling_share_of_it():
    demand = steps([0, 60 * DAY], [4 / 24])
    model = hillslope(None, demand, 0, initial_depth=0.02, initial_saturation=1.0, crop_coefficient=0.5)
    found = run(model, 60 * DAY)
    taken = 2e-3 * found.times / DAY
    np.testing.assert_allclose(found.series.depth[:, 0], np.maximum(0.02 - taken, 0), atol=1e-9)
    dried = np.exp(-np.maximum(taken - 0.02, 0) / STORAGE)
    np.testing.assert_allclose(found.series.saturation[:, 0], dried, rtol=3e-3)


def test_only_the_pervious_share_stores_water():
    model = hillslope(steps([0, DAY], [10]), None, 0, impervious=0.3, initial_saturation=0.2)
    found = run(model, DAY)
    np.testing.assert_allclose(found.series.infiltration[-1], 0.7 * 0.8 * STORAGE, rtol=1e-12)
    np.testing.assert_allclose(found.series.depth[-1], 0.24 - 0.7 * 0.8 * STORAGE, rtol=1e-3)


def test_until_it_fills_the_soil_is_green_ampt_with_the_deficit_that_its_wetness_leaves():
    model = hillslope(steps([0, HOUR], [90]), storage=0.5, initial_saturation=0.4)
    plain = dataclasses.replace(model, soil_store=None, evaporation=None)
    with_store, without = run(model, HOUR), run(plain.with_parameters(moisture_deficit=0.3 * 0.6), HOUR)
    np.testing.assert_allclose(with_store.balance.infiltrated, without.balance.infiltrated, rtol=0.01)
    assert without.balance.outflow > 0.3 * without.balance.rain


def test_the_soil_recovers_between_storms():
    def second_intake(gap):
        found = run(hillslope(steps([0, HOUR, gap, gap + HOUR], [90, 0, 90]), storage=50.0), gap + 2 * HOUR)
        return (found.balance.infiltrated - first.balance.infiltrated) / first.balance.infiltrated

    first = run(hillslope(steps([0, HOUR], [90]), storage=50.0), 2 * HOUR)
    soon, later, long_after = map(second_intake, (2 * HOUR, 2 * DAY, 20 * DAY))
    assert soon < 0.7 < later < 0.95
    assert long_after == pytest.approx(1, abs=0.02)


def test_steps_grow_to_hours_and_take_no_notice_of_the_outputs_or_of_rows_that_repeat():
    edges = np.arange(241) * HOUR
    options = {"transmissivity": 0.5 / HOUR, "initial_saturation": 0.7}
    model = hillslope(steps([0, 5 * HOUR, 8 * HOUR], [0, 12]), **options)
    hourly = hillslope(steps(edges, 12.0 * np.isin(edges[:-1] / HOUR, [5, 6, 7])), **options)
    seldom, often = run(model, 10 * DAY, 10), run(hourly, 10 * DAY, 1000)
    assert seldom.steps == often.steps < 200
    np.testing.assert_allclose(often.series.discharge[::100], seldom.series.discharge, rtol=1e-9)
    passed = trapezoid(often.series.discharge[:, 0], often.times)
    np.testing.assert_allclose(passed, often.balance.outflow, rtol=0.01)


def test_a_run_that_is_cut_each_day_is_the_unbroken_one():
    rain = steps([0, 20 * HOUR, 27 * HOUR], [0, 8])
    model = hillslope(rain, steps([0, 9 * DAY], [0.1]), transmissivity=0.5 / HOUR, initial_saturation=0.7)
    whole, state = run(model, 3 * DAY, 72), None
    for day in range(3):
        times = (day + np.arange(25) / 24) * DAY
        part = simulate(model, times, map_times=times[-2:], start=state)
        state = part.state
        np.testing.assert_allclose(part.series.discharge, whole.series.discharge[24 * day :][:25], rtol=1e-9)
    assert part.balance.relative_error < 1e-14


def test_in_float32_a_storm_after_twenty_years_is_the_same_as_at_the_start():
    """The clock then counts in 64 s, and the storm needs steps of a few."""
    floods = []
    with jax.enable_x64(False):
        for start in (0.0, 7304 * DAY):
            model = hillslope(steps([start, start + 640], [150]), initial_saturation=0.9, manning=0.02)
            times = start + 64 * np.arange(30)
            before = simulate(model, 0 * times, map_times=[0, 0]).state
            before = dataclasses.replace(before, time=before.time + np.float32(start))
            floods.append(simulate(model, times, map_times=times[-2:], start=before))
    early, late = (np.asarray(flood.series.discharge[:, 0]) for flood in floods)
    assert floods[1].balance.relative_error < 1e-5
    np.testing.assert_allclose(floods[1].balance.outflow, floods[0].balance.outflow, rtol=5e-3)
    np.testing.assert_allclose(late, early, atol=0.03 * early.max())


@pytest.mark.parametrize("solver", [jaxshed.Cellular(), jaxshed.Inertial()])
def test_the_explicit_solvers_refuse_it_by_name(solver):
    with pytest.raises(InputError, match=f"soil store.*implicit solver, not {type(solver).__name__}"):
        simulate(hillslope(), [60], solver=solver)


def test_the_store_needs_green_ampt_and_is_not_the_papers():
    with pytest.raises(InputError, match="Green-Ampt loss model, not CurveNumber"):
        dataclasses.replace(hillslope(), soil=jaxshed.CurveNumber(70))
    with pytest.raises(InputError, match="cannot take a soil store"):
        jaxshed.propagate(hillslope(), jaxshed.Uncertainty(storage=0.2), [60], method="paper")


@pytest.mark.parametrize("parameters", [{"storage": 0.0}, {"drainage_exponent": 0.5}, {"impervious": 1.0}])
def test_a_soil_that_empties_at_once_passes_all_its_water_on(parameters):
    rain = steps([0, DAY, DAY + HOUR], [0, 40])
    found = run(hillslope(rain, transmissivity=5 / HOUR, initial_saturation=0.5, **parameters), 20 * DAY)
    np.testing.assert_allclose(found.balance.outflow, 0.04 * AREA + found.balance.soil_initial, rtol=2e-3)
    assert found.balance.relative_error < 1e-13
