"""The V-catchment, whose terrain is a formula, and real terrain."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from v_catchment import (
    LEVEL_PLANES,
    MINUTES,
    PROTOTYPE_OUTFLOW,
    TILTED,
    kinematic_outflow,
    outflow,
    papers_case,
)

import jaxshed
from jaxshed.observations.scores import nse


@pytest.mark.parametrize("routing", PROTOTYPE_OUTFLOW)
def test_the_v_catchment_at_default_settings(routing):
    found = outflow(TILTED, f"run.routing={routing}")
    np.testing.assert_allclose(found[MINUTES], PROTOTYPE_OUTFLOW[routing], atol=0.03)


def test_level_planes_follow_the_kinematic_wave():
    assert nse(outflow(LEVEL_PLANES)[:91], kinematic_outflow()) >= 0.99


def test_the_kinematic_wave_is_the_one_that_encflow_digitised(shared):
    table = pd.read_csv(shared / "data" / "v_catchment" / "kinematic_solution.csv").dropna()
    assert nse(kinematic_outflow()[table.time_min], table.outlet_m3s.to_numpy()) >= 0.99


def test_the_papers_case_has_the_spread_that_sampling_gives():
    case = papers_case()
    estimate = jaxshed.propagate(
        case.model, case.uncertainty, case.times, sites=case.cells, method="first-order"
    )
    np.testing.assert_allclose(estimate.std.series.depth[-1, 1:], [0.050, 0.096], rtol=0.15)


@pytest.mark.parametrize("factor", [1, 2])
def test_flume_7_keeps_its_water_and_its_hydrograph_is_smooth(shared, factor):
    case = jaxshed.load_case(shared / "cases" / "flume7.toml")
    model = eqx.tree_at(lambda model: model.rain.rates, case.model, factor * case.model.rain.rates)
    solution = jaxshed.simulate(model, case.times)
    assert case.area == pytest.approx(13.5e6, rel=0.05)
    assert solution.maps.depth.min() >= 0
    assert solution.balance.relative_error < 1e-10
    tight = jaxshed.simulate(model, case.times, solver=jaxshed.Implicit(newton_tolerance=1e-4))
    jitter = np.abs(solution.series.discharge - tight.series.discharge).max()
    assert jitter < 0.005 * tight.series.discharge.max()
    volume = np.trapezoid(solution.series.discharge[:, 0], case.times)
    assert volume == pytest.approx(float(solution.balance.outflow), rel=0.03)
