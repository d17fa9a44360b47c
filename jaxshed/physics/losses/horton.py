"""Horton's infiltration curve, in its integrated form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Field, Plane, as_float
from jaxshed.physics.losses.base import AbstractLoss
from jaxshed.runtime.tracing import is_concrete

_FILM = 1e-9
"""A depth in m, far below any real one, that keeps the formulas finite where a rate is zero."""


class Horton(AbstractLoss):
    """Horton's loss model. It takes rain, and water that runs onto a cell.

        f_cap = f_c + (f_0 − f_c) exp(−t / τ),        F = f_c t + (f_0 − f_c) τ (1 − exp(−t / τ))

    t is not the clock, but the time that ponded ground would have needed to take in the present F. The
    capacity therefore falls only as water goes in, and not during a drizzle or before the storm.

    Args:
        initial_rate: f_0 in m/s, as a number or a field.
        final_rate: f_c in m/s. Where an error or a fit takes it above f_0, the capacity is f_c throughout.
        decay_time: τ in s, which is one over the decay constant k.
        impervious: The share of each cell that takes nothing in.
    """

    initial_rate: Field = eqx.field(converter=as_float)
    final_rate: Field = eqx.field(converter=as_float)
    decay_time: Field = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        first, last = self.initial_rate, self.final_rate
        comparable = first.shape == last.shape or not (first.ndim and last.ndim)
        if comparable and is_concrete((first, last)) and np.any(np.asarray(first) < np.asarray(last)):
            raise InputError(
                "initial_rate is below final_rate. Horton's rate falls, so swap or correct them."
            )

    def potential(self, depth: Plane, infiltration: Plane, rain: Plane, step: Field) -> Plane:
        """With D = (f_0 − f_c) τ, `left` is D exp(−t / τ). It solves left + f_c τ ln(left / D) = D − F."""
        extra = self.initial_rate - self.final_rate
        decaying = jnp.where(extra < 0, 0, extra) * self.decay_time + _FILM
        steady = self.final_rate * self.decay_time + _FILM
        left = steady * _wright_omega(jnp.log(decaying / steady) + (decaying - infiltration) / steady)
        return self.final_rate * step - left * jnp.expm1(-step / self.decay_time)


def _wright_omega(z: Array) -> Array:
    """The ω that solves ω + ln ω = z, to eight digits, by Newton's method. It is held above exp(−30)."""
    z = jnp.maximum(z, -30)
    omega = jax.nn.softplus(z)
    for _ in range(3):
        omega = omega * ((1 + z - jnp.log(omega)) / (1 + omega))
    return omega
