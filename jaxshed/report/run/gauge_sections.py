"""The parts of a run's report that show what the gauges taught."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxshed.report.page import Section, table
from jaxshed.report.run.site_sections import source_label
from jaxshed.results.results import Results
from jaxshed.results.text import band_name, number


def conditioning(results: Results) -> Section:
    """Empty for a run that no gauge informed."""
    found = results.summary.get("conditioning")
    if not found:
        return Section("", [])
    parts = [_gauge_table(results, found["gauges"]), _peak_table(results.summary)]
    if not found["factors"]:
        return Section("Gauges", ["No readings were used, so the gauges only narrow the bands.", *parts])
    rows = [[source_label(name), f"× {factor:.2f}"] for name, factor in found["factors"].items()]
    closure = (
        "The readings corrected the inputs, here as means over the basin and the storm. The corrected run "
        f"closes its water balance to {found['water_balance']['relative_error']:.0e}."
    )
    return Section("Gauges", [*parts, closure, table(["Input", "Correction"], rows)])


def _gauge_table(results: Results, gauges: Mapping[str, Any]) -> str:
    def scored(name: str) -> int:
        series = results.series
        if "reading_role" not in series:
            return 0
        return int(
            np.sum((series["reading_site"].values == name) & (series["reading_role"].values == "scored"))
        )

    rows = [
        [
            name,
            f"{gauge['used']:,}" + ("" if gauge["has_readings"] else " (planned)"),
            *(f"{count:,}" for count in (scored(name), gauge["spike"], gauge["stuck"])),
            "–" if gauge["noise_inflation"] == 1 else f"× {gauge['noise_inflation']:.1f}",
        ]
        for name, gauge in gauges.items()
    ]
    return table(["Gauge", "Readings used", "Only scored", "Spikes", "Stuck", "Noise raised"], rows)


def _peak_table(summary: Mapping[str, Any]) -> str:
    def text(peak: Mapping[str, float]) -> str:
        return f"{number(peak['mean'])} ({number(peak['lower'])} to {number(peak['upper'])})"

    rows = [
        [name, text(prior), text(summary["sites"][name]["peak_m3s"])]
        for name, prior in summary["conditioning"]["prior_peak_m3s"].items()
    ]
    return table([f"Peak and its {band_name(summary)} [m³/s]", "Without the gauges", "With them"], rows)
