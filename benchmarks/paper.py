"""Redo the studies of Kazma and Taha (2026), and print their tables for the manual.

    JAXSHED_DATA=... python benchmarks/paper.py OUT [v-tilted] [flume7] [tombstone]

Figures and validations go to OUT. So does each finished run, which a later call reuses: start from an empty
folder after changing the code. Costs are processor seconds over all cores, without compiling.
"""

import argparse
import os
import pickle
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxshed.case.load import load_case
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.scores import scores
from jaxshed.physics.routing import DiffusiveRouting
from jaxshed.report.charts import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILION
from jaxshed.report.validation_figures import draw_density, draw_members, draw_spreads
from jaxshed.report.validation_page import save_validation
from jaxshed.runtime.timing import Timing
from jaxshed.solvers.cellular import Cellular
from jaxshed.solvers.implicit import Implicit
from jaxshed.solvers.inertial import Inertial
from jaxshed.solvers.simulate import make_plan, simulate
from jaxshed.uncertainty.propagate import propagate
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.validation import sample
from jaxshed.workflows.validation import score, shown

WARM_UP = 2.0**-12
"""A run this much shorter compiles the same code."""


class Study:
    def __init__(self, name, folder):
        self.case = load_case(Path(os.environ["JAXSHED_DATA"], "cases", f"{name}.toml"))
        self.name, self.folder = name, folder
        print(f"\n## {name}: {6 * self.case.cell_count:,} states", flush=True)

    def costed(self, label, job):
        """The result of `job(times, map_times)` and its cost, from the folder if it is there."""
        path = self.folder / "runs" / f"{self.name} {label}.pickle"
        if not path.exists():
            job(self.case.times * WARM_UP, self.case.map_times * WARM_UP)
            start = time.process_time()
            result = job(self.case.times, self.case.map_times)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps((result, time.process_time() - start)))
        return pickle.loads(path.read_bytes())

    def flood(self, label, solver, **changes):
        def job(times, _):
            return jax.device_get(simulate(replace(self.case.model, **changes), times, solver=solver))

        return self.costed(label, job)

    def estimate(self, label, method, sites=(), **options):
        def job(times, map_times):
            inputs = (self.case.model, self.case.uncertainty, times)
            cells = [*self.case.cells, *sites]
            return portable(propagate(*inputs, method=method, sites=cells, map_times=map_times, **options))

        return self.costed(label, job)

    def ensemble(self, members):
        def job(times, map_times):
            case, count = self.case, members if times[-1] == self.case.times[-1] else 2
            space = ErrorSpace(case.model, case.uncertainty, float(case.times[-1]))
            plan = make_plan(case.model, times, case.solver, case.cells, map_times)
            ensemble = sample(space, plan, count, case.seed, case.level)
            return ensemble._replace(statistics=portable(ensemble.statistics))

        return self.costed(f"{members} members", job)

    def save(self, figure, kind):
        figure.savefig(self.folder / f"paper-{self.name}-{kind}.png", dpi=90)


def portable(estimate):
    return replace(
        estimate, nominal=jax.device_get(estimate.nominal), depth_exceedance=None, discharge_exceedance=None
    )


def print_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[value if isinstance(value, str) else shown(value) for value in line] for line in lines]
    print("", *(f"| {' | '.join(line)} |" for line in cells), sep="\n", flush=True)


def compare_solvers(study, runs):
    """The first run is the DAE. As in the paper, errors are relative to the baseline, scores to the DAE."""
    times, rows = study.case.times, []
    dae = next(iter(runs.values()))[0].series.discharge[:, 0]
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    ax = figure.subplots()
    for (label, (solution, cost)), colour in zip(runs.items(), (BLACK, ORANGE, GREEN, BLUE), strict=False):
        flow = solution.series.discharge[:, 0]
        against, found = scores(dae, flow, times), scores(flow, dae, times)
        keys = ("rmse", "nse", "kge", "kge_correlation", "kge_variability", "kge_bias")
        errors = [100 * against["peak_error"], 100 * against["timing_error_s"] / times[flow.argmax()]]
        rows.append([label, flow.max(), *errors, *(found[key] for key in keys), f"{solution.steps:,}", cost])
        ax.plot(times / 60, flow, "--" if colour == BLUE else "-", color=colour, label=label, linewidth=1.2)
    ax.set(xlabel="Time [min]", ylabel="Outflow [m³/s]")
    ax.legend(frameon=False)
    study.save(figure, "solvers")
    header = ["Solver", "Peak", "Peak error, %", "Timing error, %", "RMSE", "NSE", "KGE", "r", "α", "β"]
    print_table([*header, "Steps", "Cost, s"], rows)


