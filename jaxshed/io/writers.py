"""Writers of CSV, JSON and GeoTIFF."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from affine import Affine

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


def geotiff(
    values: np.ndarray,
    transform: Affine,
    crs: Any,
    dtype: Any = np.float32,
    about: Mapping[str, str] | None = None,
    **tags: Any,
) -> bytes:
    """A file with no-data where `values` are NaN. Built in memory, as GDAL only logs a failure to close."""
    height, width = values.shape
    layout = {"driver": "GTiff", "height": height, "width": width, "count": 1, "compress": "deflate"}
    with rasterio.MemoryFile() as memory:
        with memory.open(**layout, dtype=dtype, crs=crs, transform=transform, nodata=NO_DATA) as raster:
            raster.write(np.nan_to_num(values, nan=NO_DATA).astype(dtype), 1)
            if about:
                raster.set_band_description(1, about["long_name"])
                raster.set_band_unit(1, about["units"])
            raster.update_tags(**tags)
        return memory.read()
