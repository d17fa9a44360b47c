"""Soil that fills, drains downhill and dries, in the manner of the model TOPKAPI.

    dS/dt = f − e + (ΣQ_in − ΣQ_out) / A − r,      s = S / S_max
    Q     = T ℓ S_bed s^p                          through a face of width ℓ that looks downhill
    e     = E_p s

r is the return flow: whatever would take s past 1 comes to the surface.
"""

import equinox as eqx
import jax.numpy as jnp

from jaxshed.numerics.arrays import Field, Plane, as_float, divide
from jaxshed.physics.losses.green_ampt import Soil

_INCH_PER_HOUR = 25.4e-3 / 3600
_RECOVERY_TIME = 25 * 3600.0
"""At a conductivity of an inch an hour. In three times as long, SWMM's upper zone goes from full to dry."""
_NEARLY_DRY = 1e-3
"""Below this saturation the flow is linear in it, so that its derivatives are finite for any exponent."""


class SoilStore(eqx.Module):
    """The water in the soil of each cell. Each parameter is a number or a field.

    Args:
        storage: S_max, the depth held between dry and saturated, in m.
        transmissivity: T, the flow of a full soil for each unit of width and slope, in m²/s.
        initial_saturation: s at the start, from 0 to 1.
        drainage_exponent: p, which sets how steeply the flow falls as the soil empties.
    """

    storage: Field = eqx.field(converter=as_float)
    transmissivity: Field = eqx.field(converter=as_float, default=0.0)
    initial_saturation: Field = eqx.field(converter=as_float, default=0.5)
    drainage_exponent: Field = eqx.field(converter=as_float, default=3.0)

    def flow(self, saturation: Plane) -> Plane:
        """T s^p: the flow for each unit of width and slope."""
        wet = jnp.where(saturation > _NEARLY_DRY, saturation, _NEARLY_DRY)
        return self.transmissivity * saturation * jnp.exp((self.drainage_exponent - 1) * jnp.log(wet))

    def evaporation(self, potential: Field, saturation: Plane) -> Plane:
        return potential * saturation


def deficit_ahead(soil: Soil, water: Plane, front: Plane, storage: Plane) -> Plane:
    """Δθ = Δθ_dry (1 − (S − F) / S_max): the water behind the front has not yet wetted the soil ahead."""
    return soil.moisture_deficit * (1 - jnp.where(water > front, water - front, 0) / storage)


def recovered_front(soil: Soil, front: Plane, intake: Plane, step: Field) -> Plane:
    """F after a step of dF/dt = f − (F / τ) (1 − f / K_s)⁺, with τ = 25 h / √(K_s / 25.4 mm/h).

    Nothing recovers while the soil takes K_s or more, as it does under ponded water.
    """
    idle = 1 - divide(soil.on_pervious(intake), soil.conductivity * step, 1.0)
    permeability = jnp.sqrt(jnp.where(soil.conductivity > 0, soil.conductivity, 1) / _INCH_PER_HOUR)
    fading = jnp.exp(-jnp.where(idle > 0, idle, 0) * permeability * (step / (2 * _RECOVERY_TIME)))
    return (front * fading + intake) * fading
