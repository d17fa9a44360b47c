"""Do conditioned forecasts hold? Truths from the prior, run by another scheme, and read by two noisy gauges.

python benchmarks/gauge_twins.py [--truths 100] [--case v_tilted_paper.toml]
"""

import argparse
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxshed.case.load import load_case
from jaxshed.inference.assimilation.condition import Assimilator
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import noise_of
from jaxshed.solvers.cellular import Cellular
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.ensemble import run_members
from jaxshed.uncertainty.monte_carlo import sample_errors


def noisy(gauge: Gauge, random: np.random.Generator) -> Gauge:
    """The gauge with errors drawn from its default noise."""
    count = len(gauge.times)
    errors = np.linalg.solve(noise_of(gauge).whiten(np.eye(count)), random.standard_normal(count))
    return replace(gauge, values=gauge.values + errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--case", default="v_tilted_paper.toml")
    parser.add_argument("--until", type=float, default=40, help="the last reading, in minutes")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    case = load_case(Path(os.environ["JAXSHED_DATA"], "cases", arguments.case), ["run.routing=diffusive"])
    plan = make_plan(case.model, case.times, case.solver, case.cells, None)
    assimilator = Assimilator(case.model, case.uncertainty, plan, model_error=0.03)
    random = np.random.default_rng(1)
    prior, later = assimilator.propagate(), case.times > 60 * arguments.until
    print(f"The prior's peak is at {prior.mean.peak_time[0] / 60:.0f} min.")
    members = ((z, 1.0) for z in sample_errors(assimilator.space, arguments.truths, seed=1))
    rows, notes = [], Counter()
    for truth in run_members(assimilator.space, plan._replace(solver=Cellular()), members):
        depths, outflow = truth.series.depth[~later], truth.series.discharge[later, 0]
        gauges = [noisy(Gauge(site, "depth", case.times[~later], depths[:, site]), random) for site in (1, 2)]
        found = assimilator.assimilate(prior, gauges)
        notes.update([found.method] + ["with warnings"] * bool(found.warnings))
        rows.append([])
        for estimate in (prior, found):
            ends = (estimate.lower, estimate.mean, estimate.upper)
            lower, mean, upper = (end.series.discharge[later, 0] for end in ends)
            rows[-1].append(
                [np.mean((lower <= outflow) & (outflow <= upper)), np.mean((mean - outflow) ** 2)]
            )
        print(
            f"{len(rows)}: {rows[-1][1][0]:.0%} inside, {found.runs - prior.runs} runs",
            *found.warnings,
            flush=True,
        )
    for name, scores in zip(("prior", "conditioned"), np.swapaxes(rows, 0, 1), strict=True):
        (inside, square), error = scores.mean(0), scores[:, 0].std() / len(scores) ** 0.5
        print(f"{name:<12} coverage {inside:.1%} ± {error:.1%}, RMSE {square**0.5:.3f} m³/s")
    print(dict(notes))


if __name__ == "__main__":
    main()
