"""Writers of CSV, JSON and GeoTIFF."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from rasterio.windows import Window

NO_DATA = -9999.0


_FORMULA_START = r"^(?=\s*[=+\-@]|[\t\r])"


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table with ISO dates, and an apostrophe before text that a spreadsheet would run."""
    table = table.copy()
    for name, column in table.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            table[name] = column.astype("category").cat.rename_categories(pd.Timestamp.isoformat)
        elif pd.api.types.is_string_dtype(column):
            table[name] = column.astype(object).str.replace(_FORMULA_START, "'", regex=True)
    table.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


class GeoTiff:
    """A file that is built in strips of rows, with no-data where the values are NaN.

    It is built in memory, compressed, as GDAL only logs a failure to close.
    """

    def __init__(
        self, shape: tuple[int, ...], transform: Affine, crs: Any, dtype: Any = np.float32, **options: Any
    ) -> None:
        height, width = shape
        layout = {"driver": "GTiff", "height": height, "width": width, "count": 1, "compress": "deflate"}
        self._memory, self._row = rasterio.MemoryFile(), 0
        self._raster = self._memory.open(
            **layout, dtype=dtype, crs=crs, transform=transform, nodata=NO_DATA, **options
        )

    def append(self, values: np.ndarray) -> None:
        window = Window(0, self._row, values.shape[1], len(values))
        self._raster.write(
            np.nan_to_num(values, nan=NO_DATA).astype(self._raster.dtypes[0]), 1, window=window
        )
        self._row += len(values)

    def finish(self, about: Mapping[str, str] | None = None, **tags: Any) -> bytes:
        with self._memory as memory:
            with self._raster as raster:
                if about:
                    raster.set_band_description(1, about["long_name"])
                    raster.set_band_unit(1, about["units"])
                raster.update_tags(**tags)
            return memory.read()


def geotiff(
    values: np.ndarray,
    transform: Affine,
    crs: Any,
    dtype: Any = np.float32,
    about: Mapping[str, str] | None = None,
    **tags: Any,
) -> bytes:
    """A whole file at once."""
    file = GeoTiff(values.shape, transform, crs, dtype)
    file.append(values)
    return file.finish(about, **tags)
