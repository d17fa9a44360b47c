"""Derivatives through a whole storm, with wetting, drying and a pond."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from basins import CELL, SHAPE, SITES, TIMES, rough_bed, rough_model

from jaxshed import Grid, Implicit, simulate
from jaxshed.numerics.checkpointing import MOST_CHECKPOINTS
from jaxshed.solvers.simulate import make_plan

MODEL = rough_model()
INPUTS = {"bed": jnp.asarray(rough_bed()), "rain": MODEL.rain.rates} | {
    n: MODEL.parameter(n) for n in MODEL.parameter_names
}
FIXED = Implicit(step=20.0)
FLASHY = INPUTS | {"manning": INPUTS["manning"] / 3, "rain": 2 * INPUTS["rain"]}
CASES = {"gentle": INPUTS, "flashy": FLASHY, "steep": FLASHY | {"bed": 5 * INPUTS["bed"]}}


def model_of(inputs):
    model = eqx.tree_at(lambda m: (m.grid, m.rain.rates), MODEL, (Grid(inputs["bed"], CELL), inputs["rain"]))
    return model.with_parameters(**{name: inputs[name] for name in MODEL.parameter_names})


def flood(inputs, solver):
    return simulate(model_of(inputs), TIMES, solver=solver, sites=SITES, map_times=TIMES[3::4], throw=False)


def score(solution, rows=slice(None)):
    maps = solution.maps.depth.sum() + 100 * solution.maps.infiltration.var() + solution.max_depth.sum()
    return 100 * jnp.sum(solution.series.discharge[rows] ** 2) + maps + solution.balance.outflow / 10


def loss(inputs, solver):
    return score(flood(inputs, solver))


value, gradient = eqx.filter_jit(loss), eqx.filter_jit(jax.grad(loss))


@eqx.filter_jit
def forward(inputs, direction, solver):
    return jax.jvp(lambda inputs: loss(inputs, solver), (inputs,), (direction,))[1]


def direction_of(name):
    direction = jax.tree.map(jnp.zeros_like, INPUTS)
    size = 0.1 if name == "bed" else INPUTS[name]
    return direction | {name: size * jnp.asarray(np.random.default_rng(1).uniform(0, 1, INPUTS[name].shape))}


def test_the_case_wets_dries_and_ponds():
    solution = eqx.filter_jit(flood)(INPUTS, FIXED)
    assert solution.maps.depth[0].min() > 0
    assert solution.state.depth.min() == 0
    assert solution.state.depth[3, 2] > 0.03


@pytest.mark.parametrize("name", INPUTS)
def test_both_modes_match_central_differences(name):
    direction, step = direction_of(name), 1e-5
    up, down = (
        value(jax.tree.map(lambda x, d, s=s: x + s * d, INPUTS, direction), FIXED) for s in (step, -step)
    )
    difference = float(up - down) / (2 * step)
    assert abs(difference) > 1e-3
    assert forward(INPUTS, direction, FIXED) == pytest.approx(difference, rel=1e-5)
    assert jnp.vdot(gradient(INPUTS, FIXED)[name], direction[name]) == pytest.approx(difference, rel=1e-5)


@eqx.filter_jit
def advance(process, state, until):
    return process.apply(state, process.decide(state, until))


@functools.cache
def chosen_steps(case):
    """The times at which error control ends its steps."""
    model = model_of(CASES[case])
    process = make_plan(model, TIMES, Implicit(), SITES, None).flood(model)
    state, ends = eqx.filter_jit(type(process).begin)(process, jnp.zeros(())), [0.0]
    for until in TIMES:
        while state.time < until:
            state = advance(process, state, jnp.asarray(until))
            ends.append(float(state.time))
    return np.array(ends)


def replayed_loss(inputs, ends):
    """Steps end on output times, so a long fixed step repeats `ends`. Its equations are solved to 1e-9."""
    options = {"solver": Implicit(step=1e4, order=2), "sites": SITES, "map_times": TIMES[3::4]}
    solution = simulate(model_of(inputs), ends, **options)
    assert solution.steps == len(ends) - 1
    return float(score(jax.device_get(solution), np.searchsorted(ends, TIMES)))


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("case", CASES)
def test_step_control_matches_central_differences_over_the_same_steps(case, name):
    inputs, direction, step = CASES[case], direction_of(name), 1e-6
    up, down = (
        replayed_loss(jax.tree.map(lambda x, d, s=s: x + s * d, inputs, direction), chosen_steps(case))
        for s in (step, -step)
    )
    found = jnp.vdot(gradient(inputs, Implicit())[name], direction[name])
    assert found == pytest.approx((up - down) / (2 * step), rel=1e-3)


def test_a_replay_takes_the_given_steps_and_then_chooses_its_own():
    process = make_plan(MODEL, TIMES, Implicit(), SITES, None).flood(MODEL)
    state, ends = eqx.filter_jit(type(process).begin)(process, jnp.zeros(())), []
    replay, state = process.replay(jnp.array([7.0, 100.0]), state)
    for _ in range(3):
        state = advance(replay, state, jnp.asarray(290.0))
        ends.append(float(state.time))
    assert ends[:2] == [7, 100] and 100 < ends[2] < 290


@pytest.mark.parametrize("solver", [FIXED, Implicit()])
@pytest.mark.parametrize(
    "change",
    [
        {"rain": jnp.zeros(2), "initial_depth": jnp.zeros(SHAPE), "initial_infiltration": jnp.zeros(SHAPE)},
        {"bed": jnp.zeros(SHAPE), "initial_depth": jnp.zeros(SHAPE)},
        {"initial_depth": jnp.maximum(1 - INPUTS["bed"], 0), "suction": jnp.zeros(SHAPE)},
        dict.fromkeys(("conductivity", "suction", "moisture_deficit"), jnp.zeros(SHAPE)),
    ],
    ids=["dry", "flat", "lake", "impervious"],
)
def test_gradients_are_finite(change, solver):
    assert all(np.isfinite(leaf).all() for leaf in gradient(INPUTS | change, solver).values())


def test_vmap_gives_each_member_its_own_steps():
    def member(factor):
        return flood(INPUTS | {"rain": factor * INPUTS["rain"]}, Implicit())

    together = jax.jit(jax.vmap(member))(jnp.array([0.0, 3.0]))
    alone = simulate(eqx.tree_at(lambda m: m.rain.rates, MODEL, 3 * INPUTS["rain"]), TIMES, sites=SITES)
    assert together.steps[0] < together.steps[1]
    assert together.balance.outflow[1] == pytest.approx(float(alone.balance.outflow), rel=1e-4)


def test_the_rows_of_a_jacobian_share_their_checkpoints():
    def outflow(manning):
        return flood(INPUTS | {"manning": manning}, FIXED).series.discharge[:3, 0]

    program = jax.jit(jax.jacrev(outflow)).lower(INPUTS["manning"]).as_text()
    stack = f"{MOST_CHECKPOINTS}x{SHAPE[0]}x{SHAPE[1]}x"
    assert f"<{stack}" in program and f"<3x{stack}" not in program
