"""Culverts and weirs at default settings: their laws, derivatives, bands and cost, for docs/structures.md.

    JAXSHED_DATA=... python benchmarks/structures.py [PART ...]

Run `cost` on an idle machine.
"""

import argparse
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxshed import Implicit, load_case, run, simulate
from jaxshed.uncertainty.space import ErrorSpace

jax.config.update("jax_enable_x64", True)
CASES = Path(os.environ.get("JAXSHED_DATA", ""), "cases")
CELLS = {"8 m, sub-grid": {"terrain.cell_size": "8 m"}, "2 m": {}}
CREST = 103.9
KERB = {"weir": [{"name": "kerb", "along": [[500000, 4000050], [500062, 4000050]], "crest": f"{CREST} m"}]}
"""On the downstream edge of the road, 0.2 m above it."""
INVERT, MEMBERS = 100.70, 200


def crossing(*changes):
    return load_case(
        CASES / "road_crossing.toml", {key: value for each in changes for key, value in each.items()}
    )


def wave(peak):
    """An inflow that rises for half an hour and falls for an hour."""
    rows = pd.DataFrame({"time [min]": [0, 30, 90], "discharge [m3/s]": [0, peak, 0]})
    return {"inflow.1.discharge": rows, "run.duration": "90 min"}


def flood(case, model=None, solver=None):
    return simulate(model or case.model, case.times, sites=case.cells, solver=solver or case.solver)


def laws():
    for label, cells in CELLS.items():
        solution = flood(crossing(cells))
        depth, discharge = solution.series.depth[-1], solution.series.discharge[-1]
        print(
            f"{label}: headwater {depth[3]:.3f} m, against 1.988; {discharge[2]:.4f} m³/s across the line; "
            f"mass error {solution.balance.relative_error:.0e}"
        )
        case = crossing(cells, KERB, {"inflow.1.discharge": "15 m3/s"})
        solution = flood(case)
        head, (_, _, below, pipe) = solution.series.depth[-1, 3], solution.series.discharge[-1]
        by_law = np.pi / 4 / 1.811 * np.sqrt((head - 0.67 + 0.005) / 0.0398)
        bed = case.domain.finest.terrain.bed[174]
        level = INVERT + head if cells else bed + solution.maps.depth[-1, 174]
        over = np.maximum(level - np.maximum(CREST, bed), 0)
        print(
            f"{label}, overtopped: {pipe:.3f} m³/s in the pipe and {below - pipe:.2f} over the road. At the "
            f"levels beside them the laws give {by_law:.3f} and {1.705 * 2 * np.sum(over**1.5):.2f}; "
            f"mass error {solution.balance.relative_error:.0e}",
            flush=True,
        )


def derivatives():
    """Under step control a change of the design moves the steps, so differences need a fixed one."""
    for label, cells in CELLS.items():
        case, design = crossing(cells, KERB, wave(7), {"run.duration": "1 h"}), jnp.array([1.0, 0.2, CREST])

        def peak(design, solver, case=case):
            model = case.model.with_culvert("road", diameter=design[0], blockage=design[1])
            return flood(case, model.with_weir("kerb", crest=design[2]), solver).series.discharge[:, 0].max()

        fixed = Implicit(step=20.0, order=2)
        found = jax.grad(peak)(design, fixed)
        moved = [peak(design + step, fixed) - peak(design - step, fixed) for step in 1e-4 * np.eye(3)]
        errors = ", ".join(f"{error:+.4%}" for error in found / (np.array(moved) / 2e-4) - 1)
        print(f"{label}, a step of 20 s: {np.round(found, 4)}; against differences: {errors}", flush=True)
        print(f"{label}, default: {np.round(jax.grad(peak)(design, case.solver), 4)}", flush=True)


def bands():
    """The members are drawn apart from the band."""
    for label, cells in CELLS.items():
        case = crossing(cells, wave(3), {"culvert.road.blockage": 0.3, "uncertainty.blockage": 0.4})
        results = run(case, progress=False)
        band = results.series["depth"].sel(site="road")
        lower, upper = (band.sel(statistic=end).values for end in ("lower", "upper"))
        space = ErrorSpace(case.model, case.uncertainty, case.times[-1])
        draws = np.random.default_rng(0).standard_normal((MEMBERS, space.size))
        members = np.array([flood(case, space.realise(z)).series.depth[:, 3] for z in draws])
        inside, mean = (lower <= members) & (members <= upper), members.mean(0)
        print(
            f"{label}, {results.summary['uncertainty']['method']}: of {MEMBERS} members the band holds "
            f"{inside[:, mean.argmax()].mean():.1%} at the highest headwater, and "
            f"{inside[:, mean > 0.05 * mean.max()].mean():.1%} while the pond stands",
            flush=True,
        )


def cost(pairs=5):
    """The culverts lead three cells downstream, from the 200 that drain most of 5,000 random cells."""
    plain = load_case(CASES / "tombstone.toml")
    drained, drainage = plain.domain.terrain.drained, plain.domain.terrain.drainage()
    inlets = np.random.default_rng(0).choice(np.flatnonzero(np.isfinite(plain.bed)), 5000, replace=False)
    outlets = drainage.downstream[drainage.downstream[drainage.downstream[inlets]]]
    chosen = np.argsort(-drained.flat[inlets] * (outlets != drainage.outside))[:200]

    def place(cell):
        return list(plain.domain.centre(np.unravel_index(cell, drained.shape)))

    culverts = [{"from": place(inlets[i]), "to": place(outlets[i]), "diameter": "1.2 m"} for i in chosen]
    cases = plain, load_case(CASES / "tombstone.toml", {"culvert": culverts})
    seconds = np.empty((1 + pairs, 2))
    for pair in seconds:
        for index, case in enumerate(cases):
            results = run(case, progress=False)
            pair[index] = results.summary["timing"]["run_s"]
    peaks = [abs(site["peak_m3s"]["nominal"]) for site in results.summary["sites"].values()][1:]
    print(f"Peaks in the culverts: median {np.median(peaks):.2f} m³/s, and at most {max(peaks):.1f}")
    ratios = seconds[1:, 1] / seconds[1:, 0]
    print(
        f"Medians {np.median(seconds[1:], 0).round(2)} s; "
        f"ratios {ratios.round(2)}, median {np.median(ratios):.2f}"
    )


def main():
    parts = {part.__name__: part for part in (laws, derivatives, bands, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(parts)}. Else all.")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