def compare_methods(study, members, estimates):
    """Score each estimate against one ensemble. The first is drawn beside the last."""
    case, (ensemble, sampling), validations, rows = study.case, study.ensemble(members), {}, []
    for label, (estimate, cost) in estimates.items():
        validations[label] = score(case, estimate, ensemble, case.seed, Timing(0, cost), Timing(0, sampling))
        found = validations[label].summary
        fit = found["max_depth"]["log_fit"]
        coverages = [shown(part["coverage"], 100) for part in (found, *found["phases"].values())]
        agreement = [shown(found["r2"], digits=4), found["median_std_ratio"], fit["slope"], fit["intercept"]]
        rows.append([label, *agreement, *coverages, cost])
    print_table(
        ["Method", "R²", "Median ratio", "a", "b", "Coverage, %", "Rise", "Peak", "Recession", "Cost, s"],
        rows,
    )
    print(f"\nMonte Carlo: {members} members, {ensemble.statistics.failed_members} failed, {sampling:.0f} s.")
    first, *_, last = validations.values()
    for name, part in (
        ("all map times", first.summary["depth"]),
        ("the end", first.summary["depth_by_time"][-1]),
    ):
        print(
            f"First order, {name}: R² {shown(part['r2'], digits=4)}, ratio {shown(part['median_std_ratio'])}"
        )
    print(
        "At the peak:",
        {key: shown(value) for key, value in first.summary["sites"]["outlet"]["at_peak"].items()},
    )

    count, peak = len(case.sites), ensemble.members.discharge[..., 0].mean(0).argmax()
    spreads = {label: pair[0].std.series for label, pair in estimates.items()}
    rows = [
        [label, *(1e3 * std.depth[-1, :count]), std.discharge[peak, 0]]
        for label, std in (spreads | {"Monte Carlo": ensemble.statistics.std.series}).items()
    ]
    print_table(
        ["Method", *(f"Last σ_h, {site.name}, mm" for site in case.sites), "σ_Q at the peak, m³/s"], rows
    )

    save_validation(first, study.folder / study.name)
    figure = Figure(figsize=(13, 7), layout="constrained")
    for axes, validation in zip(figure.subplots(2, 3), (first, last), strict=True):
        draw_members(axes[0], validation)
        draw_spreads(axes[1], validation)
        draw_density(axes[2], validation, count - 1, -1)
    study.save(figure, "monte-carlo")
    draw_envelopes(study, first.estimate, last.estimate)
    draw_maps(study, {"first order": first.estimate, "Algorithm 1": last.estimate})


def draw_envelopes(study, consistent, paper):
    sites = list(enumerate(study.case.sites))[-2:]
    figure = Figure(figsize=(12, 3.1 * len(sites)), layout="constrained")
    variables = {"depth": ("h [mm]", 1e3), "infiltration": ("F [mm]", 1e3), "discharge": ("Q [m³/s]", 1)}
    minutes, rows = study.case.times / 60, figure.subplots(len(sites), 3, squeeze=False)
    for axes, (index, site) in zip(rows, sites, strict=True):
        for ax, (variable, (label, scale)) in zip(axes, variables.items(), strict=True):
            for estimate, name, colour in (
                (consistent, "first order", BLUE),
                (paper, "Algorithm 1", VERMILION),
            ):
                parts = (estimate.lower, estimate.upper, estimate.mean)
                lower, upper, mean = (scale * getattr(part.series, variable)[:, index] for part in parts)
                ax.fill_between(minutes, lower, upper, color=colour, alpha=0.35, label=f"95 % band, {name}")
            ax.plot(minutes, mean, color=GREY, linewidth=0.6, label="Nominal")
            ax.set(xlabel="Time [min]", ylabel=label, title=site.name)
    rows[0, 1].legend(frameon=False, fontsize="small")
    study.save(figure, "envelopes")


