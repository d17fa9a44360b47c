"""All that has a place on the ground: as it is read, and as it stands on the model's cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxshed.case.case import Classes, Site
from jaxshed.case.sections.boundaries import wall_exits
from jaxshed.case.sections.domain import Domain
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
    """On the cells."""

    grid: Grid
    parameters: dict[str, Any]
    classes: dict[str, Classes]
    inflow: Inflow | None
    stage: Stage | None
    sites: tuple[Site, ...]
    subgrid: Subgrid | None = None
    fine: FineGround | None = None


def flat_layout(
    domain: Domain, mapped: Mapped, exit_slope: float | None, read_sites: Callable[[Cell], tuple[Site, ...]]
) -> Layout:
    """`read_sites` takes the outlet."""
    grid = plain_grid(domain, exit_slope)
    grid = wall_exits(grid, mapped.stage, mapped.inflow if domain.terrain.catchment is None else None)
    row, column = np.asarray(grid.outlet_cell).tolist()
    sites = read_sites((row, column))
    return Layout(grid, mapped.parameters, mapped.classes, mapped.inflow, mapped.stage, sites)


def plain_grid(domain: Domain, exit_slope: float | None = None) -> Grid:
    terrain, catchment = domain.terrain, domain.terrain.catchment
    if catchment is None:
        return Grid(terrain.bed, terrain.cell_size, outlet_slope=exit_slope)
    return Grid(
        terrain.bed,
        terrain.cell_size,
        outlet=catchment.outlet,
        outlet_direction=catchment.direction,
        outlet_slope=exit_slope or catchment.slope,
    )
