"""The paper's six-state DAE, E ẋ = ψ(x, θ), and its BDF residual.

A state x is a stack of six planes, and `x.ravel()` is the paper's vector. So is θ, of five.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Field, Plane, as_float
from jaxshed.physics.balance import intake
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import GREEN_AMPT
from jaxshed.runtime.tracing import is_concrete
from jaxshed.terrain.grid import DIRECTIONS, Faces, total

STATES = ("depth", "infiltration", *DIRECTIONS)
"""h, F, Q_L, Q_R, Q_U, Q_D."""
INPUTS = ("rain", "manning", *GREEN_AMPT.names)
"""R, n, K_s, ψ_f, η."""
States = Float[Array, "6 rows cols"]
Inputs = Float[Array, "5 rows cols"]


class Surroundings(NamedTuple):
    """All that a cell's equations read from other cells."""

    depths: Faces
    inflow: Plane
    """Q_in = Σ_d B_d Q_d."""


class AppendixInfiltration(eqx.Module):
    """The infiltration of the paper's appendix: a smooth minimum, a floor on F, and a supply without run-on.

    Args:
        smoothing: ε_s, in (m/s)².
        floor: F_min, in m.
    """

    smoothing: Field = eqx.field(converter=as_float, default=1e-16)
    floor: Field = eqx.field(converter=as_float, default=1e-4)

    def __check_init__(self) -> None:
        if is_concrete(self) and not (np.all(self.smoothing > 0) and np.all(self.floor > 0)):
            raise InputError(
                "The smoothing and the floor must be positive. Give values such as 1e-16 and 1e-4."
            )

    def minimum(self, capacity: Plane, supply: Plane) -> Plane:
        """½ (f_cap + i_a − √((f_cap − i_a)² + ε_s)), without cancellation, and never negative."""
        root = jnp.sqrt((capacity - supply) ** 2 + self.smoothing)
        return jnp.maximum((2 * capacity * supply - self.smoothing / 2) / (capacity + supply + root), 0)


class DAE(eqx.Module):
    """A model as a semi-explicit DAE of index 1.

        ḣ = R − f + (Q_in − Q_out) / A,    Ḟ = f,    0 = Q_d − φ_d(h, z, n)

    Args:
        model: The watershed and its storm.
        infiltration: By default f = min(f_cap, supply) with run-on in the supply, as in `Implicit`.
    """

    model: Model
    infiltration: AppendixInfiltration | None = None
    E: ClassVar[np.ndarray] = np.array([1, 1, 0, 0, 0, 0], np.float32).reshape(6, 1, 1)
    """The diagonal of the mass matrix: `E * x` is E x."""

    def __check_init__(self) -> None:
        check_physics(self.model)

    def consistent(self, depth: ArrayLike | None = None, infiltration: ArrayLike | None = None) -> States:
        """The x with this h and F that satisfies g = 0. By default they are the model's initial ones."""
        model, fill = self.model, self.model.grid.fill
        h = model.hold(fill(model.initial_depth), as_float(0)) if depth is None else fill(depth)
        wetted = fill(model.initial_infiltration if infiltration is None else infiltration)
        return jnp.stack([h, wetted, *model.discharge(h)])

    def inputs(self, start: ArrayLike, end: ArrayLike) -> Inputs:
        """θ⁰, with R the mean intensity from `start` to `end`."""
        model = self.model
        rain = model.grid.fill(model.rain.depth(start, end)) / (as_float(end) - start)
        return jnp.stack(jnp.broadcast_arrays(rain, *map(model.parameter, INPUTS[1:])))

    def surroundings(self, x: States) -> Surroundings:
        grid = self.model.grid
        return Surroundings(grid.neighbours(x[0]), grid.arriving(tuple(x[2:])))

    def infiltration_rate(self, x: States, theta: Inputs, supply: Plane, run_on: Plane) -> Plane:
        """The paper's scalar f, given `supply` = R + h_k / Δt and `run_on` = Q_in / A."""
        soil, appendix = Soil(theta[2], theta[3], theta[4]), self.infiltration
        if appendix is None:
            return intake(supply + run_on, soil.capacity(x[0], x[1]))
        return appendix.minimum(soil.capacity(x[0], jnp.maximum(x[1], appendix.floor)), supply)

    def f(
        self, x: States, theta: Inputs, stored: Field, around: Surroundings | None = None
    ) -> Float[Array, "2 rows cols"]:
        """ḣ and Ḟ. `stored` = h_k / Δt is the rate at which the water on the ground could infiltrate."""
        around = around or self.surroundings(x)
        area, rain = self.model.grid.cell_area, theta[0]
        rate = self.infiltration_rate(x, theta, rain + stored, around.inflow / area)
        return jnp.stack([rain - rate + (around.inflow - total((x[2], x[3], x[4], x[5]))) / area, rate])

    def g(self, x: States, theta: Inputs, around: Surroundings | None = None) -> Float[Array, "4 rows cols"]:
        """Q_d − φ_d(h, z, n)."""
        around = around or self.surroundings(x)
        return x[2:] - jnp.stack(self.model.routing.discharge(self.model.grid, theta[1], x[0], around.depths))


