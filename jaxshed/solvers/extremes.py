"""What a run keeps of every step for its hazard maps: the greatest flow, and when each place was flooded.

A cell's speed is the discharge per unit width that leaves it, over its depth:

    v = √(Σ_d (Q_d / ℓ_d)²) / h

In a diffusive wave that is Manning's law at the cell's own depth and slope. Water that is arriving does not
count, since a deep inflow over the thin film at a wetting front would give any speed at all.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshed.numerics.arrays import T, cast, divide, freeze, materialise
from jaxshed.numerics.namespace import safe_sqrt
from jaxshed.physics.hazard import Intensity
from jaxshed.physics.stores import AbstractStores, Depths
from jaxshed.physics.streams import Streams
from jaxshed.terrain.grid import Faces, total

_FILM = 1e-4
"""In m. A thinner film counts as this deep, so that its speed goes to zero with its discharge."""


class Extremes(NamedTuple):
    """For each store. On flat cells `greatest.depth` is None, since the state has it already.

    Attributes:
        arrival: When it was first flooded, or the present time if it has not been.
        duration: For how long it has been flooded in all.
        deepest: With sub-grid terrain, the depth by which that is judged.
    """

    greatest: Intensity
    arrival: Depths
    duration: Depths
    deepest: Depths | None


class Hazard(eqx.Module):
    """Asks a run for its hazard maps.

    Attributes:
        flood_depth: Deeper water counts as a flood, for its arrival and duration.
        streams: Needed with sub-grid terrain.
        scale: "australian" or "uk".
    """

    flood_depth: Float[Array, ""]
    streams: Streams | None
    scale: str = eqx.field(static=True)

    def begin(self, stores: AbstractStores, depth: Depths, time: Array) -> Extremes:
        zero = jnp.zeros_like(depth)
        own, deepest = (depth, None) if self.streams is None else self.streams.depths(stores, depth)
        return Extremes(self._intensity(own, zero, zero), zero + time, zero, freeze(deepest))

    def after_step(
        self,
        stores: AbstractStores,
        old: Extremes,
        depths: tuple[Depths, Depths],
        discharge: Faces,
        span: tuple[Array, Array],
    ) -> Extremes:
        """`depths` and `span` are the stores' depths and the times at the two ends of the step."""
        (before, after), (start, end), deepest = depths, span, None
        # An explicit step may drain a cell by a discharge that it took from the depth at its start.
        flowing = _single(jnp.maximum(jnp.maximum(before, after), _FILM))
        if self.streams is None:
            faces, widths = stores.face_maps(discharge), stores.model.grid.width
            squares = tuple((faces[d] * (1 / widths[d])) ** 2 for d in range(4))
            depth_speed = materialise(lambda: safe_sqrt(_single(total(squares))))
            now = self._intensity(after, depth_speed / flowing, depth_speed)
        else:
            own, deepest = materialise(self.streams.depths, stores, after)
            speed = self.streams.unit_discharge(stores, discharge) / flowing
            assert old.deepest is not None
            now, before, after = self._intensity(own, speed, own * speed), old.deepest, deepest
        greatest = jax.tree.map(lambda new, most: jnp.where(new > most, new, most), now, old.greatest)
        # The depth is taken to change steadily within the step.
        before, after = freeze((before - self.flood_depth, after - self.flood_depth))
        higher, change = jnp.maximum(before, after), jnp.abs(after - before)
        share = jnp.where(higher > 0, jnp.minimum(divide(higher, change, 1.0), 1), 0)
        flooded = freeze(end - start) * share
        waiting = (old.arrival >= start) & (before <= 0)
        arrival = freeze(jnp.where(waiting, end - flooded, old.arrival))
        return Extremes(greatest, arrival, freeze(old.duration) + flooded, freeze(deepest))

    def _intensity(self, depth: Depths, speed: Depths, depth_speed: Depths) -> Intensity:
        found = Intensity.of(self.scale, *_single((depth, speed, depth_speed)))
        return dataclasses.replace(found, depth=None) if self.streams is None else found


def _single(tree: T) -> T:
    """No step reads the greatest flow, so it is kept in float32, which halves its cost."""
    return cast(tree, jnp.float32)
