"""[terrain]: the ground that the model covers, and where points and shapes fall on it."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxshed.case.limits import FEWER_PIXELS, TERRAIN_BYTES, check_limit
from jaxshed.case.sections.structures.buildings import Roofs, read_buildings
from jaxshed.case.sections.structures.drawn import Drawn
from jaxshed.case.sections.terrain.cells import Edges, cells_over, uses_subgrid
from jaxshed.case.sections.terrain.coarsening import fine_catchment, prepare_like
from jaxshed.case.sections.terrain.dem import height_unit, open_dem, read_heights
from jaxshed.case.sections.terrain.pixels import kept_pixels, prepare_pixels, review_kept
from jaxshed.case.sections.terrain.review import review_cover, review_diversions, review_terrain
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame, is_empty, metric_frame, same_crs
from jaxshed.io.rasters.opening import open_raster
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.shapes import Shapes, read_shapes, shapes_label
from jaxshed.io.text import Warn, label, naming
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.catchment import Cell
from jaxshed.terrain.lines import lengths_within
from jaxshed.terrain.preparation import Recipe, Terrain, prepare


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
        cell = _cell_at(point, self.frame, self.source)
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
            return _require_cells(shapes.cells(self.frame) & self.open_ground, shapes, self.frame)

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
            return _require_cells(shares, shapes, self.frame)


def read_domain(case: Values, warn: Warn) -> Domain:
    # Not every solver, routing law and method allows sub-grid terrain.
    values, run = case["terrain"], case["run"] | {"method": case["uncertainty"]["method"]}
    if values["rim"] == "closed" and values["outlet"] is not None:
        raise InputError(
            'terrain.rim is "closed", which lets no water out, and there is a terrain.outlet. Remove one. '
            "With an outlet, the rest of the rim is a wall already."
        )
    with naming(f"terrain.dem: {label(values['dem'])}"):
        dem = open_dem(values, warn)
        frame = metric_frame(dem.frame, values["cell_size"])
    if not same_crs(frame.crs, dem.frame.crs):
        warn(
            "The DEM's map is not in true metres. "
            f"It is reprojected to {frame.crs}, with {frame.cell_size[0]:.3g} m cells."
        )
    boundary = None
    if values["boundary"] is not None:
        with naming(f"terrain.boundary: {shapes_label(values['boundary'])}"):
            boundary = read_shapes(values["boundary"], dem.frame.crs, "Polygon")

    drawn = Drawn()
    if case["culvert"] or case["weir"]:
        with naming(f"terrain.dem: {label(values['dem'])}"):
            level_unit = height_unit(dem, values, warn)
        drawn = Drawn.read(case, dem.frame, level_unit)

    def cropped(frame: Frame) -> Frame:
        if boundary is None:
            return frame
        with naming(f"terrain.boundary: {shapes_label(values['boundary'])}"):
            return _crop(frame, boundary, warn)

    if uses_subgrid(values, run, dem.frame, warn):
        own = cropped(metric_frame(dem.frame, None))
        if (kept := kept_pixels(own)) is own or uses_subgrid(values, run, kept, warn):
            review_kept(own, kept, warn)
            pixels = _prepared(values, dem, boundary, drawn, kept, frame, warn)
            terrain, frame, edges = cells_over(pixels.terrain, pixels.frame, frame)
            return Domain(terrain, frame, dem.frame, pixels.outlet_moved, pixels, edges)
    return _prepared(values, dem, boundary, drawn, cropped(frame), None, warn)


def _prepared(
    values: Values,
    dem: Raster,
    boundary: Shapes | None,
    drawn: Drawn,
    frame: Frame,
    cells: Frame | None,
    warn: Warn,
) -> Domain:
    """The domain on `frame`, which is that of the pixels if there are sub-grid `cells` over it."""
    streams, noun = None, "pixels" if cells else "cells"
    if values["streams"] is not None:
        with naming(f"terrain.streams: {shapes_label(values['streams'])}"):
            streams = read_shapes(values["streams"], dem.frame.crs, "Line")
    with naming("terrain.cell_size" if values["cell_size"] and not cells else "terrain.dem"):
        remedy = FEWER_PIXELS if cells else "Give a larger terrain.cell_size, or clip with terrain.boundary."
        if not cells:
            check_limit("cells", math.prod(frame.shape), remedy)
        check_memory(math.prod(frame.shape) * TERRAIN_BYTES, remedy)

    def ground(frame: Frame, warn: Warn) -> np.ndarray:
        wanted = boundary.cells(frame) if boundary else np.ones(frame.shape, bool)
        with naming(f"terrain.dem: {label(values['dem'])}"):
            heights = read_heights(dem, height_unit(dem, values, warn), frame, wanted, noun, warn)
        if boundary:
            with naming(f"terrain.boundary: {shapes_label(values['boundary'])}"):
                heights[~_require_cells(wanted & np.isfinite(heights), boundary, frame)] = np.nan
            review_cover(wanted, heights, noun, warn)
        if streams:
            with naming(f"terrain.streams: {shapes_label(values['streams'])}"):
                under = _require_cells(streams.cells(frame) & np.isfinite(heights), streams, frame)
            heights[under] -= values["burn_depth"]
        return heights

    heights = ground(frame, warn)
    with naming("terrain.outlet"):
        near = _outlet_cell(values, heights, frame, dem.frame)
    drawn = drawn.on(frame, dem.frame, heights, warn)
    snapping = near, values["area"], values["snap_distance"]
    recipe = Recipe(
        frame.cell_size, values["depressions"], *snapping, bool(boundary), works=drawn.works(heights)
    )
    is_averaged = values["cell_size"] and not cells and not recipe.works
    fine = fine_catchment(ground, frame, dem.frame, values["outlet"], recipe) if is_averaged else None
    with naming("terrain.outlet"):
        if cells:
            terrain = prepare_pixels(heights, recipe, frame, cells, warn)
        else:
            terrain = prepare_like(fine, heights, recipe, warn) if fine else prepare(heights, recipe)
    domain = Domain(
        terrain, frame.part(terrain.box), dem.frame, 0.0, noun=noun, is_closed=values["rim"] == "closed"
    )
    domain = _built_on(domain, values["buildings"], drawn, warn)
    review_terrain(terrain, heights, recipe, noun, warn)
    review_diversions(terrain, recipe, frame, dem.frame, noun, warn)
    if terrain.catchment is None or near is None:
        return domain
    shift = np.add(terrain.catchment.outlet, [side.start for side in terrain.box]) - near
    return replace(domain, outlet_moved=float(np.hypot(*(shift[::-1] * frame.cell_size))))


def _built_on(domain: Domain, buildings: Any, drawn: Drawn, warn: Warn) -> Domain:
    terrain, bed = domain.terrain, domain.terrain.bed
    if buildings is not None:
        roofs = read_buildings(buildings, domain.frame, domain.source, domain.inside, domain.noun, warn)
        domain, bed = replace(domain, roofs=roofs), np.where(roofs.covered, np.nan, bed)
        if terrain.catchment is not None:
            with naming("terrain.outlet"):
                domain.outdoors(terrain.catchment.outlet)
    return replace(domain, drawn=drawn.within(terrain.box, bed, warn))


def _crop(frame: Frame, boundary: Shapes, warn: Warn) -> Frame:
    if not boundary.polygons:
        raise InputError("holds lines but no polygon. Convert the outline to a polygon.")
    x, y = boundary.points.T
    box = frame.box_around(x, y, boundary.crs)
    if is_empty(box):
        raise InputError(f"lies outside the DEM, which has {frame.extent()}. {_remedy(boundary, frame)}")
    along = np.transpose(frame.position(x, y, boundary.crs))
    if (along < -1).any() or (along > np.add(frame.shape, 1)).any():
        warn("terrain.boundary reaches beyond the DEM. The part outside is left out.")
    return frame.part(box)


def _require_cells(under: np.ndarray, shapes: Shapes, frame: Frame) -> np.ndarray:
    if not under.any():
        raise InputError(
            f"covers no cell of the ground, which has {frame.extent()}. {_remedy(shapes, frame)}"
        )
    return under


def _remedy(shapes: Shapes, frame: Frame) -> str:
    unplaced = frame.crs is None and shapes.crs is not None
    return "Give the DEM's coordinate system as terrain.crs." if unplaced else "Check its coordinate system."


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
