"""From the tables of a ground to the `Subgrid` of a model."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxshed.numerics.arrays import as_float, as_indices
from jaxshed.terrain.drainage import Heights
from jaxshed.terrain.subgrid.conveyance import OUTSIDE, PoolLinks
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.network import Places, Pools, SoilPaths, Subgrid
from jaxshed.terrain.subgrid.probes import place_probes
from jaxshed.terrain.subgrid.seepage import seepage_of
from jaxshed.terrain.subgrid.steady import TYPICAL
from jaxshed.terrain.subgrid.tables import area_passed, store_spreads

_BACKWATER = 4.0
"""A pool's X is halved where its steady depth is this many times its fall. Tuned on the twelve storms."""
_FLOOD, _LOW_RIDGE = 3.0, 2.0
"""Where rain is the only water and all of it drains, a ridge gets no link if it is this many times as high
as the greatest steady flood on both its sides, and higher than this, in m."""


def assemble(
    ground: FineGround,
    relative: Mapping[str, np.ndarray],
    outlet: int,
    sites: Int[np.ndarray, " sites"],
    drained: Heights | None,
    inflows: Int[np.ndarray, " inflows"],
    stages: Int[np.ndarray, " stages"],
) -> Subgrid:
    """The outlet, sites and inflows are pixels, and `stages` are pools.

    `drained` is the area that each pixel drains by steepest descent. Only sites need it.
    """
    tables, pixels = ground.tables, ground.pixels
    parts, storage, links, hillslopes = tables.parts, tables.storage, tables.links, tables.hillslopes
    area, manning = ground.counts * pixels.dx * pixels.dy, ground.store_means(pixels.manning)
    between, back = _pairs(links, parts.pools)
    if not (len(tables.flow.sinks) or len(tables.flow.fed) or tables.initial.any()):
        reached = links.sill < np.maximum(_FLOOD * storage.steady_level[:, -1], _LOW_RIDGE)[links.source]
        between, back = (part[reached[between] | reached[back]] for part in (between, back))
    order = np.concatenate([between, back, np.flatnonzero(links.target == OUTSIDE)])
    here, there = links.source[between], links.target[between]
    source = np.concatenate([links.source[order], hillslopes.source])
    target = np.concatenate(
        [np.where(links.target == OUTSIDE, len(area), links.target)[order], hillslopes.target]
    )
    conveyance = links.conveyance[order]
    conveyance *= (manning[: parts.pools] ** 0.6).astype(np.float32)[links.source[order], None]
    coefficient = hillslopes.discharge * (manning / ground.mean_sheet ** (5 / 3))[hillslopes.source]
    probes, probe, listed = place_probes(ground, outlet, sites, drained)

    def places(stores: np.ndarray, values: np.ndarray) -> Places:
        cells = np.transpose(np.unravel_index(parts.cell[stores], ground.cells.shape))
        return Places(as_indices(cells), as_indices(values))

    return Subgrid(
        cell=as_indices(parts.cell),
        area=as_float(area),
        pools=_pools(ground, area[: parts.pools], manning[: parts.pools]),
        source=as_indices(source),
        target=as_indices(target),
        fall=as_float(storage.bottom[here] - storage.bottom[there]),
        length=as_float(links.length[between]),
        drive=as_float(links.drive[order]),
        conveyance=jnp.asarray(conveyance),
        coefficient=as_float(coefficient),
        face=as_indices(_faces(ground, source, target, links.face[order])),
        overflow_pool=as_indices(tables.overflow.pool),
        overflow_cell=as_indices(tables.overflow.cell),
        overflow=jnp.asarray(tables.overflow.volume),
        probes=probes,
        probe=as_indices(probe),
        sites=places(parts.store[sites], listed),
        inflows=places(parts.store[inflows], parts.pool[inflows]),
        stages=places(stages, stages),
        relative={name: as_float(values) for name, values in relative.items()},
        soil_paths=_soil_paths(ground, area),
    )


def _soil_paths(ground: FineGround, area: np.ndarray) -> SoilPaths:
    (source, target, width), count = seepage_of(ground), len(area)
    within = target != OUTSIDE
    return SoilPaths(
        source=as_indices(source[within]),
        target=as_indices(target[within]),
        arriving=as_float(width[within] / area[target[within]]),
        leaving=as_float(np.bincount(source, width, count) / area),
        exits=as_float(np.bincount(source[~within], width[~within], count)),
    )


