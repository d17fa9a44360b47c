"""The greatest depth at each site, with its band.

The top of the mean curve of depth would not do: floods peak at different times, so it is well below the mean
of their peaks. But a site's depth, or a culvert's headwater, rises with the water in its store, whose own
greatest depth has been propagated. That fails where a sub-grid channel is later drowned by level water, which
may leave a site's pixel shallower. Neither figure overstates the peak, so the greater is taken.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxshed.case.case import Case
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.padding import without_forcing
from jaxshed.physics.model import Model
from jaxshed.physics.subgrid import stores_of
from jaxshed.results.datasets import finite
from jaxshed.results.variables import STATISTICS
from jaxshed.runtime.cache import cached_jit
from jaxshed.uncertainty.estimate import Estimate, Outputs

_NEARLY = 0.99


def greatest_depths(case: Case, estimate: Estimate) -> Float[np.ndarray, "statistic site"]:
    outputs = {
        s: Outputs.of(estimate.nominal) if s == "nominal" else getattr(estimate, s) for s in STATISTICS
    }
    stored = {
        s: each.max_depth if each.max_stored is None else each.max_stored for s, each in outputs.items()
    }
    # σ is carried by the rise from the mean to one σ above it.
    stored["std"] = stored["mean"] + stored["std"]
    with jax.enable_x64(case.precision == "float64"):
        sites = np.array(case.cells, np.int32).reshape(-1, 2)
        found = _at_sites(without_forcing(case.model), as_float(np.array(list(stored.values()))), sites)
    of_stores = dict(zip(STATISTICS, finite(found, "greatest depth").astype(float), strict=True))
    curves = {name: np.asarray(getattr(estimate, name).series.depth, float) for name in STATISTICS}
    depths = {name: np.maximum(of_stores[name], curves[name].max(0)) for name in STATISTICS}
    at_top = np.take_along_axis(curves["std"], curves["mean"].argmax(0)[None], 0)[0]
    rise = of_stores["std"] - of_stores["mean"]
    is_sound = (rise >= 0) & (of_stores["mean"] >= _NEARLY * depths["mean"])
    depths |= {"std": np.where(is_sound, rise, at_top), "upper": np.maximum(depths["upper"], depths["lower"])}
    return np.array(list(depths.values()))


@cached_jit
def _at_sites(
    model: Model, depths: Float[Array, "floods *stores"], sites: Array
) -> Float[Array, "floods site"]:
    return jax.lax.map(lambda flood: stores_of(model).at_sites("depth", flood, sites), depths)
