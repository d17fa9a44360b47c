"""A case's culverts and weirs together, on their way from the map to the domain."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxshed.case.sections.structures.culverts import Culvert, listed, placed, read_culverts
from jaxshed.case.sections.structures.weirs import Weir, WeirFaces, read_weirs, weir_faces
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.frame import Frame
from jaxshed.io.text import Warn
from jaxshed.terrain.lines import value_at
from jaxshed.terrain.works import Works

_LISTED = 20


@dataclass(frozen=True, eq=False)
class Drawn:
    """Once they are `on` a frame, the culverts have cells and the weirs have `faces`."""

    culverts: list[Culvert] = field(default_factory=list)
    weirs: list[Weir] = field(default_factory=list)
    faces: WeirFaces | None = None

    @classmethod
    def read(cls, values: Values, source: Frame, level_unit: float, warn: Warn) -> "Drawn":
        return cls(
            read_culverts(values["culvert"], source, level_unit, warn),
            read_weirs(values["weir"], source, level_unit),
        )

    @property
    def ends(self) -> np.ndarray:
        """The (row, column) of each culvert's two ends."""
        return np.array([culvert.cells for culvert in self.culverts], int).reshape(-1, 2, 2)

    def describe(self, bed: np.ndarray) -> list[tuple[str, str]]:
        """A line for each of the first few culverts and weirs, after its kind."""
        lines = {"culvert": [culvert.describe(bed) for culvert in self.culverts], "weir": []}
        for index, weir in enumerate(self.weirs):
            assert self.faces is not None
            own = self.faces.select(self.faces.weir == index)
            crest = f"crest at {own.crest.min():.2f} to {own.crest.max():.2f} m"
            lines["weir"].append(f"{weir.name}: {own.cuts.length.sum():.4g} m long; {crest}")
        for each in lines.values():
            each[_LISTED:] = [f"and {len(each) - _LISTED:,} more"] * (len(each) > _LISTED)
        return [(kind, text) for kind, each in lines.items() for text in each]

    def on(self, frame: Frame, source: Frame, heights: np.ndarray, warn: Warn) -> "Drawn":
        """It lowers `heights` to the culverts' inverts."""
        faces = weir_faces(self.weirs, frame, heights, warn) if self.weirs else None
        lines = [reach.shapes.paths(frame)[0] for weir in self.weirs for reach in weir.reaches]
        return Drawn(placed(self.culverts, frame, source, heights, lines, warn), self.weirs, faces)

    def works(self, heights: np.ndarray) -> Works:
        pairs = (ends for ends in self.ends if np.isfinite(value_at(heights, ends)).all())
        culverts = tuple((tuple(one), tuple(other)) for one, other in map(np.ndarray.tolist, pairs))
        if self.faces is None:
            return Works(culverts)
        banks = np.concatenate([self.faces.cuts.left, self.faces.cuts.right])
        return Works(culverts, tuple(map(tuple, banks.tolist())))

    def within(self, box: tuple[slice, slice], bed: np.ndarray, warn: Warn) -> "Drawn":
        """Those on the `bed` within a `box`, in its rows and columns. It is NaN where water cannot go."""
        corner = np.array([side.start for side in box])
        kept, lost = [], []
        for culvert, cells in zip(self.culverts, self.ends - corner, strict=True):
            if np.isfinite(value_at(bed, cells)).all():
                kept.append(replace(culvert, cells=cells))
            elif culvert.is_optional:
                lost.append(culvert.name)
            else:
                end = "from" if np.isnan(value_at(bed, cells)[0]) else "to"
                raise InputError(
                    f'culvert "{culvert.name}": `{end}` is outside the catchment, on no-data or in a '
                    "building. Move it onto open ground in the DEM's coordinates, or remove the culvert."
                )
        if lost:
            warn(f"{listed(lost)} an end outside the catchment or in a building. Such culverts are left out.")
        if self.faces is None:
            return Drawn(kept)
        faces = self.faces._replace(cuts=self.faces.cuts._replace(left=self.faces.cuts.left - corner))
        faces = faces.select(np.isfinite(faces.beside(bed)).all(0))
        for index in np.setdiff1d(np.arange(len(self.weirs)), faces.weir):
            raise InputError(
                f'weir "{self.weirs[index].name}": passes between no two cells of the catchment, or a later '
                "weir takes its place. Check its coordinates, and that it is at least a cell long."
            )
        return Drawn(kept, self.weirs, faces)
