"""Does the fitted error vanish for a perfect model, and cover a truth that has another loss model?

    python benchmarks/model_error_twins.py [--trials 3] [--tuning]

Green-Ampt is fitted to the noisy outflow of 8 random storms, and predicts 12 more. `--tuning` takes the
valley and the storms on which two constants of the error's law were tuned.
"""

import argparse

import jax
import numpy as np

import jaxshed

MM_H = 1e-3 / 3600
TIMES = np.arange(0, 7201, 120.0)
PRIOR = jaxshed.Uncertainty(manning=0.5, conductivity=0.8, suction=0.5)
FITTED, LATER, NOISE = 8, 12, (0.002, 0.05)


def valley(is_tuning):
    """The grid, and two ungauged sites: in the channel, and on a slope."""
    if is_tuning:
        rows, columns = np.indices((16, 11))
        return jaxshed.Grid(0.6 * abs(columns - 5) - 0.4 * rows, 20.0, outlet=(15, 5)), [(7, 5), (10, 2)]
    rows, columns = np.indices((22, 13))
    bed = 0.9 * abs(columns - 4) ** 0.8 - 0.25 * rows
    return jaxshed.Grid(bed, 25.0, outlet=(21, 4)), [(6, 4), (12, 7)]


def storm(random):
    edges, weights = np.linspace(0, random.uniform(1200, 3600), 7), random.gamma(2, size=6)
    return jaxshed.Rain(edges, weights / weights.mean() * random.uniform(15, 60) * MM_H)


def trial(grid, sites, soil, random):
    """The fitted error, and for each later storm its truth and its estimates with and without that error."""

    def pair():
        rain = storm(random)
        truth = jaxshed.simulate(jaxshed.Model(grid, 0.045, rain, soil), TIMES, sites=sites)
        return jaxshed.Model(grid, 0.06, rain, jaxshed.Soil(8 * MM_H, 0.11, 0.25)), truth

    events, later = [], []
    for model, truth in (pair() for _ in range(FITTED)):
        flow = np.asarray(truth.series.discharge[:, 0])
        read = np.maximum(flow + random.normal(size=len(flow)) * np.hypot(NOISE[0], NOISE[1] * flow), 0)
        events.append(
            jaxshed.Event(model, TIMES, [jaxshed.Gauge(0, "discharge", TIMES, read, *NOISE)], sites=sites)
        )
    fitted = jaxshed.calibrate(events, PRIOR).parameters
    for model, truth in (pair() for _ in range(LATER)):
        inputs, errors = (fitted.apply(model), fitted.uncertainty(model), TIMES), (fitted.model_error, None)
        later.append((truth, *(jaxshed.propagate(*inputs, sites=sites, model_error=each) for each in errors)))
    return fitted.model_error, later


def held(pairs):
    """Coverage of discharge at each site while the truth or the model flows, and of the greatest depths."""
    inside, flowing, depths = [], [], []
    for truth, found in pairs:
        flow, mean = np.asarray(truth.series.discharge), found.mean.series.discharge
        flowing.append((flow > 0.02 * flow.max(0)) | (mean > 0.02 * mean.max(0)))
        inside.append((found.lower.series.discharge <= flow) & (flow <= found.upper.series.discharge))
        depths.append((found.lower.max_depth <= truth.max_depth) & (truth.max_depth <= found.upper.max_depth))
    return *np.mean(inside, (0, 1), where=np.array(flowing)), np.mean(depths)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    truths = {
        "Green-Ampt": jaxshed.Soil(5 * MM_H, 0.11, 0.25),
        "Curve number": jaxshed.CurveNumber(85.0),
        "Initial and continuing": jaxshed.InitialContinuing(0.008, 3 * MM_H),
        "Horton": jaxshed.Horton(60 * MM_H, 4 * MM_H, 900.0),
    }
    print("| Truth | Fits with an error | Width | Outlet | Channel | Slope | Greatest depths |")
    for name, soil in truths.items():
        seeds = np.arange(arguments.trials) + (0 if arguments.tuning else 100)
        trials = [trial(*valley(arguments.tuning), soil, np.random.default_rng(seed)) for seed in seeds]
        truth, wide, plain = zip(*(each for _, later in trials for each in later), strict=True)
        widths = [
            sum((e.upper.series.discharge - e.lower.series.discharge)[:, 0].sum() for e in part)
            for part in (wide, plain)
        ]
        both = zip(*(held(zip(truth, part, strict=True)) for part in (wide, plain)), strict=True)
        count = sum(not error.summary["is_zero"] for error, _ in trials)
        shares = " | ".join(f"{with_error:.0%} ({without:.0%})" for with_error, without in both)
        print(f"| {name} | {count} of {len(trials)} | × {widths[0] / widths[1]:.2f} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
