"""Notices a results folder that holds files of two runs.

Checksums show which files have changed since they were saved, but not why: a spreadsheet or a GIS may have
saved the same numbers again, and the list itself may be missing. So a changed file is compared with the
others, which repeat many of its numbers.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

from jaxshed.errors import InputError
from jaxshed.io.ownership import CHECKSUMS, checksum, is_map_of, recorded
from jaxshed.results.fine_maps import opened
from jaxshed.results.results import Results
from jaxshed.results.state import STATE_FILE
from jaxshed.results.variables import STATISTICS

_SUMMARY, _SERIES, _FIELDS, _TABLE = "summary.json", "series.nc", "fields.nc", "series.csv"
_NOT_COMPARED_WHOLLY = (_SUMMARY, _SERIES, _FIELDS, "report.html")
"""They hold numbers that no other file repeats, so any change to them gets a warning."""


def check_one_run(
    folder: Path, results: Results, maps: Mapping[str, xr.DataArray], path_of: Callable[[str], Path]
) -> None:
    """Raise InputError if two files disagree, and warn of a change that cannot be told from a mixture."""
    checksums = recorded(folder, path_of(CHECKSUMS))
    unchanged: dict[str, bool] = {}
    for name in (*_NOT_COMPARED_WHOLLY, _TABLE, STATE_FILE, *maps):
        # A file may have been deleted, or be held by a program.
        with suppress(OSError):
            unchanged[name] = [checksum(path_of(name))] == checksums.get(name, [])[-1:]
    for name, other, agrees in _comparisons(results, maps, path_of):
        if name in unchanged and not (unchanged[name] and unchanged.get(other)) and not agrees():
            raise mixture(folder, name, other)
    changed = [name for name in _NOT_COMPARED_WHOLLY if not unchanged.get(name, True)]
    if changed and any(unchanged.get(name) for name in _NOT_COMPARED_WHOLLY):
        warnings.warn(
            f"In {folder}, {' and '.join(changed)} changed after the other files were saved, "
            "by an edit or by a mixture with another run.",
            stacklevel=3,
        )


def mixture(folder: Path, name: str, other: str) -> InputError:
    return InputError(
        f"{folder} holds a mixture of two runs: its {name} does not agree with its {other}. "
        "Copy all the files of one run into an empty folder, or run the case again."
    )


def _comparisons(
    results: Results, maps: Mapping[str, xr.DataArray], path_of: Callable[[str], Path]
) -> Iterator[tuple[str, str, Callable[[], bool]]]:
    yield _SUMMARY, _SERIES, lambda: _summary_agrees(results)
    yield _FIELDS, _SERIES, lambda: _fields_agree(results)
    yield STATE_FILE, _SERIES, lambda: _state_agrees(results)
    yield _TABLE, _SERIES, lambda: _table_agrees(path_of(_TABLE), results)
    for name, field in maps.items():
        yield name, _FIELDS, partial(_map_agrees, path_of(name), field)


def _summary_agrees(results: Results) -> bool:
    summary, series = results.summary, results.series
    if list(summary["sites"]) != list(series["site"].values):
        return False
    peaks = [site["peak_m3s"] for site in summary["sites"].values()]
    discharge = series["discharge"].max("time")
    return (
        _close([peak["nominal"] for peak in peaks], discharge.sel(statistic="nominal"), 1e-9)
        and set(peaks[0]["shares"]) == set(series["source"].values if "source" in series.coords else ())
        and (summary["uncertainty"]["method"] != "none" or not discharge.sel(statistic="std").any())
    )


def _fields_agree(results: Results) -> bool:
    """A site's series is the history of its cell, unless it reads a pixel of its own or a culvert."""
    series, fields = results.series, results.fields
    if not np.isin(fields["time"], series["time"]).all():
        return False
    sites = {name: site for name, site in results.summary["sites"].items() if not site.get("is_culvert")}
    cells = np.array([[site["row"], site["column"]] for site in sites.values()])
    if (cells >= fields["max_depth"].shape).any():
        return False
    return "fine_maps" in results.summary or all(
        _close(
            fields[name + suffix].values[:, *cells.T],
            series[name].sel(statistic=statistic, time=fields["time"].values, site=list(sites)),
            1e-4,
        )
        for name in ("depth", "infiltration")
        for statistic, suffix in (("mean", ""), ("std", "_std"))
    )


def _state_agrees(results: Results) -> bool:
    """One of the saved simulations is the nominal run, unless gauges have corrected them."""
    if results.state is None:
        return True
    if not _close(results.state.event["times"], results.series["time"], 1e-9):
        return False
    if "conditioning" in results.summary:
        return True
    nominal = results.series["discharge"].sel(statistic="nominal")
    saved = results.state.outputs("series", "discharge")
    return not saved or any(_close(values, nominal, 1e-6) for _, values in saved)


def _table_agrees(path: Path, results: Results) -> bool:
    """Only numbers with all their digits count, since a spreadsheet rounds what it saves."""
    keys = ["time_s", "site", "variable"]
    try:
        table = pd.read_csv(path, dtype=str).astype({"time_s": float})
        both = table.merge(results.to_pandas(), on=keys, suffixes=("_file", ""))
        theirs = both[[f"{name}_file" for name in STATISTICS]].to_numpy(object).astype(float)
    except (OSError, ValueError, KeyError):
        return True
    is_full = np.vectorize(lambda value: float(f"{value:.13g}") != value, otypes=[bool])(theirs)
    return not any(
        _mostly_differ(theirs[is_full[:, n], n], both[name].to_numpy()[is_full[:, n]])
        for n, name in enumerate(STATISTICS)
    )


def _map_agrees(path: Path, field: xr.DataArray) -> bool:
    try:
        if not is_map_of(path, [path.name]):
            return True
        with opened(path.read_bytes()) as raster:
            values = raster.read(1, masked=True).astype(float).filled(np.nan)
    except (OSError, rasterio.errors.RasterioError):
        return True
    # A map of another shape may have been clipped or resampled.
    return values.shape != field.shape or not _mostly_differ(values, field.values)


def _mostly_differ(found: np.ndarray, expected: np.ndarray) -> bool:
    """An edit changes a few values, and another run nearly all that are not 0 or 1."""
    counted = np.isfinite(found + expected) & (found != 0) & (found != 1)
    differ = ~np.isclose(found[counted], expected[counted], rtol=1e-9, atol=0)
    return bool(2 * differ.sum() > differ.size)


def _close(found: Any, expected: Any, tolerance: float) -> bool:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    slack = tolerance * np.abs(expected).max(initial=0) + 1e-30
    return found.shape == expected.shape and bool((np.abs(found - expected) <= slack).all())
