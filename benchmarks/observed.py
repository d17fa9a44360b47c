"""Bands against observed floods that the fit has not seen, at default settings, beside lumped models.

    JAXSHED_DATA=... python benchmarks/observed.py FOLDER [STUDY ...]

It prints the rows of docs/evidence.md and each fit's error law. A fit that FOLDER holds is used again.
All the studies take about 45 minutes of one core. observed_cases.py credits the data.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

import jax
import lumped
import numpy as np
import observed_cases

from jaxshed import load_case, run, save_results, with_parameters
from jaxshed.cli.main import main as command
from jaxshed.observations.noise import reading_std
from jaxshed.observations.scores import coverage, interval_score, nse
from jaxshed.uncertainty.intervals import score_of
from jaxshed.workflows.gauges import gauges_of

ISSUED = (30, 35, 40, 50, 60, 80, 100, 120)
UNGAUGED = [f"site.outlet.{key}=" for key in ("readings", "measures", "until", "noise", "runoff")]
BAND = ("mean", "lower", "upper")


def row(label, observed, mean, lower, upper):
    held = coverage(lower, upper, observed)
    figures = (
        f"{held:.0%} ({round(held * len(observed))}) | {interval_score(lower, upper, observed, 0.95):.3g}"
    )
    print(f"| {label} | {len(observed)} | {nse(mean, observed):.2f} | {figures} |", flush=True)


def lumped_row(observed, mean, bands):
    """The lumped model gets whichever of its bands scores better on these very observations."""
    row("Lumped", observed, mean, *min(bands, key=lambda band: interval_score(*band, observed, 0.95)))


def fit(paths, folder, *options):
    """The content of calibration.json."""
    if not (path := folder / "fit" / "calibration.json").exists() or '"unfinished"' in path.read_text():
        began = time.process_time()
        if status := command(["calibrate", *map(str, paths), "--out", str(folder / "fit"), *options]):
            raise SystemExit(status)
        print(f"The fit took {time.process_time() - began:.0f} s of CPU.")
    summary = json.loads(path.read_text())
    print(summary["model_error"], summary["poor_fit"], flush=True)
    return summary


def predicted(path, folder):
    """A run with the fit, which is not shown the case's readings."""
    case = with_parameters(load_case(path, UNGAUGED), folder / "fit" / "parameters.toml")
    return run(case, progress=False)


def at_readings(results, times, variable="discharge"):
    flow = results.series[variable].sel(site="outlet")
    return np.array([np.interp(times, flow.time, flow.sel(statistic=name)) for name in BAND])


def readings(case, after=-1.0):
    """The outlet's readings within the run and after a time, whatever its `until`."""
    (gauge,) = gauges_of(replace(case, sites=(replace(case.sites[0], until=None),)))
    return gauge.select(gauge.times > after)


def bucket_row(cases, gauges, later_cases, later):
    model = lumped.fit_bucket(cases, [g.times for g in gauges], [g.values for g in gauges])
    fitted, flow = (
        np.concatenate(model(part, [g.times for g in read]))
        for part, read in ((cases, gauges), (later_cases, later))
    )
    bands = lumped.bands(fitted, np.concatenate([g.values for g in gauges]), flow)
    lumped_row(np.concatenate([g.values for g in later]), flow, bands)


