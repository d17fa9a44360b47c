"""A grid written as lines of x, y and a value, in any order and with any of its cells left out."""

import gzip
import re
import zlib
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Box, Frame
from jaxshed.io.rasters.raster import Raster, without_markers
from jaxshed.io.units import dimension_of

_NAMES = (
    r"x|e|east(ing)?|lon(g|gitude)?|rechtswert|ostwert",
    r"y|n|north(ing)?|lat(itude)?|hochwert|nordwert",
    r"z|h|height|elev(ation)?|alt(itude)?|level|value|h(oe|ö)he",
)
_NUMBER = re.compile(r'"?([-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|na|null|)"?', re.I)
_SCATTERED = (
    "holds scattered points, which lie on no regular north-up grid. Interpolate them to a GeoTIFF, "
    "as with gdal_grid -a linear, or a GIS's TIN interpolation."
)


class _Layout(NamedTuple):
    encoding: str
    zipped: bool
    separator: str
    decimal: str
    skipped: int
    width: int
    header: tuple[str, ...]


class _Points(NamedTuple):
    transform: Affine
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def is_xyz(path: Path) -> bool:
    return _layout(path) is not None


def open_xyz(path: Path, crs: CRS | None, nodata: float | None) -> Raster:
    layout = _layout(path)
    assert layout is not None
    order, unit = _columns(layout)

    def points() -> _Points:
        status = path.stat()
        return _points(path, layout, order, (status.st_mtime_ns, status.st_size))

    def read(box: Box) -> np.ndarray:
        _, rows, columns, values = points()
        cells = np.full(frame.part(box).shape, np.nan)
        rows, columns = rows - box[0].start, columns - box[1].start
        within = (rows >= 0) & (rows < cells.shape[0]) & (columns >= 0) & (columns < cells.shape[1])
        cells[rows[within], columns[within]] = values[within]
        return without_markers(cells, nodata)

    found = points()
    frame = Frame(found.transform, crs, (int(found.rows.max()) + 1, int(found.columns.max()) + 1))
    return Raster(frame, read, unit)


def _layout(path: Path) -> _Layout | None:
    """How the first lines are written, if they end in rows of three to eight numbers."""
    try:
        with path.open("rb") as file:
            head = file.read(8000)
        if zipped := head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unzipped:
                head = unzipped.read(8000)
    except (OSError, EOFError, zlib.error):
        return None
    encoding = "utf-16" if head.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    text = head.decode(encoding, "replace")
    if "\0" in text or re.search(r"^\s*(ncols\s|cols:|DSAA)", text, re.I | re.M):
        return None
    lines = re.split(r"\r\n|\r|\n", text)[: -1 if len(head) == 8000 else None]
    filled = [(number, line.strip()) for number, line in enumerate(lines) if line.strip(" \t\x1a")]
    for separator in (";", r"\s+", ","):
        rows = [[cell.strip() for cell in re.split(separator, line)] for _, line in filled]
        numeric = [3 <= len(row) <= 8 and all(map(_NUMBER.fullmatch, row)) for row in rows]
        if sum(numeric) < 4 or not numeric[-1]:
            continue
        first = numeric.index(True)
        commas = separator != "," and any("," in line for _, line in filled[first:])
        if commas and any(cell.endswith(",") for cell in rows[first]):
            continue
        above = filled[first - 1][1].lstrip("#/% ") if first else ""
        # A unit in brackets belongs to the name before it.
        header = tuple(name.strip(' "') for name in re.split(rf"{separator}(?![\s(\[]*[(\[])", above))
        width = len(rows[first])
        header = header if len(header) == width else ()
        return _Layout(encoding, zipped, separator, "," if commas else ".", filled[first][0], width, header)
    return None


def _columns(layout: _Layout) -> tuple[tuple[int, ...], str | None]:
    """Which columns hold x, y and the value, and the unit that the header gives the value."""
    words = [re.findall(r"[^\W_]+", name.lower()) for name in layout.header]

    def named(pattern: str) -> list[int]:
        return [at for at, name in enumerate(words) if any(re.fullmatch(pattern, word) for word in name)]

    x, y, z = map(named, _NAMES)
    if len(x) != 1 or len(y) != 1 or x == y:
        x, y, z = [0], [1], []
    rest = [at for at in range(layout.width) if at not in x + y]
    z = rest if len(rest) == 1 else [at for at in z if at in rest]
    if len(z) != 1:
        raise InputError(
            f"has {layout.width} columns of numbers. For a grid of points, head three of them x, y and z."
        )
    name = layout.header[z[0]] if words else ""
    if bracketed := re.search(r"[(\[](.+)[)\]]", name):
        return (x[0], y[0], z[0]), bracketed[1]
    last = words[z[0]][1:][-1:] if words else []
    return (x[0], y[0], z[0]), next((word for word in last if dimension_of(word) == "length"), None)


# Of many tiles only one is held. `version` keeps a file that has changed from being taken for the old one.
@lru_cache(maxsize=1)
def _points(path: Path, layout: _Layout, order: tuple[int, ...], version: tuple[int, int]) -> _Points:
    import pandas as pd

    try:
        table = pd.read_csv(
            path, sep=layout.separator, decimal=layout.decimal, skiprows=layout.skipped, header=None,
            dtype=float, comment="#", skipinitialspace=True, na_values=["\x1a"], encoding=layout.encoding,
            encoding_errors="replace", compression="gzip" if layout.zipped else None,
        ).dropna(how="all")  # fmt: skip
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"cannot be read as x, y and z ({str(error).strip()}). Correct that line, or fetch it again."
        ) from None
    x, y, values = (table[column].to_numpy() for column in order)
    if not np.isfinite(x + y).all():
        raise InputError("has a line without its x or y. Remove it, or fetch the file again.")
    (columns, width), (rows, height) = _lattice(x), _lattice(-y)
    width, height = width or height, height or width
    cells = rows * (columns.max() + 2) + columns
    distinct, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    # Rounded coordinates lie on a lattice too, but one so fine that few points have a neighbour.
    steps = [step for step, along in ((1, columns), (columns.max() + 2, rows)) if along.any()]
    if not steps or any(np.isin(distinct + step, distinct).mean() < 0.4 for step in steps):
        raise InputError(_SCATTERED)
    if (twice := ~np.isclose(values, values[first][inverse], equal_nan=True)).any():
        raise InputError(f"gives two values at ({x[twice][0]:.10g}, {y[twice][0]:.10g}). Keep one of them.")
    transform = Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2)
    return _Points(transform, rows.astype(np.int32), columns.astype(np.int32), values.copy())


def _lattice(along: np.ndarray) -> tuple[np.ndarray, float]:
    """Each coordinate's count of steps from the least, and the step. Coordinates may have been rounded."""
    distinct, inverse = np.unique(along, return_inverse=True)
    gaps = np.diff(distinct)
    if not gaps.size:
        return inverse, 0.0
    usual = np.quantile(gaps[gaps > 0.05 * np.quantile(gaps, 0.9, method="lower")], 0.5, method="lower")
    single = gaps[np.abs(gaps / usual - 1) < 0.3].mean()
    counts = np.append(0, np.cumsum(np.round(gaps / single)))
    step = np.ptp(distinct) / counts[-1]
    if counts[-1] > 1e9 or np.abs(distinct - distinct[0] - counts * step).max() > 0.1 * step:
        raise InputError(_SCATTERED)
    return counts.astype(np.int64)[inverse], float(f"{step:.10g}")
