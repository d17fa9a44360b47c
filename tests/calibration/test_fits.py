"""Fits to readings made from a known truth. Most have 25 output times, one site and three variables."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from twin_valley import TRUTH, true_solution

from jaxshed.errors import InputError
from jaxshed.inference.calibration.calibrate import calibrate
from jaxshed.inference.calibration.events import Event, Total, same_shapes
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.scores import nse
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.rain import Rain
from jaxshed.solvers.cellular import Cellular
from jaxshed.solvers.simulate import simulate
from jaxshed.uncertainty.sources import Source, Uncertainty
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.fitted import class_maps

SOIL = ("conductivity", "suction")


def gauged(case, noise=2e-5, random=None, model=None):
    flow = np.asarray(true_solution(case).series.discharge[:, 0])
    if random:
        flow = flow + random.normal(0, noise, flow.shape)
    gauge = Gauge(0, "discharge", case.times, flow, noise, 0, 0)
    return Event(model or case.model, case.times, [gauge], sites=case.cells)


def fit(case, events, **options):
    return calibrate(events, case.uncertainty, classes=class_maps(case), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"optimiser": "lbfgs"},
        {"optimiser": "adam"},
        {"loss": "nse"},
        {"loss": lambda simulated, observed: 1e9 * jnp.sum((simulated - observed) ** 2)},
    ],
    ids=["gauss-newton", "lbfgs", "adam", "nse", "own loss"],
)
def test_two_roughness_classes_and_the_conductivity_are_recovered(valley, options):
    found = fit(valley, gauged(valley), **options)
    assert [term.label for term in found.parameters.terms] == [
        "manning of class 11",
        "manning of class 42",
        "conductivity",
    ]
    np.testing.assert_allclose(found.parameters.values, TRUTH, rtol=0.02)
    assert found.status == "converged"


def test_kge_is_raised(valley):
    (found,) = fit(valley, gauged(valley), loss="kge").comparisons
    assert nse(found.prior, found.observed) < 0.9 and nse(found.fitted, found.observed) > 0.995


def test_errors_of_noisy_fits_have_the_size_of_their_covariance(valley):
    random, distances = np.random.default_rng(0), []
    for _ in range(20):
        found = fit(valley, gauged(valley, 4e-4, random)).parameters
        error = np.log(found.values / TRUTH)
        distances.append(error @ np.linalg.solve(found.covariance, error))
    # The mean of 20 values of χ² with three degrees of freedom is 3 ± 0.55.
    assert 1.7 < np.mean(distances) < 4.5


def test_relative_noise_does_not_bias_the_flow(valley):
    # These means put the prior's medians at the valley's values.
    cvs = {"manning": 0.6, "conductivity": 0.8}
    means = {name: valley.model.parameter(name) * np.hypot(1, cv) for name, cv in cvs.items()}
    event = gauged(valley, model=valley.model.with_parameters(**means))
    flow = event.observations[0].values
    gauge = Gauge(0, "discharge", valley.times, flow * (1 + 0.2 * (-1) ** np.arange(25)), 1e-4, 0.25, 0)
    (found,) = fit(valley, replace(event, observations=[gauge])).comparisons
    # Weighted by the readings themselves, the flow would be 8 % low.
    assert found.fitted.sum() == pytest.approx(flow.sum(), rel=0.035)


def test_a_first_guess_without_runoff_finds_its_way(valley):
    sandy = valley.model.with_parameters(conductivity=70 / 3.6e6)
    found = fit(valley, gauged(valley, model=sandy), starts=2)
    assert not found.comparisons[0].prior.any() and len(found.history) == 2
    np.testing.assert_allclose(found.parameters.values, TRUTH, rtol=0.02)
    assert any("σ from its prior" in warning for warning in found.warnings)


def test_events_of_different_lengths_with_gaps_depths_and_totals(valley):
    model = replace(valley.model, rain=Rain.constant(90 / 3.6e6, 400.0))
    series, times = true_solution(valley, model).series, valley.times
    depths = np.array(series.depth[[9, 2, 5, 6], 1])
    depths[2] = np.nan
    short = Event(
        model, times[:10], [Gauge(1, "depth", times[[9, 2, 5, 6]], depths, 1e-5, 0)], sites=valley.cells
    )
    total = Event(model, times, [Total(0, float(series.volume[-1, 0]) / valley.area, absolute=1e-5)])
    found = fit(valley, [short, total])
    assert [len(each.observed) for each in found.comparisons] == [3, 1]
    np.testing.assert_allclose(found.parameters.values[1:], TRUTH[1:], rtol=0.03)


def test_totals_share_an_error_that_comes_from_the_residuals(valley):
    events, errors = [], 1e-3 * np.array([0.6, -0.6] * 5)
    for rate, error in zip(np.linspace(45, 110, 10), errors, strict=True):
        model = replace(valley.model, rain=Rain.constant(rate / 3.6e6, 720.0))
        depth = float(true_solution(valley, model).balance.outflow) / valley.area
        events.append(Event(model, valley.times, [Total(0, depth + error)], sites=valley.cells))
    found = fit(valley, events)
    assert found.total_error == pytest.approx(6e-4, rel=0.25)
    lower, upper = (ends[2] for ends in found.parameters.interval())
    assert lower < TRUTH[2] < upper < found.parameters.prior[2]


def test_readings_that_the_model_cannot_follow_widen_the_error_bars(valley):
    event = gauged(valley, 1e-3, np.random.default_rng(1))
    honest = fit(valley, event)
    boastful = fit(valley, replace(event, observations=[replace(event.observations[0], absolute=1e-5)]))
    assert any("times its stated noise" in warning for warning in boastful.warnings) and not honest.warnings
    assert (boastful.parameters.log_std > 0.5 * honest.parameters.log_std).all()


def test_an_interrupted_fit_keeps_its_best_point(valley):
    shown = []

    def watch(so_far):
        shown.append(so_far)
        if len(shown) == 2:
            raise KeyboardInterrupt

    found = fit(valley, gauged(valley), progress=watch)
    assert found.status == "unfinished" and found.history[0][1] < found.history[0][0]
    np.testing.assert_array_equal(found.parameters.values, shown[-1].parameters.values)
    assert fit(valley, gauged(valley), iterations=1).status == "iteration limit"


def test_a_smooth_field_is_fitted_by_backward_passes(valley):
    model, solver, times = (
        valley.model.with_parameters(manning=np.full((7, 5), 0.05)),
        Cellular(),
        valley.times[:9],
    )
    sites = [(1, 0), (1, 4), (5, 0), (5, 4)]
    truth = model.with_parameters(manning=np.outer(np.geomspace(0.03, 0.08, 7), np.ones(5)), conductivity=0)
    depth = simulate(truth, times, solver=solver, sites=sites).series.depth
    gauges = [Gauge(site, "depth", times, depth[:, site], 1e-5, 0) for site in range(1, 5)]
    event = Event(model.with_parameters(conductivity=0), times, gauges, sites=sites, solver=solver)
    found = calibrate(event, Uncertainty(manning=Source(0.5, length=30)))
    assert found.optimiser == "lbfgs" and "field of manning" in found.statements[0]
    cells = tuple(np.transpose(sites))
    np.testing.assert_allclose(found.parameters.apply(model).manning[cells], truth.manning[cells], rtol=0.05)


def test_padding_gives_events_one_shape_and_the_same_water(valley):
    def event(count, sites):
        times, values = np.linspace(0, 600, count), np.arange(1.0, count + 1)[:, None]
        forcings = (
            Rain(times, values[1:, 0] * 1e-6),
            Inflow([1, 2], times, values),
            Stage([2, 2], times, values),
        )
        model = replace(valley.model, **dict(zip(("rain", "inflow", "stage"), forcings, strict=True)))
        return Event(model, 900.0, [Total(1, 0.001)], sites=sites)

    events = [event(3, [(1, 1)]), event(6, [(2, 2)])]
    short, long = same_shapes(events)
    assert long.cells[long.observations[0].site - 1] == (2, 2) and short.cells == long.cells
    for name in ("rain", "inflow", "stage"):
        assert getattr(short.model, name).times.shape == getattr(long.model, name).times.shape
    for end in (450.0, 900.0):
        for water in (lambda m, t: m.supply(0.0, t), lambda m, t: m.hold(jnp.zeros((7, 5)), t)):
            np.testing.assert_allclose(water(short.model, end), water(events[0].model, end))


def unfitted_and_fitted(case, prior, **options):
    """The errors of the case, and those after a fit to readings that say nothing."""
    classes = class_maps(case)
    found = calibrate(gauged(case, noise=1e6), prior, classes=classes, **options)
    fitted = found.parameters.apply(case.model, classes)
    errors = found.parameters.uncertainty(case.model, prior, classes)
    return found, ErrorSpace(case.model, prior, 1.0), ErrorSpace(fitted, errors, 1.0)


def log_normal_moments(space, name, odds=False):
    """The mean and σ of the logarithm in each cell, which is linear in the errors."""

    def logarithm(z):
        value = space.model.grid.fill(space.realise(z).parameter(name)).ravel()
        return jnp.log(value / (1 - odds * value))

    zero = jnp.zeros(space.size)
    rows = np.asarray(jax.jacfwd(logarithm)(zero))
    return logarithm(zero), np.sqrt([row @ space.correlate(row) for row in rows])


@pytest.mark.parametrize(
    "prior",
    [
        Uncertainty(manning=0.6, conductivity=0.8),
        Uncertainty(suction=0.1, conductivity=0.8, moisture_deficit=0.5, correlations={SOIL: -0.5}),
        Uncertainty(manning=0.6, suction=0.1, conductivity=0.8, correlations={SOIL: -1}),
    ],
    ids=["classes", "bounded", "singular"],
)
def test_a_fit_to_data_that_say_nothing_leaves_the_distribution_of_the_case(valley, prior):
    found, before, after = unfitted_and_fitted(valley, prior)
    for name in prior.sources:
        moments = (log_normal_moments(space, name, name == "moisture_deficit") for space in (after, before))
        np.testing.assert_allclose(*moments, rtol=1e-6)
    (place,) = found.parameters.layout.places("conductivity")
    assert found.parameters.prior[place] == pytest.approx(12 / 3.6e6)
    assert found.parameters.values[place] == pytest.approx(12 / 3.6e6 / np.hypot(1, 0.8))
    own = simulate(valley.model, valley.times, sites=valley.cells).series.discharge[:, 0]
    np.testing.assert_allclose(found.comparisons[0].prior, own, atol=1e-6 * own.max())


def test_the_knots_and_the_rest_of_an_uninformed_field_keep_its_mean_and_variance(valley):
    _, _, after = unfitted_and_fitted(valley, Uncertainty(conductivity=Source(0.8, length=60)))
    centre, std = log_normal_moments(after, "conductivity")
    np.testing.assert_allclose(np.exp(centre + std**2 / 2), 12 / 3.6e6, rtol=0.02)
    np.testing.assert_allclose(std, np.sqrt(np.log(1.64)), rtol=0.08)
    assert np.mean(std**2) == pytest.approx(np.log(1.64), rel=1e-6)
    assert np.mean(centre) == pytest.approx(np.log(12 / 3.6e6 / np.hypot(1, 0.8)), rel=1e-6)


def test_bad_requests_are_refused(valley):
    event = gauged(valley)
    with pytest.raises(InputError, match="nothing to fit"):
        calibrate(event, Uncertainty(rain=0.2, initial_depth=0.3))
    with pytest.raises(InputError, match="sum of squares"):
        fit(valley, event, loss=jnp.dot, optimiser="gauss-newton")
    with pytest.raises(InputError, match="single total"):
        fit(valley, replace(event, observations=[Total(0, 0.002)]), loss="nse")
    with pytest.raises(InputError, match="no site 2"):
        replace(event, observations=[Total(2, 0.002)])
    with pytest.raises(InputError, match="after the last"):
        replace(event, times=600.0)
