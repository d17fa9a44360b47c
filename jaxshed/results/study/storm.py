"""What a study keeps of one storm, and the file in which it does. That file is read without pickle."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshed.results.datasets import finite
from jaxshed.results.fine_maps import file_name
from jaxshed.results.variables import STATISTICS

if TYPE_CHECKING:
    from jaxshed.results.results import Results
    from jaxshed.uncertainty.estimate import Estimate

STORM_VERSION = 1
SITE_VARIABLES = ("discharge", "depth")
GREATEST = ("max_speed", "max_level", "hazard")
"""The fields of a run, beside its depth, of which a study maps the greatest."""
OF_BUILDINGS = ("level", "speed", "flood_probability", "hazard")
"""The same for the columns of its table of buildings."""
_GROUPS = ("sites", "buildings", "cells", "pixels")
_ABOUT = "about"
_RISING = 1e-4
"""The share by which a series must grow in its last interval, for its peak to be cut short."""


@dataclass(frozen=True, eq=False)
class StormResults:
    """Each group holds arrays by name.

    Attributes:
        about: The storm's `warnings`, `steps`, `balance_error` and `uncertainty`.
        sites: The greatest `discharge` and `depth` by statistic and site, the nominal `reverse` peak, whether
            either is still `rising` at the end, and the outlet's `hydrograph` at its `times`.
        buildings: The `depth` by statistic and building, and `OF_BUILDINGS`. Empty without any.
        cells: `max_depth` with its `_std`, `_lower` and `_upper`, the `chance` of flooding, and `GREATEST`.
        pixels: With sub-grid terrain, the GeoTIFFs of those that a run has on the pixels, as bytes.
    """

    about: Mapping[str, Any]
    sites: Mapping[str, np.ndarray]
    buildings: Mapping[str, np.ndarray]
    cells: Mapping[str, np.ndarray]
    pixels: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, results: Results, estimate: Estimate, depths: np.ndarray) -> StormResults:
        """From a run whose one depth level is that of a flood, and the greatest `depths` at its sites."""
        summary = results.summary
        about = {name: summary[name] for name in ("steps", "uncertainty")}
        about |= {"warnings": list(estimate.warnings)}
        about |= {"balance_error": summary["water_balance"]["relative_error"]}
        maps = _on_cells(results, estimate), _on_pixels(results)
        return cls(about, _at_sites(results) | {"depth": depths}, _at_buildings(results), *maps)


def _at_sites(results: Results) -> dict[str, np.ndarray]:
    sites, series = results.summary["sites"].values(), results.series
    discharge, depth = (series[name].values for name in SITE_VARIABLES)
    nominal, mean = map(STATISTICS.index, ("nominal", "mean"))
    sizes = np.abs([discharge[nominal], discharge[mean], depth[nominal], depth[mean]])
    return {
        "discharge": np.array([[site["peak_m3s"][name] for site in sites] for name in STATISTICS]),
        "reverse": np.maximum(-discharge[nominal].min(0), 0),
        "rising": (sizes[:, -1] > (1 + _RISING) * sizes[:, :-1].max(1)).any(0),
        "times": series["time"].values,
        "hydrograph": discharge[mean, :, 0],
    }


def _at_buildings(results: Results) -> dict[str, np.ndarray]:
    if (table := results.buildings) is None:
        return {}
    depth = table[[f"depth_{name}" for name in STATISTICS]].to_numpy().T
    return {"depth": depth, **{name: table[name].to_numpy() for name in OF_BUILDINGS}}


def _on_cells(results: Results, estimate: Estimate) -> dict[str, np.ndarray]:
    fields = results.fields
    cells = {name: fields[name].values for name in ("max_depth", *GREATEST)}
    cells["chance"] = fields["exceedance"].values[0]
    if estimate.method != "none":
        cells["max_depth_std"], inside = fields["max_depth_std"].values, np.isfinite(cells["max_depth"])
        for end in ("lower", "upper"):
            depth = finite(np.where(inside, getattr(estimate, end).max_depth, 0), "greatest depth")
            cells[f"max_depth_{end}"] = np.where(inside, depth, np.nan).astype(np.float32)
    return cells


def _on_pixels(results: Results) -> dict[str, np.ndarray]:
    if (fine := results.fine) is None:
        return {}
    names = {name: file_name(name) for name in ("max_depth", "max_depth_std", "max_speed", "hazard")}
    names["chance"] = file_name("exceedance", fine.levels[0])
    return {
        key: np.frombuffer(fine.files[name], np.uint8) for key, name in names.items() if name in fine.files
    }


def write_storm(storm: StormResults, key: str, path: Path) -> None:
    """`key` is a digest of all that decides the results."""
    arrays: dict[str, Any] = {f"{g}/{n}": a for g in _GROUPS for n, a in getattr(storm, g).items()}
    arrays[_ABOUT] = np.array(json.dumps({"format_version": STORM_VERSION, "key": key, **storm.about}))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def read_storm(path: Path, key: str) -> StormResults | None:
    """None if the file is absent, damaged, of another version, or of another storm."""
    groups: dict[str, dict[str, np.ndarray]] = {group: {} for group in _GROUPS}
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            about = json.loads(str(arrays[_ABOUT]))
            if (about.pop("format_version"), about.pop("key")) != (STORM_VERSION, key):
                return None
            for name in arrays:
                if name != _ABOUT:
                    group, _, leaf = name.partition("/")
                    groups[group][leaf] = arrays[name]
    except (OSError, ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile):
        return None
    return StormResults(about, **groups)
