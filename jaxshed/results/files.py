"""Writes the data files of a results folder, and reads them back."""

import contextlib
import json
import os
from pathlib import Path

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.writers import write_csv, write_json
from jaxshed.results.formats import read_netcdf, write_geotiff, write_netcdf
from jaxshed.results.results import Results
from jaxshed.results.state import STATE_FILE, read_state, write_state
from jaxshed.results.variables import FORMAT_VERSION

_EXCEEDANCE = "exceedance_*m.tif"
DATA_FILES = (
    "series.csv",
    "series.nc",
    "fields.nc",
    "max_depth.tif",
    "max_depth_std.tif",
    _EXCEEDANCE,
    STATE_FILE,
    "summary.json",
)


def write_data_files(results: Results, folder: Path) -> None:
    fields, start = results.fields, results.summary["start"]
    write_csv(results.to_pandas(), folder / "series.csv")
    write_netcdf(results.series, start, folder / "series.nc")
    write_netcdf(fields, start, folder / "fields.nc")
    write_geotiff(fields["max_depth"], fields, folder / "max_depth.tif")
    if results.summary["uncertainty"]["method"] != "none":
        write_geotiff(fields["max_depth_std"], fields, folder / "max_depth_std.tif")
    for field in fields.get("exceedance", ()):
        level = np.format_float_positional(float(field["level"]), 9, trim="-")
        field = field.assign_attrs(long_name=f"probability that the greatest depth exceeds {level} m")
        write_geotiff(field, fields, folder / _EXCEEDANCE.replace("*", level))
    if results.state:
        write_state(results.state, folder / STATE_FILE)
    write_json(results.summary, folder / "summary.json")


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read back a folder that `jaxshed run` or `save_results` wrote."""
    path = Path(folder, "summary.json")
    try:
        summary = json.loads(path.read_bytes())
        if (found := summary["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} has format version {found}. Upgrade jaxshed to read it.")
        series = read_netcdf(path := Path(folder, "series.nc"), summary["start"])
        fields = read_netcdf(path := Path(folder, "fields.nc"), summary["start"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as jaxshed's results ({error}). Give a folder as `jaxshed run` left it."
        ) from error
    state = None
    # The results stand without the state, whose faults `run --resume` reports.
    with contextlib.suppress(InputError):
        state = read_state(Path(folder, STATE_FILE))
    return Results(series, fields, summary, state=state)
