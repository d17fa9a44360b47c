"""The sub-grid stores against exact results, and against the run on the pixels."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import subgrid_grounds as grounds
from subgrid_grounds import PIXEL, point, raster, simulated

import jaxshed
from jaxshed.observations.scores import nse
from jaxshed.physics.balance import StepBalance
from jaxshed.physics.subgrid import stores_of
from jaxshed.solvers.subgrid_equation import SubgridEquation
from jaxshed.terrain.subgrid.heap import sort
from jaxshed.terrain.subgrid.pixels import EXIT, pixels_of
from jaxshed.terrain.subgrid.steady import SHEET_RATE

SIDE = 32


@pytest.fixture(scope="module")
def creek(tmp_path_factory):
    """Two streams that run side by side through one cell and then join, on stripes of paved ground."""
    folder = tmp_path_factory.mktemp("creek")
    rows, columns = np.indices((SIDE, SIDE))
    apart = 1.5 * (rows < 22)
    bed = 50 - 0.1 * rows + 0.5 * np.abs(np.abs(columns - 9.5) - apart - 0.1) + 0.001 * columns
    bed[22, 8:12] = bed[23, 9] + 0.05 + 0.01 * np.abs(np.arange(8, 12) - 9)
    return {
        "terrain": {"dem": raster(folder, "dem", bed), "outlet": point(SIDE, 31, 9)},
        "surface": {
            "manning": {"raster": raster(folder, "n", np.where(np.abs(columns - 9.5) < 2, 0.03, 0.1))}
        },
        "soil": {
            "conductivity": {"raster": raster(folder, "k", np.where(rows % 4 < 2, 0.0, 60)), "unit": "mm/h"},
            "suction": "50 mm",
            "moisture_deficit": 0.1,
        },
        "rain": {"rate": "30 mm/h", "duration": "20 min"},
        "run": {"duration": "45 min", "output_interval": "1 min"},
        "site": [
            {"name": name, "at": point(SIDE, 18, column)}
            for name, column in (("west", 8), ("east", 11), ("slope", 20))
        ],
    }


@pytest.fixture(scope="module")
def creek_runs(creek):
    return simulated(creek, 1), simulated(creek, 4)


def test_soil_counts_pixel_by_pixel_and_mass_is_exact(creek_runs):
    (_, fine, _), (_, coarse, _) = creek_runs
    # The mean conductivity is that of the rain, so averaged soil would give no runoff at all.
    assert fine.balance.outflow > 0.1 * fine.balance.rain
    assert coarse.balance.rain == pytest.approx(fine.balance.rain, rel=1e-12)
    assert coarse.balance.outflow == pytest.approx(fine.balance.outflow, rel=0.1)
    assert nse(coarse.series.discharge[:, 0], fine.series.discharge[:, 0]) > 0.97
    assert coarse.balance.relative_error < 1e-14


def test_two_sites_in_one_cell_read_their_own_streams_and_pixels(creek_runs):
    (_, fine, _), (case, coarse, _) = creek_runs
    assert case.cells[0] == case.cells[1]
    assert fine.series.volume[-1, 2] > 1.3 * fine.series.volume[-1, 1]
    np.testing.assert_allclose(coarse.series.volume[-1, :3], fine.series.volume[-1, :3], rtol=0.1)
    np.testing.assert_allclose(coarse.series.depth.max(0)[:3], fine.series.depth.max(0)[:3], rtol=0.12)


def test_the_maps_add_up_to_the_volumes(creek_runs):
    case, run, _ = creek_runs[1]
    area = case.model.grid.cell_area
    assert area * run.maps.depth[-1].sum() == pytest.approx(run.balance.stored, rel=1e-6)
    assert area * run.maps.infiltration[-1].sum() == pytest.approx(run.balance.infiltrated)


def test_the_jacobian_is_that_of_the_residual(creek_runs):
    case, run, _ = creek_runs[1]
    stores, step, start = stores_of(case.model), jnp.asarray(30.0), run.state.max_depth
    soil = stores.soil.implicit_capacity(start, run.state.infiltration, 0 * start, step)
    balance = StepBalance(case.model, stores.capacity(soil, start, 0 * start), start, step, step, step, start)
    # Some pools are deep enough to send water back upstream.
    depth = start * np.random.default_rng(0).lognormal(0, 1.5, start.shape)
    for equation, x in (
        (SubgridEquation.above(balance), depth),
        (SubgridEquation.above(balance, start), depth - start),
    ):
        found, dense = eqx.filter_jit(lambda e, x: (e.jacobian(x).as_matrix(), jax.jacfwd(e.residual)(x)))(
            equation, x
        )
        np.testing.assert_allclose(found, dense, rtol=1e-9, atol=1e-9)


def test_gradients_match_differences(creek_runs):
    case, solver = creek_runs[1][0], jaxshed.Implicit(step=120.0, order=2)

    @jax.jit
    def outcome(logs):
        names = ("manning", "conductivity")
        values = {
            name: case.model.parameter(name) * jnp.exp(log) for name, log in zip(names, logs, strict=True)
        }
        run = jaxshed.simulate(
            case.model.with_parameters(**values), [600.0, 1200.0], sites=case.cells, solver=solver
        )
        return run.series.discharge.sum() + run.series.depth.sum() + run.max_depth.sum()

    differences = [(outcome(nudge) - outcome(-nudge)) / 2e-6 for nudge in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(outcome)(np.zeros(2)), differences, rtol=1e-5)


def test_other_solvers_and_laws_are_refused_by_name(creek_runs):
    model = creek_runs[1][0].model
    for model_, solver in (
        (model, jaxshed.Inertial()),
        (dataclasses.replace(model, routing=jaxshed.PaperRouting()), None),
    ):
        with pytest.raises(jaxshed.InputError, match=r"terrain\.subgrid = false"):
            jaxshed.simulate(model_, [60.0], solver=solver)


def test_rain_on_a_plane_askew_to_the_grid(tmp_path):
    tables = grounds.plane(tmp_path, SIDE, 30)
    fine, coarse = (simulated(tables, factor)[1].series.discharge[:, 0] for factor in (1, 4))
    assert nse(coarse, fine) > 0.98


def test_a_lake_stays_at_rest_with_its_true_volume(tmp_path):
    case, run, depth = simulated(grounds.lake(tmp_path, SIDE), 4)
    still = np.maximum(1501.7 - case.domain.pixels.terrain.bed, 0)
    np.testing.assert_allclose(depth, still, atol=1e-6)
    assert run.balance.stored == pytest.approx(PIXEL**2 * still.sum())
    assert np.abs(run.maps.discharge).max() < 1e-9


def test_a_diagonal_bank_holds_water_until_it_is_overtopped(tmp_path):
    tables, beyond = grounds.embankment(tmp_path, SIDE, 0.97)
    depth = simulated(tables, 4)[2]
    assert depth[~beyond].max() > 0.85 and not depth[beyond].any()
    tables, _ = grounds.embankment(tmp_path, SIDE, 1.3)
    _, run, depth = simulated(tables, 4)
    assert PIXEL**2 * depth[beyond].sum() == pytest.approx(run.balance.inflow * 0.3 / 1.3, rel=0.15)


def test_a_rising_stage_fills_the_valley_to_its_level(tmp_path):
    case, run, _ = simulated(grounds.backwater(tmp_path, SIDE), 4)
    bed = case.domain.pixels.terrain.bed
    assert run.balance.stored == pytest.approx(
        PIXEL**2 * np.maximum(bed[-1].min() + 1.6 - bed, 0).sum(), rel=0.02
    )
    assert run.balance.relative_error < 1e-13


def test_a_river_floods_its_plain(tmp_path):
    tables = grounds.river(tmp_path, SIDE, 30)
    fine, coarse = (simulated(tables, factor)[2] for factor in (1, 4))
    assert 0.3 < (fine > 0.1).mean() < 0.8
    assert grounds.success_index(coarse, fine) > 0.85


def test_the_pixels_have_the_exits_of_a_grid():
    bed = np.random.default_rng(1).integers(0, 3, (9, 11)).astype(float)
    bed[2:4, 5] = bed[0, :3] = np.nan
    grid, faces = (
        jaxshed.Grid(bed, 2.0),
        pixels_of(bed, (2.0, 2.0), 0.03, None, None).faces.reshape(bed.shape),
    )
    for face in range(4):
        np.testing.assert_array_equal(faces >> face & 1, grid.is_open[face])
        np.testing.assert_array_equal(
            faces >> EXIT + face & 1, ~grid.is_open[face] & (grid.bed_slope[face] > 0)
        )


def test_the_heap_sorts():
    keys = np.random.default_rng(2).integers(0, 30, 101).astype(float)
    found, items = keys.copy(), np.arange(101)
    sort(found, items, 101)
    np.testing.assert_array_equal(found, np.sort(keys))
    np.testing.assert_array_equal(keys[items], found)
    assert len(set(items)) == 101


def test_hillslopes_that_pass_water_to_and_fro_let_all_of_it_out(tmp_path):
    """Stripes of soil across a slope make two hillslopes of each cell, which feed each other."""
    tables = grounds.plane(tmp_path, SIDE, 10)
    stripes = {"raster": raster(tmp_path, "k", 1.0 + 9 * (np.indices((SIDE, SIDE))[0] % 2)), "unit": "mm/h"}
    tables["soil"] = {"conductivity": stripes, "suction": "0 mm", "moisture_deficit": 0}
    case = jaxshed.load_case(tables, ["terrain.cell_size=160 m"])
    subgrid, ground = case.model.subgrid, case._fine
    links, first = ground.tables.hillslopes, subgrid.pool_count
    leaving, arriving = (
        np.bincount(end, links.discharge, len(subgrid.area)) for end in (links.source, links.target)
    )
    assert arriving[first:].sum() > 5 * arriving[:first].sum()
    assert (leaving - arriving)[first:].sum() == pytest.approx(
        SHEET_RATE * float(subgrid.area[first:].sum()), rel=0.01
    )


def test_an_inflow_soaks_only_into_the_ground_that_it_wets(tmp_path):
    rows, columns = np.indices((SIDE, SIDE))
    tables = grounds.river(tmp_path, SIDE, 0.05)
    tables["terrain"]["dem"] = raster(tmp_path, "dem", 10 - 0.1 * rows + 0.1 * np.abs(columns - SIDE // 2))
    tables["soil"] = {"initial_loss": "0 mm", "continuing_loss": "30 mm/h"}
    # The stream is one pixel wide, and reaches the rim within a tenth of the run.
    soaked = (SIDE - 1) * PIXEL**2 * 0.03 * 64 / 60
    assert simulated(tables, 4)[1].balance.infiltrated == pytest.approx(soaked, rel=0.15)


def test_roofs_and_lawns_are_not_averaged_and_deep_water_stays_in_its_pool(tmp_path):
    tables = grounds.plane(tmp_path, SIDE, 0)
    roofs = np.where(np.indices((SIDE, SIDE))[1] % 2, 98.0, 85.0)
    tables["soil"] = {"curve_number": {"raster": raster(tmp_path, "cn", roofs)}}
    tables["surface"]["initial_depth"] = {"raster": raster(tmp_path, "h", 0 * roofs + 0.3), "unit": "m"}
    stores = stores_of(jaxshed.load_case(tables, ["terrain.cell_size=20 m"]).model)
    assert set(np.asarray(stores.parameter("curve_number")).round(6)) == {85, 98}
    assert not stores.parameter("initial_depth")[stores.subgrid.pool_count :].any()
