"""The memory of a whole command on a case: its inputs, its work, and the writing of its results."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.checkpointing import bytes_of
from jaxshed.physics.forcing.padding import forcing_bytes
from jaxshed.runtime.memory import SAVED
from jaxshed.runtime.need import Need
from jaxshed.solvers.extremes import Hazard
from jaxshed.solvers.simulate import make_plan
from jaxshed.uncertainty.footprint import Footprint, Propagation
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.space import ErrorSpace

_DOMAIN_BYTES = 50
"""For each cell, beside the model: the ground, its catchment and any classes."""
_MAP_BYTES = 120
"""For each cell and map: the twelve fields in float32, and their copies while they are written and drawn."""
_SERIES_BYTES = 1400
"""For each time and site, which make three rows of series.csv."""
_FINE_MAP_BYTES = 26
"""For each pixel under sub-grid terrain: its share of the speed, its compressed maps, and copies of those."""
_HAZARD_BYTES = (100, 900)
"""For each cell, while the hazard maps are made from one flood or with a band from thirteen."""
_STRIP_PIXELS, _STRIP_BYTES = 2**19, (120, 300)
"""Those maps are drawn a strip at a time, from one flood or with a band from thirteen."""


def inputs_need(case: Case) -> Need:
    """What a loaded case holds."""
    model, factor = case.model, case.uncertainty.factor
    forcing = forcing_bytes(model)
    grid = bytes_of(model) - forcing - bytes_of(model.subgrid) + _DOMAIN_BYTES * case.bed.size
    held = Need(grid=grid, forcing=forcing, fields=bytes_of(factor.columns if factor else ()))
    return held if case._fine is None else held + Need(["loops"], tables=_table_bytes(case))


def _table_bytes(case: Case) -> int:
    """Of sub-grid terrain: the pixels and their tables, the model's, and what sites and fits keep."""
    assert case._fine is not None
    indices = [mapped.of_pixels for mapped in case.classes.values()]
    arrays = case._fine.pixels, case._fine.tables, case.model.subgrid, indices
    drained = case._fine.pixels.bed.nbytes if case.cells else 0
    return drained + sum(getattr(array, "nbytes", 0) for array in jax.tree.leaves(arrays))


def _drawing_need(case: Case) -> Need:
    """The hazard maps, and the maps on the pixels."""
    has_band = case.method != "none"
    hazard = Need(grid=_HAZARD_BYTES[has_band] * case.bed.size)
    if case._fine is None:
        return hazard
    pixels = len(case._fine.pixels.bed)
    return hazard + Need(
        pixels=_FINE_MAP_BYTES * pixels + min(pixels, _STRIP_PIXELS) * _STRIP_BYTES[has_band]
    )


def writing_need(sizes: Sizes) -> Need:
    maps, series = _MAP_BYTES * sizes.maps * sizes.cells, _SERIES_BYTES * sizes.times * sizes.sites
    # Saturation is a seventh plane of the maps, and a fourth row.
    return Need(maps=maps * (6 + sizes.has_soil_store) // 6, series=series * (3 + sizes.has_soil_store) // 3)


@contextmanager
def propagation_of(case: Case, with_hazard: bool = False) -> Iterator[Propagation]:
    """The case's propagation, while JAX is in the case's precision."""
    with jax.enable_x64(case.precision == "float64"):
        plan = make_plan(case.model, case.times, case.solver, case.cells, case.map_times)
        if with_hazard:
            # Only its scale counts here, so the tables of sub-grid terrain are not built.
            plan = plan._replace(hazard=Hazard(as_float(case.flood_depth), None, case.hazard))
        yield Propagation(ErrorSpace(case.model, case.uncertainty, float(case.times[-1])), plan)


def run_need(case: Case) -> Need:
    """Of `jaxshed run`."""
    with propagation_of(case, with_hazard=True) as propagation:
        job, sizes = _footprint(case, propagation), propagation.sizes
    writing = job.result + writing_need(sizes) + _drawing_need(case)
    return inputs_need(case) + job.offered.at_most(SAVED) + (job.peak | writing)


def _footprint(case: Case, propagation: Propagation) -> Footprint:
    gauges = [site for site in case.sites if site.measures]
    if not gauges:
        return propagation.by(case.method, case.members)
    from jaxshed.inference.assimilation.footprint import conditioning

    readings = 0
    for site in gauges:
        times = site.readings.times if site.readings else case.times
        readings += int(np.sum((times >= 0) & (times <= min(site.until or np.inf, case.times[-1]))))
    return conditioning(
        propagation, case.method, case.members, readings, any(site.readings for site in gauges)
    )
