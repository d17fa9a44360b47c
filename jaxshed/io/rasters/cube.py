"""Labelled arrays, from NetCDF or xarray: their frame from CF coordinates, and their layers through time."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj
from affine import Affine
from rasterio.crs import CRS

from jaxshed.errors import InputError
from jaxshed.io.dates import Times
from jaxshed.io.rasters.frame import Box, Frame, parse_crs
from jaxshed.io.rasters.raster import Raster, stated_unit, without_markers
from jaxshed.io.text import existing_file, suggest
from jaxshed.io.units import parse_unit, unit_size

if TYPE_CHECKING:
    import xarray as xr

_AXES = {
    "x": ("x", "lon", "longitude", "easting", "east", "projection_x_coordinate"),
    "y": ("y", "lat", "latitude", "northing", "north", "projection_y_coordinate"),
}
_CRS_TAGS = ("epsg_code", "epsg", "proj4", "proj4_params", "proj4text", "esri_pe_string")


@dataclass(frozen=True, eq=False)
class Cube:
    """An array whose last two dimensions are y and x. Its values stay in the file until they are read."""

    array: xr.DataArray
    dataset: xr.Dataset
    frame: Frame
    nodata: float | None

    @property
    def unit(self) -> str | None:
        return stated_unit(self.array.attrs)

    def layer(self, *index: int) -> Raster:
        def read(box: Box) -> np.ndarray:
            try:
                return without_markers(self.array[(*index, *box)].to_numpy(), self.nodata)
            except (OSError, RuntimeError) as error:
                raise InputError(f"cannot be read ({error}). It may be cut short: fetch it again.") from None

        return Raster(self.frame, read, self.unit).north_up()

    def only_layer(self) -> Raster:
        if any(size > 1 for size in self.array.shape[:-2]):
            raise InputError(f"has the dimensions {dict(self.array.sizes)}. Give a single layer of y and x.")
        return self.layer(*[0] * (self.array.ndim - 2))

    def layers(self) -> list[Raster]:
        if self.array.ndim != 3:
            raise InputError(f"has the dimensions {dict(self.array.sizes)}. Give time, y and x.")
        return [self.layer(index) for index in range(len(self.array))]

    def times(self) -> tuple[Times, Times | None]:
        """The time of each layer. Where the file gives bounds, the start and the end of each instead."""
        name = self.array.dims[0]
        if name not in self.array.coords:
            raise InputError(f'its dimension "{name}" has no coordinate. Give the time of each layer.')
        time = self.array[name]
        bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
        unit = time.attrs.get("units", "s")
        if bounds in self.dataset.variables:
            first, last = self.dataset[bounds].transpose(name, ...).to_numpy().T
            return _as_times(first, unit), _as_times(last, unit)
        return _as_times(time.to_numpy(), unit), None


def is_cube(source: Any) -> bool:
    if not isinstance(source, Path):
        return len(getattr(source, "coords", ())) >= 2 and len(source.dims) >= 2
    try:
        with existing_file(source).open("rb") as file:
            return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its permissions.") from None


def open_cube(source: Any, variable: str | None, nodata: float | None = None) -> Cube:
    import xarray as xr

    if isinstance(source, Path):
        try:
            with warnings.catch_warnings(action="ignore"):
                source = xr.open_dataset(
                    source.absolute(), engine="netcdf4", cache=False, decode_timedelta=False
                )
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(f"cannot be read as NetCDF ({str(error)[:200]}). Export it again.") from None
    dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=variable or "values")
    names = [
        str(name) for name, array in dataset.data_vars.items() if _axis(array, "x") and _axis(array, "y")
    ]
    if not names:
        raise InputError(
            "has no variable over x and y, or longitude and latitude. Give it those coordinates."
        )
    if variable not in names and (variable is not None or len(names) > 1):
        raise InputError(f"needs `variable` to name one of its grids. {suggest(variable or '', names)}")
    array = dataset[variable or names[0]]
    x, y = _axis(array, "x"), _axis(array, "y")
    if "time" in array.coords and not array["time"].ndim:
        array = array.expand_dims("time")
    array = array.transpose(..., y, x)
    if array.ndim > 3:
        array = array.squeeze([name for name in array.dims[:-2] if array.sizes[name] == 1 and name != "time"])
    crs = _crs(array, dataset, x)
    (width, west), (height, top) = (_spacing(array[name], crs) for name in (x, y))
    frame = Frame(Affine(width, 0, west, 0, height, top), crs, (array.shape[-2], array.shape[-1]))
    return Cube(array, dataset, frame, nodata)


def _axis(array: xr.DataArray, axis: str) -> str:
    for name in array.dims:
        if name in array.coords:
            labels = (name, array[name].attrs.get("axis"), array[name].attrs.get("standard_name"))
            if any(str(label).lower() in _AXES[axis] for label in labels):
                return str(name)
    return ""


def _crs(array: xr.DataArray, dataset: xr.Dataset, x: str) -> CRS | None:
    for name in (array.attrs.get("grid_mapping", array.encoding.get("grid_mapping")), "spatial_ref", "crs"):
        if name in dataset.variables and (mapping := dataset[name].attrs):
            try:
                return parse_crs(pyproj.CRS.from_cf(mapping).to_wkt())
            except (pyproj.exceptions.CRSError, KeyError):
                if codes := [str(code) for key, code in mapping.items() if key.lower() in _CRS_TAGS]:
                    return parse_crs(codes[0])
                raise InputError(f'its grid mapping "{name}" is not understood. Add crs_wkt to it.') from None
    if stated := array.attrs.get("crs", dataset.attrs.get("crs")):
        return parse_crs(str(stated))
    in_degrees = x.lower().startswith("lon") or "degree" in str(array[x].attrs.get("units"))
    return CRS.from_epsg(4326) if in_degrees else None


def _spacing(coordinate: xr.DataArray, crs: CRS | None) -> tuple[float, float]:
    """The step between evenly spaced centres, and the edge before the first, in the map unit."""
    centres = coordinate.to_numpy().astype(float)
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1) if len(centres) else 0.0
    rounding = (
        2 * np.spacing(np.abs(coordinate.to_numpy()).max()) if coordinate.dtype.kind == "f" and step else 0
    )
    if not step or not np.abs(np.diff(centres) - step).max() <= 0.01 * abs(step) + rounding:
        raise InputError(f'"{coordinate.name}" is not two or more evenly spaced values. Regrid the file.')
    if crs is not None and crs.is_geographic:
        east = str(coordinate.name).lower() in _AXES["x"] and centres.min() > 180
        return step, centres[0] - step / 2 - 360 * east
    unit = parse_unit(str(coordinate.attrs.get("units", "")))
    scale = unit[0] / Frame(Affine.identity(), crs, (1, 1)).metres if unit else 1.0
    # "ft" is written for both kinds of foot.
    scale = 1.0 if abs(scale - 1) < 1e-5 else scale
    return step * scale, (centres[0] - step / 2) * scale


def _as_times(values: np.ndarray, unit: str) -> Times:
    if values.dtype.kind == "O":
        values = np.array([str(value) for value in values], "datetime64[ms]")
    if values.dtype.kind == "M":
        return Times((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), dated=True)
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "s"))
    return Times(values * unit_size(unit, "time"))
