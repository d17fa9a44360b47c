import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from basins import CELL, MM_PER_HOUR, SHAPE, SITES, TIMES, field, rough_bed, rough_model
from scipy.optimize import brentq

from jaxshed import (
    DiffusiveRouting,
    Grid,
    Implicit,
    InputError,
    NumericalError,
    PaperRouting,
    Rain,
    Soil,
    Stage,
    simulate,
)
from jaxshed.numerics.colouring import stencil_jacobian
from jaxshed.physics.balance import StepBalance
from jaxshed.solvers.flat_equation import StepEquation

FLAT = np.zeros(SHAPE)
IMPERVIOUS = Soil(FLAT, FLAT, FLAT)
NO_RAIN = Rain([0.0, 300.0, 540.0], [0.0, 0.0])


def run(model, solver=None, times=TIMES, **options):
    return simulate(model, times, solver=solver, sites=SITES, **options)


def at_step(model, step, order, end=TIMES[-1]):
    """Steps end on output times, so one compilation serves every step."""
    times = np.minimum(step * np.arange(1, 961), end)
    return simulate(model, times, solver=Implicit(step=1e4, order=order))


@pytest.mark.parametrize("routing", [DiffusiveRouting(), PaperRouting()])
def test_coloured_jacobians_equal_dense_jacfwd(routing):
    model = rough_model(routing=routing)
    depth = jnp.asarray(field(0.15, 0.99, 8) * (field(1, 1, 9) > 0.4) + 1e-5)
    step = jnp.asarray(30.0)
    capacity = model.soil.implicit_capacity(None, model.initial_infiltration, 0 * depth, step)
    balance = StepBalance(model, capacity, 0.5 * depth, step, step, step)
    equation = StepEquation.above(balance)
    dense = jax.jit(jax.jacfwd(equation.residual))(depth).reshape(depth.size, -1)
    by_position = eqx.filter_jit(equation.jacobian)(depth)
    by_lattice = eqx.filter_jit(stencil_jacobian)(equation.residual, depth, by_position.offsets)
    assert len(by_position.offsets) == 13
    for found in (by_position, by_lattice):
        np.testing.assert_allclose(found.as_matrix(), dense, atol=1e-10)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 2e-3), (2, 1e-5)])
def test_a_pond_infiltrates_as_green_ampt_says(order, tolerance):
    """With h = h₀ − F the falling head has a closed form."""
    conductivity, suction, deficit, head, end = 20 * MM_PER_HOUR, 0.11, 0.3, 0.1, 1200.0
    soil = Soil(FLAT + conductivity, FLAT + suction, FLAT + deficit)
    closed = Grid(FLAT, CELL, closed=True)
    model = rough_model(
        grid=closed, soil=soil, rain=NO_RAIN, initial_depth=FLAT + head, initial_infiltration=FLAT
    )
    a, b = 1 - deficit, deficit * (suction + head)
    exact = brentq(lambda f: f / a - b / a**2 * np.log1p(a * f / b) - conductivity * end, 0, 1)
    np.testing.assert_allclose(at_step(model, 1.25, order).state.infiltration, exact, rtol=tolerance)


