"""Green-Ampt infiltration."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxshed.numerics.arrays import Field, Plane, as_float
from jaxshed.physics.losses.base import AbstractLoss, Capacity
from jaxshed.runtime.tracing import is_concrete

_FILM = 1e-9
"""A wetted depth in m, far below any real one, that keeps the formulas finite on untouched soil."""


class Soil(AbstractLoss):
    """The Green-Ampt loss model. Each parameter is a number or a field. The default takes nothing in.

    Args:
        conductivity: K_s in m/s.
        suction: ψ_f, the suction head at the wetting front, in m.
        moisture_deficit: Δθ, saturated less initial water content.
        impervious: The share of each cell that takes nothing in.
    """

    conductivity: Field = eqx.field(converter=as_float, default=0.0)
    suction: Field = eqx.field(converter=as_float, default=0.0)
    moisture_deficit: Field = eqx.field(converter=as_float, default=0.0)

    def drive(self, depth: Plane) -> Plane:
        """B = Δθ (ψ_f + h)."""
        return self.moisture_deficit * (self.suction + depth)

    def capacity(self, depth: Plane, infiltration: Plane, floor: float = _FILM) -> Plane:
        """f_cap = K_s (1 + B / max(F, F_min)), in m/s."""
        return self.conductivity * (1 + self.drive(depth) / jnp.maximum(infiltration, floor))

    def implicit_intake(self, depth: Plane, infiltration: Plane, step: Field) -> Plane:
        """The ΔF that solves ΔF = Δt f_cap(h, F + ΔF): a quadratic, in a form free of cancellation."""
        gravity = self.conductivity * step
        capillary = gravity * self.drive(depth)
        wetted = infiltration + gravity
        return gravity + 2 * capillary / (wetted + jnp.sqrt(wetted * wetted + 4 * capillary + _FILM**2))

    def ponded_intake(self, depth: Plane, infiltration: Plane, step: Field) -> Plane:
        """The exact ΔF under a constant depth: the root of ΔF − B ln(1 + ΔF / (F + B)) = K_s Δt."""
        gravity, drive = self.conductivity * step, self.drive(depth)
        head = infiltration + drive + _FILM
        # The guess takes ln(1 + x) ≈ 2x / (2 + x), which leaves a quadratic and is exact to third order.
        middle = infiltration + _FILM - gravity / 2
        root = jnp.sqrt(middle * middle + 2 * gravity * head)
        intake = jnp.where(middle > 0, 2 * gravity * head / (root + jnp.abs(middle)), root - middle)
        for _ in range(2):
            defect = intake - drive * jnp.log1p(intake / head) - gravity
            corrected = intake - defect * (head + intake) / (infiltration + intake + _FILM)
            intake = jnp.where(intake > 1e-3 * head, corrected, intake)
        return intake

    def potential(self, depth: Plane, infiltration: Plane, rain: Plane, step: Field) -> Plane:
        return self.ponded_intake(depth, infiltration, step)

    def implicit_potential(
        self, start: Plane | None, infiltration: Plane, rain: Plane, step: Field
    ) -> Capacity:
        return eqx.Partial(_implicit_rule, self, start, infiltration, step)

    def takes_nothing(self) -> bool:
        return is_concrete(self.conductivity) and not np.asarray(self.conductivity).any()


def _implicit_rule(soil: Soil, start: Plane | None, infiltration: Plane, step: Field, depth: Plane) -> Plane:
    """Backward Euler; or, given the depth at the start, the midpoint rule, which is of second order."""
    if start is None:
        return soil.implicit_intake(depth, infiltration, step)
    return 2 * soil.implicit_intake((start + depth) / 2, infiltration, step / 2)
