"""The distribution from a few runs along one axis, and the choice of those runs, on known functions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtr

from jaxshed.uncertainty import probes, surface
from jaxshed.uncertainty.probes import PROBES, Design, Probes
from jaxshed.uncertainty.surface import NODES, Surface, at, in_blocks, profile

FULL = Design((-3.0, -1.0, 0.0, 1.0, 3.0), (1, 2), True)


def runs_of(function, nodes=(-2.0, 0.0, 2.0)):
    return {node: np.atleast_1d(function(node)) for node in nodes}


def test_a_line_gives_the_normal_distribution():
    found = Surface(profile(runs_of(lambda z: 100 + 3 * z)), 0.0, 4.0**2)
    np.testing.assert_allclose(np.ravel(found.moments()), [100, 5], rtol=1e-3)
    assert found.quantile(1.96) == pytest.approx(100 + 1.96 * 5)
    # The lower side is combined on a root scale, which makes it a little shorter.
    assert 0.97 < (100 - found.quantile(-1.96)) / (1.96 * 5) < 1
    assert found.exceedance(105.0) == pytest.approx(ndtr(-1), abs=2e-3)
    assert found.exceedance(130.0) == 0


@pytest.mark.parametrize("centre", [0.0, 0.2])
def test_three_runs_give_a_rising_parabola_between_them(centre):
    def parabola(z):
        return (z + 3) ** 2

    known = runs_of(parabola, (-2.0, centre, 2.0))
    for node in (-1.0, 0.0, 1.0):
        assert at(known, node) == pytest.approx(parabola(node))


def test_no_flow_is_made_up_below_a_threshold():
    values = np.ravel(profile(runs_of(lambda z: max(z - 0.5, 0.0))))
    np.testing.assert_array_equal(values[:4], 0)
    assert (np.diff(values[3:]) > 0).all()


def test_seven_runs_give_the_moments_of_a_log_normal():
    mean, std = Surface(profile(runs_of(lambda z: np.exp(0.3 * z), NODES)), 0.0, 0.0).moments()
    assert mean == pytest.approx(np.exp(0.045), rel=1e-3)
    assert std == pytest.approx(np.exp(0.045) * np.sqrt(np.expm1(0.09)), rel=0.01)


def test_blocks_give_what_whole_arrays_do(monkeypatch):
    monkeypatch.setattr(surface, "_BLOCK", 16)
    a, b = np.random.default_rng(0).random((2, 3, 5, 7))
    found = in_blocks(lambda pair: [pair["a"] * pair["b"], pair["a"] + 1], {"a": a, "b": b})
    np.testing.assert_allclose(found, [a * b, a + 1], rtol=1e-6)


def design_for(monkeypatch, response, slopes, offset=0.0):
    """The design for a flood that is `response` along the first axis, and has `slopes` at the nominal run."""

    def outputs(values):
        values = np.asarray(values, float)[..., None, None]
        return SimpleNamespace(series=SimpleNamespace(discharge=values), max_depth=values)

    monkeypatch.setattr(probes.Outputs, "of", staticmethod(lambda solution: solution))
    linear = SimpleNamespace(solution=outputs(response(0.0)))
    return Probes(linear, outputs(slopes), [outputs(response(z)) for z in PROBES], None).design(FULL, offset)


@pytest.mark.parametrize(
    ("response", "slopes", "expected"),
    [
        (lambda z: 9 + 3 * z + 0.4 * z**2, [3, 0.1, 0.1], Design((), (), False)),
        (lambda z: 9 + 3 * np.tanh(z), [3, 0.1, 0.1], Design((-1.0, 1.0), (), False)),
        (lambda z: 9 + 3 * z + 1.1 * z**2, [3, 0.1, 0.1], Design((0.0, 3.0), (), False)),
        (lambda z: 9 + 3 * z, [3, 0.1, 1.2], Design((), (2,), False)),
        (lambda z: 9 + 3 * z, [3, 2, 0.1], Design((), (1,), True)),
        (lambda z: max(z + 0.05, 0), [1, 0, 0], FULL),
    ],
    ids=["parabola", "levelling off", "steep tail", "third axis", "second axis", "threshold"],
)
def test_auto_adds_the_runs_that_the_shape_needs(monkeypatch, response, slopes, expected):
    assert design_for(monkeypatch, response, slopes) == expected


def test_a_nominal_run_far_from_the_centre_does_not_stand_in_for_it(monkeypatch):
    assert 0.0 in design_for(monkeypatch, lambda z: 9 + 3 * z, [3, 0, 0], offset=0.4).nodes
