"""A raster, read in pieces and brought onto another frame."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.warp import Resampling, reproject

from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Box, Frame, is_empty, same_crs
from jaxshed.io.rasters.offline import offline

_PIECE = 16_000_000
_UNTAGGED = (-9999, -32767, -32768, -99999, -999999)
_UNIT_TAGS = ("verticalunit", "elevationunit", "zunit", "unit")
_LOCAL = CRS.from_wkt('LOCAL_CS["local",UNIT["metre",1]]')


@dataclass(frozen=True, eq=False)
class Raster:
    """`read` gives the cells of a box in float64, with NaN for no-data. A bare array is not `placed`.

    `packing` is the scale and the offset by which the stored numbers became those values.
    """

    frame: Frame
    read: Callable[[Box], np.ndarray]
    unit: str | None = None
    placed: bool = True
    packing: tuple[float, float] = (1.0, 0.0)

    def north_up(self) -> "Raster":
        """The same cells, turned and flipped so that rows run south and columns east, where they can."""
        t, (rows, columns) = self.frame.transform, self.frame.shape
        if abs(t.a) + abs(t.e) < 1e-9 * (abs(t.b) + abs(t.d)):
            frame = replace(self.frame, transform=Affine(t.b, 0, t.c, 0, t.d, t.f), shape=(columns, rows))
            return replace(self, frame=frame, read=lambda box: self.read((box[1], box[0])).T).north_up()
        if self.frame.is_rotated:
            return self
        down, right = (-1 if t.e > 0 else 1), (-1 if t.a < 0 else 1)
        t = t @ Affine(right, 0, columns * (right < 0), 0, down, rows * (down < 0))

        def read(box: Box) -> np.ndarray:
            first, second = (
                side if way > 0 else slice(size - side.stop, size - side.start)
                for side, way, size in zip(box, (down, right), (rows, columns), strict=True)
            )
            return self.read((first, second))[::down, ::right]

        return replace(self, frame=replace(self.frame, transform=t), read=read)

    def onto(self, frame: Frame, method: str) -> np.ndarray:
        """The values on `frame` by one of GDAL's resampling methods. Cells that coincide are copied."""
        result = np.full(frame.shape, np.nan)
        self._resample(frame, method, result)
        return result

    def _resample(self, frame: Frame, method: str, result: np.ndarray) -> None:
        """Fill `result` where the raster reaches, from pieces of it that fit in memory."""
        box = self.frame.box_around(*frame.outline(), frame.crs, margin=2)
        if is_empty(box):
            return
        part = self.frame.part(box)
        if part.shape[0] * part.shape[1] > _PIECE and frame.shape[0] > 1:
            middle = (frame.shape[0] + 1) // 2
            for rows in (slice(0, middle), slice(middle, frame.shape[0])):
                self._resample(frame.part((rows, frame.whole[1])), method, result[rows])
            return
        values = np.ascontiguousarray(self.read(box))
        shift = ~part.transform @ frame.transform
        drift = np.subtract(shift[:6], (1, 0, round(shift.c), 0, 1, round(shift.f)))
        if same_crs(part.crs, frame.crs) and np.abs(drift * ([*frame.shape[::-1], 1] * 2)).max() < 1e-3:
            method = "nearest"
        systems = (_LOCAL, _LOCAL) if same_crs(part.crs, frame.crs) else (part.crs, frame.crs)

        def warp(resampling: str) -> np.ndarray:
            # rasterio takes the identity for a missing transform, so both are moved off it.
            away = Affine.translation(0.5, 0.5) if systems[0] is _LOCAL else Affine.identity()
            return reproject(
                values, result.copy(), away @ part.transform, src_crs=systems[0], src_nodata=np.nan,
                dst_transform=away @ frame.transform, dst_crs=systems[1], dst_nodata=np.nan,
                resampling=Resampling[resampling],
            )[0]  # fmt: skip

        # A cell has a value only if its centre has one, so that resampling does not grow the area.
        with offline(*systems):
            nearest = warp("nearest")
            result[:] = nearest if method == "nearest" else np.where(np.isnan(nearest), np.nan, warp(method))


def without_markers(values: np.ndarray, *markers: float | None) -> np.ndarray:
    """`values` in float64, with NaN for masked cells and for no-data markers that were never declared."""
    if values.dtype.kind not in "fiub":
        raise InputError(f"holds values of type {values.dtype}. Give real numbers.")
    values = np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    known = [marker for marker in (*_UNTAGGED, *markers) if marker is not None]
    with np.errstate(over="ignore"):
        known += np.array(known, np.float32).tolist()
    return np.where(np.isin(values, known) | ~(np.abs(values) < 1e30), np.nan, values)


def stated_unit(attributes: Mapping[Any, Any]) -> str | None:
    """The unit of the values among a file's tags."""
    known = {re.sub(r"[\W_]|s$", "", str(name).lower()): value for name, value in attributes.items()}
    return next((str(known[name]) for name in _UNIT_TAGS if known.get(name)), None)
