"""terrain.dem: where the DEM lies, and its heights in metres on the model's cells."""

import re
from dataclasses import replace

import numpy as np
from affine import Affine

from jaxshed.case.sections.markers import cells_holding, stray_heights, watched
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Box, Frame, parse_crs, same_crs
from jaxshed.io.rasters.opening import open_raster
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import dimension_of, parse_unit, settle_unit

_GROUND = (-11_500, 9_000)
"""Heights in m beyond the deepest sea and the highest mountain."""


def open_dem(values: Values, warn: Warn) -> Raster:
    dem = open_raster(values["dem"], values["variable"], values["nodata"], warn)
    frame = dem.frame
    if not dem.placed:
        if values["cell_size"] is None:
            raise InputError("has no coordinates. Give the size of its cells with terrain.cell_size.")
        frame = replace(frame, transform=Affine.scale(values["cell_size"]) @ frame.transform)
    if values["crs"] is not None:
        with naming("terrain.crs"):
            crs = parse_crs(values["crs"])
        if not same_crs(crs, frame.crs):
            raise InputError(
                f"states its own coordinate system, which is not {values['crs']}. Remove terrain.crs."
            )
        frame = replace(frame, crs=frame.crs or crs)
    elif (
        frame.crs is None
        and dem.placed
        and max(frame.cell_size) < 0.01
        and np.abs(frame.outline()).max() <= 360
    ):
        raise InputError(
            'seems to be in degrees, but does not say so. Give terrain.crs: "EPSG:4326", or "local".'
        )
    return replace(dem, frame=frame)


def height_unit(dem: Raster, values: Values, warn: Warn) -> float:
    """The length of the DEM's unit of height."""
    given, stated = values["vertical_unit"], dem.unit or dem.frame.vertical_unit
    in_feet = (
        dem.frame.crs is not None
        and not dem.frame.crs.is_geographic
        and abs(dem.frame.metres - 0.3048) < 1e-3
    )
    if stated and not parse_unit(stated):
        words = re.findall(r"[^\W\d_]+", stated)
        stated = next((word for word in words if word != "in" and dimension_of(word) == "length"), None)
        if stated is None and given is None:
            warn(
                f'The DEM gives its unit as "{dem.unit}", which is not a length. Check terrain.vertical_unit.'
            )
    if in_feet and not (given or stated):
        raise InputError(
            'has its map in feet, and states no unit of height. Give terrain.vertical_unit: "ft" or "m".'
        )
    return settle_unit(given or stated or "m", stated, "length", "terrain.vertical_unit")


def read_heights(
    dem: Raster, size: float, frame: Frame, wanted: np.ndarray, noun: str, warn: Warn
) -> np.ndarray:
    """The heights in m on `frame`. Those that look like no-data are warned of where they are `wanted`."""

    def read(box: Box) -> np.ndarray:
        heights = dem.read(box)
        # The sea floor passes through -999 m, so that is a marker only where nothing else is near it.
        if not ((np.abs(heights + 999) < 100) & (heights != -999)).any():
            heights = np.where(heights == -999, np.nan, heights)
        if (absurd := heights[(heights * size < _GROUND[0]) | (heights * size > _GROUND[1])]).size:
            raise InputError(
                f"holds {absurd[0]:.8g}, which is no height on Earth. If it marks no-data, give it as "
                "terrain.nodata. Otherwise check terrain.vertical_unit."
            )
        return heights

    raster, suspects = watched(replace(dem, read=read), lambda part: stray_heights(part, size, dem.packing))
    coarser = same_crs(frame.crs, dem.frame.crs) and min(frame.cell_size) > 1.001 * max(dem.frame.cell_size)
    heights = raster.onto(frame, "average" if coarser else "bilinear")
    heights *= size
    if not np.isfinite(heights).any():
        raise InputError("has no valid height. Check its no-data value, and terrain.cell_size.")
    for height, reason in suspects.items():
        if count := np.sum(cells_holding(dem, height, frame) & wanted):
            # terrain.nodata is compared with the numbers as they are stored.
            stored = (height - dem.packing[1]) / dem.packing[0]
            warn(
                f"The DEM has heights of exactly {height:.8g} in {count:,} {noun}, which {reason}. "
                f"If they are no-data, set terrain.nodata = {stored:.8g}."
            )
    return heights
