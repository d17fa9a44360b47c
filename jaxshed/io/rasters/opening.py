"""Opens a raster from a file, a labelled array or a bare array."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.windows import Window

from jaxshed.errors import InputError
from jaxshed.io.rasters.cube import is_cube, open_cube
from jaxshed.io.rasters.frame import Box, Frame, parse_crs
from jaxshed.io.rasters.raster import Raster, stated_unit, without_markers
from jaxshed.io.text import existing_file, read_text

# Formats that hold their own data. A virtual raster can name a server, or code to run.
_DRIVERS = ["GTiff", "AAIGrid", "GRASSASCIIGrid", "HFA", "EHdr", "ENVI", "SAGA", "RST", "SRTMHGT", "USGSDEM"]


def open_raster(source: Any, variable: str | None = None, nodata: float | None = None) -> Raster:
    """The one layer of a file, of a labelled array, or of a bare array whose rows run from north to south."""
    if is_cube(source):
        return open_cube(source, variable, nodata).only_layer()
    if isinstance(source, Path):
        return _open_file(source, nodata).north_up()
    if np.ndim(source) != 2 or not np.size(source):
        raise InputError(f"has shape {np.shape(source)}. Give rows by columns.")
    values = without_markers(np.ma.asarray(source), nodata)
    frame = Frame(Affine(1, 0, 0, 0, -1, len(values)), None, (values.shape[0], values.shape[1]))
    return Raster(frame, lambda box: values[box], placed=False)


def _open_file(path: Path, nodata: float | None) -> Raster:
    with _dataset(path) as dataset:
        if dataset.count - sum(band.name == "alpha" for band in dataset.colorinterp) != 1:
            raise InputError(
                f"has {dataset.count} bands. Give a raster with one band of values, not a picture."
            )
        transform, crs, shape = dataset.transform, dataset.crs or _sidecar_crs(path), dataset.shape
        unit = dataset.units[0] or stated_unit(dataset.tags() | dataset.tags(1))
    if crs and pyproj.CRS(crs).is_engineering and Frame(transform, crs, shape).metres == 1:
        crs = None
    if transform.is_degenerate or not np.isfinite(transform[:6]).all():
        raise InputError("has cells of no size. Export it again with its georeferencing.")

    def read(box: Box) -> np.ndarray:
        with _dataset(path) as dataset:
            stored = dataset.read(1, window=Window.from_slices(*box), masked=True)
            return without_markers(stored, nodata) * dataset.scales[0] + dataset.offsets[0]

    if transform.is_identity:
        return Raster(Frame(Affine(1, 0, 0, 0, -1, shape[0]), None, shape), read, unit, placed=False)
    return Raster(Frame(transform, crs, shape), read, unit)


@contextmanager
def _dataset(path: Path) -> Iterator[DatasetReader]:
    try:
        with (
            rasterio.Env(AAIGRID_DATATYPE="Float64", GTIFF_REPORT_COMPD_CS=True),
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        ):
            with existing_file(path).open("rb") as file:
                head = file.read(40)
            # GDAL reads neither a byte-order mark nor UTF-16.
            if re.match(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff|\s)+ncols", head.replace(b"\0", b"").lower()):
                with (
                    MemoryFile(read_text(path).lstrip().encode()) as memory,
                    memory.open("AAIGrid") as dataset,
                ):
                    yield dataset
            else:
                with DatasetReader(str(path.absolute()), driver=_DRIVERS) as dataset:
                    yield dataset
    except (RasterioError, OSError) as error:
        cause = str(error.__cause__ or error).rstrip(".")
        raise InputError(
            f"cannot be read ({cause}). Give a whole GeoTIFF, ESRI ASCII or NetCDF file."
        ) from None


def _sidecar_crs(path: Path) -> CRS | None:
    sidecar = path.with_suffix(".prj")
    return parse_crs(read_text(sidecar)) if sidecar.is_file() else None
