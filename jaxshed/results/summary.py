"""The content of summary.json."""

from __future__ import annotations

import json
import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from jaxshed.io.rasters.map_unit import map_unit
from jaxshed.results.datasets import finite
from jaxshed.results.text import run_name, start_of
from jaxshed.results.variables import FORMAT_VERSION, STATISTICS
from jaxshed.solvers.state import WaterBalance
from jaxshed.uncertainty.estimate import Estimate, Outputs

if TYPE_CHECKING:
    import pandas as pd

    from jaxshed.case.case import Case
    from jaxshed.runtime.timing import Timing

_SITE_FIGURES = {"peak_m3s": "peak", "peak_time_s": "peak_time", "volume_m3": "volume"}


def summarise(case: Case, estimate: Estimate, timing: Timing) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "name": run_name(case.path),
        "cells": case.cell_count,
        "area_km2": case.area / 1e6,
        "coordinate_unit": map_unit(case.crs).udunits,
        "start": start_of(case),
        "duration_s": float(case.times[-1]),
        "warm_up_s": case.warm_up,
        "precision": case.precision,
        "steps": int(estimate.nominal.steps),
        "warnings": [*case.warnings, *estimate.warnings],
        "sites": _sites(case, estimate),
        "water_balance": balance_summary(estimate.nominal.balance),
        "timing": asdict(timing),
        "uncertainty": {
            "method": estimate.method,
            "reason": estimate.reason,
            "level": case.level,
            "std_error": float(finite(estimate.std_error, "sampling error").max()),
            "runs": int(estimate.runs),
            "failed_members": int(estimate.failed_members),
        },
        "scores": {},
        "versions": versions(),
        # JSON has no dates, paths or infinity, so they become text.
        "settings": json.loads(json.dumps(dict(case.settings), default=str), parse_constant=str),
    }


def balance_summary(balance: WaterBalance) -> dict[str, float]:
    terms = {f"{name}_m3": volume for name, (_, volume) in balance.terms().items()}
    terms["relative_error"] = balance.relative_error
    return {key: float(finite(value, "water balance")) for key, value in terms.items()}


def buildings_summary(table: pd.DataFrame, flood_depth: float) -> dict[str, float]:
    """The number of buildings, of those that are flooded, and the greatest depth beside any."""
    depth = table["depth_mean"].astype(float)
    return {
        "count": len(table),
        "flooded": int((depth > flood_depth).sum()),
        "max_depth_m": float(depth.max()),
    }


def versions() -> dict[str, str]:
    packages = ("jaxshed", "jax", "equinox", "lineax", "numpy")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def _sites(case: Case, estimate: Estimate) -> dict[str, Any]:
    sites: dict[str, Any] = {}
    for index, site in enumerate(case.sites):
        sites[site.name] = {
            "x": float(site.x),
            "y": float(site.y),
            "row": int(site.cell[0]),
            "column": int(site.cell[1]),
            **({"is_culvert": True} if site.is_culvert else {}),
            "measures": site.measures,
            "until_s": site.until,
            "exceedance": [
                {
                    "threshold_m3s": float(threshold),
                    "probability": float(
                        finite(estimate.discharge_exceedance(threshold), "exceedance")[index]
                    ),
                }
                for threshold in site.thresholds
            ],
        }
    outputs = {
        s: Outputs.of(estimate.nominal) if s == "nominal" else getattr(estimate, s) for s in STATISTICS
    }
    for key, name in _SITE_FIGURES.items():
        statistics = {s: finite(getattr(outputs[s], name), name).tolist() for s in STATISTICS}
        shares = {source: finite(getattr(s, name), name).tolist() for source, s in estimate.shares.items()}
        for index, entry in enumerate(sites.values()):
            entry[key] = {statistic: values[index] for statistic, values in statistics.items()}
            entry[key]["shares"] = {source: values[index] for source, values in shares.items()}
    return sites
