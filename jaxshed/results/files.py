"""Writes the data files of a results folder, and reads them back."""

import contextlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rasterio.errors import RasterioError

from jaxshed.errors import InputError
from jaxshed.io.ownership import checksum, is_map_of, matching, recorded
from jaxshed.io.switch import whole_set
from jaxshed.io.writers import write_csv, write_json
from jaxshed.results.file_names import BEST, BUILDINGS, EXCEEDANCE, FINE_FILES, MAPS, PROBABILITY, SPREADS
from jaxshed.results.fine_maps import RUN_TAG, FineMaps, file_name, opened
from jaxshed.results.formats import read_netcdf, write_geotiff, write_netcdf
from jaxshed.results.mixture import check_one_run, mixture
from jaxshed.results.plots import colour_map
from jaxshed.results.results import Results
from jaxshed.results.state import STATE_FILE, read_state, write_state
from jaxshed.results.styles import (
    CHANCES,
    class_colours,
    class_style,
    even_steps,
    rising_steps,
    stepped_style,
)
from jaxshed.results.summary import buildings_summary
from jaxshed.results.variables import FORMAT_VERSION, VARIABLES, exceedance_attributes, level_text

_STYLES = tuple(name.replace(".tif", ".qml") for name in MAPS)


def write_data_files(results: Results, folder: Path) -> None:
    fields, start = results.fields, results.summary["start"]
    write_csv(results.to_pandas(), folder / "series.csv")
    write_netcdf(results.series, start, folder / "series.nc")
    write_netcdf(fields, start, folder / "fields.nc")
    for name, field in _maps(results).items():
        colours = class_colours(results.summary["hazard"]["scale"]) if field.name == "hazard" else None
        write_geotiff(field, fields, folder / name, colours)
    if results.buildings is not None:
        write_csv(results.buildings, folder / BUILDINGS)
    for name, content in results.fine.files.items() if results.fine else ():
        (folder / name).write_bytes(content)
    if results.state:
        write_state(results.state, folder / STATE_FILE)
    write_json(results.summary, folder / "summary.json")


def map_styles(results: Results) -> dict[str, str]:
    """The text of a style for each GeoTIFF of the flood, by the name under which QGIS looks for it."""
    styles = {name: _style(results, field) for name, field in _maps(results).items()}
    for name in results.fine.files if results.fine else ():
        like = name.replace("_fine.tif", ".tif")
        if like in ("max_depth.tif", "max_depth_std.tif") and results.fine:
            styles[name] = _style(results, results.fine.to_xarray(like[:-4], most_pixels=1000)[like[:-4]])
        elif like in styles:
            styles[name] = styles[like]
    return {name.removesuffix(".tif") + ".qml": style for name, style in styles.items()}


def own_styles(folder: Path, styles: Iterable[str], patterns: Sequence[str] = _STYLES) -> list[str]:
    """The styles that may be written in `folder` or removed from it: all but those the user has saved."""
    known = recorded(folder)

    def is_own(name: str) -> bool:
        with contextlib.suppress(OSError):
            return not os.path.lexists(folder / name) or checksum(folder / name) in known.get(name, ())
        return False

    return list(filter(is_own, matching(patterns, {*styles, *known})))


