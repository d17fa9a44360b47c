"""The sizes of a job, the batches that they allow within the budget, and the memory of each kind of pass."""

from typing import NamedTuple

import jax

from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.checkpointing import bytes_of, checkpoint_count
from jaxshed.numerics.time_loop import buffer_lengths
from jaxshed.physics.forcing.padding import forcing_bytes, padded
from jaxshed.physics.hazard import Intensity
from jaxshed.physics.model import Model
from jaxshed.runtime.cache import cached_jit
from jaxshed.runtime.memory import CHECKPOINTS, PLANES_PER_COLUMN, PLANES_PER_RUN, even_batch, how_many
from jaxshed.runtime.need import Need
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.simulate import Plan

LARGEST_BATCH = 16
_MAP_PLANES, _SERIES = 6, 4
"""The arrays in `Maps` and in `Series`. A soil store adds one to each."""
_WITH_SOIL_STORE = 1.3
"""The factor on the solver's arrays, for the store's own and for the state at both ends of a step."""
_STATE_PLANES = 15
"""In the largest state, which is the implicit solver's."""
_OVER_LINKS = 0.25
"""The share of the solver's arrays that have a value for each link. Checked by benchmarks/memory.py."""


class Sizes(NamedTuple):
    """All that decides the memory of a run. `errors` is the length of z, and `forcing` is in bytes.

    `stores`, `links` and the bytes of their `tables` are those of sub-grid terrain, and zero without it.
    `measures` is the number of measures of the greatest flow that are kept for the hazard maps.
    """

    cells: int
    times: int
    maps: int
    sites: int
    itemsize: int
    errors: int = 0
    forcing: int = 0
    stores: int = 0
    links: int = 0
    tables: int = 0
    has_soil_store: bool = False
    measures: int = 0

    @classmethod
    def of(cls, model: Model, plan: Plan, errors: int = 0) -> "Sizes":
        counts = model.grid.mask.size, len(plan.times), len(plan.map_times), 1 + len(plan.sites)
        forcing = forcing_bytes(model, with_padding=True)
        subgrid = model.subgrid
        network = () if subgrid is None else (len(subgrid.area), len(subgrid.source), bytes_of(subgrid))
        return cls(*counts, as_float(0).itemsize, errors, forcing, *network)._replace(
            has_soil_store=model.soil_store is not None,
            measures=len(jax.tree.leaves(Intensity.of(plan.hazard.scale, 0.0, 0.0))) if plan.hazard else 0,
        )

    @property
    def plane(self) -> int:
        return self.cells * self.itemsize

    @property
    def working(self) -> int:
        """The mean size of the solver's arrays, which with sub-grid terrain are over stores or over links."""
        mean = (1 - _OVER_LINKS) * self.stores + _OVER_LINKS * self.links
        return int(
            (int(mean * self.itemsize) or self.plane) * (_WITH_SOIL_STORE if self.has_soil_store else 1)
        )

    @property
    def map_planes(self) -> int:
        return _MAP_PLANES + self.has_soil_store

    @property
    def series(self) -> int:
        return (_SERIES + self.has_soil_store) * self.times * self.sites * self.itemsize

    @property
    def figures(self) -> Need:
        """`Outputs` without maps, as each column and each member that is kept has them."""
        greatest = 4 * self.measures * (self.stores or self.cells)
        return Need(grid=self.plane + self.stores * self.itemsize + greatest, series=self.series)

    @property
    def extremes(self) -> int:
        """What the hazard maps add to a state: the measures but depth, and two times."""
        planes = self.measures and self.measures + (3 if self.stores else 1)
        return planes * (self.stores or self.cells) * self.itemsize

    @property
    def outputs(self) -> Need:
        return self.figures + Need(maps=self.maps * self.map_planes * self.plane)

    @property
    def column(self) -> Need:
        """One derivative, while it is carried forwards or backwards."""
        errors = 3 * self.errors * self.itemsize
        return Need(
            grid=PLANES_PER_COLUMN * self.working + 2 * self.extremes, fields=errors, series=3 * self.series
        )

    def saved(self, columns: int = 0) -> Need:
        """A finished simulation as a store takes it: the state, the series, and the maps in float32."""
        state = Need(grid=_STATE_PLANES * self.working + self.extremes, series=self.series)
        return (1 + columns) * state + Need(
            maps=(2 if columns else 1) * self.maps * self.map_planes * self.cells * 4
        )

    def run(self, columns: int = 0, *, variances: bool = False, map_bytes: int | None = None) -> Need:
        """One simulation with its own copy of the model, and room for its outputs.

        Args:
            columns: How many derivatives of the series it keeps.
            variances: Whether each map has its variance beside it.
            map_bytes: What it keeps at each map time, if not those maps.
        """
        maps_kept = (1 + variances) * self.map_planes * self.plane if map_bytes is None else map_bytes
        rows = (1 + columns) * self.series // self.times, maps_kept
        times, maps = buffer_lengths(self.times, self.maps, *rows)
        # A buffer with room to spare is copied when it is cut to length.
        return Need(
            grid=PLANES_PER_RUN * self.working + 2 * self.extremes + self.tables,
            series=rows[0] * (times + self.times * (times > self.times)),
            maps=rows[1] * (maps + self.maps * (maps > self.maps)),
            forcing=self.forcing,
        )

    @property
    def member(self) -> Need:
        """A run with its own errors, which are held on the host and on the device."""
        return Need(["run"], fields=6 * 8 * self.errors) + self.run()

    def tangent_batch(self, count: int) -> int:
        """How many of `count` columns are carried beside one run."""
        return even_batch(count, how_many(self.column.arrays, most=LARGEST_BATCH))

    def tangent(self, count: int) -> Need:
        """One such batch."""
        batch = self.tangent_batch(count)
        return Need(["tangent"]) + self.run(batch, variances=True) + batch * self.column

    def adjoint_batch(self, count: int) -> int:
        """How many of `count` gradients share one backward pass."""
        return even_batch(count, how_many(self.column.arrays, 1 - CHECKPOINTS))

    def adjoint(self, model: Model, plan: Plan, count: int = 1) -> Need:
        """One such pass, with its checkpoints. It keeps only the last map."""
        size = cached_jit(_checkpoint_bytes)(plan._replace(hazard=None).flood(padded(model)))
        stack = Need(["adjoint"], grid=size * checkpoint_count(size))
        return stack + self._replace(maps=1).run() + self.adjoint_batch(count) * self.column


def _checkpoint_bytes(flood: Flood) -> int:
    def checkpoint() -> object:
        state = flood.begin(as_float(0))
        return state, flood.decide(state, as_float(1))

    return bytes_of(jax.eval_shape(checkpoint))