def _pools(ground: FineGround, area: np.ndarray, manning: np.ndarray) -> Pools:
    storage, links = ground.tables.storage, ground.tables.links
    steady, own = links.steady[:, TYPICAL], np.arange(len(area))
    below, greatest = own.copy(), np.zeros(len(area), steady.dtype)
    np.maximum.at(greatest, links.source, steady)
    main = (steady == greatest[links.source]) & (steady > 0)
    below[links.source[main]] = links.target[main]
    fall, level = storage.bottom - storage.bottom[below], storage.steady_level[:, TYPICAL]
    steady_fall = np.maximum(fall + level - level[below], 0)
    # A pool at an exit has none below it, and is taken to fall as the stream that feeds it most.
    rising, reach_fall = np.argsort(greatest), np.where(below == OUTSIDE, np.inf, steady_fall)
    feeders = rising[(below[rising] != OUTSIDE) & (below[below[rising]] == OUTSIDE)]
    reach_fall[below[feeders]] = steady_fall[feeders]
    return Pools(
        depth=as_float(storage.volume / area[:, None]),
        level=as_float(storage.level),
        wet=jnp.asarray(_wet(ground, area), jnp.float32),
        free=jnp.asarray(_free_outflow(links, len(area)) * manning[:, None] ** 0.6, jnp.float32),
        weighting=as_float(_weighting(ground, reach_fall)),
        below=as_indices(np.where(below == OUTSIDE, len(ground.counts), below)),
        fall=as_float(fall),
        steady_fall=as_float(steady_fall),
    )


def _wet(ground: FineGround, area: np.ndarray) -> np.ndarray:
    """Below the typical steady flow, a wide pool dries down to a stream of one pixel across its cell."""
    storage, side = ground.tables.storage, np.diff(ground.cells.rows).max()
    least = np.minimum(side / ground.counts[: len(area), None], 1)
    filled = np.clip((storage.state - 1) / TYPICAL, 0, 1)
    return np.maximum(storage.wet / area[:, None], 1) * (least + (1 - least) * filled)


def _free_outflow(links: PoolLinks, pools: int) -> np.ndarray:
    flows = (links.drive * np.maximum(column, 0) ** (5 / 3) for column in links.conveyance.T)
    return np.transpose([np.bincount(links.source, flow, pools) ** 0.6 for flow in flows])


def _weighting(ground: FineGround, fall: np.ndarray) -> np.ndarray:
    """Muskingum's X, with which a pool spreads a wave as much as its pixels do (Cunge, 1969).

    A reservoir that delays a wave by K spreads it with the variance K² (1 − 2X). For the pixels that variance
    is Σ (Q_p / Q) K_p². So X = ½ (1 − 1 / m) for a reach of m equal pixels, and 0 for a single one.
    It fades where the water is deep beside its `fall`, since backwater and not the reach then shapes a wave.
    """
    tables, pools = ground.tables, ground.tables.parts.pools
    spread = store_spreads(tables.parts.store, tables.flow, len(ground.counts)) * area_passed(tables)
    depth = ground.mean_sheet[:pools]
    reach = np.clip(1 - spread / (ground.mean_sheet * ground.counts) ** 2, 0, 1)[:pools] / 2
    return reach / (1 + (depth / np.maximum(_BACKWATER * fall, 1e-12)) ** 2)


def _pairs(links: PoolLinks, pools: int) -> tuple[np.ndarray, np.ndarray]:
    """One link for each pair of pools, and the link that leads back."""

    def in_order(chosen: np.ndarray, lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
        index = np.flatnonzero(chosen)
        return index[np.argsort(lower[index].astype(np.int64) * pools + higher[index])]

    source, target = links.source, links.target
    return in_order(source < target, source, target), in_order(
        (target < source) & (target != OUTSIDE), target, source
    )


def _faces(ground: FineGround, source: np.ndarray, target: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """A link to another cell counts for the face that looks most nearly at it."""
    cell, (rows, columns) = ground.tables.parts.cell, ground.cells.shape
    leaves = target == len(cell)
    here, there = cell[source], cell[np.where(leaves, source, target)]
    down, right = there // columns - here // columns, there % columns - here % columns
    face = np.where(np.abs(right) > np.abs(down), right > 0, 2 + (down > 0))
    face[leaves] = exits[leaves[: len(exits)]]
    return np.where(leaves | (here != there), face * rows * columns + here, 4 * rows * columns)
