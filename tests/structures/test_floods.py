"""Floods through a culvert, over a weir and round a building, on flat and on sub-grid cells."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from structures.road import CREST, LENGTH, PIPE, SIDE, WIDTH, ground, road

from jaxshed import Cellular, Implicit, Inertial, InputError, Uncertainty, load_case, propagate, simulate
from jaxshed.numerics.krylov import StencilBiCGStab
from jaxshed.numerics.links import with_links
from jaxshed.numerics.red_black import NEIGHBOURS
from jaxshed.numerics.stencil import CENTRE, StencilOperator

OUTLET, POND, ACROSS, BELOW, CULVERT = range(5)
INVERT = 100.99
both = pytest.mark.parametrize("cells", [(), ("terrain.cell_size=8 m",)], ids=["flat", "sub-grid"])


def flood(case, model=None):
    solution = simulate(model or case.model, case.times, sites=case.cells, solver=case.solver)
    return solution if model else jax.device_get(solution)


def pipe_headwater(discharge):
    """HDS-5's submerged inlet, for the pipe of 0.6 m on a slope of 3 %."""
    return 0.6 * (0.0398 * (1.811 * discharge / (np.pi * 0.09 * 0.6**0.5)) ** 2 + 0.67 - 0.015)


@both
def test_a_steady_flow_ponds_until_the_pipe_passes_it(cells):
    solution = flood(road(*cells, inflow="0.6 m3/s"))
    np.testing.assert_allclose(
        solution.series.discharge[-1, [OUTLET, ACROSS, BELOW, CULVERT]], 0.6, rtol=5e-3
    )
    assert solution.series.depth[-1, CULVERT] == pytest.approx(pipe_headwater(0.6), rel=5e-3)
    assert solution.series.volume[-1, ACROSS] == pytest.approx(solution.series.volume[-1, CULVERT], rel=1e-12)
    assert solution.balance.relative_error < 1e-12


@both
def test_a_flow_that_overtops_the_road_divides_as_the_two_laws_say(cells):
    solution = flood(road(*cells, inflow="4 m3/s"))
    (discharge, depth), level = (
        (part[-1] for part in (solution.series.discharge, solution.series.depth)),
        INVERT,
    )
    level += depth[CULVERT]
    assert depth[CULVERT] == pytest.approx(pipe_headwater(discharge[CULVERT]), rel=2e-3)
    # On flat cells the pond falls a little towards its shallow sides.
    level = level if cells else ground().values[24] + solution.maps.depth[-1, 24]
    heads = np.maximum(level - np.maximum(CREST, ground().values[24]), 0)
    assert 4 - discharge[CULVERT] == pytest.approx(
        1.705 * SIDE * np.sum(heads**1.5), rel=0.01 if cells else 2e-3
    )
    np.testing.assert_allclose(discharge[[ACROSS, BELOW]], 4, rtol=2e-3)
    assert solution.balance.relative_error < 1e-12


@both
def test_a_culvert_that_is_drawn_backwards_carries_a_negative_flow(cells):
    backwards = PIPE | {"from": PIPE["to"], "to": PIPE["from"]}
    series = flood(road(*cells, inflow="0.6 m3/s", culvert=[backwards])).series
    assert series.discharge[-1, CULVERT] == pytest.approx(-0.6, rel=5e-3)
    assert series.depth[-1, POND] - 0.06 == pytest.approx(pipe_headwater(0.6), rel=5e-3)


@both
def test_the_rain_on_a_roof_stays_in_the_balance(cells):
    case = road(*cells, inflow="0 m3/s", rain="36 mm/h")
    solution = flood(case)
    assert solution.balance.rain == pytest.approx(0.054 * WIDTH * LENGTH, rel=1e-12)
    assert solution.series.discharge[-1, OUTLET] == pytest.approx(1e-5 * WIDTH * LENGTH, rel=5e-3)
    assert solution.series.discharge[-1, ACROSS] == pytest.approx(
        1e-5 * WIDTH * 50, rel=0.05 if cells else 5e-3
    )
    assert solution.balance.relative_error < 1e-12
    assert np.isnan(case.bed).sum() == (0 if cells else 12)


