"""Calibrate on readings made from a known truth: two classes of roughness and the conductivity.

    python benchmarks/twin.py [--truths 200]

First from exact readings, with each optimiser. Then truths are drawn from the prior and read with noise, and
the fitted 95 % intervals are checked against them.
"""

import argparse

import jax
import numpy as np

from jaxshed.inference.calibration.calibrate import calibrate
from jaxshed.inference.calibration.events import Event
from jaxshed.inference.calibration.patterns import SHARED_BY_CLASSES
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import noise_of
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.solvers.simulate import simulate
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.sources import Uncertainty

ROWS, COLUMNS = np.indices((12, 9))
IS_CHANNEL = COLUMNS == 4
TIMES = np.arange(120.0, 3601.0, 120.0)
GUESS = np.array([0.04, 0.08, 8 / 3.6e6])
CVS = np.array([0.4, 0.4, 0.5])
PRIOR = Uncertainty(manning=CVS[0], conductivity=CVS[2])


def valley(values):
    """With the roughness of the channel and of the slopes, and the conductivity."""
    grid = Grid(np.abs(COLUMNS - 4) - 0.3 * ROWS, 20.0, outlet=(11, 4))
    rain = Rain([0.0, 900.0, 1800.0], np.array([80.0, 40.0]) / 3.6e6)
    return Model(grid, np.where(IS_CHANNEL, *values[:2]), rain, Soil(values[2], 0.08, 0.2))


def fit(truth, absolute, relative, random=None, **options):
    flow = np.asarray(simulate(valley(truth), TIMES).series.discharge[:, 0])
    if random:
        whiten = noise_of(Gauge(0, "discharge", TIMES, flow, absolute, relative)).whiten(np.eye(len(flow)))
        flow = flow + np.linalg.solve(whiten, random.standard_normal(len(flow)))
    event = Event(valley(GUESS), TIMES, [Gauge(0, "discharge", TIMES, flow, absolute, relative)])
    return calibrate(event, PRIOR, classes={"manning": np.where(IS_CHANNEL, 1, 2)}, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=200)
    count = parser.parse_args().truths
    jax.config.update("jax_enable_x64", True)
    truth = GUESS * [0.6, 1.5, 0.5]
    for optimiser in ("gauss-newton", "lbfgs", "adam"):
        found = fit(truth, 1e-3, 0.005, optimiser=optimiser)
        worst = np.abs(found.parameters.values / truth - 1).max()
        print(f"{optimiser}: {len(found.history[0]) - 1} iterations, largest error {worst:.2%}")

    random, correlation = np.random.default_rng(0), np.eye(3)
    correlation[[0, 1], [1, 0]] = SHARED_BY_CLASSES
    variances = np.log1p(CVS**2)
    changes = np.sqrt(variances) * random.multivariate_normal(np.zeros(3), correlation, count) - variances / 2
    inside = []
    for truth in GUESS * np.exp(changes):
        parameters = fit(truth, 0.005, 0.1, random).parameters
        lower, upper = parameters.interval()
        inside.append((lower <= truth) & (truth <= upper))
    for term, share in zip(parameters.terms, np.mean(inside, 0), strict=True):
        print(f"{term.label}: inside its 95 % interval for {share:.1%} of {count} truths")


if __name__ == "__main__":
    main()
