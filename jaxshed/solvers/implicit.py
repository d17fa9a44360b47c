"""The implicit step: backward Euler or BDF2 on the DAE, with one unknown for each cell."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Plane, as_float, cast, freeze, materialise
from jaxshed.numerics.krylov import SINGLE_PRECISION_REACH, StencilBiCGStab
from jaxshed.numerics.newton import Root, implicit_root, newton
from jaxshed.numerics.process import StepEnds
from jaxshed.physics.balance import StepBalance, intake
from jaxshed.physics.model import Model
from jaxshed.physics.subgrid import stores_of
from jaxshed.solvers.base import NO_FAILURE, AbstractSolver, Decision, Step
from jaxshed.solvers.bdf2 import MOST_GROWTH, bdf2_weights
from jaxshed.solvers.clock import Span, next_stop
from jaxshed.solvers.equation import AbstractStepEquation, converged_step
from jaxshed.solvers.flat_equation import StepEquation
from jaxshed.solvers.ground import Ground, after_routing, after_soil, before_soil, soil_equation
from jaxshed.solvers.precision import suits_single
from jaxshed.solvers.soil_equation import SoilEquation
from jaxshed.solvers.state import State
from jaxshed.solvers.step_control import Control, local_error, proposed_step
from jaxshed.solvers.structure_equation import StructureEquation
from jaxshed.solvers.subgrid_equation import SubgridEquation
from jaxshed.terrain.grid import Faces

_FIRST_STEP = 10.0
_MOST_ATTEMPTS = 24
_MOST_EMPTY_ATTEMPTS = 8
"""After so many rejections, a step that needs no iteration is too short to change any depth. Accepting it
would let a run that cannot be solved creep on for ever."""
_NEWTON_STEPS = 20
_LOOSE = 1e-4
"""Above this Newton tolerance, the cheaper five-point Jacobian converges as soon as the exact one."""
_TIGHT = 1e-3
"""The relative residual of a linear solve with an exact Jacobian."""
INEXACT = 0.05
"""The same with a five-point Jacobian, which derivatives also use from this tolerance up."""
_IN_STORMS = 0.2
"""What is enough for Newton once a solve has proved slow. Tuned on Tombstone, flume 7 and Lucky Hills."""
_IN_PONDS = 1e-6
"""That of derivatives where water is impounded. Its deep, level surface is beyond solves in float32."""
_REPLAY_TOLERANCE, _REPLAY_SOLVES = 1e-4, 3e-3
"""Of Newton's method, and of the linear solves for derivatives. Tuned on the demo and on flume 7."""
_Equation = AbstractStepEquation | SoilEquation


class Solved(NamedTuple):
    depth: Plane
    transfer: Faces
    control: Control
    soil: Plane | None
    """The root of the soil's equation."""


class _Attempt(NamedTuple):
    span: Span
    ground: Ground
    root: Root
    """Of the surface, as a rise above the extrapolated guess. It has converged only if the soil's has too."""
    depth: Plane
    soil: Plane | None


class Memory(NamedTuple):
    root: Plane
    """The depth that Newton found. `State.depth` is recomputed from the fluxes, and is less smooth."""
    change: Plane
    discharge: Faces
    transfer: Faces | None
    last_step: Float[Array, ""]
    control: Control
    flooded: Plane | None = None
    """With sub-grid terrain, the infiltration that went into flooded banks, and did not deepen the front."""


