"""Do placed gauges beat random ones in the channel, and does a run bear out the σ that `place` promised?

python benchmarks/gauge_placement.py
"""

import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxshed.case.case import Site
from jaxshed.case.load import load_case
from jaxshed.inference.least_squares import LinearPosterior
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.readings import Whitener
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.linear.first_order import linearise_at, plan_factor
from jaxshed.uncertainty.sources import Source, Uncertainty
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.workflows.placement import propose_gauges
from jaxshed.workflows.run import run

UNTIL, SETS, COUNT = 40 * 60.0, 20, 3


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    path = Path(os.environ["JAXSHED_DATA"], "cases", "v_tilted_paper.toml")
    case = load_case(path, ["run.routing=diffusive"])
    errors = Uncertainty(rain=Source(0.25, 400.0), conductivity=Source(0.25, 400.0))
    case = replace(case, uncertainty=errors, sites=case.sites[:1])
    proposal = propose_gauges(case, COUNT, until=UNTIL)
    print(proposal, flush=True)

    placed = proposal.placement.cells
    sites = [Site(str(cell), 0, 0, cell, "depth", until=UNTIL) for cell in placed]
    summary = run(replace(case, sites=(*case.sites, *sites))).summary
    found, method = summary["sites"]["outlet"]["peak_m3s"]["std"], summary["uncertainty"]["method"]
    print(f"A run with them ({method}) gives {found:.3f} m³/s.", flush=True)

    # All sets are judged on one linearisation, whose probes are drawn apart from those that chose the gauges.
    random, channel = np.random.default_rng(0), case.sites[0].cell[1]
    rows = [random.choice(case.bed.shape[0], COUNT, replace=False) for _ in range(SETS)]
    cells = [*placed, *((row, channel) for row in np.ravel(rows))]
    plan = make_plan(case.model, case.times, case.solver, cells, None)
    space = ErrorSpace(case.model, errors, case.times[-1])
    covariance_factor = plan_factor(space, plan._replace(sites=plan.sites[:COUNT]), 128, seed=1)
    linear, read, stds = linearise_at(space, covariance_factor, plan), case.times[case.times <= UNTIL][1:], []
    for chosen in np.arange(1, 1 + len(cells)).reshape(-1, COUNT):
        whiten = Whitener([Gauge(site, "depth", read) for site in chosen], case.times, linear.solution.series)
        rows = whiten(linear.factor.series)
        stds.append(np.linalg.norm(LinearPosterior(rows.T @ rows).root @ linear.factor.peak[:, 0]))
    best, median = min(stds[1:]), np.median(stds[1:])
    print(f"Placed: {stds[0]:.3f} m³/s. Of {SETS} random sets, best {best:.3f} and median {median:.3f}.")


if __name__ == "__main__":
    main()
