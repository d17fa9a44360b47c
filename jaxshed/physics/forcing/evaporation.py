"""The water that the air could take."""

import equinox as eqx

from jaxshed.numerics.arrays import Field, as_float
from jaxshed.physics.forcing.rain import AbstractRain


class Evaporation(eqx.Module):
    """Potential evaporation. Open water meets it first, and any soil store a share of the rest.

    Args:
        potential: Its rate through time, in the form of a rain, such as `Rain(times, rates)`.
        crop_coefficient: A factor on that rate: a number or a field.
    """

    potential: AbstractRain
    crop_coefficient: Field = eqx.field(converter=as_float, default=1.0)
