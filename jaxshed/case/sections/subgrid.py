"""From a model on the DEM's own pixels to the same model on coarser cells with sub-grid terrain."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxshed.case.case import Classes, Site
from jaxshed.case.sections.domain import Domain
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.parameters import INITIAL_DEPTH, LOSS_PARAMETERS, MANNING
from jaxshed.terrain.grid import Grid
from jaxshed.terrain.subgrid.assembly import assemble
from jaxshed.terrain.subgrid.cache import ground_of
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.kinds import commonest, soil_kinds
from jaxshed.terrain.subgrid.partition import Cells
from jaxshed.terrain.subgrid.pixels import EXIT, Pixels, pixels_of
from jaxshed.terrain.subgrid.tables import Survey


class Coarsened(NamedTuple):
    """What `Model` takes on the cells, and the pixels under them."""

    ground: FineGround
    grid: Grid
    parameters: dict[str, Any]
    classes: dict[str, Classes]
    inflow: Inflow | None
    stage: Stage | None
    outlet: tuple[int, int]
    """A pixel."""
    relative: dict[str, np.ndarray]
    fed: np.ndarray
    held: np.ndarray

    def subgrid(self, domain: Domain, sites: tuple[Site, ...]) -> Any:
        """`sites` are on the pixels of `domain`, with the outlet first."""
        outlet, *others = np.ravel_multi_index(np.transpose([site.cell for site in sites]), self.ground.shape)
        drained = domain.terrain.drained if others else None
        return assemble(
            self.ground, self.relative, outlet, np.array(others, int), drained, self.fed, self.held
        )


def coarsen(
    domain: Domain,
    values: dict[str, Any],
    classes: dict[str, Classes],
    inflow: Inflow | None,
    stage: Stage | None,
    holders: np.ndarray,
    exit_slope: float | None,
) -> Coarsened:
    """The `values` of the parameters, their `classes` and the boundaries are on the pixels of `domain`.

    Held pixels share a pool only if they have the same number in `holders`.
    """
    assert domain.pixels is not None and domain.edges is not None
    terrain, cells = domain.pixels.terrain, Cells(*domain.edges)
    pixels = pixels_of(terrain.bed, terrain.cell_size, values[MANNING.name], terrain.catchment, exit_slope)
    fed, held = (
        np.ravel_multi_index(np.asarray(part.cells if part else np.zeros((0, 2), int)).T, terrain.bed.shape)
        for part in (inflow, stage)
    )
    # As on flat cells, water must not leave by the rim as soon as it has come.
    pixels.faces[np.concatenate([held, fed if terrain.catchment is None else fed[:0]])] &= (1 << EXIT) - 1
    kind = soil_kinds(pixels, cells, [values[p.name] for p in LOSS_PARAMETERS if np.ndim(values.get(p.name))])
    kind[held] = 2 * (1 + holders)
    initial = np.ravel(np.asarray(values[INITIAL_DEPTH.name], float))
    ground = ground_of(Survey(pixels, cells, kind, held, fed, initial))
    tables = ground.tables
    parameters, relative = dict(values), {}
    for name, value in values.items():
        stores = None if np.ndim(value) == 0 else ground.store_means(value)
        if name == INITIAL_DEPTH.name and stores is not None:
            stores = tables.initial / (ground.counts * pixels.dx * pixels.dy)
        if stores is not None:
            means = ground.cell_means(stores)
            parameters[name], of_cell = np.nan_to_num(means, nan=stores[0]), means.ravel()[tables.parts.cell]
            relative[name] = np.divide(stores, of_cell, out=np.ones_like(stores), where=of_cell > 0)
    if inflow is not None:
        inflow = eqx.tree_at(lambda part: part.cells, inflow, _cells_of(ground, tables.parts.store[fed]))
    if stage is not None:
        # Each pool follows its lowest pixel.
        rising = np.argsort(pixels.bed[held], kind="stable")
        held, first = np.unique(tables.parts.pool[held[rising]], return_index=True)
        stage = Stage(_cells_of(ground, held), stage.times, stage.depth[:, rising[first]])
    outlet = terrain.catchment.outlet if terrain.catchment else _lowest_exit(pixels)
    grid = Grid(domain.terrain.bed, domain.terrain.cell_size, outlet=domain.cell_over(outlet))
    classes = {name: _classes_on_cells(ground, mapped) for name, mapped in classes.items()}
    return Coarsened(ground, grid, parameters, classes, inflow, stage, outlet, relative, fed, held)


def _cells_of(ground: FineGround, stores: np.ndarray) -> Any:
    cells = np.unravel_index(ground.tables.parts.cell[stores], ground.cells.shape)
    return jnp.asarray(np.transpose(cells), jnp.int32)


def _lowest_exit(pixels: Pixels) -> tuple[int, int]:
    exits = np.flatnonzero(pixels.faces >> EXIT)
    lowest = exits[np.argmin(pixels.bed[exits])] if len(exits) else np.nanargmin(pixels.bed)
    return divmod(int(lowest), pixels.columns)


def _classes_on_cells(ground: FineGround, mapped: Classes) -> Classes:
    store, count = ground.tables.parts.store, len(ground.counts)
    of_stores = commonest(store, mapped.index.ravel(), np.ones(1), count)
    of_cells = commonest(ground.tables.parts.cell, of_stores, ground.counts, int(np.prod(ground.cells.shape)))
    of_pixels = mapped.index.ravel().astype(np.min_scalar_type(-1 - len(mapped.codes)))
    return replace(mapped, index=of_cells.reshape(ground.cells.shape), of_pixels=of_pixels)
