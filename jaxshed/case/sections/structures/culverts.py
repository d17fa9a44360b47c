"""[[culvert]]: from the case file or a file of lines, to the cells at their ends."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxshed.case.sections.structures.attributes import keys_of, name_of
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame, convert
from jaxshed.io.shapes import read_features, shapes_label
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import unit_size
from jaxshed.physics.inlets import BOX_INLET, INLETS, PIPE_INLET
from jaxshed.terrain.cells import NEIGHBOURS
from jaxshed.terrain.lines import Line, crossings, value_at

_ATTRIBUTES = {
    "culvert.diameter": ("diameter", "diam", "dia"),
    "culvert.width": ("width", "span"),
    "culvert.height": ("height", "rise"),
    "culvert.count": ("count", "barrels", "number_of"),
    "culvert.inlet": ("inlet",),
    "culvert.manning": ("manning", "mannings_n", "manning_n", "n"),
    "culvert.inverts#from": ("from_invert", "from_inver", "us_invert", "invert_in"),
    "culvert.inverts#to": ("to_invert", "ds_invert", "invert_out"),
    "culvert.length": ("length",),
    "culvert.blockage": ("blockage",),
}
"""A shapefile cuts names to ten letters."""
_SIZES = ("diameter", "width", "height")
_NARROW, _WINDING = 0.05, 10
_DEEP, _OTHER_DATUM = 2.0, 30.0
"""In m. An invert that is so far below the ground is warned of, and one so far from it is refused."""


@dataclass(frozen=True, eq=False)
class Culvert:
    """`points` are its ends in the DEM's coordinates, and `cells` those on a grid.

    An invert that is NaN lies on the ground. `is_optional` says that it is one of a file's.
    """

    name: str
    points: Float[np.ndarray, "2 2"]
    inlet: str
    width: float
    height: float
    count: int
    manning: float
    inverts: Float[np.ndarray, "2"]
    length: float | None
    blockage: float
    is_optional: bool
    cells: Int[np.ndarray, "2 2"] | None = None

    def levels(self, bed: np.ndarray) -> Float[np.ndarray, "2"]:
        """Of its inverts, which lie no lower than the ground."""
        assert self.cells is not None
        return np.fmax(self.inverts, value_at(bed, self.cells))

    def describe(self, bed: np.ndarray) -> str:
        size = f"{self.width:.4g} m" + (
            "" if INLETS[self.inlet].is_pipe else f" wide and {self.height:.4g} m high"
        )
        parts = [f"{self.name}: {self.count} × {size}, {self.inlet}, {self.length:.4g} m long"]
        parts.append(f"inverts at {_pair(self.levels(bed))} m")
        return "; ".join(parts + [f"{100 * self.blockage:.3g} % blocked"] * bool(self.blockage))


def read_culverts(entries: list[Values], source: Frame, level_unit: float, warn: Warn) -> list[Culvert]:
    """`level_unit` is that of the DEM's heights, in m."""
    culverts: list[Culvert] = []
    for number, entry in enumerate(entries, 1):
        name = entry["name"] or f"culvert {number}"
        with naming(f'culvert "{name}"' if entry["name"] else f"culvert.{number}"):
            if len(entry["inverts"] or ()) not in (0, 2):
                raise InputError("needs two inverts, one at `from` and one at `to`. Or leave both out.")
            entry = entry | dict(
                zip(("from_invert", "to_invert"), entry["inverts"] or [np.nan] * 2, strict=True)
            )
            if (entry["file"] is None) != bool(entry["from"] and entry["to"]) or (
                entry["file"] is not None and (entry["from"] or entry["to"])
            ):
                raise InputError("needs `from` and `to`, or else a `file` of lines.")
            if entry["file"] is None:
                culverts.append(_culvert(name, np.array([entry["from"], entry["to"]]), entry))
            else:
                with naming(shapes_label(entry["file"])):
                    taken = {culvert.name for culvert in culverts}
                    culverts += _from_file(entry, source, level_unit, taken, warn)
    for name, count in Counter(culvert.name for culvert in culverts).items():
        if count > 1 or name.lower() == "outlet":
            raise InputError(f'culvert "{name}": that name is taken. Give each culvert its own.')
    return culverts