class Implicit(AbstractSolver):
    """Solve routing and infiltration together, by Newton's method. Mass is exact at any tolerance.

    Args:
        step: The longest step in s, which is halved where Newton fails. By default error control chooses it.
        order: 1 for backward Euler, 2 for BDF2. By default 1 at a fixed step, as in the paper, and else 2.
        tolerance: The local error allowed in one step, as a share of the water, under error control.
        newton_tolerance: The residual, as a share of the water, at which a step counts as solved. By
            default under error control, derivatives repeat the run's steps at 1e-4.
        derivative_tolerance: The relative residual of the linear solves that derivatives need.
        linear_solver: Any Lineax solver, in place of the built-in BiCGStab. A step in which it fails is
            halved and tried again.
    """

    step: float | None = None
    order: int | None = None
    tolerance: float = 1e-2
    newton_tolerance: float | None = None
    derivative_tolerance: float | None = None
    linear_solver: lx.AbstractLinearSolver | None = None

    def __check_init__(self) -> None:
        if self.order not in (None, 1, 2):
            raise InputError(f"order is {self.order}. Give 1 for backward Euler or 2 for BDF2.")
        for name in ("tolerance", "newton_tolerance", "derivative_tolerance"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < 1:
                raise InputError(f"{name} is {getattr(self, name)}. Give a share between 0 and 1.")

    @property
    def second_order(self) -> bool:
        return self.step is None if self.order is None else self.order == 2

    @property
    def replays(self) -> bool:
        # A replay would lose whatever a subclass overrides.
        return type(self) is Implicit and self.step is None and self.newton_tolerance is None

    @property
    def packs(self) -> bool:
        return type(self) is Implicit

    @property
    def has_default_derivatives(self) -> bool:
        return self.derivative_tolerance is None and self.linear_solver is None

    def replay(self, ends: StepEnds) -> "Implicit":
        settings = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(Implicit)}
        return _Replay(**settings, ends=ends)

    def without_replay(self) -> "Implicit":
        return dataclasses.replace(self, newton_tolerance=self._newton_tolerance()) if self.replays else self

    def begin(self, model: Model, depth: Plane) -> Memory:
        zero = jnp.zeros_like(depth)
        control = Control(
            zero.astype(jnp.float32), as_float(self.step or _FIRST_STEP), jnp.zeros(3, jnp.int32)
        )
        discharge = stores_of(model).discharge(depth)
        transfer = tuple(jnp.zeros_like(face) for face in discharge) if self.second_order else None
        flooded = None if model.subgrid is None else zero
        return Memory(depth, zero, discharge, transfer, as_float(jnp.inf), control, flooded)

    def discharge(self, model: Model, state: State) -> Faces:
        return state.memory.discharge

    def decide(self, model: Model, state: State, until: Array) -> Decision:
        if self.step is None:
            until = next_stop(model, state.time, until)

        def attempt(carry: tuple[Decision, Array]) -> tuple[Decision, Array]:
            control = carry[0].detail.control
            tried = self._solve(model, state, Span.towards(state, until, control.next_step))
            accepted, control = self._judge(model, state, tried, control)
            accepted &= (tried.root.iterations > 0) | (carry[1] < _MOST_EMPTY_ATTEMPTS)
            failure = lax.cond(
                accepted, lambda: jnp.int32(NO_FAILURE), lambda: _worst_cell(model, tried.root.residual)
            )
            solved = Solved(tried.depth, tried.root.extra.transfer, control, tried.soil)
            return Decision(tried.span.end, failure, solved, tried.span.lost), carry[1] + 1

        def rejected(carry: tuple[Decision, Array]) -> Array:
            return (carry[0].failure != NO_FAILURE) & (carry[1] < _MOST_ATTEMPTS)

        faces = tuple(jnp.zeros(face.shape, self._newton_precision(model)) for face in state.memory.discharge)
        zero = jnp.zeros_like(state.depth)
        untried = Solved(zero, faces, state.memory.control, state.soil and zero)
        first = Decision(until, jnp.int32(0), untried, state.time_lost)
        return lax.while_loop(rejected, attempt, (first, jnp.int32(0)))[0]

    def apply(self, model: Model, state: State, decision: Decision) -> Step:
        solved, memory, stores = decision.detail, state.memory, stores_of(model)
        span = Span.to(state, decision.end, decision.lost)
        ground = before_soil(stores, state, span, self.second_order)
        if state.soil is not None:
            soil = soil_equation(stores, state, ground, span, self.second_order)
            linear_solver = self.linear_solver or StencilBiCGStab(
                min(self._derivative_tolerance(model), _TIGHT)
            )
            rise = implicit_root(soil, jnp.zeros_like(solved.soil), solved.soil, linear_solver=linear_solver)
            ground = after_soil(state, ground, soil, rise)
        balance, known = self._balance(model, state, span, ground)
        equation, guess = _equation(balance), materialise(_extrapolate, memory, balance.step)
        # Over hours, an extrapolated derivative is a worse start than zero wherever water lies level.
        guess = freeze(guess) if model.is_continuous else guess
        tolerance = self._derivative_tolerance(model)
        root, transfer = converged_step(
            equation,
            guess,
            solved.depth,
            cast(solved.transfer, solved.depth.dtype),
            linear_solver=self.linear_solver or StencilBiCGStab(tolerance),
            exact=tolerance < INEXACT or self.linear_solver is not None,
        )
        budget = balance.budget(root, transfer)
        left = materialise(lambda: budget.available - budget.released)
        # A stage boundary may release more than it holds. `Flood` refills it, and counts that volume.
        held = stores.held() if model.stage else False
        left = jnp.where((left < 0) & jnp.logical_not(held), 0, left)
        taken = jnp.where(
            held & (root > 0), budget.capacity, intake(jnp.where(left < 0, 0, left), budget.capacity)
        )
        unit = stores.transfer_unit
        discharge = stores.scaled(transfer, unit / balance.weight)
        if known is not None:
            transfer = tuple(a + b for a, b in zip(transfer, known, strict=True))
        kept = transfer if self.second_order else None
        share = stores.flooded_share(state.depth)
        flooded = None if share is None else memory.flooded + share * taken
        memory = Memory(root, root - memory.root, discharge, kept, balance.step, solved.control, flooded)
        step = Step(left - taken, taken, tuple(unit * face for face in transfer), memory)
        if ground.soil is not None:
            after = after_routing(stores, ground, taken, share, span.length)
            step = step._replace(intake=ground.soaked + taken, soil=after)
        return step._replace(evaporated=ground.evaporated)

    def _solve(self, model: Model, state: State, span: Span) -> _Attempt:
        memory, stores, in_soil = state.memory, stores_of(model), None
        ground = before_soil(stores, state, span, self.second_order)
        if state.soil is not None:
            soil = soil_equation(stores, state, ground, span, self.second_order)
            in_soil = self._newton(soil, self._newton_tolerance())
            ground = after_soil(state, ground, soil, in_soil.value)
        balance = self._balance(model, state, span, ground)[0]
        guess = materialise(
            lambda: stores.hold(jnp.maximum(_extrapolate(memory, span.length), 0.1 * memory.root), span.end)
        )
        equation = _equation(balance, guess)
        if model.subgrid is None:
            equation = cast(equation, self._newton_precision(model))
        root = self._newton(equation, self._newton_tolerance())
        depth = jnp.where(equation.datum + root.value > 0, jnp.maximum(guess + root.value, 0), 0)
        if in_soil is not None:
            root = root._replace(converged=root.converged & in_soil.converged)
        return _Attempt(span, ground, root, depth, in_soil and in_soil.value)

    def _newton(self, equation: _Equation, tolerance: float) -> Root:
        exact = self._newton_tolerance() < _LOOSE or isinstance(equation, SoilEquation)
        model = None if isinstance(equation, SoilEquation) else equation.balance.model
        single = model is None or not model.impounds
        is_rough = model is not None and tolerance > _REPLAY_TOLERANCE and suits_single(model)
        built_in = StencilBiCGStab(
            _TIGHT if exact else INEXACT,
            max_steps=500 if single else 2000,
            single=single,
            slow_rtol=_IN_STORMS if is_rough else 0.0,
        )
        return newton(
            equation,
            jnp.zeros_like(equation.datum),
            self.linear_solver or built_in,
            tolerance=tolerance,
            max_steps=_NEWTON_STEPS,
            exact=exact,
        )

    def _judge(self, model: Model, state: State, tried: _Attempt, last: Control) -> tuple[Array, Control]:
        """Whether to accept a step, and how long the next attempt should be."""
        step, root, routed = tried.span.length, tried.root, last.routed
        if self.step is None:
            # A single storm judges a retry against the rejected attempt, which shortens the steps after it.
            before = state.memory.control.routed if model.is_continuous else routed
            error, routed = local_error(
                stores_of(model), state, tried.ground, root.extra.budget, step, before
            )
            error /= self.tolerance
            accepted, proposed = root.converged & (error <= 2), proposed_step(step, error)
        else:
            accepted, proposed = root.converged, as_float(self.step)
        growth = jnp.where(root.iterations > _NEWTON_STEPS // 2, 1, MOST_GROWTH)
        proposed = jnp.minimum(proposed, jnp.maximum(last.next_step, growth * step))
        work = last.work + jnp.stack([jnp.int32(1), root.iterations, root.linear_iterations])
        return accepted, Control(routed, jnp.where(root.converged, proposed, step / 2), work)

    def _balance(
        self, model: Model, state: State, span: Span, ground: Ground
    ) -> tuple[StepBalance, Faces | None]:
        """The surface's equation, and the part of its transfers that is known from the last step."""
        memory, step, stores, flat = state.memory, span.length, stores_of(model), model.subgrid is None
        if not self.second_order:
            unchanged = None if flat else state.depth
            return StepBalance(model, ground.capacity, ground.base, step, step, span.end, unchanged), None
        released = stores.released(memory.transfer)
        carried, weight, kept = bdf2_weights(step, memory.last_step, released, ground.base)
        known = materialise(lambda: stores.scaled(memory.transfer, carried))
        base, unchanged = kept + stores.gained(known), None if flat else state.depth + carried * memory.change
        return StepBalance(model, ground.capacity, base, weight, step, span.end, unchanged), known

    def _newton_tolerance(self) -> float:
        if self.newton_tolerance is not None:
            return self.newton_tolerance
        return min(self.tolerance / 5, 2e-3) if self.step is None else (1e-9 if _is_double() else 1e-5)

    def _newton_precision(self, model: Model) -> DTypeLike:
        """At a loose tolerance Newton works in float32. The water balance stays in full precision.

        Sub-grid tables would cost more to convert in every step than that would save.
        """
        single = self._newton_tolerance() >= _LOOSE and model.subgrid is None
        return jnp.float32 if single else jnp.result_type(float)

    def _derivative_tolerance(self, model: Model) -> float:
        if self.derivative_tolerance is not None:
            return self.derivative_tolerance
        if not _is_double():
            return SINGLE_PRECISION_REACH
        if self._newton_tolerance() < _LOOSE:
            return 1e-9
        return _IN_PONDS if model.impounds else SINGLE_PRECISION_REACH


class _Replay(Implicit):
    """The steps that error control chose, solved again at a tighter Newton tolerance for derivatives.

    Newton's error at the default tolerance hardly shows in a hydrograph, but can change its gradient in the
    roughness by a percent or more. After the last of `ends`, error control chooses the steps again.
    """

    ends: StepEnds = eqx.field(kw_only=True)

    def decide(self, model: Model, state: State, until: Array) -> Decision:
        end = self._next_end(state.time)
        next_step = jnp.where(jnp.isfinite(end), end - state.time, state.memory.control.next_step)
        state = eqx.tree_at(lambda state: state.memory.control.next_step, state, next_step)
        decision = super().decide(model, state, jnp.minimum(end, until))
        # Nothing reads this run's failure, so it must show in the derivative.
        depth = jnp.where(decision.failure == NO_FAILURE, decision.detail.depth, jnp.nan)
        return decision._replace(detail=decision.detail._replace(depth=depth))

    def _newton(self, equation: _Equation, tolerance: float) -> Root:
        """Where the iteration stalls short of the tighter tolerance, the run's own is enough."""
        root = super()._newton(equation, min(tolerance, _REPLAY_TOLERANCE))
        enough = equation.accepts(root.value, root.residual, root.extra, tolerance)
        return root._replace(converged=root.converged | (enough & (root.iterations >= _NEWTON_STEPS)))

    def _judge(self, model: Model, state: State, tried: _Attempt, last: Control) -> tuple[Array, Control]:
        accepted, control = super()._judge(model, state, tried, last)
        return jnp.where(jnp.isfinite(self._next_end(state.time)), tried.root.converged, accepted), control

    def _derivative_tolerance(self, model: Model) -> float:
        is_plain = self.derivative_tolerance is None and suits_single(model)
        return _REPLAY_SOLVES if is_plain else super()._derivative_tolerance(model)

    def _next_end(self, time: Array) -> Array:
        return self.ends.at[jnp.searchsorted(self.ends, time, "right")].get(mode="fill", fill_value=jnp.inf)


def _equation(balance: StepBalance, datum: Plane | None = None) -> AbstractStepEquation:
    kind = StepEquation if balance.model.subgrid is None else SubgridEquation
    equation: AbstractStepEquation = kind.above(balance, datum)
    for structures in balance.model.structures:
        equation = StructureEquation.around(equation, structures)
    return equation


def _is_double() -> bool:
    return jnp.result_type(float) == jnp.float64


def _extrapolate(memory: Memory, step: Array) -> Plane:
    return memory.root + jnp.minimum(step / freeze(memory.last_step), MOST_GROWTH) * memory.change


def _worst_cell(model: Model, residual: Plane) -> Int[Array, ""]:
    worst = jnp.argmax(jnp.where(jnp.isfinite(residual), jnp.abs(residual), jnp.inf)).astype(jnp.int32)
    return stores_of(model).cell_of(worst)