def long_record(name, folder):
    case = load_case(path := observed_cases.shared("cases", f"{name}.toml"))
    fit([path], folder)
    save_results(results := predicted(path, folder), folder / "prediction")
    later = readings(case, case.sites[0].until)
    row(name, later.values, *(band := at_readings(results, later.times)))
    days, squares = (later.times // 86400).astype(int), (band[0] - later.values) ** 2
    rest = days != (worst := np.bincount(days, squares).argmax())
    row(f"Without day {worst}", later.values[rest], *band[:, rest])
    bucket_row([case], gauges_of(case), [case], [later])


def huagrahuma(folder):
    long_record("huagrahuma", folder)


def youwuzhen(folder):
    long_record("youwuzhen", folder)


def youwuzhen_storms(folder):
    early, later = observed_cases.youwuzhen_storms(folder)
    fit(early, folder)
    cases, later_cases = ([load_case(path) for path in part] for part in (early, later))
    gauges = list(map(readings, later_cases))
    bands = [at_readings(predicted(path, folder), g.times) for path, g in zip(later, gauges, strict=True)]
    row("Youwuzhen, Green-Ampt alone", np.concatenate([g.values for g in gauges]), *np.hstack(bands))
    bucket_row(cases, list(map(readings, cases)), later_cases, gauges)


def lucky_hills(folder):
    """In mm."""
    early, later = observed_cases.lucky_hills(folder)
    fit(early, folder)
    cases = [load_case(path) for path in early + later]
    observed, is_early = (
        1e3 * np.array([c.sites[0].runoff for c in cases]),
        np.arange(len(cases)) < len(early),
    )
    volumes = [predicted(path, folder).summary["sites"]["outlet"]["volume_m3"] for path in later]
    band = np.array([[1e3 * volume[key] / cases[0].area for volume in volumes] for key in BAND])
    row("Lucky Hills", observed[~is_early], *band)
    runoff = lumped.fitted_column(cases, observed, is_early)
    bands = lumped.bands(runoff[is_early], observed[is_early], runoff[~is_early])
    lumped_row(observed[~is_early], runoff[~is_early], bands)


def ganspoel(folder):
    paths = observed_cases.ganspoel(folder)
    storms = fit(paths, folder, "--folds", str(len(paths)))["cross_validation"]["storms"]
    cases = [load_case(path) for path in paths]
    gauges = list(map(readings, cases))
    figures = {"peak": lambda flow, _: flow.max(), "volume": np.trapezoid}
    flows = []
    for index in range(len(cases)):
        others = [[each for place, each in enumerate(part) if place != index] for part in (cases, gauges)]
        model = lumped.fit_bucket(others[0], [g.times for g in others[1]], [g.values for g in others[1]])
        flows.append(model(cases, [g.times for g in gauges]))
    for name, figure in figures.items():
        found = np.array(
            [[storm[name][key] for storm in storms] for key in ("observed", "predicted", *BAND[1:])]
        )
        row(f"Ganspoel, {name}s", *found)
        print(found.T.round(3))
        table = np.array([[figure(f, g.times) for f, g in zip(own, gauges, strict=True)] for own in flows])
        bands = [
            lumped.bands(np.delete(own, i), np.delete(found[0], i), own[i]) for i, own in enumerate(table)
        ]
        lumped_row(found[0], table.diagonal(), np.stack(bands, -1))


def forecasts(label, issues):
    """Each is a case and a time of issue. The bands, with and without the gauge, have its noise added."""
    pooled = []
    for case, until in issues:
        results, later = (
            run(replace(case, sites=(replace(case.sites[0], until=until),))),
            readings(case, until),
        )
        bands = []
        for variable in ("discharge", "discharge_prior"):
            mean, lower, upper = at_readings(results, later.times, variable)
            noise = score_of(0.95) * reading_std(later, mean)
            bands += [
                mean,
                np.maximum(mean - np.hypot(mean - lower, noise), 0),
                mean + np.hypot(upper - mean, noise),
            ]
        pooled.append([later.values, *bands])
        row(f"{case.path.stem} at {until / 60:.0f} min", *pooled[-1][:4])
    observed, *bands = np.hstack(pooled)
    row(label, observed, *bands[:3])
    row("Without the gauge", observed, *bands[3:])


def treynor(_):
    case = load_case(observed_cases.shared("cases", "treynor.toml"))
    forecasts("Treynor", [(case, 60.0 * minutes) for minutes in ISSUED])


def main():
    jobs = (treynor, lucky_hills, youwuzhen_storms, ganspoel, huagrahuma, youwuzhen)
    studies = {job.__name__: job for job in jobs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(studies)}")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| | Observations | NSE | Inside the 95 % band | Interval score |")
    for name in arguments.studies or studies:
        studies[name](arguments.folder / name)


if __name__ == "__main__":
    main()
