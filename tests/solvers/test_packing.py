"""A domain that fills little of its rectangle is stepped on its own cells, with the same results."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshed
from jaxshed.numerics.arrays import shift, shifts
from jaxshed.solvers import packing
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.packing import Packing

ROW, COLUMN = np.indices((14, 17))
VALLEY = np.abs(COLUMN - ROW - 1.5 * np.sin(ROW / 2)) < 2.6
TIMES = np.arange(0.0, 1201.0, 120.0)
SITES = [(8, 7)]


def valley(**more):
    bed = 0.3 * np.abs(COLUMN - ROW) - 0.1 * (ROW + COLUMN)
    rain = jaxshed.Rain([0, 600], [(1 + ROW / 14) * 1.5e-5])
    soil = jaxshed.Soil(1e-6 * (1 + COLUMN / 17), 0.1, 0.2)
    return jaxshed.Model(jaxshed.Grid(bed, 10.0, mask=VALLEY), 0.03 + ROW / 700, rain, soil, **more)


def both_ways(monkeypatch, compute):
    whole = compute()
    monkeypatch.setattr(packing, "_FEWEST_CELLS", 0)
    assert Packing.of(valley()) is not None
    return compute(), whole


def assert_close(found, expected, share):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(new, old, rtol=0, atol=share * np.abs(old).max(), strict=True)


def test_packed_neighbours_are_those_on_the_grid():
    layout, plane = Packing(VALLEY), jnp.where(VALLEY, 1.0 + 17 * ROW + COLUMN, 0)
    neighbours = layout.model(valley()).grid._packed
    assert len(neighbours) == 12
    for at, found in zip(neighbours, shifts(layout.pack(plane), list(neighbours), neighbours), strict=True):
        np.testing.assert_array_equal(layout.unpack(found), VALLEY * shift(plane, at))


def test_only_a_large_and_sparse_domain_is_packed():
    def packs(side, width):
        mask = np.abs(np.subtract(*np.indices((side, side)))) < width
        grid = jaxshed.Grid(np.indices((side, side))[0] * 0.1, 10.0, mask=mask)
        return Packing.of(jaxshed.Model(grid, 0.03, jaxshed.Rain.constant(1e-5, 60))) is not None

    assert [packs(100, 5), packs(100, 90), packs(20, 2)] == [True, False, False]


def test_the_flood_and_its_bands_are_the_same(monkeypatch):
    model = valley(
        inflow=jaxshed.Inflow([(2, 3)], [0, 900], [[0.05], [0.1]]),
        stage=jaxshed.Stage([(13, 13)], [0], [[0.05]]),
    )
    errors = jaxshed.Uncertainty(rain=jaxshed.Source(0.2 + ROW / 100), manning=0.2)

    def compute():
        found = jaxshed.propagate(
            model, errors, TIMES, method="first-order", sites=SITES, map_times=TIMES[4::3]
        )
        assert found.nominal.balance.relative_error < 1e-13
        return found.mean, found.std, found.nominal.state.infiltration

    assert_close(*both_ways(monkeypatch, compute), 2e-3)


def test_a_wet_record_goes_on_from_its_state(monkeypatch):
    model = valley(
        soil_store=jaxshed.SoilStore(0.02, 1e-3, initial_saturation=0.8),
        evaporation=jaxshed.Evaporation(jaxshed.Rain([0, 1e4], [1e-7 * (1 + ROW)])),
    )

    def compute():
        first = jaxshed.simulate(model, TIMES[:6], sites=SITES)
        rest = jaxshed.simulate(model, TIMES[5:], sites=SITES, start=first.state)
        return rest.series, rest.maps, rest.balance

    assert_close(*both_ways(monkeypatch, compute), 1e-4)


def test_the_gradient_is_the_same(monkeypatch):
    model = valley()

    def outflow(manning):
        flood = jaxshed.simulate(model.with_parameters(manning=manning), TIMES)
        return flood.series.discharge[5, 0] + flood.maps.depth[0, 8, 7]

    monkeypatch.setattr(packing, "_FEWEST_CELLS", 0)
    gradient = jax.grad(outflow)(model.manning)
    change = 0.02 * model.manning * (1 + np.sin(COLUMN))
    difference = (outflow(model.manning + change) - outflow(model.manning - change)) / 2
    assert np.sum(gradient * change) == pytest.approx(float(difference), rel=0.02)
    assert not gradient[~VALLEY].any()


@pytest.mark.parametrize("cell", [-1, 8 * 17 + 7, VALLEY.size])
def test_the_cell_of_a_failure_keeps_its_place(cell):
    layout, model = Packing(VALLEY), valley()
    state = jax.eval_shape(lambda: Flood(model, jaxshed.Implicit(), jnp.zeros((0, 2), int)).begin(0.0))
    packed = layout.pack(dataclasses.replace(state, failure=np.int32(cell)))
    assert packed.failure == {-1: -1, VALLEY.size: layout.cells.size}.get(cell, layout.places[8, 7])
    assert layout.unpack(packed).failure == cell
