"""What a case asks a run to keep for its hazard maps."""

import jax

from jaxshed.case.case import Case
from jaxshed.numerics.arrays import as_float
from jaxshed.solvers.extremes import Hazard


def hazard_of(case: Case) -> Hazard:
    with jax.enable_x64(case.precision == "float64"):
        if case._fine is None:
            return Hazard(as_float(case.flood_depth), None, case.hazard)
        from jaxshed.physics.pixel_flow import PixelFlow

        return Hazard(as_float(case.flood_depth), PixelFlow.of(case._fine).streams(), case.hazard)
