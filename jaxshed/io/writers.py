"""Writers of CSV, JSON and GeoTIFF."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.windows import Window

if TYPE_CHECKING:
    import pandas as pd

NO_DATA = -9999.0
NO_CLASS = 255


_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_ROWS_AT_ONCE = 100_000


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table with ISO dates, and an apostrophe before text that a spreadsheet would run."""
    # Pandas' own writer takes seconds for a long record, most of them for values that it has met before.
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(_quoted(str(name)) for name in table.columns) + "\n")
        for first in range(0, len(table), _ROWS_AT_ONCE):
            columns: list[tuple[pd.Series, list[str]]] = []
            for _, column in table.iloc[first : first + _ROWS_AT_ONCE].items():
                known = next((cells for other, cells in columns if column.equals(other)), None)
                columns.append((column, known or _cells(column)))
            file.write("\n".join(map(",".join, zip(*(cells for _, cells in columns), strict=True))) + "\n")


def _cells(column: pd.Series) -> list[str]:
    """Each value as text. A missing one is empty."""
    import pandas as pd

    codes, values = pd.factorize(column)
    if isinstance(values, pd.DatetimeIndex):
        texts = _dates(values)
    elif values.dtype == np.float64:
        texts = list(map(repr, (values + 0.0).tolist()))
    elif pd.api.types.is_numeric_dtype(values):
        texts = list(map(str, values.to_numpy()))
    else:
        texts = [_quoted("'" * bool(_FORMULA_START.match(text)) + text) for text in map(str, values)]
    return np.array([*texts, ""], object)[codes].tolist()


def _dates(dates: pd.DatetimeIndex) -> list[str]:
    clock = dates.tz_localize(None).to_numpy()
    seconds = clock.astype("datetime64[s]")
    offsets = clock - (dates.tz_convert(None) if dates.tz else dates).to_numpy()
    if not len(dates) or (seconds != clock).any() or (offsets != offsets[0]).any():
        return [date.isoformat() for date in dates]
    texts = np.datetime_as_string(seconds).tolist()
    offset = dates[0].isoformat().removeprefix(texts[0])
    return [text + offset for text in texts]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[",\r\n]', text) else text


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


class GeoTiff:
    """A file that is built in strips of rows, with no-data where the values are NaN.

    It is built in memory, compressed, as GDAL only logs a failure to close. With `colours`, a table of
    (red, green, blue, alpha) by value, it holds classes as bytes.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        transform: Affine,
        crs: Any,
        dtype: Any = np.float32,
        colours: Mapping[int, tuple[int, ...]] | None = None,
        **options: Any,
    ) -> None:
        height, width = shape
        layout = {"driver": "GTiff", "height": height, "width": width, "count": 1, "compress": "deflate"}
        self._memory, self._row = rasterio.MemoryFile(), 0
        kind = {"dtype": np.uint8, "nodata": NO_CLASS} if colours else {"dtype": dtype, "nodata": NO_DATA}
        self._raster = self._memory.open(**layout, **kind, crs=crs, transform=transform, **options)
        if colours:
            self._raster.write_colormap(1, colours)

    def append(self, values: np.ndarray) -> None:
        window = Window(0, self._row, values.shape[1], len(values))
        self._raster.write(
            np.nan_to_num(values, nan=self._raster.nodata).astype(self._raster.dtypes[0]), 1, window=window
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
    colours: Mapping[int, tuple[int, ...]] | None = None,
    **tags: Any,
) -> bytes:
    """A whole file at once."""
    file = GeoTiff(values.shape, transform, crs, dtype, colours)
    file.append(values)
    return file.finish(about, **tags)
