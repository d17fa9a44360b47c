"""From the ground on the DEM's own pixels to the same ground on coarser cells with sub-grid terrain."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxshed.case.case import Classes, Site
from jaxshed.case.limits import check_tables
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.layout import Layout, Mapped
from jaxshed.case.sections.structures.links import structures_on
from jaxshed.case.sections.structures.store_maps import subgrid_map
from jaxshed.numerics.arrays import shift
from jaxshed.physics.forcing.boundaries import Stage
from jaxshed.physics.parameters import INITIAL_DEPTH, LOSS_PARAMETERS, MANNING, PARAMETERS
from jaxshed.terrain.catchment import Cell
from jaxshed.terrain.cells import pieces
from jaxshed.terrain.grid import OFFSETS, Grid
from jaxshed.terrain.subgrid.assembly import assemble
from jaxshed.terrain.subgrid.cache import ground_of
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.kinds import commonest, soil_kinds
from jaxshed.terrain.subgrid.partition import Cells
from jaxshed.terrain.subgrid.pixels import EXIT, Pixels, pixels_of
from jaxshed.terrain.subgrid.tables import Survey

_OUTLET_KIND = 2**13


class _Packed(NamedTuple):
    """A map, compressed while the tables are built. Classes and coarse rasters shrink to almost nothing."""

    strips: list[bytes]
    dtype: np.dtype

    @classmethod
    def of(cls, value: Any) -> Any:
        """A number stays as it is."""
        if not np.ndim(value):
            return value
        return cls([zlib.compress(value[rows].tobytes(), 1) for rows in pieces(*value.shape)], value.dtype)

    def flat(self) -> np.ndarray:
        return np.concatenate([np.frombuffer(zlib.decompress(strip), self.dtype) for strip in self.strips])


def subgrid_layout(
    domain: Domain, mapped: Mapped, exit_slope: float | None, read_sites: Callable[[Cell], tuple[Site, ...]]
) -> Layout:
    """The sites and all that is `mapped` are on the pixels. Its parameters are used up, to free memory."""
    terrain, inflow, stage = domain.finest.terrain, mapped.inflow, mapped.stage
    survey = _survey(domain, mapped, exit_slope)
    outlet = terrain.catchment.outlet if terrain.catchment else _lowest_exit(survey.pixels)
    sites = read_sites(outlet)
    first, *others = np.ravel_multi_index(np.transpose([site.cell for site in sites]), terrain.bed.shape)
    drained = terrain.drained if others else None
    values = {name: _Packed.of(mapped.parameters.pop(name)) for name in list(mapped.parameters)}
    check_tables(terrain.bed.size, int(domain.inside.sum()))
    ground, fed, held = ground_of(survey), survey.fed[: len(inflow.cells) if inflow else 0], survey.held
    del survey
    parameters, relative = _on_cells(ground, values)
    if inflow is not None:
        cells = _cells_of(ground, ground.tables.parts.store[fed])
        inflow = eqx.tree_at(lambda part: part.cells, inflow, cells)
    if stage is not None:
        stage, held = _stage_of_pools(ground, stage, held)
    sites = tuple(replace(site, cell=domain.cell_over(site.cell)) for site in sites)
    subgrid = assemble(ground, relative, first, np.array(others, int), drained, fed, held)
    has_ground = np.isfinite(ground.cell_means(ground.counts))
    return Layout(
        grid=Grid(
            np.where(has_ground, domain.terrain.bed, np.nan),
            domain.terrain.cell_size,
            outlet=domain.cell_over(outlet),
        ),
        parameters=parameters,
        classes={name: _classes_on_cells(ground, classes) for name, classes in mapped.classes.items()},
        inflow=inflow,
        stage=stage,
        sites=sites,
        structures=structures_on(subgrid_map(ground, subgrid), domain, sites),
        subgrid=subgrid,
        fine=ground,
    )


def _survey(domain: Domain, mapped: Mapped, exit_slope: float | None) -> Survey:
    assert domain.edges is not None
    terrain, cells, values = domain.finest.terrain, Cells(*domain.edges), mapped.parameters
    pixels = pixels_of(terrain.bed, terrain.cell_size, values[MANNING.name], terrain.catchment, exit_slope)
    pixels = _with_walls(pixels, domain.finest)
    fed, held = (
        np.ravel_multi_index(np.asarray(part.cells if part else np.zeros((0, 2), int)).T, terrain.bed.shape)
        for part in (mapped.inflow, mapped.stage)
    )
    # As on flat cells, water must not leave by the rim as soon as it has come.
    pixels.faces[np.concatenate([held, fed if terrain.catchment is None else fed[:0]])] &= (1 << EXIT) - 1
    # What tells two curve numbers apart is their retention, which goes as the distance from the bound.
    maps = (p for p in (*LOSS_PARAMETERS, PARAMETERS["storage"]) if np.ndim(values.get(p.name, 0)))
    losses = (p.bound - values[p.name] if p.bounded and p.wetter > 0 else values[p.name] for p in maps)
    kind = soil_kinds(pixels, cells, losses)
    # Held pixels share a pool only if the same entry holds them.
    kind[held] = 2 * (1 + mapped.holders)
    # The ends of a culvert need a level, so they are in pools as inflows are; and never in the same one.
    ends = domain.finest.drawn.ends
    for inlet, outlet in ends.tolist():
        if domain.cell_over(inlet) == domain.cell_over(outlet):
            kind[np.ravel_multi_index(outlet, terrain.bed.shape)] |= _OUTLET_KIND
    fed = np.append(fed, np.ravel_multi_index(ends.reshape(-1, 2).T, terrain.bed.shape))
    return Survey(pixels, cells, kind, held, fed, np.ravel(np.asarray(values[INITIAL_DEPTH.name], float)))


def _with_walls(pixels: Pixels, fine: Domain) -> Pixels:
    """Weirs and buildings stop the flow over the ground, and a closed rim has no exits."""
    faces = pixels.faces.reshape(fine.frame.shape)
    if fine.is_closed:
        faces &= (1 << EXIT) - 1
    if fine.drawn.faces is not None:
        cut = fine.drawn.faces.cuts
        for cells, face in ((cut.left, cut.face), (cut.right, cut.face ^ 1)):
            np.bitwise_and.at(faces, tuple(cells.T), ~(1 << face).astype(np.uint8))
    if fine.roofs is None:
        return pixels
    covered = fine.roofs.covered
    faces[covered] = 0
    for side, offset in enumerate(OFFSETS):
        faces[shift(covered, offset)] &= ~np.uint8(1 << side)
    bed = np.where(covered.ravel(), np.nan, pixels.bed)
    bed.flags.writeable = False
    return pixels._replace(bed=bed)


def _on_cells(ground: FineGround, values: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The parameters on the cells; and for those that are maps, each store's value over that of its cell."""
    parameters, relative = dict(values), {}
    for name in (name for name, value in values.items() if isinstance(value, _Packed)):
        if name == INITIAL_DEPTH.name:
            stores = ground.tables.initial / (ground.counts * ground.pixels.dx * ground.pixels.dy)
        else:
            stores = ground.store_means(values[name].flat())
        means = ground.cell_means(stores)
        of_cell = means.ravel()[ground.tables.parts.cell]
        # Rounding must not take a mean past the greatest value, which may be the parameter's bound.
        parameters[name] = np.minimum(np.nan_to_num(means, nan=stores[0]), stores.max())
        relative[name] = np.divide(stores, of_cell, out=np.ones_like(stores), where=of_cell > 0)
    return parameters, relative


