"""Polygons and lines from shapefiles and GeoJSON, and the cells under them."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.features import rasterize

from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame, parse_crs
from jaxshed.io.text import existing_file, read_text


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each polygon is a list of rings, the outer one first. Rings and lines are rows of x and y."""

    polygons: list[list[np.ndarray]]
    lines: list[np.ndarray]
    crs: CRS | None

    @property
    def points(self) -> np.ndarray:
        return np.concatenate([*self.lines, *(rings[0] for rings in self.polygons)])

    def cells(self, frame: Frame) -> np.ndarray:
        """The cells whose centre is inside a polygon, or that a line touches."""

        def placed(points: np.ndarray) -> list[list[float]]:
            x, y = points.T
            rows, columns = frame.position(x, y, self.crs)
            return np.clip(np.nan_to_num(np.stack([columns, rows], axis=1)), -1e8, 1e8).tolist()

        under = np.zeros(frame.shape, np.uint8)
        polygons = [{"type": "Polygon", "coordinates": list(map(placed, rings))} for rings in self.polygons]
        lines = [{"type": "LineString", "coordinates": placed(line)} for line in self.lines]
        for shapes, touched in ((polygons, False), (lines, True)):
            if shapes:
                rasterize(shapes, out=under, all_touched=touched)
        return under > 0


def read_shapes(source: Any, default_crs: CRS | None) -> Shapes:
    """The shapes in a file, or in an object with `__geo_interface__`."""
    try:
        content, crs = _content(source)
        parts = list(_parts(content))
        polygons = [
            [_points(ring, 4) for ring in rings] for kind, rings in parts if kind == "Polygon" and rings
        ]
        lines = [_points(line, 2) for kind, line in parts if kind == "LineString" and line]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(f"cannot be read ({error}). Give a shapefile or GeoJSON.") from None
    if not polygons and not lines:
        raise InputError("holds no polygon or line. Check that the right layer was exported.")
    shapes = Shapes(polygons, lines, crs)
    if crs is None:
        # GeoJSON is in degrees by its standard, but is often written in the map's own coordinates.
        in_degrees = default_crs is not None and (np.abs(shapes.points) <= (180, 90)).all()
        return Shapes(polygons, lines, CRS.from_epsg(4326) if in_degrees else default_crs)
    return shapes


def _content(source: Any) -> tuple[Any, CRS | None]:
    if not isinstance(source, Path):
        crs = getattr(source, "crs", None)
        return source.__geo_interface__, parse_crs(str(crs)) if crs else None
    if source.suffix.lower() != ".shp":
        content = json.loads(read_text(source))
        name = (content.get("crs") or {}).get("properties", {}).get("name")
        return content, parse_crs(name) if name else None
    import shapefile

    try:
        with existing_file(source).open("rb") as file:
            shapes = [
                shape.__geo_interface__ for shape in shapefile.Reader(shp=file).iterShapes() if shape.points
            ]
    except (shapefile.ShapefileException, struct.error, OSError) as error:
        raise InputError(f"cannot be read as a shapefile ({error}). Export it again.") from None
    sidecars = [path for path in map(source.with_suffix, (".prj", ".PRJ")) if path.is_file()]
    return {"geometries": shapes}, parse_crs(read_text(sidecars[0])) if sidecars else None


def _parts(content: Any) -> Iterator[tuple[str, Any]]:
    """Every simple geometry, however it is nested in features and collections."""
    if content is None:
        return
    if "coordinates" in content:
        kind, coordinates = content["type"], content["coordinates"]
        for part in coordinates if kind.startswith("Multi") else [coordinates]:
            yield kind.removeprefix("Multi"), part
    for inner in (*content.get("features", ()), *content.get("geometries", ()), content.get("geometry")):
        yield from _parts(inner)


def _points(coordinates: Any, least: int) -> np.ndarray:
    points = np.array([(point[0], point[1]) for point in coordinates], float)
    if least == 4 and len(points) and (points[0] != points[-1]).any():
        points = np.concatenate([points, points[:1]])
    if len(points) < least or not np.isfinite(points).all():
        raise InputError(
            "holds a shape with too few points, or ones that are not numbers. Repair its geometry."
        )
    return points
