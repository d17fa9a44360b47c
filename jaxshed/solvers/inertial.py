"""The local-inertial scheme, one of the paper's two baselines."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxshed.numerics.arrays import Plane, inverse_cube_root, materialise, power_5_3, ramp, shift
from jaxshed.physics.constants import GRAVITY
from jaxshed.physics.model import Model
from jaxshed.solvers.explicit import AbstractExplicit, Routed, not_negative
from jaxshed.terrain.grid import OFFSETS, Faces, Grid, total

_WEST, _EAST, _NORTH, _SOUTH = range(4)
_MAX_VELOCITY = 10.0
_DRY = 1e-8
"""A depth in m below which nothing flows. It keeps friction and its derivative finite in float32."""


class Flow(NamedTuple):
    """Discharges per unit width, in m²/s."""

    east: Plane
    """Eastward, across each cell's east face."""
    south: Plane
    exit: Plane
    """Out of the domain, at a slope of one."""


class Inertial(AbstractExplicit):
    """The local-inertial equations (Bates et al. 2010), after HydroPol2D. First order; conserves mass.

        q′ = (q + u Δh + g h_f Δt S) / (1 + g Δt n² |q| / h_f^(7/3))

    Each face has its own q, the flow depth h_f above the higher bed, and the mean n of its two cells. No cell
    gives more than it holds. Exits drain at normal depth: at a given `step` after the other faces, as in
    HydroPol2D, and otherwise with them, since the outflow would jump with each change of the step.

    Without u Δh, fast water on smooth ground breaks up into spikes. u is q / h_f, at most √(g h_f), and Δh
    is the rise of the cell upstream. Along a line this is the upwind weighting of q by de Almeida et al.
    (2012), with θ = 1 − |u| Δt / Δs. Written with Δh it is zero in steady flow, so bends cost no head.

    With |q| from the last step, a checkerboard grows on slopes however thin the water is, unless
    Δt² g Σ_axes (h_f + 5/3 |Δζ|) / Δs² < 1. With |q′| in its place the steady states are the same, and
    only the speeds of gravity waves and kinematic waves limit the step.

    Args:
        step: The longest step in s, which is shortened where it would be unstable. By default 10 s.
        lagged_friction: Whether drag takes |q|, as published, or |q′|. By default, |q| at a given `step`.
    """

    step: float | None = None
    lagged_friction: bool | None = None

    @property
    def _lagged(self) -> bool:
        return self.step is not None if self.lagged_friction is None else self.lagged_friction

    def at_rest(self, model: Model, depth: Plane) -> Flow:
        return Flow(jnp.zeros_like(depth), jnp.zeros_like(depth), power_5_3(depth) / model.manning)

    def leaving(self, grid: Grid, flow: Flow) -> Faces:
        across, exits = _outward(flow.east, flow.south), _exit_widths(grid)
        return tuple(grid.width[d] * ramp(across[d]) + exits[d] * flow.exit for d in range(4))

    def wave_depth(self, grid: Grid, depth: Plane) -> Plane:
        if not self._lagged:
            return depth
        falls = tuple(jnp.abs(_fall(grid, depth, d)) / grid.spacing[d] for d in range(4))
        return jnp.where(depth > 0, depth + 5 / 6 * total(falls) / (grid.dx**-2 + grid.dy**-2), 0)

    def route(
        self, model: Model, depth: Plane, flow: Flow, step: Array, supply: Plane | float = 0.0
    ) -> Routed:
        grid = model.grid
        reach = total(_exit_widths(grid)) * (1 / grid.cell_area)

        def falling(across: Faces) -> Plane:
            """How fast these flows lower each cell."""
            return total(tuple(q * (1 / grid.spacing[d]) for d, q in enumerate(across)))

        def rising() -> Plane:
            """Δh: what the last step's flows would add to each cell in this one."""
            rise = supply - step * (falling(_outward(flow.east, flow.south)) + reach * flow.exit)
            return jnp.where(model.stage.held(grid), 0, rise) if model.stage else rise

        rise = materialise(rising)
        east, south, exit = materialise(
            lambda: (
                self._momentum(model, depth, rise, flow.east, _EAST, step),
                self._momentum(model, depth, rise, flow.south, _SOUTH, step),
                power_5_3(depth) / model.manning if self.step is None else flow.exit,
            )
        )
        wanted = materialise(lambda: step * (falling(tuple(map(ramp, _outward(east, south)))) + reach * exit))
        demand = materialise(lambda: wanted / _drawn_depth(grid, depth, _outward(east, south)))
        granted = materialise(lambda: jnp.where(wanted > depth, depth / jnp.maximum(wanted, _DRY), 1))

        def limited(q: Plane, d: int) -> Plane:
            return q * jnp.where(q > 0, granted, shift(granted, OFFSETS[d]))

        east, south = materialise(lambda: (limited(east, _EAST), limited(south, _SOUTH)))
        fall = materialise(lambda: falling(_outward(east, south)))

        def drain() -> Plane:
            if self.step is None:
                return exit * granted
            filled = not_negative(depth - step * fall)
            normal = power_5_3(filled) / model.manning
            emptied = normal * reach * step > filled
            return jnp.where(emptied, filled / (jnp.where(emptied, reach, 1) * step), normal)

        exit = materialise(drain)
        outflow = step * grid.cell_area * jnp.sum(reach * exit)
        return Routed(-step * (fall + reach * exit), demand, Flow(east, south, exit), outflow)

    def _momentum(self, model: Model, depth: Plane, rise: Plane, q: Plane, d: int, step: Array) -> Plane:
        """q′ across the face in direction `d`, worked out as a velocity."""
        grid, h_f = model.grid, _flow_depth(model.grid, depth, d)
        wet = grid.is_open[d] & (h_f > _DRY)
        root = inverse_cube_root(jnp.where(wet, h_f, 1))
        n = (
            model.manning
            if model.manning.ndim == 0
            else (model.manning + shift(model.manning, OFFSETS[d])) / 2
        )
        drag = GRAVITY * step * n * n * root**4
        old = q * root**3
        wave = jnp.sqrt(GRAVITY * jnp.where(wet, h_f, 1))
        carried = jnp.clip(old, -wave, wave) * jnp.where(q > 0, rise, shift(rise, OFFSETS[d])) * root**3
        free = old + carried + GRAVITY * step * _fall(grid, depth, d)
        if self._lagged:
            velocity = free / (1 + drag * jnp.abs(old))
        else:
            velocity = free / (0.5 + jnp.sqrt(0.25 + drag * jnp.abs(free)))
        return jnp.where(wet, h_f * jnp.clip(velocity, -_MAX_VELOCITY, _MAX_VELOCITY), 0)


