"""Culverts, after FHWA HDS-5 (2001). For given levels, the lower of two discharges governs.

D is the barrel's height, A its open area, S its slope and L its length. HW is the depth above the inlet's
invert, TW that above the outlet's, d_c the critical depth, and x = 1.811 Q / (A √D).

    Inlet control, x ≤ 3.5, form 1:   HW / D = H_c / D + K x^M + k_s S
                            form 2:   HW / D = K x^M
                   x ≥ 4:             HW / D = c x² + Y + k_s S
    Outlet control:                   HW = max(TW, (d_c + D) / 2) + H − S L
                                      H = (1 + k_e + 19.63 n² L / R^1.33) V² / 2g

HDS-5 does not cover low heads, where a barrel must still drain its pond. There k_s S fades out, and outlet
control takes only the wet part of the barrel.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import divide
from jaxshed.physics.constants import GRAVITY
from jaxshed.physics.inlets import INLETS, Inlet
from jaxshed.physics.structures.base import AbstractStructures, PerEnd, PerLink, power_3_2, soft_root
from jaxshed.runtime.tracing import is_concrete

_SI = 1.811
_UNSUBMERGED, _SUBMERGED = 3.5, 4.0
_KNOTS = 64
_STEEPEST = 0.3
"""Beyond this slope, k_s S could make the flow fall as the head rises."""
_TRICKLE = 1e-3
"""Below this share of D, outlet control goes as the square of the head."""
_LEVEL = 1e-3
"""In m. Below this drop, the flow is linear in it."""
_PIPE_CRITICAL = 1.558
"""In a pipe V² / (g D) is about this times (d_c / D)⁴, where V is Q over the full area."""


class Culverts(AbstractStructures):
    """A pipe's `width` and `height` are both its diameter.

    Attributes:
        inverts: Their heights above the floor of each end.
        inlet: The place of each in `INLETS`.
    """

    inverts: PerEnd
    inlet: Int[Array, " links"]
    width: PerLink
    height: PerLink
    count: PerLink
    manning: PerLink
    length: PerLink
    blockage: PerLink

    def discharge(self, levels: PerEnd, drop: PerLink, lagged: bool = False) -> PerLink:
        sign, heads = jnp.where(drop > 0, 1, -1).astype(drop.dtype), levels - self.inverts
        headwater = jnp.where(drop > 0, heads[0], heads[1])
        fall = sign * (self.fall + (self.inverts[0] - self.inverts[1]))
        speed = _lower(
            self.inlet_control(headwater, fall), self.outlet_control(headwater, fall, sign * drop, lagged)
        )
        return sign * speed * self.open_area

    def resized(self, name: str, *values: Any) -> "Culverts":
        """With another diameter, width, height or blockage of one culvert. None keeps a value."""
        index, (diameter, width, height, blockage) = self.index(name), values
        if is_concrete(self.inlet):
            is_pipe = list(INLETS.values())[int(np.asarray(self.inlet)[index])].is_pipe
            if any(size is not None for size in ((width, height) if is_pipe else (diameter,))):
                kind = "a pipe. Give its diameter" if is_pipe else "a box. Give its width or height"
                raise InputError(f'Culvert "{name}" is {kind}.')
        sizes = (
            {"width": width, "height": height}
            if diameter is None
            else {"width": diameter, "height": diameter}
        )
        given = {key: value for key, value in (sizes | {"blockage": blockage}).items() if value is not None}
        for key, value in given.items():
            # A negative blockage passes, so that central differences can be taken at zero.
            if is_concrete(value) and not (value <= 1 if key == "blockage" else 0 < value < math.inf):
                raise InputError(f'Culvert "{name}": give sizes above zero, and a blockage of at most 1.')
        return replace(self, **{key: getattr(self, key).at[index].set(value) for key, value in given.items()})

    @property
    def is_pipe(self) -> Array:
        return jnp.asarray(self._inlets.is_pipe, bool)

    @property
    def open_area(self) -> PerLink:
        full = jnp.where(self.is_pipe, math.pi / 4, 1).astype(self.width.dtype) * self.width * self.height
        return self.count * (1 - self.blockage) * full

    @property
    def _inlets(self) -> Inlet:
        """With an array in each field."""
        return Inlet(*jnp.asarray(list(INLETS.values()), self.width.dtype)[self.inlet].T)

    def inlet_control(self, headwater: PerLink, fall: PerLink) -> PerLink:
        """Q / A. The unsubmerged equation has no inverse in closed form, so that is read from a table."""
        inlet, ratio = self._inlets, headwater / self.height
        offset = inlet.k_s * jnp.clip(fall / self.length, -_STEEPEST, _STEEPEST)
        submerged = inlet.c * _SUBMERGED**2 + inlet.y
        first = jnp.where(inlet.form == 1, 0, inlet.k * _UNSUBMERGED**inlet.m)
        last = jnp.where(inlet.form == 1, 0.5, submerged + offset)
        ratio = ratio - offset * _smooth_step((ratio - first) / (last - first))
        is_submerged = ratio > submerged
        orifice = jnp.sqrt((jnp.where(is_submerged, ratio, submerged) - inlet.y) / inlet.c)
        x = jnp.where(is_submerged, orifice, power_3_2(_ratings().read(self.inlet, ratio / submerged)))
        return x / _SI * jnp.sqrt(self.height)

    def outlet_control(self, headwater: PerLink, fall: PerLink, drop: PerLink, lagged: bool) -> PerLink:
        """Q / A, where `fall` is S L and `drop` is HW + S L − TW."""
        above_both = (headwater + jnp.minimum(fall, 0)) / self.height
        ratio = jnp.where(above_both > _TRICKLE, above_both, _TRICKLE)
        # The share of D that is wet. It follows the head at first, and meets 1 without a kink.
        wet = jnp.where(ratio < 1, ratio * (1 + ratio * (1 - ratio)), 1)
        area = jnp.where(self.is_pipe, _segment(wet), wet)
        radius = self.width * self.height / (2 * (self.width + self.height)) * (1 - (1 - wet) ** 3)
        losses = 1 + self._inlets.k_e + 19.63 * self.manning**2 * self.length / radius**1.33
        free = self._free_head(ratio + jnp.maximum(fall, 0) / self.height, wet, losses / area**2)
        root = _lower(jnp.sqrt(free * self.height), soft_root(drop, _LEVEL, lagged))
        trickle = jnp.clip(above_both * (1 / _TRICKLE), 0, 1) ** 2
        return trickle * area * jnp.sqrt(2 * GRAVITY / losses) * root

    def _free_head(self, total: PerLink, wet: PerLink, losses: PerLink) -> PerLink:
        """H / D at a free outlet, where `total` is (HW + S L) / D.

        With y = d_c / D, H / D is β y^p, and y / 2 + β y^p is what the wet half of the barrel leaves. That is
        convex, so three of Newton's steps from above find y.
        """
        spare, kind = total - wet / 2, total.dtype
        power = jnp.where(self.is_pipe, 4, 3).astype(kind)
        beta = losses / 2 * jnp.where(self.is_pipe, _PIPE_CRITICAL, 1).astype(kind)
        y = jnp.minimum(2 * spare, jnp.exp((jnp.log(spare) - jnp.log(beta)) / power))

        def head_per_y(y: Array) -> Array:
            return beta * y * y * jnp.where(self.is_pipe, y, 1)

        for _ in range(3):
            y = y - (y / 2 + y * head_per_y(y) - spare) / (0.5 + power * head_per_y(y))
        return jnp.maximum(y * head_per_y(y), spare - wet / 2)


class _Ratings(NamedTuple):
    """For each inlet, cubics for x^(2/3) on equal steps of HW / D, up to where it is submerged."""

    cubics: Float[np.ndarray, "inlets knots 4"]

    def read(self, inlet: Int[Array, " links"], share: PerLink) -> PerLink:
        place = jnp.where(share > 0, jnp.where(share > 1, 1, share), 0) * _KNOTS
        knot = jnp.minimum(place.astype(jnp.int32), _KNOTS - 1)
        (a, b, c, d), t = jnp.asarray(self.cubics, share.dtype)[inlet, knot].T, place - knot
        return ((a * t + b) * t + c) * t + d


@functools.cache
def _ratings() -> _Ratings:
    from scipy.interpolate import PchipInterpolator

    cubics, knots = [], np.arange(_KNOTS + 1.0)
    for inlet in INLETS.values():
        (x, ratio), deep = _unsubmerged(inlet), np.linspace(_SUBMERGED, _SUBMERGED + 1, 200)
        x, ratio = np.concatenate([[0], x, deep]), np.concatenate([[0], ratio, inlet.c * deep**2 + inlet.y])
        # A monotone cubic bridges the gap between the two equations.
        joined = PchipInterpolator(ratio / (inlet.c * _SUBMERGED**2 + inlet.y) * _KNOTS, x ** (2 / 3))
        beyond = np.append(knots, _KNOTS + 1)
        cubics.append(PchipInterpolator(beyond, joined(beyond)).c.T[:_KNOTS])
    return _Ratings(np.array(cubics))


def _unsubmerged(inlet: Inlet) -> tuple[np.ndarray, np.ndarray]:
    """x, and HW / D on a level barrel, for a range of critical depths. Lengths are in units of D."""
    depth = np.linspace(0, 1, 2000)[1:-1]
    area, top, full = depth, np.ones_like(depth), 1.0
    if inlet.is_pipe:
        angle = 2 * np.arccos(1 - 2 * depth)
        area, top, full = (angle - np.sin(angle)) / 8, np.sin(angle / 2), math.pi / 4
    x = _SI * np.sqrt(GRAVITY * area**3 / top) / full
    ratio = inlet.k * x**inlet.m + (depth + area / (2 * top) if inlet.form == 1 else 0)
    return x[x <= _UNSUBMERGED], ratio[x <= _UNSUBMERGED]


def _segment(wet: Array) -> Array:
    """The share of a circle's area that lies below the share `wet` of its height."""
    is_full = wet > 1 - 1e-5
    angle = 4 * jnp.arcsin(jnp.sqrt(jnp.where(is_full, 0.5, wet)))
    return jnp.where(is_full, 1, (angle - jnp.sin(angle)) / (2 * math.pi))


def _smooth_step(x: Array) -> Array:
    x = jnp.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def _lower(a: Array, b: Array) -> Array:
    """min(a, b), with its corner rounded where the two are within 2 %. That takes off at most 0.5 %."""
    least, gap = jnp.where(a < b, a, b), jnp.where(a < b, b - a, a - b)
    width = 0.01 * (a + b)
    overlap = jnp.where(gap < width, width - gap, 0)
    return least - overlap * divide(overlap, 4 * width)
