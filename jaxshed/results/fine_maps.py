"""The maps of a sub-grid run on the DEM's own pixels. They are held compressed, as their GeoTIFF files."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from rasterio.windows import Window

from jaxshed.errors import InputError
from jaxshed.results.datasets import grid_mapping, map_coordinates
from jaxshed.results.file_names import FINE_FILES
from jaxshed.results.variables import attributes, level_text

STRIP_PIXELS = 2**19
GDAL_CACHE = 2**25
"""In bytes. By default GDAL keeps blocks up to a twentieth of the machine's memory."""
RUN_TAG = "run"
"""The tag that ties a map to the summary of its run."""


def file_name(variable: str, level: float | None = None) -> str:
    return FINE_FILES[variable] if level is None else FINE_FILES[variable].replace("*", level_text(level))


def strips(shape: tuple[int, ...], multiple: int = 1) -> Iterator[slice]:
    """Rows in groups of about `STRIP_PIXELS`, each a `multiple` of rows."""
    rows = multiple * max(1, STRIP_PIXELS // (multiple * shape[1]))
    return (slice(first, min(first + rows, shape[0])) for first in range(0, shape[0], rows))


@dataclass(frozen=True, eq=False, repr=False)
class FineMaps:
    """Maps of `Results.fields` on the pixels: those of depth, `max_speed`, `hazard` and `elevation`.

    Attributes:
        files: The content of each GeoTIFF, by its name.
        shape: The rows and columns of pixels.
        levels: Those of `exceedance`.
    """

    files: Mapping[str, bytes]
    shape: tuple[int, int]
    levels: tuple[float, ...]

    @property
    def variables(self) -> list[str]:
        return [name for name in FINE_FILES if self._files_of(name)]

    def __getitem__(self, variable: str) -> xr.DataArray:
        return self.to_xarray(variable)[variable]

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __repr__(self) -> str:
        return f"FineMaps({', '.join(self.variables)}; {self.shape[0]:,} × {self.shape[1]:,} pixels)"

    def to_xarray(self, *variables: str, most_pixels: int | None = None) -> xr.Dataset:
        """Unpack some variables, or all.

        With `most_pixels` along the longer side, each value is the greatest of a square block of pixels, so
        that channels survive.
        """
        if unknown := [name for name in variables if name not in self.variables]:
            raise InputError(f"There is no fine map {unknown[0]!r}. Choose from: {', '.join(self)}.")
        block = math.ceil(max(self.shape) / most_pixels) if most_pixels else 1
        dataset = xr.Dataset()
        for name in variables or self.variables:
            maps = [self._read(file, block) for file in self._files_of(name)]
            about = attributes(name) | {"grid_mapping": "crs"}
            if name == "exceedance":
                dataset.coords["level"] = ("level", list(self.levels), attributes("level"))
                dataset[name] = (("level", "y", "x"), np.stack(maps), about)
            else:
                dataset[name] = (("y", "x"), maps[0], about)
        with opened(next(iter(self.files.values()))) as raster:
            transform, crs = raster.transform @ Affine.scale(block), raster.crs
        dataset["crs"] = grid_mapping(transform, crs)
        return dataset.assign_coords(map_coordinates(maps[0].shape, transform, crs))

    def _files_of(self, variable: str) -> list[str]:
        levels = self.levels if variable == "exceedance" else (None,)
        return [name for level in levels if (name := file_name(variable, level)) in self.files]

    def _read(self, name: str, block: int) -> np.ndarray:
        rows, columns = (-(-size // block) for size in self.shape)
        found = np.empty((rows, columns), np.float32)
        try:
            with opened(self.files[name]) as raster:
                for strip in strips(self.shape, block):
                    values = raster.read(1, window=Window.from_slices(strip, (0, self.shape[1])))
                    values = np.where(values == raster.nodata, np.nan, values)
                    for axis in (0, 1) if block > 1 else ():
                        values = np.fmax.reduceat(values, np.arange(0, values.shape[axis], block), axis)
                    found[strip.start // block :][: len(values)] = values
        except rasterio.errors.RasterioError as error:
            raise InputError(f"{name} is damaged ({error}). Run the case again.") from error
        return found


@contextmanager
def opened(content: bytes) -> Iterator[rasterio.DatasetReader]:
    """From memory, so that GDAL follows no sidecar."""
    with (
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE),
        rasterio.MemoryFile(content) as memory,
        memory.open(driver="GTiff") as raster,
    ):
        yield raster
