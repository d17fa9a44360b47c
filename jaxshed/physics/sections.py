"""Sites that read more than one cell: the net flow across a line, and the flow through a culvert."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import pick
from jaxshed.terrain.grid import Faces

Sites = Int[Array, "sites 2"]


class Terms(NamedTuple):
    """The `site` adds `sign` times the flow at the flat index `face` of one array of faces."""

    site: Int[Array, " terms"]
    face: Int[Array, " terms"]
    sign: Int[Array, " terms"]


class Sections(eqx.Module):
    """The k-th of a run's `sites` stands for the case's k-th, if it is in the same cell.

    Attributes:
        cells: Those of all the case's sites but the outlet. Its culverts come last.
        is_section: Which of them are lines or culverts.
        terms: For each array of faces.
    """

    cells: Int[Array, "listed 2"]
    is_section: Bool[Array, " listed"]
    terms: tuple[Terms, ...]

    def discharge(
        self, faces: Faces, sites: Sites, at_cells: Float[Array, " sites"]
    ) -> Float[Array, " sites"]:
        net = jnp.zeros(len(self.cells), at_cells.dtype)
        for face, terms in zip(faces, self.terms, strict=True):
            if len(terms.site):
                net = net.at[terms.site].add(terms.sign * pick(face, terms.face))
        return self._replaced(sites, at_cells, net, 0)

    def depth(
        self, headwater: Float[Array, " culverts"], sites: Sites, at_cells: Float[Array, " sites"]
    ) -> Float[Array, " sites"]:
        return self._replaced(sites, at_cells, headwater, len(self.cells) - len(headwater))

    def _replaced(self, sites: Sites, at_cells: Array, own: Array, first: int) -> Array:
        """`own` holds a value for each listed site from the `first` on."""
        part = slice(first, max(min(len(sites), len(self.cells)), first))
        same = self.is_section[part] & jnp.all(sites[part] == self.cells[part], 1)
        return at_cells.at[part].set(jnp.where(same, own[: len(same)], at_cells[part]))