def _style(results: Results, field: xr.DataArray) -> str:
    name, low, top = str(field.name), float(field.min()), float(field.max())
    if name == "hazard":
        return class_style(results.summary["hazard"]["scale"])
    unit = VARIABLES[name].symbol
    steps = even_steps(low - 1e-3, top) if name == "max_level" else rising_steps(top) if unit else CHANCES
    return stepped_style(steps, colour_map(name), unit)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read back a folder that `jaxshed run` or `save_results` wrote. A mixture of two runs is refused."""
    folder = Path(folder)
    path_of = whole_set(folder)
    state = None
    # The results stand without the state, whose faults `run --resume` reports.
    with contextlib.suppress(InputError):
        state = read_state(path_of(STATE_FILE))
    path = path_of("summary.json")
    try:
        summary = json.loads(path.read_bytes())
        if (found := summary["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} has format version {found}. Upgrade jaxshed to read it.")
        series = read_netcdf(path := path_of("series.nc"), summary["start"])
        fields = read_netcdf(path := path_of("fields.nc"), summary["start"])
        results, path = Results(series, fields, summary, state=state), folder
        maps = _maps(results)
        check_one_run(folder, results, maps, path_of)
        results = replace(results, fine=_read_fine_maps(folder, results, path_of))
        if summary.get("hazard", {}).get("buildings"):
            results = replace(results, buildings=_read_buildings(path_of(BUILDINGS), summary))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as jaxshed's results ({error}). Give a folder as `jaxshed run` left it."
        ) from error
    own = [*maps, *summary.get("fine_maps", {}).get("files", ())]
    with contextlib.suppress(OSError):
        others = [path_of(name) for name in matching(MAPS, os.listdir(folder)) if name not in own]
        if stale := [path.name for path in others if path.is_file() and is_map_of(path, MAPS)]:
            warnings.warn(f"{folder} also holds maps of another run: {', '.join(stale)}.", stacklevel=2)
    return results


def _maps(results: Results) -> dict[str, xr.DataArray]:
    """The fields that have a GeoTIFF, by its name."""
    fields = results.fields
    names = BEST if results.summary["uncertainty"]["method"] == "none" else (*BEST, *SPREADS)
    maps = {f"{name}.tif": fields[name] for name in names if name in fields}
    # The first class is any water at all.
    for field in (chance for chance in list(fields.get("hazard_probability", ()))[1:] if chance.max() > 0):
        name = results.summary["hazard"]["classes"][int(field["hazard_class"]) - 1]["name"]
        about = f"probability that the hazard class is at least {name}"
        maps[PROBABILITY.replace("*", name)] = field.assign_attrs(long_name=about)
    for field in fields.get("exceedance", ()):
        level = float(field["level"])
        maps[EXCEEDANCE.replace("*", level_text(level))] = field.assign_attrs(exceedance_attributes(level))
    return maps


def _read_buildings(path: Path, summary: Mapping[str, Any]) -> pd.DataFrame | None:
    """None, with a warning, if the table is gone or is not this run's. No other file holds its values."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        table = pd.read_csv(path, dtype={"name": str}, keep_default_na=False)
        found = buildings_summary(table, summary["hazard"]["flood_depth_m"])
        if np.allclose(list(found.values()), [summary["hazard"]["buildings"][key] for key in found]):
            return table.assign(name=table["name"].str.replace(r"^'(?=\s*[=+\-@]|[\t\r])", "", regex=True))
    warnings.warn(f"{path} is missing or is no longer as saved, and is left out.", stacklevel=3)
    return None


def _read_fine_maps(folder: Path, results: Results, path_of: Callable[[str], Path]) -> FineMaps | None:
    """Those of the run's maps that are still there. No other file holds their values."""
    if not (about := results.summary.get("fine_maps")):
        return None
    shape, files = (about["rows"], about["columns"]), {}
    for name in matching(tuple(FINE_FILES.values()), about["files"]):
        with contextlib.suppress(OSError, RasterioError):
            content = path_of(Path(name).name).read_bytes()
            with opened(content or b" ") as raster:
                run = raster.tags().get(RUN_TAG)
                if run not in (None, about[RUN_TAG]):
                    raise mixture(folder, name, "summary.json")
                if run and raster.shape == shape:
                    files[name] = content
    if lost := [name for name in about["files"] if name not in files]:
        warnings.warn(
            f"In {folder}, these maps are missing or are no longer as saved, and are left out: "
            f"{', '.join(lost)}.",
            stacklevel=3,
        )
    levels = results.fields["level"].values.tolist() if "level" in results.fields.coords else []
    kept = tuple(level for level in levels if file_name("exceedance", level) in files)
    return FineMaps(files, shape, kept) if files else None
