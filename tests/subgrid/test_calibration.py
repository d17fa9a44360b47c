"""Fits on sub-grid terrain, against the same ground on its own pixels."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from subgrid.classed_valley import (
    CHANNEL,
    COLUMNS,
    COVER,
    GRASS,
    PIXEL,
    ROUGHNESS,
    ROWS,
    WOOD,
    at,
    by_class,
    placed,
    valley,
)

from jaxshed import (
    Event,
    InputError,
    Source,
    Total,
    Uncertainty,
    calibrate_cases,
    save_fit,
    simulate,
    with_parameters,
)
from jaxshed.inference.calibration.events import same_shapes
from jaxshed.inference.calibration.parameters import Parameters
from jaxshed.inference.calibration.patterns import Layout, Term, choose_layout
from jaxshed.inference.calibration.predictions import Predictions
from jaxshed.physics.subgrid import stores_of
from jaxshed.results.ground import Ground
from jaxshed.results.parameters_file import parameters_text
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.fitted import class_maps

TRUTH = {CHANNEL: 0.1, GRASS: 0.05, WOOD: 0.15}
SITES = [{"name": "bank", "at": at(17, 9)}, {"name": "bed", "at": at(17, 10)}]
SOIL = {"conductivity": "5 mm/h", "suction": "50 mm", "moisture_deficit": 0.2}


def write_fit(path, case, terms, values):
    layout = Layout(tuple(terms), {})
    prior = layout.means(case.model, class_maps(case))
    fitted = Parameters(layout, prior, np.array(values), 0.01 * np.eye(len(terms)))
    path.write_text(parameters_text(fitted, Ground.of(case), {"status": "converged"}))
    return path


def roughness_fit(path, case):
    return write_fit(path, case, [Term("manning", code) for code in TRUTH], list(TRUTH.values()))


def flow_of(model, case):
    return simulate(model, case.times, sites=case.cells).series


def on_stores(case, name):
    return np.asarray(stores_of(case.model).parameter(name))


def test_a_twin_finds_the_roughness_of_a_channel_one_pixel_wide(tmp_path):
    true = valley(1, roughness=TRUTH, site=SITES)
    series = flow_of(true.model, true)

    def gauge(name, column, unit):
        values = pd.DataFrame({"time (s)": true.times, name: getattr(series, name)[:, column]})
        noise = {"absolute": f"0.001 {unit}", "relative": 0.05}
        return {"measures": name, "readings": {"file": values, "unit": unit}, "noise": noise}

    gauges = [SITES[0], SITES[1] | gauge("depth", 2, "m"), {"name": "outlet"} | gauge("discharge", 0, "m3/s")]
    case = valley(site=gauges, uncertainty={"manning": 0.8})
    assert case.cells[0] == case.cells[1]
    fit = calibrate_cases([case])
    np.testing.assert_allclose(fit.parameters.prior, list(ROUGHNESS.values()), rtol=1e-5)
    np.testing.assert_allclose(fit.parameters.values[:2], [TRUTH[CHANNEL], TRUTH[GRASS]], rtol=0.3)
    save_fit(fit, [case], tmp_path)
    pixels = with_parameters(valley(1, site=SITES), tmp_path / "parameters.toml")
    assert not [warning for warning in pixels.warnings if "parameters.toml" in warning]
    flow = flow_of(pixels.model, pixels).discharge[:, 0]
    assert np.mean((flow - series.discharge[:, 0]) ** 2) < 0.05 * np.var(series.discharge[:, 0])


@pytest.mark.parametrize(("fitted_at", "run_at"), [(1, 4), (4, 2), (4, 1)])
def test_a_class_has_its_fitted_value_at_any_cell_size(tmp_path, fitted_at, run_at):
    path, case = roughness_fit(tmp_path / "p.toml", valley(fitted_at)), valley(run_at)
    fitted, pixels = with_parameters(case, path), np.vectorize(TRUTH.get)(COVER)
    assert fitted.warnings == case.warnings
    if (fine := case._fine) is None:
        np.testing.assert_allclose(fitted.model.manning, pixels, rtol=1e-6)
        return
    stores, pure = on_stores(fitted, "manning"), fine.store_means(COVER**2) == fine.store_means(COVER) ** 2
    np.testing.assert_allclose(stores[pure], fine.store_means(pixels)[pure], rtol=1e-5)
    np.testing.assert_allclose(fitted.model.manning, fine.cell_means(stores), rtol=1e-6)


def test_ground_without_a_class_and_values_at_a_bound(tmp_path):
    cover = np.where((ROWS + COLUMNS) % 5, COVER, 9)
    paved = by_class({CHANNEL: 1.0, GRASS: 0.3, WOOD: 0.0}, "impervious", cover, missing=0.5)
    case = valley(soil=SOIL | {"impervious": paved})
    terms = choose_layout([case.model], Uncertainty(impervious=0.2), [class_maps(case)]).terms
    assert terms == (Term("impervious", GRASS), Term("impervious"))
    fitted = with_parameters(case, write_fit(tmp_path / "p.toml", case, terms, [0.6, 0.1]))
    pixels = np.vectorize({CHANNEL: 1.0, GRASS: 0.6, WOOD: 0.0, 9: 0.1}.get)(cover)
    np.testing.assert_allclose(on_stores(fitted, "impervious"), case._fine.store_means(pixels), atol=1e-5)


def test_the_error_of_a_channel_moves_the_flood_as_on_the_pixels(tmp_path):
    changes = []
    for case in (valley(times, site=SITES) for times in (1, 4)):
        fitted = with_parameters(
            case, write_fit(tmp_path / "p.toml", case, [Term("manning", CHANNEL)], [0.06])
        )
        space = ErrorSpace(fitted.model, fitted.uncertainty, 1.0)
        low, high = (flow_of(space.realise([z]), case).discharge[:, 0] for z in (-1.0, 1.0))
        changes.append(np.linalg.norm(high - low))
    assert changes[1] == pytest.approx(changes[0], rel=0.25)


def test_a_number_replaces_the_pattern_within_cells():
    case = valley()
    uniform = replace(case, model=case.model.with_parameters(manning=0.03))
    assert (on_stores(uniform, "manning") == 0.03).all()


def test_events_keep_their_own_sites_and_stores():
    wet = SOIL | {"moisture_deficit": {"raster": placed(np.where(ROWS % 2, 0.1, 0.3))}}
    cases = [valley(site=[{"name": "top", "at": at(2, 3)}], soil=SOIL), valley(site=SITES, soil=wet)]
    assert len(cases[0].model.subgrid.area) != len(cases[1].model.subgrid.area)
    events = [
        Event(c.model, 60.0, [Total(k + 1, 0) for k in range(len(c.cells))], sites=c.cells) for c in cases
    ]
    for case, event in zip(cases, same_shapes(events), strict=True):
        flows = (jnp.arange(len(case.model.subgrid.source), dtype=float),)
        own = stores_of(case.model).through_sites(flows, jnp.array(case.cells))
        merged = stores_of(event.model).through_sites(flows, jnp.array(event.cells))
        np.testing.assert_array_equal([merged[seen.site - 1] for seen in event.observations], own)
    flat = valley(overrides=["terrain.subgrid=false"], terrain={"dem": placed(ROWS), "cell_size": "20 m"})
    with pytest.raises(InputError, match="differ in having sub-grid terrain"):
        same_shapes([events[0], Event(flat.model, 60.0, [Total(0, 0)])])


def test_a_total_is_spread_over_the_true_area_and_both_modes_agree():
    case = valley(3, uncertainty={"manning": 0.5})
    assert case.area == PIXEL**2 * COVER.size < 0.98 * case.cell_count * (3 * PIXEL) ** 2
    event, classes = Event(case.model, 900.0, [Total(0, 0.004)]), class_maps(case)
    patterns = choose_layout([case.model], case.uncertainty, [classes]).patterns(case.model, classes)
    predictions = Predictions([event], [patterns], np.zeros(3), np.eye(3))
    (total,), (slopes,) = predictions.linearised(np.zeros(3))
    assert total == pytest.approx(
        float(simulate(case.model, [900.0]).series.volume[-1, 0]) / case.area, rel=1e-4
    )
    assert (slopes < 0).all()
    np.testing.assert_allclose(predictions.pulled_back(np.zeros(3), np.ones(1)), slopes, rtol=0.02)


def test_a_smooth_field_keeps_the_pattern_within_cells():
    case = valley()
    layout = choose_layout([case.model], Uncertainty(manning=Source(0.5, 150)), [{}])
    prior = layout.means(case.model, {})
    model = Parameters(layout, prior, 2 * prior, np.eye(len(prior))).apply(case.model)
    np.testing.assert_allclose(stores_of(model).parameter("manning"), 2 * on_stores(case, "manning"))


def test_a_new_fit_on_averaged_cells_runs_on_those(tmp_path):
    flat = valley(overrides=["terrain.subgrid=false"])
    path = write_fit(tmp_path / "p.toml", flat, [Term("manning")], [0.2])
    fitted = with_parameters(valley(), path)
    assert fitted.model.subgrid is None and "averages them too" in fitted.warnings[-1]
    np.testing.assert_array_equal(fitted.model.manning, with_parameters(flat, path).model.manning)
    assert (
        "768 pixels, not"
        in with_parameters(flat, write_fit(path, valley(), [Term("manning")], [0.2])).warnings[-1]
    )
