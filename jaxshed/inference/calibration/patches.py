"""The pieces of ground on which fitted factors act: whole cells, or with sub-grid terrain parts of stores."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxshed.numerics.arrays import Field, as_float, divide
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import MANNING, PARAMETERS
from jaxshed.physics.subgrid import SubgridStores
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.network import Stores, add_up
from jaxshed.uncertainty.prior import multiplied

_ROUNDING = 1e-5
"""A value that is recovered from a mean in float32 is good to this share."""
_FILM = 1e-9
"""In m. With this on every pixel, a store that holds no water is shared by area."""


class AbstractPatches(eqx.Module):
    """In the methods, a `logarithm` is that of a factor: one number, or one for each patch."""

    @abc.abstractmethod
    def area(self, model: Model) -> Float[np.ndarray, "*patches"]:
        """In any one unit. Zero outside the domain."""

    @abc.abstractmethod
    def fill(self, model: Model, field: ArrayLike) -> Float[np.ndarray, "*patches"]:
        """A number, or a field on the cells, on the patches."""

    @abc.abstractmethod
    def values(self, model: Model, name: str) -> Field: ...

    @abc.abstractmethod
    def scaled(self, model: Model, name: str, logarithm: Field) -> Model: ...

    @abc.abstractmethod
    def on_cells(self, model: Model, name: str, logarithm: Field, change: Field) -> Field:
        """The change in each cell's logarithm that acts most like a small `change` in `logarithm`."""


class CellPatches(AbstractPatches):
    def area(self, model: Model) -> Float[np.ndarray, "rows cols"]:
        if (subgrid := model.subgrid) is None:
            return np.asarray(model.grid.mask)
        return np.bincount(subgrid.cell, subgrid.area, model.grid.mask.size).reshape(model.grid.shape)

    def fill(self, model: Model, field: ArrayLike) -> Float[np.ndarray, "rows cols"]:
        return np.broadcast_to(np.asarray(field), model.grid.shape)

    def values(self, model: Model, name: str) -> Field:
        return model.parameter(name)

    def scaled(self, model: Model, name: str, logarithm: Field) -> Model:
        return model.with_parameters(**{name: multiplied(name, model.parameter(name), logarithm)})

    def on_cells(self, model: Model, name: str, logarithm: Field, change: Field) -> Field:
        return change


class StructurePatches(CellPatches):
    """Each of `count` culverts or weirs is a patch."""

    count: int = eqx.field(static=True)

    def area(self, model: Model) -> Float[np.ndarray, " count"]:
        return np.ones(self.count)

    def fill(self, model: Model, field: ArrayLike) -> Float[np.ndarray, " count"]:
        return np.broadcast_to(np.asarray(field), self.count)


