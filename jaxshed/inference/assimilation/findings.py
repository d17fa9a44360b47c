"""What a conditioned run says of its inputs and its gauges."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import reading_std
from jaxshed.observations.readings import brackets
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import structure_of
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.space import ErrorSpace


def input_factors(space: ErrorSpace, corrected: Model, end: float) -> dict[str, float]:
    inside, subgrid = np.asarray(space.model.grid.mask), space.model.subgrid
    if subgrid is not None:
        # A cell on the rim is only partly inside.
        inside = np.bincount(subgrid.cell, subgrid.area, inside.size).reshape(inside.shape)

    def total(model: Model, name: str) -> float:
        weights = 1 if structure_of(name) else inside
        return float(np.sum(weights * np.asarray(_input_value(model, name, np.asarray(end)))))

    names = dict.fromkeys([*space.cvs, *space.columns])
    totals = {name: (total(corrected, name), total(space.model, name)) for name in names}
    return {name: float(ratio(new, old)) if old else 1.0 for name, (new, old) in totals.items()}


@eqx.filter_jit
def _input_value(model: Model, name: str, end: Any) -> Any:
    return model.rain.depth(0.0, end) if name == "rain" else model.parameter(name)


def too_coarse(gauge: Gauge, run: Solution) -> str:
    """A warning if a straight line between output times misses the flood by more than the gauge's noise."""
    values = np.asarray(getattr(run.series, gauge.measures))[:, gauge.site]
    if len(values) < 3 or gauge.values is None:
        return ""
    bend = np.pad(np.abs(np.diff(values, 2)), 1, "edge")
    before, after, weight = brackets(run.times, gauge.times)
    error = weight * (1 - weight) * (bend[before] + bend[after]) / 4
    if np.sum((error / reading_std(gauge, gauge.values)) ** 2) <= len(error) / 4:
        return ""
    return (
        f"{gauge.label} is read between output times that are too far apart to follow the flood. Shorten the "
        "output interval."
    )
