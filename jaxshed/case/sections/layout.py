"""All that has a place on the ground: as it is read, and as it stands on the model's cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxshed.case.case import Classes, Site
from jaxshed.case.sections.boundaries import wall_exits
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.structures.links import structures_on
from jaxshed.case.sections.structures.store_maps import flat_map
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.terrain.catchment import Cell
from jaxshed.terrain.grid import Grid

if TYPE_CHECKING:
    from jaxshed.terrain.subgrid.fine import FineGround
    from jaxshed.terrain.subgrid.network import Subgrid


class Mapped(NamedTuple):
    """On `Domain.finest`. `holders` is the index of the [[stage]] that holds each place of the `stage`."""

    parameters: dict[str, Any]
    classes: dict[str, Classes]
    inflow: Inflow | None
    stage: Stage | None
    holders: np.ndarray


class Layout(NamedTuple):
    """On the cells. `structures` are the model's culverts, weirs, sections and roofs, by their names."""

    grid: Grid
    parameters: dict[str, Any]
    classes: dict[str, Classes]
    inflow: Inflow | None
    stage: Stage | None
    sites: tuple[Site, ...]
    structures: dict[str, Any]
    subgrid: Subgrid | None = None
    fine: FineGround | None = None


def flat_layout(
    domain: Domain, mapped: Mapped, exit_slope: float | None, read_sites: Callable[[Cell], tuple[Site, ...]]
) -> Layout:
    """`read_sites` takes the outlet."""
    grid = _with_walls(plain_grid(domain, exit_slope), domain)
    grid = wall_exits(grid, mapped.stage, mapped.inflow if domain.terrain.catchment is None else None)
    row, column = np.asarray(grid.outlet_cell).tolist()
    sites = read_sites((row, column))
    structures = structures_on(flat_map(domain.terrain.bed, domain.terrain.cell_size), domain, sites)
    return Layout(grid, mapped.parameters, mapped.classes, mapped.inflow, mapped.stage, sites, structures)


def _with_walls(grid: Grid, domain: Domain) -> Grid:
    """Weirs and buildings stop the flow over the ground."""
    if domain.drawn.faces is None and domain.roofs is None:
        return grid
    walls = np.zeros((4, *grid.shape), bool)
    if domain.drawn.faces is not None:
        cut = domain.drawn.faces.cuts
        walls[cut.face, *cut.left.T] = walls[cut.face ^ 1, *cut.right.T] = True
    return grid._walled(walls, domain.inside & ~domain.open_ground)


def plain_grid(domain: Domain, exit_slope: float | None = None) -> Grid:
    terrain, catchment = domain.terrain, domain.terrain.catchment
    if catchment is None:
        return Grid(terrain.bed, terrain.cell_size, outlet_slope=exit_slope, closed=domain.is_closed)
    return Grid(
        terrain.bed,
        terrain.cell_size,
        outlet=catchment.outlet,
        outlet_direction=catchment.direction,
        outlet_slope=exit_slope or catchment.slope,
    )