def _flow_depth(grid: Grid, depth: Plane, d: int) -> Plane:
    """h_f: the higher water surface above the higher bed, at the face in direction `d`."""
    drop = grid.bed_slope[d] * grid.spacing[d]
    return jnp.maximum(depth - ramp(-drop), shift(depth, OFFSETS[d]) - ramp(drop))


def _drawn_depth(grid: Grid, depth: Plane, across: Faces) -> Plane:
    """The depth against which a cell's outflow gives its Courant number: its own, or h_f if that is more.

    Momentum can carry water from a shallow cell up into a deeper one, and h_f is then the deeper one's. Such
    a flow does not ease as its source runs dry, so no step is short enough to take only a share of that.
    """
    flowing = (jnp.where(q > 0, _flow_depth(grid, depth, d), 0) for d, q in enumerate(across))
    return functools.reduce(jnp.maximum, flowing, jnp.maximum(depth, _DRY))


def _fall(grid: Grid, depth: Plane, d: int) -> Plane:
    """The fall of the water surface per metre in direction `d`, across open faces."""
    fall = grid.bed_slope[d] + (depth - shift(depth, OFFSETS[d])) * (1 / grid.spacing[d])
    return jnp.where(grid.is_open[d], fall, 0)


def _outward(east: Plane, south: Plane) -> Faces:
    """The signed flow out of each cell in each direction."""
    return -shift(east, OFFSETS[_WEST]), east, -shift(south, OFFSETS[_NORTH]), south


def _exit_widths(grid: Grid) -> Faces:
    """ℓ_d √S_d at exits, and zero elsewhere."""

    def width(d: int) -> Plane:
        is_exit = ~grid.is_open[d] & (grid.bed_slope[d] > 0)
        return jnp.where(is_exit, grid.width[d] * jnp.sqrt(jnp.where(is_exit, grid.bed_slope[d], 1)), 0)

    return tuple(width(d) for d in range(4))