class StorePatches(AbstractPatches):
    """Each patch lies in one `store`.

    Attributes:
        share: Its share of the store's area.
        water: What it holds in steady flow, in any one unit. Only roughness needs it.
        relative: Its value over the store's.
    """

    store: Int[Array, " patches"]
    share: Float[Array, " patches"]
    water: Float[Array, " patches"]
    relative: Float[Array, " patches"]

    @classmethod
    def whole(cls, model: Model) -> "StorePatches":
        ones = jnp.ones_like(SubgridStores(model).subgrid.area)
        return cls(jnp.arange(len(ones), dtype=jnp.int32), ones, ones, ones)

    def area(self, model: Model) -> Float[np.ndarray, " patches"]:
        return np.asarray(SubgridStores(model).subgrid.area, float)[self.store] * np.asarray(self.share)

    def fill(self, model: Model, field: ArrayLike) -> Float[np.ndarray, " patches"]:
        cell = np.asarray(SubgridStores(model).subgrid.cell)[self.store]
        return CellPatches().fill(model, field).ravel()[cell]

    def values(self, model: Model, name: str) -> Field:
        values, bound = SubgridStores(model).parameter(name)[self.store] * self.relative, _bound(name)
        return jnp.where(values > bound * (1 - _ROUNDING), bound, values)

    def scaled(self, model: Model, name: str, logarithm: Field) -> Model:
        """A cell's value stays the mean of its stores."""
        subgrid, bound = SubgridStores(model).subgrid, _bound(name)
        stores, area = self._of_stores(model, name, logarithm), _by_cell(model, 1.0)
        cells = jnp.where(area > 0, divide(_by_cell(model, stores), area), model.parameter(name))
        cells = jnp.where(cells > bound, bound, cells)
        relative = subgrid.relative | {name: divide(stores, subgrid.gather(cells), 1)}
        return model.with_parameters(**{name: cells})._with_relative(relative)

    def on_cells(self, model: Model, name: str, logarithm: Field, change: Field) -> Field:
        """For roughness it keeps the change in a cell's steady storage, and otherwise that in its mean."""
        values, rise = jax.jvp(lambda x: self._of_stores(model, name, x), (logarithm,), (change,))
        if name == MANNING.name:
            # Steady depths go as n^0.6.
            stores = SubgridStores(model)
            water = add_up(self.water, self.store, len(values)) / stores.subgrid.area
            water *= (values / stores.parameter(name)) ** 0.6
            return divide(_by_cell(model, water * rise / values), _by_cell(model, water))
        total = _by_cell(model, values)
        return divide(_by_cell(model, rise), total * (1 - divide(total, _by_cell(model, 1.0)) / _bound(name)))

    def _of_stores(self, model: Model, name: str, logarithm: Field) -> Stores:
        """Soil counts by its area. Roughness counts by the water on it, or banks would dilute a channel."""
        old = SubgridStores(model).parameter(name)
        if name == MANNING.name:
            weighted, water = (add_up(self.water * x, self.store, len(old)) for x in (logarithm, 1.0))
            return old * jnp.exp(weighted / water)
        return add_up(
            self.share * multiplied(name, self.values(model, name), logarithm), self.store, len(old)
        )


class ClassPatches(NamedTuple):
    """The part of each store that each class covers. The code is NaN for ground without a class."""

    patches: StorePatches
    codes: Float[np.ndarray, " patches"]


def class_patches(
    model: Model, name: str, ground: FineGround, index: Int[np.ndarray, " pixels"], table: dict[int, float]
) -> ClassPatches:
    """Each pixel's `index` is the place of its class in `table`, or −1."""
    store, means = ground.tables.parts.store, np.asarray(SubgridStores(model).parameter(name), float)
    found = []
    for place in range(-1, len(table)):
        own = (index == place) & (store >= 0)
        counts, depths = np.bincount(store[own]), np.bincount(store[own], ground.tables.flow.sheet[own])
        held = np.flatnonzero(counts)
        found.append((held, np.full(len(held), place), counts[held], depths[held] + _FILM * counts[held]))
    of_store, place_of, count, water = map(np.concatenate, zip(*found, strict=True))
    share = count / np.bincount(of_store, count)[of_store]
    values, mean = np.array([*table.values(), 0])[place_of], means[of_store]
    # Ground without a class has the value that makes up its store's mean.
    rest = mean - np.bincount(of_store, share * values)[of_store]
    values = np.where((place_of < 0) & (rest > _ROUNDING * mean), rest / share, values)
    mean = np.bincount(of_store, share * values)[of_store]
    relative = np.divide(values, mean, out=np.ones_like(mean), where=mean > 0)
    patches = StorePatches(jnp.asarray(of_store, jnp.int32), *map(as_float, (share, water, relative)))
    return ClassPatches(patches, np.array([*table, np.nan])[place_of])


def _by_cell(model: Model, values: Stores | float) -> Float[Array, "rows cols"]:
    """The integral over each cell."""
    subgrid, grid = SubgridStores(model).subgrid, model.grid
    return add_up(subgrid.area * values, subgrid.cell, grid.mask.size).reshape(grid.shape)


def _bound(name: str) -> float:
    return PARAMETERS[name].bound
