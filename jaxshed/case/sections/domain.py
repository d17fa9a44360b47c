"""The ground that the model covers, and where points and shapes fall on it."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxshed.case.sections.structures.buildings import Roofs
from jaxshed.case.sections.structures.drawn import Drawn
from jaxshed.case.sections.terrain.cells import Edges
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame
from jaxshed.io.rasters.opening import open_raster
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.shapes import Shapes, read_shapes, shapes_label
from jaxshed.io.text import Warn, naming
from jaxshed.terrain.catchment import Cell
from jaxshed.terrain.lines import lengths_within
from jaxshed.terrain.preparation import Terrain


@dataclass(frozen=True, eq=False)
class Domain:
    """`frame` is that of the model. `source` is the DEM's own, in whose coordinates the case gives points.

    With sub-grid terrain, `pixels` is the domain on the DEM's own pixels, and `edges` part it into the cells.
    `noun` is what a message calls the squares of `frame`. Only the `finest` domain has what is `drawn`, and
    `roofs`, whose ground counts as `inside`.
    """

    terrain: Terrain
    frame: Frame
    source: Frame
    outlet_moved: float
    pixels: "Domain | None" = None
    edges: Edges | None = None
    noun: str = "cells"
    drawn: Drawn = field(default_factory=Drawn)
    roofs: Roofs | None = None
    is_closed: bool = False

    @property
    def finest(self) -> "Domain":
        """Where the ground, the boundaries and the sites are read."""
        return self.pixels or self

    @property
    def inside(self) -> np.ndarray:
        return np.isfinite(self.terrain.bed)

    @property
    def open_ground(self) -> np.ndarray:
        """Where water can stand."""
        return self.inside if self.roofs is None else self.inside & ~self.roofs.covered

    @cached_property
    def area(self) -> float:
        return float(self.inside.sum() * math.prod(self.frame.cell_size))

    @cached_property
    def counts(self) -> np.ndarray:
        """How many squares of the `finest` domain each cell holds."""
        return self.inside if self.pixels is None else self._sums(1)

    @property
    def weights(self) -> np.ndarray:
        """Each cell's share of the area. With sub-grid terrain, those on the rim are only partly inside."""
        return self.counts / self.counts.sum()

    def cell_means(self, values: Any) -> Any:
        """A number, or a field on the `finest` domain, on the cells."""
        if self.pixels is None or not np.ndim(values):
            return values
        means = self._sums(values) / np.maximum(self.counts, 1)
        return np.where(self.inside, means, means[self.inside][0])

    def _sums(self, values: Any) -> np.ndarray:
        assert self.edges is not None
        (top, left), bed = self.edges, self.finest.terrain.bed
        values, strips = np.broadcast_to(values, bed.shape), map(slice, top[:-1], top[1:])
        columns = (values[rows].sum(0, float, where=np.isfinite(bed[rows])) for rows in strips)
        return np.array([np.add.reduceat(sums, left[:-1]) for sums in columns])

    def cell(self, point: tuple[float, float], *, anywhere: bool = False) -> Cell:
        """The cell under a point. One that is yet to be snapped may be `anywhere`, even off the grid."""
        position = self.frame.position(*point, self.source.crs)
        if anywhere and np.abs(position).max() < 1e9:
            return math.floor(position[0]), math.floor(position[1])
        cell = cell_at(point, self.frame, self.source)
        if cell is None or np.isnan(self.terrain.bed[cell]):
            raise InputError(
                f"{list(point)} is outside the catchment, or on no-data. The domain has "
                f"{self.frame.extent(self.source.crs)}. Move it inside; a site can also be snapped by `area`."
            )
        return self.outdoors(cell)

    def outdoors(self, cell: Cell) -> Cell:
        if self.roofs is not None and self.roofs.covered[cell]:
            raise InputError("lies in one of terrain.buildings. Move it onto the ground beside it.")
        return cell

    def cell_over(self, pixel: Cell) -> Cell:
        """The cell that holds one of the `pixels`."""
        assert self.edges is not None
        row, column = (
            int(np.searchsorted(*pair, "right")) - 1 for pair in zip(self.edges, pixel, strict=True)
        )
        return row, column

    def centre(self, cell: Cell) -> tuple[float, float]:
        x, y = self.frame.coordinates(cell[0] + 0.5, cell[1] + 0.5)
        return float(x), float(y)

    def raster(self, source: Any, variable: str | None, warn: Warn = warnings.warn) -> Raster:
        return self.place(open_raster(source, variable, -999, warn))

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
        with naming(shapes_label(source)):
            shapes = read_shapes(source, self.source.crs)
            return require_cells(shapes.cells(self.frame) & self.open_ground, shapes, self.frame)

    def shares_under(self, source: Any) -> np.ndarray:
        """Each cell's share of some polygons, or else of the length of some lines, in any one unit."""
        with naming(shapes_label(source)):
            shapes = read_shapes(source, self.source.crs)
            shares = np.zeros(self.frame.shape, np.float32)
            shares += shapes.cells(self.frame) if shapes.polygons else 0
            # Polygons that hold no cell's centre count by their outlines.
            for line in () if shares.any() else shapes.paths(self.frame):
                cells, lengths = lengths_within(line, self.frame.shape, self.frame.cell_size)
                np.add.at(shares, tuple(cells.T), lengths)
            shares[~self.open_ground] = 0
            return require_cells(shares, shapes, self.frame)


def require_cells(under: np.ndarray, shapes: Shapes, frame: Frame) -> np.ndarray:
    if not under.any():
        raise InputError(
            f"covers no cell of the ground, which has {frame.extent()}. {placing_remedy(shapes, frame)}"
        )
    return under


def placing_remedy(shapes: Shapes, frame: Frame) -> str:
    unplaced = frame.crs is None and shapes.crs is not None
    return "Give the DEM's coordinate system as terrain.crs." if unplaced else "Check its coordinate system."


def cell_at(point: tuple[float, float], frame: Frame, source: Frame) -> Cell | None:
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
