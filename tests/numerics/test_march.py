"""The time loop and its derivatives, on decay with steps of varying length, against a plain Python loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxshed.numerics.time_loop import AbstractProcess, march

TIMES = jnp.array([0.0, 0.5, 0.5, 1.25, 3.0, 3.0])
POINT = jnp.array([0.7, 1.3])


class Level(NamedTuple):
    time: jax.Array
    value: jax.Array


class Decay(AbstractProcess):
    rate: jax.Array
    step: float

    def running(self, state, until):
        return state.time < until

    def decide(self, state, until):
        return jnp.minimum(state.time + self.step * (1 + state.time), until)

    def apply(self, state, end):
        return Level(end, state.value / (1 + (end - state.time) * self.rate * state.value))

    def series(self, state):
        return jnp.sin(self.rate * state.value)

    def maps(self, state):
        return state.value**2


def marched(x, step=0.25):
    out = march(Decay(x[0], step), Level(jnp.zeros(()), x[1]), TIMES, TIMES[jnp.array([0, 3])])
    return jnp.sum(out.series * jnp.arange(1, 7)) + jnp.sum(out.maps * jnp.array([2, 3])) + out.state.value


def exact(x):
    """This step is exact for dy/dt = −k y², whatever its length."""
    value = x[1] / (1 + TIMES * x[0] * x[1])
    return (
        jnp.sum(jnp.sin(x[0] * value) * jnp.arange(1, 7)) + 2 * value[0] ** 2 + 3 * value[3] ** 2 + value[-1]
    )


def batched(function):
    return lambda x: jax.vmap(function)(jnp.stack([x, 1.5 * x, 2 * x]))


TRANSFORMS = {
    "value": lambda f: f,
    "forward": jax.jacfwd,
    "reverse": jax.grad,
    "vmap of reverse": lambda f: batched(jax.grad(f)),
    "reverse of vmap": lambda f: jax.jacrev(batched(f)),
    "forward of reverse": jax.hessian,
    "reverse of forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "reverse of reverse": lambda f: jax.jacrev(jax.grad(f)),
    "vmap of hessian": lambda f: batched(jax.hessian(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_compose(name):
    transform = TRANSFORMS[name]
    np.testing.assert_allclose(
        jax.jit(transform(marched))(POINT), jax.jit(transform(exact))(POINT), rtol=1e-11
    )


@pytest.mark.parametrize("step", [0.11, 0.02, 3e-4])
def test_a_run_far_longer_than_its_checkpoints_is_reversed(monkeypatch, step):
    monkeypatch.setattr("jaxshed.runtime.memory.BUDGET", 0)
    np.testing.assert_allclose(jax.grad(marched)(POINT, step), jax.grad(exact)(POINT), rtol=1e-10)


def test_legs_report_progress_and_change_nothing():
    arguments, seen = (Decay(POINT[0], 0.25), Level(jnp.zeros(()), POINT[1]), TIMES, TIMES[-1:]), []
    np.testing.assert_array_equal(march(*arguments, seen.append).series, march(*arguments).series)
    assert len(seen) > 1
    assert seen == sorted(seen)
    assert seen[-1] == 3


class Drift(Decay):
    """Its outputs are linear in time, so interpolating them is exact."""

    passes_outputs = True

    def apply(self, state, end):
        return Level(end, state.value + (end - state.time) * jnp.sin(self.rate))

    def series(self, state):
        return self.rate * state.value

    def maps(self, state):
        return self.rate**2 * state.value


def drifted(x):
    out = march(Drift(x[0], 0.7), Level(jnp.zeros(()), x[1]), TIMES, TIMES[jnp.array([0, 3])])
    return jnp.sum(out.series * jnp.arange(1, 7)) + jnp.sum(out.maps * jnp.array([2, 3])) + out.state.value


def drifted_exactly(x):
    value = x[1] + TIMES * jnp.sin(x[0])
    return x[0] * value @ jnp.arange(1, 7) + x[0] ** 2 * (2 * value[0] + 3 * value[3]) + value[-1]


@pytest.mark.parametrize("name", ["value", "forward", "vmap of reverse", "forward of reverse"])
def test_outputs_within_a_step_are_interpolated(name):
    found, expected = (jax.jit(TRANSFORMS[name](f))(POINT) for f in (drifted, drifted_exactly))
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_leg_keeps_every_output_that_its_last_step_passes():
    times, seen = jnp.linspace(0, 3, 31), []
    out = march(Drift(POINT[0], 0.7), Level(jnp.zeros(()), POINT[1]), times, times[::3], seen.append)
    value = POINT[1] + times * jnp.sin(POINT[0])
    np.testing.assert_allclose(out.series, POINT[0] * value, rtol=1e-14)
    np.testing.assert_allclose(out.maps, POINT[0] ** 2 * value[::3], rtol=1e-14)
    assert seen[:2] == [0, 0.7]


PARTS = {
    "the start": lambda series, maps: series[0],
    "a repeated time": lambda series, maps: series[1] + 2 * series[2],
    "a map": lambda series, maps: maps[1],
    "every row": lambda series, maps: series,
}


@pytest.mark.parametrize("part", PARTS)
def test_an_early_output_has_its_whole_gradient(part):
    def found(x):
        out = march(Drift(x[0], 0.7), Level(jnp.zeros(()), x[1]), TIMES, TIMES[jnp.array([0, 3])])
        return PARTS[part](out.series, out.maps)

    def expected(x):
        value = x[1] + TIMES * jnp.sin(x[0])
        return PARTS[part](x[0] * value, x[0] ** 2 * value[jnp.array([0, 3])])

    np.testing.assert_allclose(jax.jacrev(found)(POINT), jax.jacrev(expected)(POINT), rtol=1e-11)


def test_a_perfect_fit_has_its_curvature_though_no_output_has_a_cotangent():
    def misfit(x):
        series = march(Decay(x[0], 0.25), Level(jnp.zeros(()), x[1]), TIMES, TIMES[-1:]).series
        return jnp.sum((series - jax.lax.stop_gradient(series)) ** 2) / 2

    slopes = jax.jacfwd(lambda x: jnp.sin(x[0] * x[1] / (1 + TIMES * x[0] * x[1])))(POINT)
    np.testing.assert_allclose(jax.hessian(misfit)(POINT), slopes.T @ slopes, rtol=1e-11)
