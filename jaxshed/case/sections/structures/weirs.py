"""[[weir]]: from lines to the faces on which they stand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.case.sections.structures.attributes import keys_of
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame
from jaxshed.io.shapes import Shapes, read_features, shapes_label
from jaxshed.io.text import Warn, naming
from jaxshed.terrain.lines import Cuts, Line, cuts, gaps, value_at

_ATTRIBUTES = {"weir.crest": ("crest",), "weir.height": ("height",)}
_TALL = 30.0


class Reach(NamedTuple):
    """One line of a weir. `crest` has a value for each point: a level, or a height `above_ground`."""

    shapes: Shapes
    crest: Float[np.ndarray, " points"]
    above_ground: bool


@dataclass(frozen=True, eq=False)
class Weir:
    name: str
    reaches: list[Reach]
    coefficient: float


class WeirFaces(NamedTuple):
    """The faces between two cells of the ground on which weirs stand: whose each is, and its crest."""

    cuts: Cuts
    weir: Int[np.ndarray, " faces"]
    crest: Float[np.ndarray, " faces"]

    def select(self, chosen: np.ndarray) -> "WeirFaces":
        return WeirFaces(self.cuts.select(chosen), self.weir[chosen], self.crest[chosen])

    def beside(self, values: np.ndarray) -> Float[np.ndarray, "2 faces"]:
        return np.array([value_at(values, cells) for cells in (self.cuts.left, self.cuts.right)])


def read_weirs(entries: list[Values], source: Frame, level_unit: float) -> list[Weir]:
    """`level_unit` is that of the DEM's heights, in m."""
    weirs: list[Weir] = []
    for number, entry in enumerate(entries, 1):
        name = entry["name"] or f"weir {number}"
        with naming(f'weir "{name}"' if entry["name"] else f"weir.{number}"):
            if entry["crest"] is not None and entry["height"] is not None:
                raise InputError("has both `crest` and `height`. Remove one.")
            if any(name == other.name for other in weirs):
                raise InputError("is there twice. Give each weir its own name.")
            with naming(shapes_label(entry["along"])):
                weirs.append(Weir(name, list(_reaches(entry, source, level_unit)), entry["coefficient"]))
    return weirs


def weir_faces(weirs: list[Weir], frame: Frame, heights: np.ndarray, warn: Warn) -> WeirFaces:
    """Where two weirs share a face, the later one stands: so a spillway can be cut into a bank."""
    reaches = [(index, reach) for index, weir in enumerate(weirs) for reach in weir.reaches]
    lines = [reach.shapes.paths(frame)[0] for _, reach in reaches]

    def under(line: Line, crests: np.ndarray, number: int) -> WeirFaces:
        (index, reach), cut = reaches[number], cuts(line, frame.shape, frame.cell_size)
        crest = np.interp(cut.place, np.arange(len(crests)), crests)
        faces = WeirFaces(cut, np.full(len(crest), index), crest)
        faces = faces.select(np.isfinite(faces.beside(heights)).all(0))
        return faces._replace(crest=faces.crest + reach.above_ground * faces.beside(heights).max(0))

    # A gap between two lines, however small, would leave a whole face open.
    found = [under(way, reaches[number][1].crest[[end, end]], number) for number, end, way in gaps(lines)]
    bridges = len(found)
    found += [under(line, reaches[number][1].crest, number) for number, line in enumerate(lines)]
    parts, *rest = zip(*found, strict=True)
    faces = WeirFaces(Cuts(*map(np.concatenate, zip(*parts, strict=True))), *map(np.concatenate, rest))
    _, which = np.unique(faces.cuts.left + faces.cuts.right, axis=0, return_inverse=True)
    rank, last = (
        np.repeat(np.arange(len(found)), [len(each.weir) for each in found]),
        np.zeros(len(which), int),
    )
    np.maximum.at(last, which, rank)
    for index in np.unique(faces.weir[last[which] < bridges]):
        warn(f'Weir "{weirs[index].name}" ends less than a cell from a weir\'s line, and the gap is closed.')
    faces = faces.select(rank == last[which])
    _review(weirs, faces, faces.crest - faces.beside(heights).max(0), warn)
    return faces


def _review(weirs: list[Weir], faces: WeirFaces, height: np.ndarray, warn: Warn) -> None:
    for index in np.unique(faces.weir):
        name, own = weirs[index].name, height[faces.weir == index]
        if own.max() < -0.01:
            warn(
                f'Weir "{name}" has its crest at least {-own.max():.2f} m below the ground, so the ground '
                "acts as its crest. Check the datum, or lower the DEM there."
            )
        if own.min() > _TALL:
            warn(
                f'Weir "{name}" stands at least {own.min():.0f} m above the ground. Check that its crest is '
                "a level on the DEM's datum, or its height one above the ground."
            )


def _reaches(entry: Values, source: Frame, level_unit: float) -> Iterator[Reach]:
    stated = {key: entry[key] for key in ("crest", "height") if entry[key] is not None}
    units = dict.fromkeys(("crest", "height"), level_unit)
    for feature in read_features(entry["along"], source.crs, "Line"):
        given = stated or keys_of(feature.attributes, _ATTRIBUTES, units)
        for line, levels in zip(feature.shapes.outlines, feature.levels, strict=True):
            # Many programs write a height of zero where they have none.
            has_levels = not given and np.isfinite(levels).all() and levels.any()
            if not (given or has_levels):
                raise InputError(
                    "gives no crest. Add `crest` or `height` to the weir; or give its lines heights, or an "
                    'attribute "crest".'
                )
            if has_levels:
                crest = levels * level_unit
            else:
                crest = np.full(len(line), given.get("crest", given.get("height")))
            yield Reach(
                Shapes([], [line], feature.shapes.crs), crest, not has_levels and "crest" not in given
            )
