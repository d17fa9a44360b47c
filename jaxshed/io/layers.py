"""The layers in a file of shapes, read so that nothing in the file can lead to a server.

pyogrio cannot be held to one driver, and some drivers fetch addresses. So it is shown only binary formats,
known by their first bytes and copied alone into a folder. GeoJSON and KML, which can hold links, are parsed
here.
"""

import json
import re
import shutil
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from rasterio.crs import CRS

from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import parse_crs
from jaxshed.io.text import existing_file, naming, read_text
from jaxshed.io.unread import refuse_by_name

Content = tuple[Any, CRS | None]
"""Geometries in the form of GeoJSON, and their coordinate system if it is stated."""

_FILES = (".shp", ".gpkg", ".fgb", ".kml", ".geojson")
_PARTS = (".shx", ".dbf", ".prj")
_MOST_BYTES = 4e9


class Layer(NamedTuple):
    """`geometry` is the type that the file declares, such as "MultiPolygon Z", or else "Unknown".

    `read` takes whether the attributes and heights are wanted too.
    """

    name: str
    geometry: str
    read: Callable[[bool], Content]


@contextmanager
def open_layers(path: Path) -> Iterator[list[Layer]]:
    if path.is_dir():
        refuse_by_name(path, shapes=True)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            zipped = _head(existing_file(path)).startswith(b"PK\3\4")
            yield _unzipped(path, Path(scratch)) if zipped else _layers(path, Path(scratch))
        except (OSError, sqlite3.Error, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            cause = re.sub(re.escape(scratch) + r"\S*shapes", path.stem, str(error)).split(";")[0].rstrip(".")
            raise InputError(f"cannot be read ({cause}). Export it again.") from None


def _layers(path: Path, scratch: Path) -> list[Layer]:
    head = _head(path)
    if head.startswith(b"\0\0\x27\x0a") and path.suffix.lower() != ".shx":
        return _shapefile(path, scratch)
    if head.startswith(b"SQLite format 3\0") and (head[68:70] == b"GP" or path.suffix.lower() == ".gpkg"):
        copy = _copied(path, scratch, ".gpkg")
        if (edits := Path(f"{path}-wal")).is_file():
            shutil.copyfile(edits, f"{copy}-wal")
        _check_tables(copy)
        return _ogr_layers(copy)
    if head.startswith(b"fgb\3fgb") and 0 in head[:12]:
        return _ogr_layers(_copied(path, scratch, ".fgb"))
    refuse_by_name(path, shapes=True)
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if start.startswith(b"<"):
        return _kml(path)
    if start and not start.startswith(b"{"):
        raise InputError(
            "cannot be read. Give a GeoPackage, a shapefile, GeoJSON, KML or FlatGeobuf. "
            f'Most other formats convert with: ogr2ogr converted.gpkg "{path.name}"'
        )
    return [Layer(path.stem, "Unknown", partial(_geojson, path))]


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(100)


def _unzipped(path: Path, scratch: Path) -> list[Layer]:
    """The layers of every file in a zip or KMZ archive."""
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if member.filename.lower().endswith((*_FILES, *_PARTS)) and Path(member.filename).name[0] != "."
        ]
        if sum(member.file_size for member in members) > _MOST_BYTES:
            raise InputError("unpacks to over 4 GB. Unpack it, and export the shapes that you need.")
        files = [Path(archive.extract(member, scratch / "zip")) for member in members]
        geodatabase = any(".gdb/" in name.lower() for name in archive.namelist())
    if not (files := [file for file in files if file.suffix.lower() in _FILES]):
        refuse_by_name(path, shapes=True)
        held = "an Esri File Geodatabase" if geodatabase else "no shapefile, GeoPackage, GeoJSON or KML"
        raise InputError(f"holds {held}. Unpack it, and convert the shapes: ogr2ogr converted.gpkg FILE")
    layers = []
    for file in files:
        with naming(file.name):
            layers += [(file, layer) for layer in _layers(file, scratch)]
    names = [layer.name for _, layer in layers]
    return [
        layer._replace(name=f"{file.relative_to(scratch / 'zip').as_posix()}/{layer.name}")
        if names.count(layer.name) > 1
        else layer
        for file, layer in layers
    ]


def _copied(path: Path, scratch: Path, suffix: str) -> Path:
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("is over 4 GB. Export the shapes that you need to a file of their own.")
    return Path(shutil.copyfile(path, Path(tempfile.mkdtemp(dir=scratch), "shapes" + suffix)))


def _shapefile(path: Path, scratch: Path) -> list[Layer]:
    import pyogrio

    if path.stat().st_size < 2 * int.from_bytes(_head(path)[24:28]):
        raise InputError("cannot be read as a shapefile: it is cut short. Export it again.")
    copy, crs = _copied(path, scratch, ".shp"), None
    for suffix in _PARTS:
        part = next(filter(Path.is_file, map(path.with_suffix, (suffix, suffix.upper()))), None)
        if part and suffix == ".prj":
            crs = parse_crs(read_text(part))
        elif part and part.stat().st_size:
            # The .dbf marks the records that were deleted.
            shutil.copyfile(part, copy.with_suffix(suffix))
    before = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": not copy.with_suffix(".shx").exists()})
    try:
        (layer,) = _ogr_layers(copy, encoding="ISO-8859-1")
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": before})
    return [Layer(path.stem, layer.geometry, lambda whole: (layer.read(whole)[0], crs))]


