"""The two scales against their published tables."""

import jax
import numpy as np
import pytest

from jaxshed.physics.hazard import Intensity, hazard_class

AUSTRALIAN_LIMITS = [(0.3, 0.3, 2), (0.6, 0.5, 2), (0.6, 1.2, 2), (1.0, 2.0, 2), (4.0, 4.0, 4)]


def flow(scale, depth, speed):
    return Intensity.of(scale, np.asarray(depth, float), np.asarray(speed, float))


def australian(d, v):
    holding = [d * v <= dv and d <= most_d and v <= most_v for dv, most_d, most_v in AUSTRALIAN_LIMITS]
    return 1 + [*holding, True].index(True)


def uk(d, v):
    rating = d * (v + 0.5) + (1 if d > 0.25 or v > 2 else 0.5)
    return 1 + int(rating >= 0.75) + int(rating > 1.25) + int(rating > 2)


@pytest.mark.parametrize(
    ("depth", "speed", "expected"),
    [(0.2, 1, 1), (0.4, 1, 2), (1, 0.5, 3), (1, 0.9, 4), (0.2, 2.5, 5), (1.5, 3, 6), (0.3, 1, 1), (0, 0, 0)],
)
def test_the_australian_check_values(depth, speed, expected):
    assert hazard_class("australian", flow("australian", depth, speed)) == expected


@pytest.mark.parametrize(
    ("depth", "speed", "rating", "expected"),
    [
        (0.25, 0, 0.625, 1),
        (0.3, 1, 1.45, 3),
        (1, 1, 2.5, 4),
        (0.25, 0.5, 0.75, 2),
        (0.5, 0, 1.25, 2),
        (0.05, 2.5, 1.15, 2),
        (0, 0, 0, 0),
    ],
)
def test_the_uk_check_values(depth, speed, rating, expected):
    found = flow("uk", depth, speed)
    assert found.rating == pytest.approx(rating)
    assert hazard_class("uk", found) == expected


@pytest.mark.parametrize(("scale", "published"), [("australian", australian), ("uk", uk)])
def test_the_greatest_measures_give_the_greatest_class_of_any_history(scale, published):
    random = np.random.default_rng(0)
    depth, speed = np.exp(random.uniform(np.log(0.02), np.log(5), (2, 3, 3000)))
    expected = np.vectorize(published)(depth, speed).max(0)
    greatest = jax.tree.map(lambda values: values.max(0), flow(scale, depth, speed))
    np.testing.assert_array_equal(hazard_class(scale, greatest), expected)
    assert len(set(expected)) == (6 if scale == "australian" else 4)
    assert (hazard_class(scale, flow(scale, depth.max(0), speed.max(0))) > expected).any()
