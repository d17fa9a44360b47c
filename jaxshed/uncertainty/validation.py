"""Measures of how well propagated bands and σ agree with a Monte Carlo ensemble.

A measure that the ensemble does not define, such as the coverage of a flood that never flows, is None.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxshed.numerics.time_loop import Progress
from jaxshed.solvers.simulate import Plan
from jaxshed.solvers.state import Series, Solution
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.uncertainty.monte_carlo import monte_carlo
from jaxshed.uncertainty.space import ErrorSpace

WET_DEPTH = 1e-3
"""A cell is wet while the members' mean depth exceeds this, in m."""
FLOWING = 0.05
NEAR_PEAK = 0.9
"""Shares of the peak of the members' mean discharge."""
Measures = dict[str, Any]


class Ensemble(NamedTuple):
    statistics: Estimate
    members: Series
    """The series of each member that did not fail, along a first axis."""


def sample(
    space: ErrorSpace, plan: Plan, members: int, seed: int, level: float, progress: Progress | None = None
) -> Ensemble:
    """Run Latin-hypercube members, and keep their series."""
    kept: list[Series] = []

    def keep(solution: Solution) -> None:
        kept.append(jax.tree.map(np.array, solution.series))

    statistics = monte_carlo(space, plan, members, seed, level, progress=progress, visit=keep)
    return Ensemble(statistics, jax.tree.map(lambda *leaves: np.stack(leaves), *kept))


def compare(estimate: Estimate, ensemble: Ensemble, names: Sequence[str]) -> Measures:
    """Every measure. `names` are the outlet's and the sites'.

    The headline R² and ratio are those of the greatest depth, which has one value for each cell and does not
    depend on when maps are kept.
    """
    sampled, nominal = ensemble.statistics, estimate.nominal
    sites = {name: _site(estimate, ensemble, index) for index, name in enumerate(names)}
    greatest = agreement(*wet_spreads(estimate, sampled))
    by_time = [
        {"time_s": float(time), **agreement(*wet_spreads(estimate, sampled, index))}
        for index, time in enumerate(np.asarray(nominal.map_times))
    ]
    return {
        "coverage": sites[names[0]]["coverage"],
        "r2": greatest["r2"],
        "median_std_ratio": greatest["median_std_ratio"],
        "phases": sites[names[0]]["phases"],
        "max_depth": greatest,
        "depth": agreement(*wet_spreads(estimate, sampled, slice(None))),
        "depth_by_time": by_time,
        "sites": sites,
    }


def wet_spreads(
    estimate: Estimate, sampled: Estimate, maps: int | slice | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The propagated and the sampled σ in wet cells: of the depth at these map times, or the greatest."""
    mean, spread, propagated = (
        np.asarray(outputs.max_depth if maps is None else outputs.maps.depth[maps])
        for outputs in (sampled.mean, sampled.std, estimate.std)
    )
    wet = (mean > WET_DEPTH) & (spread > 0)
    return propagated[wet], spread[wet]


def agreement(propagated: np.ndarray, sampled: np.ndarray) -> Measures:
    """The squared correlation, the median ratio, and the fit propagated = 10^intercept × sampled^slope."""
    propagated, sampled = (np.asarray(values, float)[sampled > 0] for values in (propagated, sampled))
    positive = propagated > 0
    return {
        "cells": len(sampled),
        "r2": _fit(sampled, propagated)["r2"],
        "median_std_ratio": float(np.median(propagated / sampled)) if len(sampled) else None,
        "log_fit": _fit(np.log10(sampled[positive]), np.log10(propagated[positive])),
    }


def coverage(
    members: Float[np.ndarray, "member time"],
    lower: Float[np.ndarray, " time"],
    upper: Float[np.ndarray, " time"],
) -> tuple[float | None, Measures]:
    """The share of the members inside a band while there is flow: in all, and by phase."""
    mean = members.mean(0)
    flowing, near_peak = mean > FLOWING * mean.max(), mean >= NEAR_PEAK * mean.max()
    before = np.arange(len(mean)) < mean.argmax()
    slack = 16 * np.finfo(members.dtype).eps * mean.max()
    below, above = members < lower - slack, members > upper + slack

    def shares(when: np.ndarray) -> Measures:
        parts = {"coverage": ~(below | above), "below": below, "above": above}
        found = {name: float(part[:, when].mean()) if when.any() else None for name, part in parts.items()}
        return {**found, "times": int(when.sum())}

    phases = {"rise": before & ~near_peak, "peak": near_peak, "recession": ~before & ~near_peak}
    return shares(flowing)["coverage"], {name: shares(flowing & when) for name, when in phases.items()}


def shape(values: Float[np.ndarray, " member"]) -> Measures:
    """The sample's skewness γ₁ and excess kurtosis γ₂."""
    if not _varies(values):
        return {"skewness": None, "excess_kurtosis": None}
    scores = (values - values.mean()) / values.std()
    return {"skewness": float(np.mean(scores**3)), "excess_kurtosis": float(np.mean(scores**4) - 3)}


def _site(estimate: Estimate, ensemble: Ensemble, index: int) -> Measures:
    members = np.asarray(ensemble.members.discharge)[:, :, index]
    mean, std, lower, upper = (
        np.asarray(outputs.series.discharge)[:, index]
        for outputs in (estimate.mean, estimate.std, estimate.lower, estimate.upper)
    )
    overall, phases = coverage(members, lower, upper)
    peak = members.mean(0).argmax()
    at_peak = {
        "time_s": float(np.asarray(estimate.nominal.times)[peak]),
        "mean_m3s": float(mean[peak]),
        "std_m3s": float(std[peak]),
        "sampled_mean_m3s": float(members[:, peak].mean()),
        "sampled_std_m3s": float(members[:, peak].std(ddof=1)),
        "coverage": coverage(members[:, [peak]], lower[[peak]], upper[[peak]])[0],
        **shape(members[:, peak]),
    }
    return {"coverage": overall, "phases": phases, "at_peak": at_peak}


def _fit(x: np.ndarray, y: np.ndarray) -> Measures:
    if len(x) < 3 or not (_varies(x) and _varies(y)):
        return dict.fromkeys(("slope", "intercept", "r2"))
    slope, intercept = np.polyfit(x, y, 1)
    return {"slope": float(slope), "intercept": float(intercept), "r2": float(np.corrcoef(x, y)[0, 1] ** 2)}


def _varies(values: np.ndarray) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())