def _stage_of_pools(ground: FineGround, stage: Stage, held: np.ndarray) -> tuple[Stage, np.ndarray]:
    """The stage of the pools of the `held` pixels, each of which follows its lowest; and those pools."""
    rising = np.argsort(ground.pixels.bed[held], kind="stable")
    pools, first = np.unique(ground.tables.parts.pool[held[rising]], return_index=True)
    return Stage(_cells_of(ground, pools), stage.times, stage.depth[:, rising[first]]), pools


def _cells_of(ground: FineGround, stores: np.ndarray) -> Any:
    cells = np.unravel_index(ground.tables.parts.cell[stores], ground.cells.shape)
    return jnp.asarray(np.transpose(cells), jnp.int32)


def _lowest_exit(pixels: Pixels) -> Cell:
    exits = np.flatnonzero(pixels.faces >> EXIT)
    lowest = exits[np.argmin(pixels.bed[exits])] if len(exits) else np.nanargmin(pixels.bed)
    return divmod(int(lowest), pixels.columns)


def _classes_on_cells(ground: FineGround, mapped: Classes) -> Classes:
    parts, of_pixels = ground.tables.parts, mapped.index.ravel()
    of_stores = commonest(parts.store, of_pixels, np.ones(1), len(ground.counts))
    of_cells = commonest(parts.cell, of_stores, ground.counts, int(np.prod(ground.cells.shape)))
    return replace(mapped, index=of_cells.reshape(ground.cells.shape), of_pixels=of_pixels)
