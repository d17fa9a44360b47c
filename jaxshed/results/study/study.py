"""The results of a study, and those results in words."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxshed.io.units import describe_duration
from jaxshed.results.text import band_name, number, warning_lines

STUDY_VERSION = 1
"""Of study.json and the files beside it. Adding a file, key or column leaves it as it is."""


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The floods of design storms. Values are SI, and return periods are in years.

    Attributes:
        design: The peak discharge at each site in each storm: the table of design.csv.
        design_depth: The same for the greatest depth.
        frequency: The critical storm of each site, variable and return period: the table of frequency.csv.
        buildings: The table of design_buildings.csv, if the case has buildings.
        fields: The envelope maps by `return_period`, y and x, with `annual_probability` and `elevation`.
        summary: The content of study.json.
    """

    design: pd.DataFrame
    design_depth: pd.DataFrame
    frequency: pd.DataFrame
    buildings: pd.DataFrame | None
    fields: xr.Dataset
    summary: dict[str, Any]
    _hydrographs: Mapping[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """By duration, the times and the outlet's discharge at the last return period."""
    _fine: Mapping[str, bytes] = field(default_factory=dict)
    """With sub-grid terrain, the GeoTIFFs on the pixels by name, and the `elevation` for the report."""

    def __repr__(self) -> str:
        return "\n".join([overview(self), *warning_lines(self.summary["warnings"])])


def curve_of(study: Study, site: str, variable: str) -> pd.DataFrame:
    """The rows of `frequency` for one curve."""
    table = study.frequency
    return table[(table["site"] == site) & (table["variable"] == variable)]


def overview(study: Study) -> str:
    """The flood frequency curve at the outlet, and what it took."""
    summary, band = study.summary, band_name(study.summary)
    lines = [
        f"{summary['name']}: {number(summary['area_km2'])} km² in {summary['cells']:,} cells. "
        "Peak discharge at the outlet:"
    ]
    for row in curve_of(study, "outlet", "discharge").itertuples():
        ends = f"  ({band} {number(row.lower)} to {number(row.upper)})" * bool(band)
        critical = f", from the storm of {describe_duration(row.duration_s)}" * (row.mean != 0)
        lines.append(f"  {row.return_period:>5g}-year  {number(row.mean)} m³/s{ends}{critical}")
    lines += filter(None, [summary["uncertainty"]["covers"]])
    return "\n".join([*lines, cost(summary)])


def cost(summary: Mapping[str, Any]) -> str:
    storms, timing = summary["storms"], summary["timing"]
    kept = sum(storm["reused"] for storm in storms)
    return (
        f"Storms: {len(storms) - kept} simulated{f' and {kept} kept from before' * bool(kept)}, in "
        f"{timing['run_s']:.1f} s after {timing['compile_s']:.1f} s of compiling. "
        f"Water balance error at most {max(abs(storm['balance_error']) for storm in storms):.0e}."
    )