def placed(
    culverts: list[Culvert], frame: Frame, source: Frame, heights: np.ndarray, weirs: list[Line], warn: Warn
) -> list[Culvert]:
    """With their cells and lengths. `heights` are lowered to the inverts, or dry cells would feed them."""
    found, short, deep, odd = [], [], [], []
    for culvert in culverts:
        ends = np.transpose(frame.position(culvert.points[:, 0], culvert.points[:, 1], source.crs))
        cells, way = np.floor(np.nan_to_num(ends).clip(-9, 1e9) + 1e-9).astype(int), ends[1] - ends[0]
        cells = np.array([_on_its_side(end, cell, weirs) for end, cell in zip(ends, cells, strict=True)])
        if (cells[0] == cells[1]).all():
            axis = np.abs(way).argmax()
            cells[1, axis] += np.sign(way[axis]).astype(int)
            short.append(culvert.name)
        ground = value_at(heights, cells)
        if np.isfinite(ground).all():
            if (np.abs(ground - culvert.inverts) > _OTHER_DATUM).any():
                raise InputError(
                    f'culvert "{culvert.name}": its inverts are at {_pair(culvert.inverts)} m, and the '
                    f"ground at {_pair(ground)} m. Give them as levels on the DEM's datum."
                )
            deep += [culvert.name] * bool((ground - culvert.inverts > _DEEP).any())
            heights[tuple(cells.T)] = np.fmin(ground, culvert.inverts)
        apart = float(np.hypot(*(way * frame.cell_size[::-1])))
        length = culvert.length or apart
        odd += [culvert.name] * (min(culvert.width, culvert.height) < _NARROW or length > _WINDING * apart)
        found.append(replace(culvert, cells=cells, length=length))
    if short:
        warn(f"{listed(short)} both ends in one cell, so the outlet is moved on to the next cell.")
    if odd:
        warn(
            f"{listed(odd)} a size under {100 * _NARROW:g} cm, or a length over {_WINDING} times the "
            "distance between its ends. Check their units."
        )
    if deep:
        warn(
            f"{listed(deep)} an invert over {_DEEP:g} m below the ground, which is lowered to it. "
            "Check the datum, and that the ends lie at the foot of the bank."
        )
    return found


def _on_its_side(end: np.ndarray, cell: np.ndarray, weirs: list[Line]) -> np.ndarray:
    """The nearest cell that no weir parts from an end. The centre of its own may lie beyond one."""
    around = cell + np.array([(0, 0), *NEIGHBOURS])
    start, parted = np.broadcast_to(end, around.shape), np.zeros(len(around), bool)
    for line in weirs:
        parted |= crossings(line, start, around + 0.5) != 0
    return around[np.lexsort((np.hypot(*(around + 0.5 - end).T), parted))[0]] if parted[0] else cell


def listed(names: list[str]) -> str:
    """The start of a sentence, as far as its verb."""
    if len(names) == 1:
        return f'Culvert "{names[0]}" has'
    return f'{len(names):,} culverts, such as "{names[0]}", have'


def _from_file(
    entry: Values, source: Frame, level_unit: float, taken: set[str], warn: Warn
) -> Iterator[Culvert]:
    units = dict.fromkeys(_SIZES, entry["unit"] and unit_size(entry["unit"], "length")) | dict.fromkeys(
        ("from_invert", "to_invert", "length"), level_unit
    )
    features = [each for each in read_features(entry["file"], source.crs, "Line") if each.shapes.lines]
    if not features:
        raise InputError("holds no line. Draw each culvert as a line from its inlet to its outlet.")
    names = [name_of(feature.attributes) for feature in features]
    stem, uses = entry["name"] or Path(shapes_label(entry["file"])).stem, Counter(names)
    unsized, unlevelled = [], []
    for number, (name, feature) in enumerate(zip(names, features, strict=True), 1):
        name = name if name and uses[name] == 1 else f"{name or stem} {number}"
        name = f"{stem} {name}" if name in taken else name
        with naming(f'line "{name}"'):
            own, lines = keys_of(feature.attributes, _ATTRIBUTES, units), feature.shapes.lines
            if own.get("from_invert") == own.get("to_invert") == 0:
                del own["from_invert"], own["to_invert"]
                unlevelled.append(name)
            unsized += [name] * (not own.keys() & _SIZES)
            # The case's size stands in only for a line that has none.
            unset = dict.fromkeys(_SIZES if own.keys() & _SIZES else ())
            x, y = np.transpose([lines[0][0], lines[-1][-1]])
            points = np.transpose(convert(x, y, feature.shapes.crs, source.crs))
            yield replace(_culvert(name, points, entry | unset | own), is_optional=True)
    if unlevelled:
        warn(
            f"{listed(unlevelled)} both inverts at 0, which is taken for unknown. They are put on the ground."
        )
    if len(unsized) == len(features) and (others := list(features[0].attributes)):
        warn(
            f"No line of {shapes_label(entry['file'])} has a diameter, width or height, so all have the "
            f"case's size. Its attributes are {', '.join(others[:20])}. Rename any that is a size."
        )


def _culvert(name: str, points: np.ndarray, values: Values) -> Culvert:
    diameter, width, height = (values[key] for key in _SIZES)
    if not ((width and height and not diameter) or (diameter and not width and not height)):
        raise InputError("needs the `diameter` of a pipe, or else the `width` and `height` of a box.")
    inlet = values["inlet"] or (PIPE_INLET if diameter else BOX_INLET)
    if INLETS[inlet].is_pipe != bool(diameter):
        fitting = ", ".join(other for other, each in INLETS.items() if each.is_pipe == bool(diameter))
        raise InputError(
            f'is a {"pipe" if diameter else "box"}, and "{inlet}" is no inlet of one. Use {fitting}.'
        )
    if (points[0] == points[1]).all():
        raise InputError("starts where it ends. Put one end on each side of the bank.")
    inverts = np.array([values["from_invert"], values["to_invert"]])
    barrel = diameter or width, diameter or height, values["count"], values["manning"]
    return Culvert(name, points, inlet, *barrel, inverts, values["length"], values["blockage"], False)


def _pair(levels: np.ndarray) -> str:
    return " and ".join(f"{level:.2f}" for level in levels)
