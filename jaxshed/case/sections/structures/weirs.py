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
from jaxshed.terrain.lines import Cuts, cuts, value_at

_ATTRIBUTES = {"weir.crest": ("crest", "level", "elevation", "elev", "z"), "weir.height": ("height",)}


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
    found = []
    for index, weir in enumerate(weirs):
        lowest = highest = -np.inf
        for reach in weir.reaches:
            cut = cuts(reach.shapes.paths(frame)[0], frame.shape, frame.cell_size)
            crest = np.interp(cut.place, np.arange(len(reach.crest)), reach.crest)
            faces = WeirFaces(cut, np.full(len(crest), index), crest)
            faces = faces.select(np.isfinite(faces.beside(heights)).all(0))
            ground = faces.beside(heights).max(0)
            found.append(faces._replace(crest=faces.crest + reach.above_ground * ground))
            highest = max(highest, np.max(found[-1].crest - ground, initial=-np.inf))
        if lowest < highest < -0.01:
            warn(
                f'Weir "{weir.name}" has its crest at least {-highest:.2f} m below the ground, so the ground '
                "acts as its crest. Check the datum, or lower the DEM there."
            )
    parts, *rest = zip(*found, strict=True)
    faces = WeirFaces(Cuts(*map(np.concatenate, zip(*parts, strict=True))), *map(np.concatenate, rest))
    _, which = np.unique(faces.cuts.left + faces.cuts.right, axis=0, return_inverse=True)
    last = np.zeros(len(which), int)
    np.maximum.at(last, which, faces.weir)
    return faces.select(faces.weir == last[which])


def _reaches(entry: Values, source: Frame, level_unit: float) -> Iterator[Reach]:
    stated = {key: entry[key] for key in ("crest", "height") if entry[key] is not None}
    units = dict.fromkeys(("crest", "height"), level_unit)
    for feature in read_features(entry["along"], source.crs, "Line"):
        given = stated or keys_of(feature.attributes, _ATTRIBUTES, units)
        for line, levels in zip(feature.shapes.outlines, feature.levels, strict=True):
            # Many programs write a height of zero where they have none.
            has_levels = not stated and np.isfinite(levels).all() and levels.any()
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
