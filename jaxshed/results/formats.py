"""The NetCDF files and the maps of any command's results."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

from jaxshed.io.writers import NO_DATA, geotiff
from jaxshed.results.datasets import time_coordinates, transform_of
from jaxshed.results.variables import FORMAT_VERSION


def write_netcdf(dataset: xr.Dataset, start: str | None, path: Path) -> None:
    """Write a dataset whose `time` is in seconds from `start`."""
    stored = dataset.drop_vars("date", errors="ignore").copy().drop_encoding()
    # Without an axis, GDAL warns as it turns a dimension into bands.
    stored["time"].attrs["axis"] = "T"
    if start:
        origin = pd.Timestamp(pd.Timestamp(start).to_datetime64()).isoformat(sep=" ")
        units = f"seconds since {origin}"
        stored["time"].attrs.update(standard_name="time", units=units, calendar="proleptic_gregorian")
    for variable in stored.variables.values():
        variable.encoding = {"_FillValue": None}
        if variable.dims[-2:] == ("y", "x"):
            variable.encoding = {"_FillValue": NO_DATA}
            # Compressing is slow, and gains little unless most cells are dry or outside the domain.
            if np.mean(variable.values > 0) < 1 / 3:
                one_map = (1,) * (variable.ndim - 2) + variable.shape[-2:]
                variable.encoding |= {"zlib": True, "complevel": 1, "chunksizes": one_map}
            if "crs_wkt" not in stored["crs"].attrs:
                # CF has no grid mapping for local coordinates.
                variable.attrs.pop("grid_mapping", None)
    try:
        stored.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        # This is how netCDF4 reports a failed write, a full disk included.
        raise OSError(f"{path.name}: {error}") from error


def read_netcdf(path: Path, start: str | None) -> xr.Dataset:
    """The dataset that `write_netcdf` was given."""
    dataset = xr.load_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    for variable in dataset.data_vars.values():
        if variable.dims[-2:] == ("y", "x"):
            variable.attrs["grid_mapping"] = "crs"
    return dataset.assign_coords(time_coordinates(dataset["time"].values, start))


def write_geotiff(field: xr.DataArray, fields: xr.Dataset, path: Path, colours: Any = None) -> None:
    """Write one (y, x) field that lies on the grid of `fields`. With `colours` it holds classes."""
    crs = fields["crs"].attrs.get("crs_wkt")
    path.write_bytes(map_file(field.values, transform_of(fields), crs, field.attrs, colours))


def map_file(
    values: np.ndarray, transform: Affine, crs: Any, about: Mapping[str, str], colours: Any = None
) -> bytes:
    """A GeoTIFF with its `long_name` and `units`, and the version of the results' format."""
    return geotiff(values, transform, crs, about=about, colours=colours, format_version=FORMAT_VERSION)
