"""Gauges, placement, sensitivity, validation and BMI on sub-grid terrain. One shape serves them all."""

import jax
import numpy as np
import pytest
import tomli_w
from affine import Affine
from case.twins import NORTH, UTM, WEST
from subgrid.pixel_valley import BED, COLUMN, PIXEL, WEDGE, X, load, point, tables

import jaxshed
from jaxshed import paper
from jaxshed.bmi import Bmi
from jaxshed.case.footprint import inputs_need, run_need
from jaxshed.errors import InputError
from jaxshed.io.writers import geotiff
from jaxshed.numerics.checkpointing import bytes_of

CUT = np.where(WEDGE, BED, np.nan)
TRANSFORM = Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH)
ERRORS = {"rain": 0.2, "manning": 0.2, "method": "first-order"}


def with_site(at=None, measures=None, **changes):
    site = {"name": "a", "at": at or point(10, 9)} | ({"measures": measures} if measures else {})
    return load(CUT, uncertainty=ERRORS, site=[site], run__step="15 s", run__order=1, **changes)


def simulate(case, **parameters):
    return jaxshed.simulate(
        case.model.with_parameters(**parameters), case.times, sites=case.cells, solver=case.solver
    )


def test_a_proposed_gauge_is_worth_what_a_site_at_its_point_is(tmp_path):
    """The case's own site is on the hillside, and the raster allows only the stream."""
    allowed = tmp_path / "allowed.tif"
    allowed.write_bytes(geotiff(1.0 * (COLUMN == 9), TRANSFORM, UTM))
    proposal = jaxshed.propose_gauges(with_site(point(5, 2)), 1, allowed=allowed, progress=False)
    (gauge,) = proposal.gauges.itertuples()
    assert gauge.x == X[9] and gauge.std_after < 0.6 * gauge.std_before
    gauged = jaxshed.propose_gauges(with_site([gauge.x, gauge.y], "depth"), 1, progress=False)
    assert gauged.placement.std[0] == pytest.approx(gauge.std_after, rel=1e-4)
    allowed.write_bytes(geotiff(1.0 * (COLUMN == 10), TRANSFORM, UTM))
    with pytest.raises(InputError, match="misses the pixel"):
        jaxshed.propose_gauges(with_site(), 1, allowed=allowed)


def test_a_forecast_learns_the_storm_from_the_depth_at_a_pixel():
    case, truth = with_site(), simulate(with_site(rain__rate="75 mm/h")).series
    gauge = jaxshed.Gauge(1, "depth", [], absolute=1e-3)
    forecaster = jaxshed.Forecaster(
        case.model,
        case.uncertainty,
        case.times,
        [gauge],
        sites=case.cells,
        solver=case.solver,
        method="first-order",
    )
    forecaster.advance(300.0)
    forecaster.observe(0, case.times[1:6], truth.depth[1:6, 1])
    forecast = forecaster.forecast()
    assert forecast.factors["rain"] == pytest.approx(1.25, abs=0.05)
    assert forecast.mean.peak[0] == pytest.approx(float(truth.discharge[:, 0].max()), rel=0.05)


def test_sensitivities_add_up_to_the_change_of_the_whole():
    case = with_site()
    found = jaxshed.case_sensitivity(case, "depth", "a")
    low, high = (simulate(case, manning=0.04 * factor).series.depth[:, 1].max() for factor in (0.98, 1.02))
    assert found.elasticity("manning") == pytest.approx(float(high - low) / 0.04 / found.value, rel=0.1)
    assert found.maps["manning"].shape == case.bed.shape


def test_validation_finds_the_band_of_the_ensemble_with_the_runs_split():
    with jaxshed.split("runs"):
        summary = jaxshed.validate(with_site(), 30, progress=False).summary
    assert summary["coverage"] > 0.9 and summary["r2"] > 0.95


def test_bmi_holds_the_rain_that_fell_on_the_pixels_in_float32(tmp_path):
    (tmp_path / "dem.tif").write_bytes(geotiff(CUT, TRANSFORM, UTM))
    keys = tables()
    keys["terrain"]["dem"], keys["run"]["precision"] = "dem.tif", "float32"
    (tmp_path / "case.toml").write_text(tomli_w.dumps(keys))
    model = Bmi()
    model.initialize(str(tmp_path / "case.toml"))
    model.set_value(model.get_input_var_names()[0], np.full(model.get_grid_size(0), 2e-5))
    model.update_until(300.0)
    depth, *_, volume = (model.get_value_ptr(name) for name in model.get_output_var_names())
    assert volume[0] > 0
    assert 400 * depth.sum() + volume[0] == pytest.approx(2e-5 * 300 * WEDGE.sum() * PIXEL**2, rel=1e-5)


def test_the_methods_of_the_paper_refuse_it():
    case = with_site()
    model, plan = case.model, paper.make_plan(case.model, case.times, None, (), None)
    for call in (
        lambda: paper.DAE(model),
        lambda: paper.paper_variance(model, case.uncertainty, plan),
        lambda: paper.stacked_covariance(model, case.uncertainty, plan),
        lambda: jaxshed.simulate(model, case.times, solver=paper.FullSystem()),
        lambda: jaxshed.propagate(model, case.uncertainty, case.times, method="paper"),
    ):
        with pytest.raises(InputError, match=r"terrain\.subgrid = false"):
            call()


def test_the_stated_memory_counts_the_stores_and_the_tables():
    case, flat = with_site(), with_site(terrain__subgrid=False)
    tables = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(case._fine.tables))
    assert inputs_need(case).arrays > tables + bytes_of(case.model.subgrid)
    assert run_need(case).parts["grid"] > 1.5 * run_need(flat).parts["grid"]
