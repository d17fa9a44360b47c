"""Storage and conveyance: where a model keeps its water, and how that moves."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxshed.numerics.arrays import Field, Plane, add_at, pick, ramp
from jaxshed.numerics.links import LinkOperator
from jaxshed.numerics.stencil import CENTRE, StencilOperator
from jaxshed.physics.losses.base import AbstractLoss, Capacity
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import SOIL_STORE
from jaxshed.physics.sections import Sites
from jaxshed.physics.soil_store import SoilStore
from jaxshed.terrain.grid import OFFSETS, OPPOSITE, Faces, total

Depths = Float[Array, "*stores"]
"""For each store, a volume over its area."""
_Links = list[tuple[Int[Array, "2 links"], Float[Array, "2 links"]]]
"""For each kind of structure, stores and a flow for each."""
_THINNEST_SOIL = 1e-4
"""In m. Even paved ground stores this much, so that its saturation has a meaning."""


class Downhill(NamedTuple):
    """The paths of water within the soil. Flows along them are for each unit of width and slope.

    Attributes:
        gain: From the flow of every store, the depth that each gains, less what it loses.
        exits: The width times the slope with which each store drains out of the domain.
    """

    gain: StencilOperator | LinkOperator
    exits: Depths

    @property
    def leaving(self) -> Depths:
        return -self.gain.centre


class AbstractStores(eqx.Module):
    """Stores, and the faces through which water leaves them.

    A `transfer` is what crosses each face in a step, in the unit that suits the kind of store. The faces of
    the ground are followed by one array for each of `Model.structures`, which the public methods take in.
    """

    model: Model

    @property
    @abc.abstractmethod
    def soil(self) -> AbstractLoss:
        """The loss model, with its parameters on the stores."""

    @property
    def soil_store(self) -> SoilStore:
        """With its parameters on the stores, and the storage of the pervious ground spread over each."""
        values = {parameter.name: self.parameter(parameter.name) for parameter in SOIL_STORE}
        storage = self.soil.cell_mean(values.pop("storage"))
        return SoilStore(jnp.where(storage > _THINNEST_SOIL, storage, _THINNEST_SOIL), **values)

    @property
    @abc.abstractmethod
    def downhill(self) -> Downhill: ...

    @abc.abstractmethod
    def parameter(self, name: str) -> Depths: ...

    @abc.abstractmethod
    def fill(self, field: Field) -> Depths:
        """A number, or a field on the cells, on the stores."""

    @abc.abstractmethod
    def volume(self, depth: Depths) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def supply(self, start: Array, end: Array) -> Depths:
        """The depth that rain and inflows add from `start` to `end`."""

    @abc.abstractmethod
    def hold(self, depth: Depths, time: Array) -> Depths:
        """`depth` with any stage boundary imposed."""

    @abc.abstractmethod
    def held(self) -> Bool[Array, "*stores"]: ...

    @abc.abstractmethod
    def capacity(self, soil: Capacity, start: Depths, rain: Depths) -> Capacity:
        """What a store can take in a step from the depth `start`, if wet `soil` can take so much."""

    @abc.abstractmethod
    def flooded_share(self, depth: Depths) -> Depths | None:
        """The share of a store's intake that is beyond its own area, or None if water never spreads."""

    @abc.abstractmethod
    def levels(self, depth: Depths, stores: Int[Array, "*chosen"]) -> Float[Array, "*chosen"]:
        """The height of the water above the floor of some `stores`, which are flat indices."""

    @abc.abstractmethod
    def _discharge(self, depth: Depths) -> Faces: ...

    @abc.abstractmethod
    def of_source(self, values: Field) -> Field:
        """For each face of the ground, the value of the store that it drains."""

    @abc.abstractmethod
    def _arriving(self, faces: Faces) -> Depths: ...

    @abc.abstractmethod
    def _leaving(self, faces: Faces) -> Depths: ...

    @abc.abstractmethod
    def _exiting(self, faces: Faces) -> Float[Array, ""]: ...

    @property
    @abc.abstractmethod
    def transfer_unit(self) -> float:
        """The volume that a transfer of 1 stands for."""

    @abc.abstractmethod
    def as_depth(self, transferred: Depths) -> Depths:
        """A sum of transfers for each store, as a depth on it."""

    @abc.abstractmethod
    def _at_cells(self, name: str, values: Depths, sites: Sites) -> Float[Array, " 1+sites"]: ...

    @abc.abstractmethod
    def _through_cells(self, faces: Faces, sites: Sites) -> Float[Array, " sites"]: ...

    @abc.abstractmethod
    def map(self, name: str, values: Depths) -> Plane:
        """The variable `name` on the cells."""

    @abc.abstractmethod
    def _face_maps(self, faces: Faces) -> Float[Array, "4 rows cols"]: ...

    @abc.abstractmethod
    def cell_of(self, store: Any) -> Int[Array, ""]:
        """The flat index of a store's cell."""

    def discharge(self, depth: Depths) -> Faces:
        """What leaves through each face, in m³/s."""
        levels = [(each, self.levels(depth, each.ends)) for each in self.model.structures]
        return *self._discharge(depth), *(each.leaving(at, each.drop(at)) for each, at in levels)

    def scaled(self, faces: Faces, factors: Field) -> Faces:
        """Each face times the factor of the store that it drains."""
        ground, links = self._parted(faces)
        on_ground = (self.of_source(factors) * face for face in ground)
        return *on_ground, *(pick(factors, ends) * flow for ends, flow in links)

    def arriving(self, faces: Faces) -> Depths:
        """The sum over the faces that lead into each store."""
        ground, links = self._parted(faces)
        return _with_links(self._arriving(ground), [(ends[::-1], flow) for ends, flow in links])

    def leaving(self, faces: Faces) -> Depths:
        ground, links = self._parted(faces)
        return _with_links(self._leaving(ground), links)

    def exiting(self, faces: Faces) -> Float[Array, ""]:
        """The sum over the faces that lead out of the domain."""
        return self._exiting(self._parted(faces)[0])

    def at_sites(self, name: str, values: Depths, sites: Sites) -> Float[Array, " 1+sites"]:
        """The variable `name` at the outlet, and then at each site. A culvert's depth is its headwater."""
        found, culverts, sections = (
            self._at_cells(name, values, sites),
            self.model.culverts,
            self.model.sections,
        )
        if name != "depth" or culverts is None or sections is None:
            return found
        headwater = self.levels(values, culverts.ends[0]) - culverts.inverts[0]
        return found.at[1:].set(sections.read(jnp.where(headwater < 0, 0, headwater), sites, found[1:]))

    def through_sites(self, faces: Faces, sites: Sites) -> Float[Array, " sites"]:
        found, sections = self._through_cells(faces, sites), self.model.sections
        return found if sections is None else sections.discharge(faces, sites, found)

    def face_maps(self, faces: Faces) -> Float[Array, "4 rows cols"]:
        """The flow over the ground and over weirs. That in culverts is left out."""
        maps = self._face_maps(self._parted(faces)[0])
        if (weirs := self.model.weirs) is None:
            return maps
        return maps.ravel().at[weirs.faces].add(faces[-1], mode="drop").reshape(maps.shape)

    def rain_volume(self, start: Array, end: Array) -> Float[Array, ""]:
        return self.volume(self.model.with_roofs(self.fill(self.model.rain.depth(start, end))))

    def _parted(self, faces: Faces) -> tuple[Faces, _Links]:
        ends = [each.ends for each in self.model.structures]
        count = len(faces) - len(ends)
        return faces[:count], list(zip(ends, faces[count:], strict=True))

    def gained(self, transfer: Faces) -> Depths:
        return self.as_depth(self.arriving(transfer))

    def released(self, transfer: Faces) -> Depths:
        return self.as_depth(self.leaving(transfer))


