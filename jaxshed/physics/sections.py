"""Sites that read more than one cell: the net flow across a line, and the flow through a culvert."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxshed.numerics.arrays import pick
from jaxshed.terrain.grid import Faces

Sites = Int[Array, "sites 2"]


class Terms(NamedTuple):
    """The `section` adds `sign` times the flow at the flat index `face` of one array of faces."""

    section: Int[Array, " terms"]
    face: Int[Array, " terms"]
    sign: Int[Array, " terms"]


class Sections(eqx.Module):
    """The k-th of a run's `sites` stands for the k-th listed one, if it is in the same cell.

    Attributes:
        cells: Those of the listed sites, which are all the case's but the outlet.
        section: That of each listed site, or −1. The culverts are the last sections.
        terms: For each array of faces.
        area: That which drains through each section, in m².
    """

    cells: Int[Array, "listed 2"]
    section: Int[Array, " listed"]
    terms: tuple[Terms, ...]
    area: Float[Array, " sections"]

    def of(self, sites: Sites) -> Int[Array, " sites"]:
        """The section of each site, or −1."""
        count = min(len(sites), len(self.cells))
        same = jnp.all(sites[:count] == self.cells[:count], 1)
        return jnp.full(len(sites), -1, jnp.int32).at[:count].set(jnp.where(same, self.section[:count], -1))

    def relisted(self, cells: Sites, places: Int[ArrayLike, " sites"]) -> "Sections":
        """For a longer list of `cells`, in which the sites have moved to these `places`."""
        section = jnp.full(len(cells), -1, jnp.int32).at[places].set(self.of(cells[places]))
        return replace(self, cells=cells, section=section)

    def discharge(
        self, faces: Faces, sites: Sites, at_cells: Float[Array, " sites"]
    ) -> Float[Array, " sites"]:
        net = jnp.zeros(len(self.area), at_cells.dtype)
        for face, terms in zip(faces, self.terms, strict=True):
            if len(terms.section):
                net = net.at[terms.section].add(terms.sign * pick(face, terms.face))
        return self.read(net, sites, at_cells)

    def read(self, values: Array, sites: Sites, at_cells: Float[Array, " sites"]) -> Float[Array, " sites"]:
        """`values` are those of the last sections, or of all. Other sites keep theirs `at_cells`."""
        index = self.of(sites) - (len(self.area) - len(values))
        return jnp.where(index >= 0, values[jnp.maximum(index, 0)], at_cells)