def _check_tables(path: Path) -> None:
    """GDAL's additions to SQL can open other sources. Plain SQLite lacks them, and so shows who uses them."""
    with closing(sqlite3.connect(path)) as database:
        tables = database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')").fetchall()
        for (name,) in tables:
            try:
                database.execute('SELECT * FROM "{}" LIMIT 0'.format(name.replace('"', '""')))
            except sqlite3.OperationalError as error:
                if not re.fullmatch(r"no such (module: rtree|(table|column): .*)", str(error)):
                    raise InputError(
                        f'has a virtual table or view, "{name}", which could name a server ({error}). '
                        "Export the layer that you need to a file of its own."
                    ) from None


def _ogr_layers(path: Path, **options: str) -> list[Layer]:
    import pyogrio.raw
    import shapely

    def read(name: str, whole: bool) -> Content:
        wanted: dict[str, Any] = {} if whole else {"columns": [], "force_2d": True}
        with warnings.catch_warnings(action="ignore"):
            about, _, shapes, columns = pyogrio.raw.read(path, layer=name, **wanted, **options)
        try:
            shapes = shapely.from_wkb(shapes, on_invalid="fix")
        except shapely.errors.ShapelyError as error:
            raise InputError(f"holds a shape that cannot be read ({error}). Repair its geometry.") from None
        stated = about["crs"] and not re.search(r'^\w+\["Undefined', about["crs"])
        features = [
            {"geometry": shape.__geo_interface__, "properties": dict(zip(about["fields"], row, strict=True))}
            for shape, *row in zip(shapes, *(column.tolist() for column in columns), strict=True)
            if shape
        ]
        return {"features": features}, parse_crs(about["crs"]) if stated else None

    with warnings.catch_warnings(action="ignore"):
        return [Layer(name, kind, partial(read, name)) for name, kind in pyogrio.list_layers(path) if kind]


def _geojson(path: Path, whole: bool) -> Content:
    content = json.loads(read_text(path))
    name = (content.get("crs") or {}).get("properties", {}).get("name")
    return content, parse_crs(name) if name else None


def _kml(path: Path) -> list[Layer]:
    """A layer for each folder, and for the placemarks outside any."""
    text = read_text(path).strip()
    if "<!ENTITY" in text:
        raise InputError("defines XML entities, which KML does not use. Export it again.")
    # Some exports use the prefix xsi without declaring it.
    text = re.sub(r"""\sxsi:schemaLocation=("[^"]*"|'[^']*')""", "", text)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"cannot be read as KML ({error}). Export it again.") from None
    folders: dict[str, list[Any]] = {}
    for folder in root.iter():
        name = (folder.findtext("{*}name") or "").strip() or path.stem
        for placemark in folder.findall("{*}Placemark"):
            folders.setdefault(name, []).extend(_kml_features(placemark))
    if not any(folders.values()) and root.find(".//{*}NetworkLink") is not None:
        raise InputError(
            "holds only a NetworkLink, which is not followed. Open it, and save the shapes themselves as KML."
        )

    def read(name: str, whole: bool) -> Content:
        return {"features": folders[name]}, CRS.from_epsg(4326)

    return [Layer(name, "Unknown", partial(read, name)) for name in folders]


def _kml_features(placemark: ElementTree.Element) -> Iterator[dict[str, Any]]:
    properties = {"name": placemark.findtext("{*}name")}
    for data in (*placemark.iterfind(".//{*}Data"), *placemark.iterfind(".//{*}SimpleData")):
        properties[data.get("name", "")] = data.findtext("{*}value") or data.text
    if shapes := list(_kml_shapes(placemark)):
        yield {"geometry": {"geometries": shapes}, "properties": properties}


def _kml_shapes(parent: ElementTree.Element) -> Iterator[dict[str, Any]]:
    def lines(element: ElementTree.Element, where: str) -> list[list[list[str]]]:
        texts = (re.sub(r"\s*,\s*", ",", found.text or "") for found in element.iterfind(where))
        return [[point.split(",") for point in text.split()] for text in texts if text.strip()]

    for element in parent:
        kind = element.tag.rpartition("}")[2]
        if kind == "MultiGeometry":
            yield from _kml_shapes(element)
        elif kind == "Polygon":
            outer, inner = (
                lines(element, f"{{*}}{s}BoundaryIs//{{*}}coordinates") for s in ("outer", "inner")
            )
            yield {"type": "Polygon", "coordinates": outer + inner}
        elif kind in ("LineString", "LinearRing"):
            shape = "MultiLineString" if kind == "LineString" else "Polygon"
            yield {"type": shape, "coordinates": lines(element, "{*}coordinates")}