class BDFStep(eqx.Module):
    """One step of the DAE by a backward differentiation formula: r(x) = E (x − x̂) − γ ψ(x, θ).

    At order 1, x̂ = x_k and γ = Δt. At order 2, with ω the ratio of this step to the last,

        x̂ = ((1 + ω)² x_k − ω² x_{k−1}) / (1 + 2ω),    γ = Δt (1 + ω) / (1 + 2ω)

    which has no solution with h ≥ 0 in a cell that dries quickly. `Implicit` has a form that does.

    Args:
        dae: The equations.
        previous: x_k, the state at `start`.
        start, end: In s.
        earlier: For order 2, the time before `start` and the state then.
    """

    dae: DAE
    previous: States = eqx.field(converter=as_float)
    start: Float[Array, ""] = eqx.field(converter=as_float)
    end: Float[Array, ""] = eqx.field(converter=as_float)
    earlier: tuple[ArrayLike, States] | None = None

    def __check_init__(self) -> None:
        shape = (len(STATES), *self.dae.model.grid.shape)
        if self.previous.shape != shape:
            raise InputError(f"previous has shape {self.previous.shape}. Give a state of shape {shape}.")
        times = [*(self.earlier or ())[:1], self.start, self.end]
        if is_concrete(times) and not np.all(np.diff(np.array(times)) > 0):
            raise InputError("The times of a step do not increase. Give earlier < start < end.")

    @property
    def inputs(self) -> Inputs:
        return self.dae.inputs(self.start, self.end)

    def history(self) -> tuple[States, Array]:
        """x̂ and γ."""
        step = self.end - self.start
        if self.earlier is None:
            return self.previous, step
        time, state = self.earlier
        ratio = step / (self.start - time)
        known = ((1 + ratio) ** 2 * self.previous - ratio**2 * state) / (1 + 2 * ratio)
        return known, step * (1 + ratio) / (1 + 2 * ratio)

    def residual(self, x: States, theta: Inputs | None = None, around: Surroundings | None = None) -> States:
        """r. Inflows enter as rain does. Where a stage is held, the first row is the distance from it."""
        dae, model = self.dae, self.dae.model
        theta = self.inputs if theta is None else theta
        known, weight = self.history()
        if model.inflow:
            added = model.inflow.depth(model.grid, self.start, self.end) / (self.end - self.start)
            theta = jnp.stack([theta[0] + added, *theta[1:]])
        stored = known[0] / weight
        if model.stage:
            held, stage = model.stage.held(model.grid), model.hold(x[0], self.end)
            # A held cell has all the water that its soil can take: 1 m/s is more than any capacity.
            stored = jnp.where(held & (stage > 0), 1, stored)
        rates = dae.f(x, theta, stored, around)
        depth, infiltration = (x[row] - known[row] - weight * rates[row] for row in (0, 1))
        if model.stage:
            depth = jnp.where(held, x[0] - stage, depth)
        return jnp.stack([depth, infiltration, *(-weight * dae.g(x, theta, around))])


def check_physics(model: Model) -> None:
    """Refuse what the paper's equations do not have."""
    if model.subgrid is not None:
        raise InputError(
            'The six-state DAE and the method "paper" have only flat cells, and cannot take sub-grid '
            "terrain. Load the case with terrain.subgrid = false."
        )
    if model.is_continuous:
        raise InputError(
            'The six-state DAE and the method "paper" cannot take a soil store or evaporation. Choose '
            "another method or solver, such as the defaults."
        )
    parts = {"culverts": model.culverts, "weirs": model.weirs, "buildings": model.roofs}
    for name, part in (parts | {"a site along a line": model.sections}).items():
        if part is not None:
            raise InputError(
                f'The six-state DAE and the method "paper" cannot take {name}. Choose another method or '
                "solver, such as the defaults."
            )
    soil = model.soil
    if not isinstance(soil, Soil) or soil.impervious is not None:
        found = "an impervious share" if isinstance(soil, Soil) else f"the loss model {type(soil).__name__}"
        raise InputError(
            f'The six-state DAE and the method "paper" have only Green-Ampt, and cannot take {found}. '
            "Choose another method or solver, such as the defaults."
        )
