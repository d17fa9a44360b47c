"""Writes the data files of a results folder, and reads them back."""

import contextlib
import json
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import xarray as xr
from rasterio.errors import RasterioError

from jaxshed.errors import InputError
from jaxshed.io.ownership import is_map_of, matching
from jaxshed.io.switch import whole_set
from jaxshed.io.writers import write_csv, write_json
from jaxshed.results.fine_maps import FILES, RUN_TAG, FineMaps, file_name, opened
from jaxshed.results.formats import read_netcdf, write_geotiff, write_netcdf
from jaxshed.results.mixture import check_one_run, mixture
from jaxshed.results.results import Results
from jaxshed.results.state import STATE_FILE, read_state, write_state
from jaxshed.results.variables import FORMAT_VERSION, exceedance_attributes, level_text

_EXCEEDANCE = "exceedance_*m.tif"
_MAPS = ("max_depth.tif", "max_depth_std.tif", _EXCEEDANCE, *FILES.values())
DATA_FILES = ("series.csv", "series.nc", "fields.nc", *_MAPS, STATE_FILE, "summary.json")


def write_data_files(results: Results, folder: Path) -> None:
    fields, start = results.fields, results.summary["start"]
    write_csv(results.to_pandas(), folder / "series.csv")
    write_netcdf(results.series, start, folder / "series.nc")
    write_netcdf(fields, start, folder / "fields.nc")
    for name, field in _maps(results).items():
        write_geotiff(field, fields, folder / name)
    for name, content in results.fine.files.items() if results.fine else ():
        (folder / name).write_bytes(content)
    if results.state:
        write_state(results.state, folder / STATE_FILE)
    write_json(results.summary, folder / "summary.json")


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
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as jaxshed's results ({error}). Give a folder as `jaxshed run` left it."
        ) from error
    own = [*maps, *summary.get("fine_maps", {}).get("files", ())]
    with contextlib.suppress(OSError):
        others = [path_of(name) for name in matching(_MAPS, os.listdir(folder)) if name not in own]
        if stale := [path.name for path in others if path.is_file() and is_map_of(path, _MAPS)]:
            warnings.warn(f"{folder} also holds maps of another run: {', '.join(stale)}.", stacklevel=2)
    return results


def _maps(results: Results) -> dict[str, xr.DataArray]:
    """The fields that have a GeoTIFF, by its name."""
    fields = results.fields
    maps = {"max_depth.tif": fields["max_depth"]}
    if results.summary["uncertainty"]["method"] != "none":
        maps["max_depth_std.tif"] = fields["max_depth_std"]
    for field in fields.get("exceedance", ()):
        level = float(field["level"])
        maps[_EXCEEDANCE.replace("*", level_text(level))] = field.assign_attrs(exceedance_attributes(level))
    return maps


def _read_fine_maps(folder: Path, results: Results, path_of: Callable[[str], Path]) -> FineMaps | None:
    """Those of the run's maps that are still there. No other file holds their values."""
    if not (about := results.summary.get("fine_maps")):
        return None
    shape, files = (about["rows"], about["columns"]), {}
    for name in matching(tuple(FILES.values()), about["files"]):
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
