"""[terrain]: the ground that the model covers, and where points and shapes fall on it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from scipy import ndimage

from jaxshed.case.limits import TERRAIN_BYTES, check_limit
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame, is_empty, metric_frame, parse_crs, same_crs
from jaxshed.io.rasters.opening import open_raster
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.shapes import Shapes, read_shapes
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import dimension_of, parse_unit, settle_unit
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.catchment import Cell
from jaxshed.terrain.drainage import rim
from jaxshed.terrain.preparation import Recipe, Terrain, prepare

_GROUND = (-11_500, 9_000)
"""Heights in m beyond the deepest sea and the highest mountain."""
_DEEP_CHANGE = 10.0


@dataclass(frozen=True, eq=False)
class Domain:
    """`frame` is that of the model. `source` is the DEM's own, in whose coordinates the case gives points."""

    terrain: Terrain
    frame: Frame
    source: Frame
    outlet_moved: float

    @property
    def inside(self) -> np.ndarray:
        return np.isfinite(self.terrain.bed)

    def cell(self, point: tuple[float, float], *, anywhere: bool = False) -> Cell:
        """The cell under a point. One that is yet to be snapped may be `anywhere`, even off the grid."""
        position = self.frame.position(*point, self.source.crs)
        if anywhere and np.abs(position).max() < 1e9:
            return math.floor(position[0]), math.floor(position[1])
        cell = _cell_at(point, self.frame, self.source)
        if cell is None or np.isnan(self.terrain.bed[cell]):
            raise InputError(
                f"{list(point)} is outside the catchment, or on no-data. The domain has "
                f"{self.frame.extent(self.source.crs)}. Move it inside; a site can also be snapped by `area`."
            )
        return cell

    def centre(self, cell: Cell) -> tuple[float, float]:
        x, y = self.frame.coordinates(cell[0] + 0.5, cell[1] + 0.5)
        return float(x), float(y)

    def raster(self, source: Any, variable: str | None) -> Raster:
        return self.place(open_raster(source, variable, nodata=-999))

    def place(self, raster: Raster) -> Raster:
        """A raster with no coordinate system has the DEM's, and one with no coordinates has its cells."""
        if raster.placed:
            return replace(raster, frame=replace(raster.frame, crs=raster.frame.crs or self.source.crs))
        if raster.frame.shape != self.source.shape:
            raise InputError(
                f"has no coordinates, and its shape {raster.frame.shape} is not the DEM's, "
                f"{self.source.shape}. "
                "Give it coordinates, or that shape."
            )
        return replace(raster, frame=self.source)

    def cells_under(self, source: Any) -> np.ndarray:
        with naming(label(source)):
            return _cells_under(read_shapes(source, self.source.crs), self.frame, self.inside)


def read_domain(values: Values, warn: Warn) -> Domain:
    with naming(f"terrain.dem: {label(values['dem'])}"):
        dem = _open_dem(values)
        frame = metric_frame(dem.frame, values["cell_size"])
    if not same_crs(frame.crs, dem.frame.crs):
        warn(
            "The DEM's map is not in true metres. "
            f"It is reprojected to {frame.crs}, with {frame.cell_size[0]:.3g} m cells."
        )
    boundary = None
    if values["boundary"] is not None:
        with naming(f"terrain.boundary: {label(values['boundary'])}"):
            boundary = read_shapes(values["boundary"], dem.frame.crs)
            frame = _crop(frame, boundary, warn)
    with naming("terrain.cell_size" if values["cell_size"] else "terrain.dem"):
        cells, remedy = (
            math.prod(frame.shape),
            "Give a larger terrain.cell_size, or clip with terrain.boundary.",
        )
        check_limit("cells", cells, remedy)
        check_memory(cells * TERRAIN_BYTES, remedy)
    with naming(f"terrain.dem: {label(values['dem'])}"):
        heights = _heights(dem, frame, values, warn)
    if boundary is not None:
        with naming(f"terrain.boundary: {label(values['boundary'])}"):
            heights[~_cells_under(boundary, frame, np.isfinite(heights))] = np.nan
    if values["streams"] is not None:
        with naming(f"terrain.streams: {label(values['streams'])}"):
            streams = read_shapes(values["streams"], dem.frame.crs)
            heights[_cells_under(streams, frame, np.isfinite(heights))] -= values["burn_depth"]
    with naming("terrain.outlet"):
        near = _outlet_cell(values, heights, frame, dem.frame)
        recipe = Recipe(
            frame.cell_size,
            values["depressions"],
            near,
            values["area"],
            values["snap_distance"],
            bool(boundary),
        )
        terrain = prepare(heights, recipe)
    _review(terrain, heights, recipe, warn)
    moved = 0.0
    if terrain.catchment is not None and near is not None:
        shift = np.add(terrain.catchment.outlet, [side.start for side in terrain.box]) - near
        moved = float(np.hypot(*(shift[::-1] * frame.cell_size)))
    return Domain(terrain, frame.part(terrain.box), dem.frame, moved)


def _open_dem(values: Values) -> Raster:
    dem = open_raster(values["dem"], values["variable"], values["nodata"])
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


def _crop(frame: Frame, boundary: Shapes, warn: Warn) -> Frame:
    if not boundary.polygons:
        raise InputError("holds lines but no polygon. Convert the outline to a polygon.")
    x, y = boundary.points.T
    box = frame.box_around(x, y, boundary.crs)
    if is_empty(box):
        raise InputError(f"lies outside the DEM, which has {frame.extent()}. Check its coordinate system.")
    along = np.transpose(frame.position(x, y, boundary.crs))
    if (along < -1).any() or (along > np.add(frame.shape, 1)).any():
        warn("terrain.boundary reaches beyond the DEM. The part outside is left out.")
    return frame.part(box)


