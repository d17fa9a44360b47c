"""Polygons and lines from files of shapes, and the cells under them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.crs import CRS
from rasterio.features import rasterize

from jaxshed.errors import InputError
from jaxshed.io.layers import Layer, open_layers
from jaxshed.io.rasters.frame import Frame, parse_crs
from jaxshed.io.text import label, suggest


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each polygon is a list of rings, the outer one first. Rings and lines are rows of x and y."""

    polygons: list[list[np.ndarray]]
    lines: list[np.ndarray]
    crs: CRS | None
    content: Any = None
    """What they were read from, in the form of GeoJSON."""

    @property
    def outlines(self) -> list[np.ndarray]:
        """The lines, and the outer ring of each polygon."""
        return [*self.lines, *(rings[0] for rings in self.polygons)]

    @property
    def points(self) -> np.ndarray:
        return np.concatenate(self.outlines)

    def holds(self, kind: str | None) -> bool:
        return bool({"Polygon": self.polygons, "Line": self.lines, None: self.polygons or self.lines}[kind])

    def paths(self, frame: Frame) -> list[np.ndarray]:
        """The `outlines` as rows and columns, with their fractions."""
        return [self._placed(line, frame) for line in self.outlines]

    def cells(self, frame: Frame) -> np.ndarray:
        """The cells whose centre is inside a polygon, or that a line touches."""
        under = np.zeros(frame.shape, np.uint8)
        lines = [{"type": "LineString", "coordinates": self._drawn(line, frame)} for line in self.lines]
        for shapes, touched in ((self._areas(frame), False), (lines, True)):
            if shapes:
                rasterize(shapes, out=under, all_touched=touched)
        return under > 0

    def _areas(self, frame: Frame) -> list[dict[str, Any]]:
        drawn = ([self._drawn(ring, frame) for ring in rings] for rings in self.polygons)
        return [{"type": "Polygon", "coordinates": rings} for rings in drawn]

    def _drawn(self, points: np.ndarray, frame: Frame) -> list[list[float]]:
        return self._placed(points, frame)[:, ::-1].tolist()

    def _placed(self, points: np.ndarray, frame: Frame) -> np.ndarray:
        x, y = points.T
        return np.clip(np.nan_to_num(np.stack(frame.position(x, y, self.crs), axis=1)), -1e8, 1e8)


class Feature(NamedTuple):
    """`levels` are the heights of the points of each of the shapes' `outlines`, or NaN."""

    attributes: dict[str, Any]
    shapes: Shapes
    levels: list[np.ndarray]


def read_shapes(source: Any, default_crs: CRS | None, kind: str | None = None, whole: bool = False) -> Shapes:
    """The shapes in a file, in an object with `__geo_interface__`, or in a table of `file` and `layer`.

    A list of points is one line in `default_crs`. Of several layers, with none named, the only one is taken
    that holds the `kind`, "Polygon" or "Line". With `whole`, the content keeps attributes and heights.
    """
    source, name = (source["file"], source["layer"]) if isinstance(source, dict) else (source, None)
    if isinstance(source, list):
        return _shapes({"type": "LineString", "coordinates": source}, default_crs)
    with _reading():
        if isinstance(source, Path):
            with open_layers(source) as layers:
                shapes = _chosen(layers, name, kind, whole)
        else:
            crs = getattr(source, "crs", None)
            shapes = _shapes(source.__geo_interface__, parse_crs(str(crs)) if crs else None)
    if not shapes.holds(None):
        raise InputError("holds no polygon or line. Check that the right layer was exported.")
    if shapes.crs is None:
        # GeoJSON is in degrees by its standard, but is often written in the map's own coordinates.
        in_degrees = default_crs is not None and (np.abs(shapes.points) <= (180, 90)).all()
        return replace(shapes, crs=CRS.from_epsg(4326) if in_degrees else default_crs)
    return shapes


def read_features(source: Any, default_crs: CRS | None, kind: str) -> list[Feature]:
    """As `read_shapes`, one feature at a time."""
    whole, features = read_shapes(source, default_crs, kind, whole=True), []
    with _reading():
        for content in whole.content.get("features") or whole.content.get("geometries") or [whole.content]:
            parts = list(_parts(content))
            outlines = [line for form, line in parts if form == "LineString" and line]
            outlines += [rings[0] for form, rings in parts if form == "Polygon" and rings]
            shapes = _shapes(content, whole.crs)
            # A ring may have been closed with one more point.
            levels = [
                np.resize([float(point[2]) if len(point) > 2 else np.nan for point in line], len(points))
                for line, points in zip(outlines, shapes.outlines, strict=True)
            ]
            features.append(Feature(dict(content.get("properties") or {}), shapes, levels))
    return features


def numbered_cells(each: list[Shapes], frame: Frame) -> np.ndarray:
    """For each cell, the number from 1 of the shapes in whose polygons its centre is, or else 0."""
    areas = [(area, number) for number, shapes in enumerate(each, 1) for area in shapes._areas(frame)]
    return rasterize(areas, out=np.zeros(frame.shape, np.int32))


def shapes_label(source: Any) -> str:
    """What to call anything that `read_shapes` takes."""
    return (
        "along" if isinstance(source, list) else label(source["file"] if isinstance(source, dict) else source)
    )


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(f"cannot be read ({error}). Give a GeoPackage, shapefile, GeoJSON or KML.") from None


def _chosen(layers: list[Layer], name: str | None, kind: str | None, whole: bool) -> Shapes:
    names = [layer.name for layer in layers]
    if name is not None:
        if name not in names:
            raise InputError(f'has no layer "{name}". {suggest(name, names)}')
        return _shapes(*layers[names.index(name)].read(whole))
    others = {"Polygon": "Point|Line", "Line": "Point|Polygon", None: "Point"}[kind]
    layers = [layer for layer in layers if not re.search(others, layer.geometry)] or layers
    fitting, shapes = [], Shapes([], [], None)
    for layer in layers:
        shapes = _shapes(*layer.read(whole))
        if shapes.holds(kind):
            fitting.append(shapes)
        if len(fitting) > 1:
            listed = ", ".join(f'"{layer.name}"' for layer in layers[:30])
            raise InputError(
                f"has several layers that could be meant: {listed}. "
                f'Name one, as in {{ file = "...", layer = "{layer.name}" }}.'
            )
    if not fitting and len(layers) > 1:
        raise InputError(
            f"has no layer of {(kind or 'polygon or line').lower()}s among {', '.join(names[:30])}. "
            "Check that the right layer was exported."
        )
    return fitting[0] if fitting else shapes


def _shapes(content: Any, crs: CRS | None) -> Shapes:
    parts = list(_parts(content))
    polygons = [[_points(ring, 4) for ring in rings] for kind, rings in parts if kind == "Polygon" and rings]
    lines = [_points(line, 2) for kind, line in parts if kind == "LineString" and line]
    return Shapes(polygons, lines, crs, content)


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
