"""Forecasts through a real storm, each scored on the readings that follow. The rain to come is known.

python benchmarks/gauge_forecasts.py
"""

import os
from dataclasses import replace
from pathlib import Path

import jax

from jaxshed.case.load import load_case
from jaxshed.workflows.run import run

ISSUED = (30, 35, 40, 50, 60, 80, 100, 120)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    case = load_case(Path(os.environ["JAXSHED_DATA"], "cases", "treynor.toml"))
    print("| Issued [min] | Later readings | RMSE [m³/s] | Prior's | Coverage | Prior's | Noise raised |")
    for minutes in ISSUED:
        summary = run(replace(case, sites=(replace(case.sites[0], until=60.0 * minutes),))).summary
        scores = {
            name.removeprefix("forecast_"): value for name, value in summary["scores"]["outlet"].items()
        }
        raised = summary["conditioning"]["gauges"]["outlet"]["noise_inflation"]
        figures = "{readings} | {rmse:.2f} | {prior_rmse:.2f} | {coverage:.0%} | {prior_coverage:.0%}"
        print(f"| {minutes} | {figures.format(**scores)} | {raised:.1f} |", flush=True)


if __name__ == "__main__":
    main()
