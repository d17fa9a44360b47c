"""The cellular and local-inertial baselines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from basins import CELL, MM_PER_HOUR, SHAPE, SITES, TIMES, rough_bed, rough_model

from jaxshed.case.load import load_case
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.solvers.cellular import Cellular
from jaxshed.solvers.inertial import Inertial
from jaxshed.solvers.simulate import simulate
from jaxshed.terrain.grid import Grid

both = pytest.mark.parametrize("scheme", [Cellular, Inertial])
MINUTES = [20, 30, 40, 50, 60, 90, 100, 120, 150, 180]
CHECK_VALUES = {
    Cellular: [0.583, 1.763, 3.503, 4.721, 4.851, 4.860, 4.023, 1.832, 0.577, 0.244],
    Inertial: [0.944, 2.318, 3.912, 4.725, 4.842, 4.860, 3.844, 1.629, 0.501, 0.211],
}
"""Outlet discharge of the V-catchment at a 2 s step, from an independent implementation of each scheme."""
RAIN = Rain.constant(100 * MM_PER_HOUR, 1e5)


def v_catchment():
    rows, cols = np.indices((50, 81))
    grid = Grid(0.05 * 20 * abs(cols - 40) - 0.02 * 20 * rows, 20.0, outlet=(49, 40), outlet_slope=0.02)
    return Model(grid, np.where(cols == 40, 0.15, 0.015), Rain.constant(10.8 * MM_PER_HOUR, 5400.0))


def bounded_model(**changes):
    """The rough valley with a hole in it, an inflow and a held cell."""
    bed = rough_bed()
    bed[1, 4] = np.nan
    inflow = Inflow([(0, 2)], [200.0, 201.0, 600.0], [[0.0], [2.0], [0.0]])
    stage = Stage([(6, 0)], [0.0, 1200.0], [[0.0], [0.1]])
    return rough_model(bed, **({"inflow": inflow, "stage": stage} | changes))


@both
def test_v_catchment_meets_the_check_values(scheme):
    solution = simulate(v_catchment(), 60.0 * np.arange(181), solver=scheme(2.0))
    np.testing.assert_allclose(
        np.asarray(solution.series.discharge)[MINUTES, 0], CHECK_VALUES[scheme], atol=0.05
    )
    assert solution.steps == 5400


@pytest.mark.parametrize("solver", [Cellular(), Inertial(), Inertial(5.0)], ids=repr)
def test_no_step_overshoots_the_equilibrium(solver):
    solution = simulate(v_catchment(), 24.0 * np.arange(181), solver=solver)
    assert solution.series.discharge.max() == pytest.approx(4.86, rel=0.002)


@both
def test_real_terrain_keeps_its_water(scheme, shared):
    averaged = ["uncertainty.method=none", "terrain.cell_size=120 m", "terrain.subgrid=false"]
    case = load_case(shared / "cases/flume7.toml", averaged)
    solution = simulate(case.model, case.times, solver=scheme())
    assert solution.balance.relative_error < 1e-10
    assert solution.balance.outflow > 0.01 * solution.balance.rain


@both
@pytest.mark.parametrize("turned", [False, True])
def test_a_steep_plane_reaches_normal_depth_from_dry_in_one_output_interval(scheme, turned):
    cell, slope = (1.0, 0.5), 0.2
    bed = -slope * cell[turned] * np.indices((20, 20))[1 - turned]
    solution = simulate(Model(Grid(bed, cell), 0.015, RAIN), [600.0], solver=scheme())
    flow = 100 * MM_PER_HOUR * 20 * cell[turned] * np.arange(1, 21) / 20
    profile = solution.max_depth[:, 0] if turned else solution.max_depth[0]
    assert solution.series.discharge[0, 0] == pytest.approx(100 * MM_PER_HOUR * 200, rel=0.01)
    np.testing.assert_allclose(profile[5:], ((0.015 * flow / slope**0.5) ** 0.6)[5:], rtol=0.1)


@both
def test_boundaries_and_holes_keep_the_balance(scheme):
    solution = simulate(bounded_model(), TIMES, solver=scheme(), sites=SITES, map_times=TIMES)
    assert solution.balance.relative_error < 1e-12
    assert solution.balance.inflow == pytest.approx(400) and solution.balance.stage > 0
    assert solution.maps.depth.min() >= 0 and solution.maps.discharge.min() >= 0
    assert not solution.max_depth[1, 4] and not solution.maps.discharge[:, 1, 1, 3].any()


@both
def test_a_lake_at_rest_stays_at_rest(scheme):
    bed = rough_bed()
    lake = np.maximum(1.0 - bed, 0)
    model = Model(Grid(bed, CELL, closed=True), 0.03, Rain.constant(0.0, 1.0), initial_depth=lake)
    np.testing.assert_allclose(simulate(model, [3600.0], solver=scheme()).max_depth, lake, atol=1e-10)


@both
def test_float32_keeps_the_water_and_a_lake_feels_light_rain(scheme):
    with jax.enable_x64(False):
        valley = simulate(rough_model(), TIMES, solver=scheme())
        drizzle = Rain([0.0, 600.0, 1200.0], [0.6 * MM_PER_HOUR] * 2)
        still = {"grid": Grid(np.zeros(SHAPE), CELL, closed=True), "initial_depth": np.full(SHAPE, 3.0)}
        lake = rough_model(rain=drizzle, soil=Soil(*np.full((3, *SHAPE), 1e-20)), **still)
        risen = simulate(lake, TIMES, solver=scheme()).max_depth - 3
        assert valley.max_depth.dtype == jnp.float32
        assert valley.balance.relative_error < 1e-5
        np.testing.assert_allclose(risen, 2e-4, rtol=0.01)


def outcome(values, solver):
    bed, manning, conductivity, rain, depth = values
    storm, soil = Rain([120.0, 360.0], rain[None] * MM_PER_HOUR), Soil(conductivity * MM_PER_HOUR, 0.05, 0.2)
    model = Model(Grid(bed, CELL), manning, storm, soil, initial_depth=depth)
    solution = simulate(model, TIMES[:5], solver=solver, throw=False)
    return solution.balance.outflow + solution.series.discharge.sum() + jnp.sum(solution.max_depth**2)


def grounds():
    bed, dry = rough_bed(), np.zeros(SHAPE)
    return {
        "dry": (bed, 0.04, 8.0, 0.0, dry),
        "flat and impervious": (dry, 0.04, 0.0, 90.0, dry),
        "pond": (bed, 0.04, 8.0, 90.0, np.maximum(0.5 - bed, 0)),
        "slope": (bed + 0.4 * (7 - np.indices(SHAPE)[0]), 0.04, 8.0, 90.0, dry + 1e-3),
    }


@both
def test_gradients_are_finite_on_dry_ground_flats_and_ponds_and_match_differences(scheme):
    measure = jax.jit(jax.value_and_grad(lambda values: outcome(values, scheme(2.0))))
    for name, values in grounds().items():
        gradient = measure(tuple(map(np.array, values)))[1]
        assert all(np.isfinite(part).all() for part in gradient), name
    direction = (0.01 * np.random.default_rng(0).random(SHAPE), 0.01, 1.0, 5.0, np.full(SHAPE, 1e-3))
    pairs = list(zip(grounds()["slope"], direction, strict=True))
    up, down = (measure(tuple(np.array(v + s * d) for v, d in pairs))[0] for s in (1e-6, -1e-6))
    slope = sum(np.vdot(part, d) for part, d in zip(gradient, direction, strict=True))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-4)


@both
def test_float32_tangents_are_finite_on_dry_ground_flats_and_ponds(scheme):
    along = jax.jit(lambda values: jax.jvp(lambda values: outcome(values, scheme()), (values,), (values,))[1])
    with jax.enable_x64(False):
        for name, values in grounds().items():
            assert np.isfinite(along(tuple(map(np.float32, values)))), name