def test_water_that_stands_level_across_the_structures_stays_still():
    case = road("terrain.rim=closed", "surface.initial_level=102.3 m", inflow="0 m3/s")
    solution = flood(case)
    assert np.abs(solution.series.discharge).max() < 1e-5
    np.testing.assert_allclose(solution.series.depth[:, CULVERT], 102.3 - INVERT, atol=1e-6)


def test_derivatives_of_the_peak_match_differences():
    """benchmarks/structures.py also has reverse mode, and sub-grid cells."""
    case = road("run.duration=150 s", "run.step=10 s", inflow="1.4 m3/s")

    def peak(design):
        diameter, blockage, crest = design
        model = case.model.with_culvert("pipe", diameter=diameter, blockage=blockage).with_weir(
            "road", crest=crest
        )
        return flood(case, model).series.discharge[:, OUTLET].max()

    design = jnp.array([0.6, 0.2, CREST])
    differences = [(peak(design + step) - peak(design - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(jax.jacfwd(peak)(design), differences, rtol=1e-3)


@pytest.mark.parametrize("shape", [(6, 7), (5, 4)])
def test_links_between_cells_of_either_colour_are_solved_exactly(shape):
    random = np.random.default_rng(0)
    planes = {at: jnp.asarray(-random.random(shape)) for at in NEIGHBOURS} | {CENTRE: jnp.full(shape, 4.0)}
    ends = jnp.array([[0, 0, 1, 9, 19], [2, 3, 13, 18, 8]])
    matrix = with_links(StencilOperator.of(planes), ends, jnp.full((2, 5), 9.0), -9 * random.random((2, 5)))
    right, solver = random.random(shape), StencilBiCGStab(1e-12)
    for operator, dense in ((matrix, matrix.as_matrix()), (matrix.transpose(), matrix.as_matrix().T)):
        found = eqx.filter_jit(lambda a: solver.compute(solver.init(a, {}), right, {})[0])(operator)
        np.testing.assert_allclose(found.ravel(), np.linalg.solve(dense, right.ravel()), rtol=1e-9)


def test_what_cannot_take_a_structure_refuses_it_by_name():
    case = road()
    for solver in (Cellular(), Inertial()):
        with pytest.raises(InputError, match="Culverts need the implicit solver"):
            simulate(case.model, case.times, solver=solver)
    with pytest.raises(InputError, match="the inertial solver cannot take weirs"):
        road("run.solver=inertial", culvert=[])
    with pytest.raises(InputError, match='"paper" cannot take culverts'):
        propagate(case.model, Uncertainty(manning=0.1), case.times, method="paper", solver=Implicit(60.0))
    with pytest.raises(InputError, match='"paper" cannot take buildings'):
        road("uncertainty.manning=0.1", "uncertainty.method=paper", culvert=[], weir=[])
    with pytest.raises(InputError, match="Give its diameter"):
        case.model.with_culvert("pipe", width=1.0)
    with pytest.raises(InputError, match='"levee" is not among the weirs, which are road'):
        case.model.with_weir("levee", crest=1.0)


def test_an_explicit_solver_takes_buildings_and_lines():
    solution = flood(road("run.solver=inertial", "run.duration=20 min", rain="36 mm/h", culvert=[], weir=[]))
    assert solution.series.discharge[-1, ACROSS] == pytest.approx(0.5 + 1e-5 * WIDTH * 50, rel=0.01)
    assert solution.balance.relative_error < 1e-12


def test_the_road_crossing_has_the_headwater_of_hds_5(shared):
    case = load_case(shared / "cases/road_crossing.toml")
    solution = flood(case)
    assert solution.series.depth[-1, [1, 3]] == pytest.approx(1.988, rel=0.005)
    assert solution.series.discharge[-1, 2] == pytest.approx(2.5, rel=0.002)
