"""The grid's error in a run with a soil store. The flood is made up, so no solver is compiled."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from subgrid.pixel_valley import load

from jaxshed.solvers.state import Maps, Series, Solution, WaterBalance
from jaxshed.uncertainty.estimate import Outputs
from jaxshed.uncertainty.grid_error import Coarseness, with_grid_error
from jaxshed.uncertainty.intervals import from_moments


def widened(case, balance):
    flow = np.sin(np.pi * case.times / case.times[-1])[:, None]
    plane = np.ones((1, *case.bed.shape))
    series = Series(flow, flow, flow, flow.cumsum(0), np.linspace(0.5, 1, len(flow))[:, None])
    maps = Maps(plane, plane, np.stack([plane] * 4, 1), plane)
    state = SimpleNamespace(extremes=None, max_depth=np.full(len(case.model.subgrid.area), 0.01))
    nominal = Solution(case.times, case.times[-1:], series, maps, balance, state, plane[0])
    mean = Outputs.of(nominal)
    exact = from_moments(
        nominal, mean, jax.tree.map(np.zeros_like, mean), 0.95, "normal", method="first-order"
    )
    coarseness = Coarseness(16, np.array([30.0]), np.zeros((0, 2), np.int32))
    return with_grid_error(exact, case.model, coarseness, 0.95, "normal")


def test_saturation_gets_an_error_and_water_that_the_soil_gives_back_is_no_loss():
    case, volumes = load(), dict.fromkeys(("inflow", "stage", "initial", "stored"), 0.0)
    soil = {"evaporated": 25.0, "soil_initial": 50.0, "soil_stored": 55.0}
    wet = widened(case, WaterBalance(rain=100.0, infiltrated=99.0, outflow=70.0, **volumes, **soil))
    plain = widened(case, WaterBalance(rain=100.0, infiltrated=30.0, outflow=70.0, **volumes))
    assert wet.std.peak == pytest.approx(plain.std.peak)
    np.testing.assert_allclose(wet.std.series.saturation, 0.025 * 15 / 16 * wet.mean.series.saturation)
    assert wet.lower.maps.saturation == pytest.approx(1 - 1.96 * 0.025 * 15 / 16, 1e-4)