@pytest.mark.parametrize("solver", [None, Implicit(step=20.0)])
def test_a_lake_stays_at_rest(solver):
    bed = 1500 + 8 * rough_bed()
    lake = np.maximum(1508 - bed, 0)
    assert 0 < np.count_nonzero(lake) < lake.size
    model = rough_model(grid=Grid(bed, CELL, closed=True), soil=IMPERVIOUS, rain=NO_RAIN, initial_depth=lake)
    np.testing.assert_allclose(run(model, solver).state.depth, lake, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_order_of_convergence_in_time(order):
    rows, cols = np.indices(SHAPE)
    rain = Rain([0.0, 300.0, 540.0], [60 * MM_PER_HOUR] * 2)
    model = rough_model(bed=-0.1 * rows - 0.05 * cols, rain=rain, initial_depth=FLAT + 0.01)
    coarse, middle, fine = (at_step(model, step, order, 240.0).state.depth for step in (4.0, 2.0, 1.0))
    assert np.log2(np.abs(coarse - middle).sum() / np.abs(middle - fine).sum()) == pytest.approx(
        order, abs=0.1
    )


@pytest.mark.parametrize("turn", [np.fliplr, np.flipud, np.transpose])
def test_a_mirrored_or_transposed_grid_gives_the_same_flood(turn):
    model, solver = rough_model(), Implicit(step=20.0)
    turned = jax.tree.map(lambda leaf: turn(leaf) if jnp.ndim(leaf) == 2 else leaf, model)
    grid = Grid(turn(rough_bed()), CELL[::-1] if turn is np.transpose else CELL)
    turned = eqx.tree_at(lambda model: model.grid, jax.tree.map(jnp.asarray, turned), grid)
    turned = eqx.tree_at(lambda model: model.routing, turned, model.routing)
    plain, other = run(model, solver), run(turned, solver)
    np.testing.assert_allclose(other.max_depth, turn(plain.max_depth), atol=1e-10)
    np.testing.assert_allclose(other.series.discharge[:, 0], plain.series.discharge[:, 0], atol=1e-10)


def test_a_plane_at_an_angle_carries_mannings_discharge():
    rows, cols = np.indices(SHAPE)
    model = rough_model(bed=-0.03 * CELL[0] * cols - 0.04 * CELL[1] * rows, manning=0.03)
    west, east, north, south = (face[3, 3] for face in model.discharge(jnp.full(SHAPE, 0.02)))
    assert west == north == 0
    unit_discharge = np.array([east / CELL[1], south / CELL[0]])
    np.testing.assert_allclose(
        unit_discharge, 0.02 ** (5 / 3) * 0.05**0.5 / 0.03 * np.array([0.6, 0.8]), rtol=1e-5
    )


@pytest.mark.parametrize("seed", range(8))
def test_any_ground_keeps_its_water_and_no_depth_is_negative(seed):
    random = np.random.default_rng(seed)
    bed = np.round(random.normal(size=SHAPE) * 10 ** random.uniform(-2, 1), 1)
    bed[random.random(SHAPE) < 0.15] = np.nan
    bed[SITES[0]] = 0
    soil = Soil(*(value * random.choice([0, 1, 5], SHAPE) for value in (10 * MM_PER_HOUR, 0.05, 0.1)))
    rain = Rain([7.0, 131.5, 611.3], random.uniform(0, 200, 2) * MM_PER_HOUR)
    depth = random.choice([0, 0, 0.5], SHAPE) * (seed % 2)
    model = rough_model(bed, soil=soil, rain=rain, initial_depth=depth, initial_infiltration=FLAT)
    solution = run(model)
    area = np.isfinite(bed).sum() * CELL[0] * CELL[1]
    assert solution.balance.rain == pytest.approx(area * float(np.diff(rain.times) @ rain.rates), rel=1e-12)
    assert solution.balance.relative_error < 1e-12
    assert min(leaf.min() for leaf in jax.tree.leaves((solution.series, solution.maps))) >= 0


def test_no_rain_on_dry_ground_leaves_it_dry():
    solution = run(rough_model(rain=NO_RAIN, initial_depth=FLAT))
    assert solution.max_depth.max() == solution.balance.relative_error == 0


def test_step_control_follows_a_fine_step_whatever_the_output_interval():
    fine = at_step(rough_model(), 1.25, 2)
    coarse = run(rough_model(), times=np.full(len(TIMES), TIMES[-1]))
    assert coarse.steps < fine.steps / 10
    assert coarse.balance.outflow == pytest.approx(float(fine.balance.outflow), rel=0.01)
    assert np.abs(coarse.max_depth - fine.max_depth).sum() < 0.02 * fine.max_depth.sum()


def test_a_run_goes_on_from_its_state():
    whole = run(rough_model())
    first = run(rough_model(), times=np.minimum(TIMES, 360))
    second = run(rough_model(), times=np.maximum(TIMES, 360), start=first.state)
    np.testing.assert_allclose(second.series.discharge[3:], whole.series.discharge[3:], rtol=1e-12)
    assert second.balance.relative_error < 1e-13


def test_water_that_leaves_through_a_held_stage_is_outflow():
    rows, _ = np.indices(SHAPE)
    sea = Stage([(SHAPE[0] - 1, col) for col in range(SHAPE[1])], [0.0], np.full((1, SHAPE[1]), 0.05))
    rain = Rain.constant(60 * MM_PER_HOUR, 3600.0)
    model = rough_model(grid=Grid(-0.2 * rows, CELL, closed=True), soil=IMPERVIOUS, rain=rain, stage=sea)
    solution = run(model)
    land = (SHAPE[0] - 1) * SHAPE[1] * CELL[0] * CELL[1]
    assert solution.series.discharge[-1, 0] == pytest.approx(60 * MM_PER_HOUR * land, rel=0.01)
    assert solution.balance.relative_error < 1e-12


def test_lineax_solvers_can_stand_in():
    ours, theirs = (run(rough_model(), Implicit(step=20.0, linear_solver=s)) for s in (None, lx.LU()))
    np.testing.assert_allclose(theirs.max_depth, ours.max_depth, atol=1e-10)


def test_a_failure_says_when_and_where():
    broken = eqx.tree_at(lambda model: model.rain.rates, rough_model(), jnp.array([1e-5, jnp.nan]))
    with pytest.raises(NumericalError, match=r"from \d+ s, at row \d, column \d"):
        run(broken)
    assert run(broken, throw=False).failed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [60.0, 30.0]}, "increasing"),
        ({"times": [60.0], "map_times": [30.0]}, "among times"),
        ({"times": [60.0], "sites": [(99, 0)]}, "outside the domain"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(InputError, match=words):
        simulate(rough_model(), **options)
