"""Priors, fitted covariances and their file, without running a flood."""

import numpy as np
import pytest

from jaxshed.inference.calibration.identifiability import statements
from jaxshed.inference.calibration.parameters import Parameters
from jaxshed.inference.calibration.patterns import Layout, Term, choose_layout, prior_of_terms
from jaxshed.results.ground import Ground
from jaxshed.results.parameters_file import parameters_text, read_parameters
from jaxshed.uncertainty.sources import Source, Uncertainty
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.fitted import class_maps

SOIL = Layout((Term("conductivity"), Term("suction"), Term("moisture_deficit")), {})
VALUES = np.array([2e-6, 0.1, 0.4])


def prior_of(case, uncertainty):
    classes = class_maps(case)
    layout = choose_layout([case.model], uncertainty, [classes])
    means = layout.means(case.model, classes)
    _, covariance, unresolved = prior_of_terms(layout, case.model, uncertainty, classes, means)
    return Parameters(layout, means, means, covariance, unresolved=unresolved)


def test_the_prior_has_the_stated_spread_and_correlation(valley):
    correlated = {("conductivity", "suction"): -0.6}
    prior = prior_of(valley, Uncertainty(manning=0.3, conductivity=0.8, suction=0.2, correlations=correlated))
    np.testing.assert_allclose(np.sqrt(np.expm1(prior.log_std**2)), [0.3, 0.3, 0.8, 0.2])
    np.testing.assert_allclose(prior.correlation[[0, 0, 2], [1, 2, 3]], [0.5, 0, -0.6], atol=1e-12)


def test_the_prior_of_a_field_is_that_of_its_averages(valley):
    prior = prior_of(valley, Uncertainty(suction=Source(0.3, length=50)))
    pattern = prior.layout.patterns(valley.model, {})["suction"]
    weights = np.array([pattern.plane(k).ravel() for k in range(len(prior.terms))])
    np.testing.assert_allclose(weights.sum(0), 1)
    weights /= weights.sum(1, keepdims=True)
    places = 10.0 * np.indices((7, 5)).reshape(2, -1)
    dense = np.log1p(0.09) * np.exp(-np.hypot(*(places[:, None] - places[..., None])) / 50)
    np.testing.assert_allclose(prior.covariance, weights @ dense @ weights.T, rtol=0.01)
    assert 0 < prior.uncertainty(valley.model).suction.cv < 0.3


def test_cells_without_a_class_share_a_factor(valley):
    classes = {"suction": np.where(np.arange(35).reshape(7, 5) < 5, np.nan, 3)}
    layout = choose_layout([valley.model], Uncertainty(suction=0.3), [classes])
    fitted = Parameters(layout, np.full(2, 0.06), np.array([0.1, 0.2]), np.eye(2))
    np.testing.assert_allclose(fitted.apply(valley.model, classes).soil.suction[:2, 0], [0.2, 0.1])


def test_samples_of_a_wide_fitted_covariance_stay_physical(valley):
    root = np.array([[2.0, 0, 0], [-1.8, 0.5, 0], [0, 1.0, 2.0]])
    fitted = Parameters(SOIL, VALUES, VALUES, root @ root.T)
    model = fitted.apply(valley.model)
    others = Uncertainty(rain=0.1, manning=0.2, suction=0.5, correlations={("rain", "suction"): 0.3})
    errors = fitted.uncertainty(model, others)
    assert list(errors.sources) == ["rain", "manning"] and not errors.correlations
    space = ErrorSpace(model, Uncertainty(factor=errors.factor), 1.0)
    soils = [space.realise(4 * z).soil for z in np.eye(3)]
    found = np.array([[s.conductivity, s.suction, s.moisture_deficit] for s in soils])
    assert (found > 0).all() and (found[:, 2] < 1).all()
    odds = np.array([0, 0, 1])
    columns = (np.log(found / (1 - odds * found)) - np.log(VALUES / (1 - odds * VALUES))) / 4
    np.testing.assert_allclose(columns.T @ columns, fitted.covariance, atol=1e-9)


def test_the_ground_takes_the_fitted_value_and_an_event_a_factor(valley):
    fitted = Parameters(SOIL, np.array([1e-6, 0.2, 0.25]), VALUES, np.eye(3), frozenset({"moisture_deficit"}))
    soil = fitted.apply(valley.model.with_parameters(moisture_deficit=0.2)).soil
    np.testing.assert_allclose([soil.conductivity, soil.suction, soil.moisture_deficit], [2e-6, 0.1, 1 / 3])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[9, 9, 9]], "cannot tell conductivity, suction and moisture_deficit apart"),
        ([[9, 0, 0], [0, 9, 0]], "almost nothing of moisture_deficit"),
        (9 * np.eye(3), "can tell them apart"),
    ],
)
def test_statements_follow_what_was_measured(rows, expected):
    covariance = np.linalg.inv(np.eye(3) + np.transpose(rows) @ rows)
    (text,) = statements(Parameters(SOIL, VALUES, VALUES, covariance), np.eye(3))
    assert expected in text


def test_the_file_keeps_classes_fields_and_the_covariance(valley, tmp_path):
    kept = prior_of(valley, Uncertainty(manning=0.3, conductivity=Source(0.5, 60), moisture_deficit=0.1))
    path = tmp_path / "parameters.toml"
    path.write_text(parameters_text(kept, Ground.of(valley), {"status": "converged"}))
    read, ground, _ = read_parameters(path)
    assert (read.layout, ground) == (kept.layout, Ground.of(valley))
    assert vars(read.unresolved["conductivity"]) == vars(kept.unresolved["conductivity"])
    np.testing.assert_allclose(read.values, kept.values, rtol=1e-7)
    np.testing.assert_array_equal(read.covariance, kept.covariance)