class FlatCells(AbstractStores):
    """Each cell is one store with a level floor, as in the paper. Transfers are depths."""

    @property
    def soil(self) -> AbstractLoss:
        return self.model.soil

    @property
    def downhill(self) -> Downhill:
        grid = self.model.grid
        faces = tuple(grid.width[d] * ramp(grid.bed_slope[d]) for d in range(4))
        planes = {CENTRE: -total(faces)} | {OFFSETS[d]: grid._across(d, faces[OPPOSITE[d]]) for d in range(4)}
        gain = StencilOperator.of(
            {at: plane * (1 / grid.cell_area) for at, plane in planes.items()}, grid._packed
        )
        return Downhill(gain, total(tuple(jnp.where(grid.is_open[d], 0, faces[d]) for d in range(4))))

    def parameter(self, name: str) -> Plane:
        return self.fill(self.model.parameter(name))

    def fill(self, field: Field) -> Plane:
        return self.model.grid.fill(field)

    def volume(self, depth: Plane) -> Float[Array, ""]:
        return self.model.grid.volume(depth)

    def supply(self, start: Array, end: Array) -> Plane:
        return self.model.supply(start, end)

    def hold(self, depth: Plane, time: Array) -> Plane:
        return self.model.hold(depth, time)

    def held(self) -> Bool[Array, "rows cols"]:
        model = self.model
        return model.stage.held(model.grid) if model.stage else jnp.zeros_like(model.grid.mask)

    def capacity(self, soil: Capacity, start: Plane, rain: Plane) -> Capacity:
        return soil

    def flooded_share(self, depth: Plane) -> None:
        return None

    def levels(self, depth: Plane, stores: Int[Array, "*chosen"]) -> Float[Array, "*chosen"]:
        return pick(depth, stores)

    def _discharge(self, depth: Plane) -> Faces:
        return self.model.discharge(depth)

    def of_source(self, values: Field) -> Field:
        return values

    def _arriving(self, faces: Faces) -> Plane:
        return self.model.grid.arriving(faces)

    def _leaving(self, faces: Faces) -> Plane:
        return total(faces)

    def _exiting(self, faces: Faces) -> Float[Array, ""]:
        return self.model.grid.exiting(faces)

    @property
    def transfer_unit(self) -> float:
        return self.model.grid.cell_area

    def as_depth(self, transferred: Plane) -> Plane:
        return transferred

    def _at_cells(self, name: str, values: Plane, sites: Sites) -> Float[Array, " 1+sites"]:
        return values[tuple(jnp.concatenate([self.model.grid.outlet_cell[None], sites]).T)]

    def _through_cells(self, faces: Faces, sites: Sites) -> Float[Array, " sites"]:
        if self.model.structures:
            return self.leaving(faces)[tuple(sites.T)]
        return total(tuple(face[tuple(sites.T)] for face in faces))

    def map(self, name: str, values: Plane) -> Plane:
        return values

    def _face_maps(self, faces: Faces) -> Float[Array, "4 rows cols"]:
        return jnp.stack(faces)

    def cell_of(self, store: Any) -> Int[Array, ""]:
        return store


def _with_links(sums: Depths, links: _Links) -> Depths:
    for stores, flow in links:
        sums = add_at(sums, stores, flow)
    return sums
