"""The accuracy of default gradients and of default σ under step control, on the demo and on flume 7.

python benchmarks/derivatives.py [demo] [flume7] [--newton-tolerance X] [--derivative-tolerance X]
"""

import argparse
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxshed
from jaxshed.numerics.process import Recorded, Recorder
from jaxshed.numerics.time_loop import march
from jaxshed.physics.forcing.rain import ScaledRain
from jaxshed.solvers.simulate import make_plan

OUTPUTS = ("Peak", "Volume", "Sum of greatest depths", "Sum of squared outflows")
NUDGE = 1e-5


def load(name):
    if name == "demo":
        with tempfile.TemporaryDirectory() as folder:
            return jaxshed.load_case(jaxshed.write_demo(folder))
    return jaxshed.load_case(Path(os.environ["JAXSHED_DATA"], "cases", f"{name}.toml"))


def scaled(model, factors):
    """The model with its rain, roughness and conductivity multiplied."""
    rain = ScaledRain(model.rain, jnp.zeros(0), factors[:1])
    model = jaxshed.Model(**vars(model) | {"rain": rain})
    return model.with_parameters(
        manning=factors[1] * model.manning, conductivity=factors[2] * model.soil.conductivity
    )


def chosen_steps(model, times, solver):
    plan = make_plan(model, times, solver, (), None)
    flood = plan.flood(model)
    start = Recorded.of(flood.begin(jnp.zeros(())))
    ends = np.asarray(march(Recorder(flood), start, plan.times, plan.map_times).state.ends)
    return np.append(0, ends[np.isfinite(ends)])


def gradient_errors(case, solver):
    """For each output, the worst relative error over the three factors."""
    ones = jnp.ones(3)
    ends = chosen_steps(scaled(case.model, ones), case.times, solver)
    # Two output times can tie for the peak, so it is taken at the same one throughout.
    peak = int(jaxshed.simulate(case.model, case.times, solver=solver).series.discharge[:, 0].argmax())

    def outputs(factors, times, solver):
        run = jaxshed.simulate(scaled(case.model, factors), times, solver=solver)
        flow = run.series.discharge[np.searchsorted(times, case.times), 0]
        return jnp.stack([flow[peak], run.balance.outflow, run.max_depth.sum(), flow @ flow])

    gradient = jax.jit(jax.grad(lambda factors, weights: weights @ outputs(factors, case.times, solver)))
    found = np.array([gradient(ones, weights) for weights in np.eye(len(OUTPUTS))])
    # Steps end on output times, so a long fixed step repeats `ends`, and solves each to 1e-9.
    same = jaxshed.Implicit(step=1e6, order=2)
    differences = [outputs(ones + d, ends, same) - outputs(ones - d, ends, same) for d in NUDGE * np.eye(3)]
    return np.abs(found / (np.transpose(differences) / (2 * NUDGE)) - 1).max(1)


def std_errors(case, solver):
    found, tight = (
        jaxshed.propagate(case.model, case.uncertainty, case.times, method="first-order", solver=each).std
        for each in (solver, jaxshed.Implicit(derivative_tolerance=1e-8))
    )
    flow, exact = found.series.discharge[:, 0], tight.series.discharge[:, 0]
    cells = np.abs(found.max_depth[tight.max_depth > 0] / tight.max_depth[tight.max_depth > 0] - 1)
    peak = jaxshed.simulate(case.model, case.times).series.discharge[:, 0].argmax()
    return {
        "the peak": abs(found.peak[0] / tight.peak[0] - 1),
        "the hydrograph, over its greatest": np.abs(flow - exact).max() / exact.max(),
        "the greatest depth, in 99 % of cells": np.quantile(cells, 0.99),
        "the greatest depth, in the worst cell": cells.max(),
        "the peak, were it one output later": abs(exact[peak + 1] / exact[peak] - 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["demo", "flume7"])
    parser.add_argument("--newton-tolerance", type=float, help="for the gradients")
    parser.add_argument("--derivative-tolerance", type=float, help="for σ")
    arguments = parser.parse_args()
    for_gradients = jaxshed.Implicit(newton_tolerance=arguments.newton_tolerance)
    for_std = jaxshed.Implicit(derivative_tolerance=arguments.derivative_tolerance)
    jax.config.update("jax_enable_x64", True)
    for name in arguments.cases:
        case = load(name)
        for label, error in zip(OUTPUTS, gradient_errors(case, for_gradients), strict=True):
            print(f"{name}: gradient: {label}: {100 * error:.4f} %", flush=True)
        for label, error in std_errors(case, for_std).items():
            print(f"{name}: σ of {label}: {100 * error:.2f} %", flush=True)
