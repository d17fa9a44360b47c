"""[terrain]: from the DEM to the domain."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxshed.case.limits import FEWER_PIXELS, TERRAIN_BYTES, check_limit
from jaxshed.case.sections.domain import Domain, cell_at, placing_remedy, require_cells
from jaxshed.case.sections.structures.buildings import read_buildings
from jaxshed.case.sections.structures.drawn import Drawn
from jaxshed.case.sections.terrain.cells import cells_over, uses_subgrid
from jaxshed.case.sections.terrain.coarsening import fine_catchment, prepare_like
from jaxshed.case.sections.terrain.dem import height_unit, open_dem, read_heights
from jaxshed.case.sections.terrain.pixels import kept_pixels, prepare_pixels, review_kept
from jaxshed.case.sections.terrain.review import review_cover, review_diversions, review_terrain
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame, is_empty, metric_frame, same_crs
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.shapes import Shapes, read_shapes, shapes_label
from jaxshed.io.text import Warn, label, naming
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.catchment import Cell
from jaxshed.terrain.preparation import Recipe, prepare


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
        drawn = Drawn.read(case, dem.frame, level_unit, warn)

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
                heights[~require_cells(wanted & np.isfinite(heights), boundary, frame)] = np.nan
            review_cover(wanted, heights, noun, warn)
        if streams:
            with naming(f"terrain.streams: {shapes_label(values['streams'])}"):
                under = require_cells(streams.cells(frame) & np.isfinite(heights), streams, frame)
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
        raise InputError(
            f"lies outside the DEM, which has {frame.extent()}. {placing_remedy(boundary, frame)}"
        )
    along = np.transpose(frame.position(x, y, boundary.crs))
    if (along < -1).any() or (along > np.add(frame.shape, 1)).any():
        warn("terrain.boundary reaches beyond the DEM. The part outside is left out.")
    return frame.part(box)


def _outlet_cell(values: Values, heights: np.ndarray, frame: Frame, source: Frame) -> Cell | None:
    if values["outlet"] is None:
        if values["area"] is not None:
            raise InputError("is missing, and terrain.area needs it. Add it, or remove the area.")
        return None
    cell = cell_at(values["outlet"], frame, source)
    if cell is None:
        raise InputError("is outside terrain.boundary. Move it inside.")
    if np.isnan(heights[cell]) and values["area"] is None:
        raise InputError(
            "is on no-data, or outside terrain.boundary. Move it, or give terrain.area to snap it."
        )
    return cell