def draw_maps(study, estimates):
    """The states and their σ at the last time. Q is the greatest of a cell's four."""
    panels = {"{}": next(iter(estimates.values())).mean}
    panels |= {f"σ of {{}}, {name}": estimate.std for name, estimate in estimates.items()}
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    for axes, (title, outputs) in zip(figure.subplots(3, 3), panels.items(), strict=True):
        maps = outputs.maps
        planes = {
            "h [mm]": 1e3 * maps.depth[-1],
            "F [mm]": 1e3 * maps.infiltration[-1],
            "Q [m³/s]": maps.discharge[-1].max(0),
        }
        for ax, (name, plane) in zip(axes, planes.items(), strict=True):
            inside = np.where(np.isfinite(study.case.bed), plane, np.nan)
            figure.colorbar(ax.imshow(inside, cmap="viridis", norm=PowerNorm(0.5, 0)), shrink=0.8)
            ax.set(title=title.format(name), xticks=[], yticks=[])
    study.save(figure, "maps")


def v_tilted(folder):
    study = Study("v_tilted_paper", folder)
    runs = {
        "DAE, paper routing": study.flood("implicit", Implicit(1.0)),
        "Cellular": study.flood("cellular", Cellular(1.0)),
        "Inertial": study.flood("inertial", Inertial(1.0)),
        "DAE, diffusive routing": study.flood("diffusive", Implicit(1.0), routing=DiffusiveRouting()),
    }
    compare_solvers(study, runs)
    # A discharge gauge every 100 m on the hillslopes, read each minute, with Var(v_Q) = 1e-8 m⁶/s².
    cells = [(row, col) for row in range(2, 50, 5) for col in range(0, 81, 5) if col != 40]
    first = len(study.case.sites)

    def algorithm(label, times):
        gauges = [
            Gauge(first + i, "discharge", times, absolute=1e-4, relative=0.0) for i in range(len(cells))
        ]
        return study.estimate(label, "paper", cells, solver=Implicit(1.0), gauges=gauges)

    estimates = {
        "First order": study.estimate("first order", "first-order"),
        "Algorithm 1, chosen steps": study.estimate("paper", "paper"),
        # Gauges that are read only after the run let the two share a compilation.
        "Algorithm 1, 1 s": algorithm("paper 1 s", study.case.times + 1e6),
        "Algorithm 1, 1 s, gauges": algorithm("paper 1 s gauges", study.case.times),
    }
    compare_methods(study, 200, estimates)
    ungauged, gauged = (pair[0].std.series.discharge[:, first:] for pair in list(estimates.values())[2:])
    flowing = ungauged > 1e-4
    share = np.median(gauged[flowing] / ungauged[flowing])
    print(f"\nMedian σ_Q at the gauges, as a share of that without them: {share:.3f}")


def flume7(folder):
    study = Study("flume7", folder)
    estimates = {
        "First order": study.estimate("first order", "first-order"),
        "Algorithm 1, chosen steps": study.estimate("paper", "paper"),
    }
    compare_methods(study, 100, estimates)
    solvers = {"DAE": Implicit(), "Cellular": Cellular(), "Inertial": Inertial()}
    compare_solvers(study, {label: study.flood(label, solver) for label, solver in solvers.items()})


def tombstone(folder):
    study, rows = Study("tombstone_uncertain", folder), []
    for label, method in (("First order", "first-order"), ("Algorithm 1, chosen steps", "paper")):
        estimate, cost = study.estimate(method, method)
        wet = estimate.mean.max_depth > 1e-3
        spreads = [1e3 * np.median(estimate.std.max_depth[wet]), estimate.mean.peak[0], estimate.std.peak[0]]
        rows.append([label, *spreads, f"{estimate.nominal.steps:,}", cost])
    print_table(
        ["Method", "Median σ of greatest depth, mm", "Peak", "σ of the peak", "Steps", "Cost, s"], rows
    )


STUDIES = {"v-tilted": v_tilted, "flume7": flume7, "tombstone": tombstone}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    arguments = parser.parse_args()
    if "JAXSHED_DATA" not in os.environ or not set(arguments.studies) <= set(STUDIES):
        parser.error(
            f"set JAXSHED_DATA to the folder that holds cases/, and choose from {', '.join(STUDIES)}"
        )
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.out)