def _heights(dem: Raster, frame: Frame, values: Values, warn: Warn) -> np.ndarray:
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
    size = settle_unit(given or stated or "m", stated, "length", "terrain.vertical_unit")

    def read(box: tuple[slice, slice]) -> np.ndarray:
        heights = dem.read(box)
        # The sea floor passes through -999 m, so that is a marker only where nothing else is near it.
        if not ((np.abs(heights + 999) < 100) & (heights != -999)).any():
            heights = np.where(heights == -999, np.nan, heights)
        if (absurd := heights[(heights * size < _GROUND[0]) | (heights * size > _GROUND[1])]).size:
            raise InputError(
                f"holds {absurd[0]:.8g}, which is no height on Earth. If it marks no-data, give it as "
                "terrain.nodata. Otherwise check terrain.vertical_unit."
            )
        for marker in _stray_heights(heights, size):
            warn(
                f"The DEM has heights of {marker:.8g}, far from all its others. "
                f"If they are no-data, set terrain.nodata = {marker:.8g}."
            )
        return heights * size

    coarser = same_crs(frame.crs, dem.frame.crs) and min(frame.cell_size) > 1.001 * max(dem.frame.cell_size)
    heights = replace(dem, read=read).onto(frame, "average" if coarser else "bilinear")
    if not np.isfinite(heights).any():
        raise InputError("has no valid height. Check its no-data value, and terrain.cell_size.")
    return heights


def _stray_heights(heights: np.ndarray, size: float) -> Iterator[float]:
    """The lowest and the highest value, if they lie far enough from the rest to be markers."""
    ground = heights[np.isfinite(heights)]
    for extreme, gap in ((ground.min(), 100), (ground.max(), 1000)) if ground.size else ():
        rest = ground[ground != extreme]
        if rest.size and np.abs(rest - extreme).min() * size > gap:
            yield float(extreme)


def _cells_under(shapes: Shapes, frame: Frame, inside: np.ndarray) -> np.ndarray:
    under = shapes.cells(frame) & inside
    if not under.any():
        raise InputError(
            f"covers no cell of the ground, which has {frame.extent()}. Check its coordinate system."
        )
    return under


def _cell_at(point: tuple[float, float], frame: Frame, source: Frame) -> Cell | None:
    """The cell under a point of the DEM, or None where `frame` does not reach."""
    position = np.array(frame.position(*point, source.crs))
    if not (frame.holds(position) or source.holds(source.position(*point))):
        raise InputError(
            f"{list(point)} is outside the DEM, which has {source.extent()}. "
            "Give [x, y] in the DEM's coordinates."
        )
    if not frame.holds(position):
        # Resampling drops a last row or column that is under half a cell wide. Points there move in.
        row, column = np.floor(position) + 0.5
        centre = frame.coordinates(row, column, source.crs)
        if not frame.holds(position, 0.5) or source.holds(source.position(*centre), -1e-6):
            return None
    row, column = np.clip(np.floor(position + 1e-9), 0, np.subtract(frame.shape, 1))
    return int(row), int(column)


def _outlet_cell(values: Values, heights: np.ndarray, frame: Frame, source: Frame) -> Cell | None:
    if values["outlet"] is None:
        if values["area"] is not None:
            raise InputError("is missing, and terrain.area needs it. Add it, or remove the area.")
        return None
    cell = _cell_at(values["outlet"], frame, source)
    if cell is None:
        raise InputError("is outside terrain.boundary. Move it inside.")
    if np.isnan(heights[cell]) and values["area"] is None:
        raise InputError(
            "is on no-data, or outside terrain.boundary. Move it, or give terrain.area to snap it."
        )
    return cell


def _review(terrain: Terrain, heights: np.ndarray, recipe: Recipe, warn: Warn) -> None:
    """Warn of what is allowed, but seldom meant."""
    inside, valid = np.isfinite(terrain.bed), np.isfinite(heights)
    if voids := np.sum(ndimage.binary_fill_holes(inside) & ~valid[terrain.box]):
        effect = "water drains into them" if terrain.catchment is None else "they are walled, and get no rain"
        warn(f"The DEM has {voids:,} no-data cells inside the domain: {effect}.")
    if (change := np.nanmax(np.abs(terrain.bed - heights[terrain.box]))) > _DEEP_CHANGE:
        warn(
            f"Removing depressions moved the ground by up to {change:.0f} m. "
            'If they are real, set terrain.depressions = "keep".'
        )
    if terrain.catchment is not None and recipe.area is None:
        cells = int(inside.sum())
        if cells < min(0.05 * valid.sum(), max(25, 1e-3 * valid.sum())) or terrain.catchment.beside_stream:
            warn(
                f"The outlet drains only {cells:,} of the DEM's {valid.sum():,} cells, "
                "and may have missed the stream. Give terrain.area to snap it."
            )
    if terrain.catchment is not None and not recipe.bounded and inside.sum() < 0.9 * valid.sum():
        cut = np.sum(rim(ndimage.binary_fill_holes(valid))[terrain.box] & inside)
        if cut > max(10, math.sqrt(inside.sum())):
            warn(f"The catchment meets the edge of the DEM in {cut:,} cells, and may go on beyond it.")
