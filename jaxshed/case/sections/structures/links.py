"""From what is drawn on the finest grid to links between the model's stores, flat or sub-grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxshed.case.case import Site
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.structures.drawn import Drawn
from jaxshed.numerics.arrays import as_float, as_indices
from jaxshed.physics.inlets import INLETS
from jaxshed.physics.sections import Sections, Terms
from jaxshed.physics.structures.culverts import Culverts
from jaxshed.physics.structures.weirs import Weirs
from jaxshed.terrain.lines import Line, crossings

Signs = tuple[Int[np.ndarray, " faces"], Int[np.ndarray, " faces"]]
"""Flat indices into one array of faces, and how often each crosses a line from left to right."""


class StoreMap(NamedTuple):
    """How the squares of the finest grid make up stores. Both are given by flat indices.

    Attributes:
        rained_on, flooded_by: The store on which a square's rain falls, and that whose level it has.
        floor, area, cell: Of stores.
        across: For a line, the `Signs` of each array of the ground's faces; and a position for any stores.
    """

    rained_on: Callable[[np.ndarray], np.ndarray]
    flooded_by: Callable[[np.ndarray], np.ndarray]
    floor: Float[np.ndarray, " pools"]
    area: Float[np.ndarray, "*stores"]
    cell: Callable[[np.ndarray], np.ndarray]
    across: Callable[[Line], tuple[list[Signs], Callable[[np.ndarray], np.ndarray]]]


def structures_on(stores: StoreMap, domain: Domain, sites: Sequence[Site]) -> dict[str, Any]:
    """The arguments of `Model` for culverts, weirs, sections and roofs. `sites` are on the model's cells."""
    fine = domain.finest
    found: dict[str, Any] = {}
    if fine.drawn.culverts:
        found["culverts"] = _culverts(stores, fine.drawn, fine.terrain.bed)
    if fine.drawn.weirs:
        found["weirs"] = _weirs(stores, fine.drawn, fine.terrain.bed, domain.terrain.bed.size)
    ends = [np.asarray(each.ends) for each in found.values()]
    if fine.drawn.culverts or any(site.along for site in sites):
        found["sections"] = _sections(
            stores, sites[1:], ends, len(fine.drawn.culverts), domain.pixels is None
        )
    if fine.roofs is not None and len(fine.roofs.eaves):
        area = np.bincount(stores.rained_on(fine.roofs.eaves), fine.roofs.area, stores.area.size)
        found["roofs"] = as_float(area.reshape(stores.area.shape) / stores.area)
    return found


def _culverts(stores: StoreMap, drawn: Drawn, bed: np.ndarray) -> Culverts:
    squares = np.ravel_multi_index(tuple(drawn.ends.T), bed.shape)
    ends, culverts = stores.flooded_by(squares), drawn.culverts
    floor = stores.floor[ends]
    inverts = np.transpose([culvert.levels(bed) for culvert in culverts])
    return Culverts(
        names=tuple(culvert.name for culvert in culverts),
        ends=as_indices(ends),
        fall=as_float(floor[0] - floor[1]),
        inverts=as_float(np.maximum(inverts - floor, 0)),
        inlet=as_indices([list(INLETS).index(culvert.inlet) for culvert in culverts]),
        **{
            name: as_float(np.array([getattr(culvert, name) for culvert in culverts], float))
            for name in ("width", "height", "count", "manning", "length", "blockage")
        },
    )


def _weirs(stores: StoreMap, drawn: Drawn, bed: np.ndarray, cells: int) -> Weirs:
    faces, lowest = drawn.faces, np.full(len(drawn.weirs), np.inf)
    assert faces is not None
    np.minimum.at(lowest, faces.weir, faces.crest)
    cut = faces.cuts
    ends = stores.flooded_by(
        np.array([np.ravel_multi_index(at.T, bed.shape) for at in (cut.left, cut.right)])
    )
    floor, cell = stores.floor[ends], stores.cell(ends)
    ways = np.array([cut.face, cut.face ^ 1]) * cells + cell
    return Weirs(
        names=tuple(weir.name for weir in drawn.weirs),
        ends=as_indices(ends),
        fall=as_float(floor[0] - floor[1]),
        crest=as_float(lowest),
        weir_coefficient=as_float(np.array([weir.coefficient for weir in drawn.weirs])),
        surveyed=as_float(lowest),
        weir=as_indices(faces.weir),
        length=as_float(cut.length),
        heights=as_float(faces.crest - floor[0]),
        ground=as_float(np.maximum(faces.beside(bed), floor).max(0) - floor[0]),
        faces=as_indices(np.where(cell[0] != cell[1], ways, 4 * cells)),
    )


def _sections(
    stores: StoreMap, sites: Sequence[Site], links: list[np.ndarray], culverts: int, is_flat: bool
) -> Sections:
    """`links` are the ends of each kind of structure, of which any culverts come first."""
    ground = 4 if is_flat else 1
    terms: list[list[np.ndarray]] = [[np.zeros((3, 0), int)] for _ in range(ground + len(links))]
    is_section = np.array([bool(site.along) or site.is_culvert for site in sites])
    sections = [site for site, chosen in zip(sites, is_section, strict=True) if chosen]
    for index, site in enumerate(sections):
        for line in site.along:
            signs, position = stores.across(line)
            for ends in links:
                count = crossings(line, *position(ends))
                signs.append(crossing_ways(np.append(count, -count)))
            for found, (faces, sign) in zip(terms, signs, strict=True):
                found.append(np.array([np.full(len(faces), index), faces, sign]))
    if culverts:
        own = np.tile(np.arange(len(sections) - culverts, len(sections)), 2)
        terms[ground].append(np.array([own, np.arange(2 * culverts), np.repeat([1, -1], culverts)]))
    return Sections(
        as_indices([site.cell for site in sites]),
        as_indices(np.where(is_section, np.cumsum(is_section) - 1, -1)),
        tuple(Terms(*map(as_indices, np.concatenate(found, 1))) for found in terms),
        as_float(np.array([site.area for site in sections])),
    )


def crossing_ways(count: Int[np.ndarray, " faces"]) -> Signs:
    return np.flatnonzero(count), count[count != 0]
