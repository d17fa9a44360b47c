"""How the depth and the flow at one pixel follow from the stores."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxshed.numerics.arrays import as_float
from jaxshed.terrain.drainage import Heights
from jaxshed.terrain.subgrid.compiling import compiled
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.network import Probes
from jaxshed.terrain.subgrid.pixels import is_open, neighbour
from jaxshed.terrain.subgrid.storage import KNOTS, sloping_depth
from jaxshed.terrain.subgrid.tables import Tables, area_passed

_OWN_STREAM = 0.55
"""A pixel that carries this share of a pool's outflow is on that pool's main stream."""


def place_probes(
    ground: FineGround, outlet: int, sites: Int[np.ndarray, " sites"], drained: Heights | None
) -> tuple[Probes, Int[np.ndarray, "rows cols"], Int[np.ndarray, " sites"]]:
    """The probes, the one of each cell, and those of the `sites`."""
    tables, parts = ground.tables, ground.tables.parts
    busiest = busiest_pixels(tables, int(np.prod(ground.cells.shape)))
    pixel = np.concatenate([[outlet], sites, busiest[busiest >= 0]]).astype(np.int64)
    listed, probe = 1 + np.arange(len(sites)), np.zeros(len(busiest), int)
    probe[busiest >= 0] = np.arange(1 + len(sites), len(pixel))
    probe[parts.cell[parts.store[sites]][::-1]] = listed[::-1]
    store, pool, passed = parts.store[pixel], parts.pool[pixel], area_passed(tables)
    stream, share = store.copy(), np.minimum(tables.flow.drained[pixel] / passed[store], 1)
    share[(share > _OWN_STREAM) & (store < parts.pools)] = 1
    for index in listed:
        assert drained is not None
        stream[index], share[index] = _own_stream(ground, pixel[index], drained.ravel(), passed)
    sheet = np.where(store < parts.pools, 0, tables.flow.sheet[pixel] / ground.mean_sheet[store])
    probes = Probes(
        store=jnp.asarray(store),
        pool=jnp.asarray(pool),
        height=as_float(ground.pixels.bed[pixel] - tables.storage.bottom[pool]),
        sloping=jnp.asarray(sloping_depths(tables, pixel)),
        sheet=as_float(sheet),
        stream=jnp.asarray(stream),
        share=as_float(share),
    )
    return probes, probe.reshape(ground.cells.shape), listed


def _own_stream(ground: FineGround, site: int, drained: np.ndarray, passed: np.ndarray) -> tuple[int, float]:
    """The store whose outflow is most like the flow at a pixel, and the share of it.

    A site on a tributary, in the pool where that joins a larger stream, reads the next pool upstream.
    """
    pixels, flow, parts = ground.pixels, ground.tables.flow, ground.tables.parts

    def share_of(store: int) -> float:
        row, column = divmod(parts.cell[store], ground.cells.shape[1])
        box = np.ix_(np.arange(*ground.cells.rows[row:][:2]), np.arange(*ground.cells.columns[column:][:2]))
        within = np.ravel_multi_index(box, ground.shape).ravel()
        most = drained[within[parts.store[within] == store]].max()
        # Steady flow leaves out what lies above a pond, and a wide river has pools side by side.
        return drained[site] / most if most > 2 * passed[store] else area / passed[store]

    own, fed = parts.store[site], min(flow.fed_share[flow.fed == site].sum(), 1)
    if not flow.is_channel[site]:
        return own, min(flow.drained[site] / passed[own], 1)
    # A pixel that carries less than half of all that drains to it lies in a wider stream, which counts whole.
    area = flow.drained[site] if 2 * flow.drained[site] > drained[site] else drained[site]
    if share_of(own) > _OWN_STREAM or fed:
        return own, max(min(share_of(own), 1), fed)
    pixel = site
    while parts.store[pixel] == own:
        around = [neighbour(pixels, pixel, face) for face in range(4) if is_open(pixels, pixel, face)]
        above = [other for other in around if drained[other] < drained[pixel] and flow.is_channel[other]]
        if not above:
            break
        pixel = max(above, key=lambda other: drained[other])
    if _OWN_STREAM < share_of(parts.store[pixel]) < 1 / _OWN_STREAM:
        return parts.store[pixel], share_of(parts.store[pixel])
    return own, share_of(own)


@compiled
def busiest_pixels(tables: Tables, cells: int) -> np.ndarray:
    """The pixel of each cell that drains most, or −1."""
    busiest = np.full(cells, -1)
    for pixel, store in enumerate(tables.parts.store):
        if store >= 0:
            cell = tables.parts.cell[store]
            if busiest[cell] < 0 or tables.flow.drained[pixel] > tables.flow.drained[busiest[cell]]:
                busiest[cell] = pixel
    return busiest


@compiled
def sloping_depths(tables: Tables, pixels: np.ndarray) -> np.ndarray:
    flow, storage = tables.flow, tables.storage
    depths = np.empty((len(pixels), KNOTS), np.float32)
    for index, pixel in enumerate(pixels):
        pool = tables.parts.pool[pixel]
        for knot in range(KNOTS):
            state, lift = storage.state[pool, knot], storage.lift[pool, knot]
            depths[index, knot] = sloping_depth(
                flow.slot[pixel], flow.pooled, storage.headroom[pixel], state, lift
            )
    return depths
