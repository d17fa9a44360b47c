"""How one figure of a flood depends on every cell's parameters, from one backward pass."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshed.errors import InputError, NumericalError
from jaxshed.physics.forcing.rain import ScaledRain
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import INITIAL_STATES, OF_STRUCTURES, PARAMETERS
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.simulate import Cells, Seconds, make_plan, raise_on_failure
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.linear.adjoint import Target, pull_back

TARGETS: dict[str, Callable[[Array, Solution], Array]] = {
    "peak": lambda site, solution: solution.series.discharge[:, site].max(),
    "volume": lambda site, solution: solution.series.volume[-1, site],
    "depth": lambda site, solution: solution.series.depth[:, site].max(),
}


def sensitivity(
    model: Model,
    times: Seconds,
    of: str | Target = "peak",
    *,
    site: int = 0,
    sites: Cells = (),
    solver: AbstractSolver | None = None,
) -> tuple[float, dict[str, np.ndarray]]:
    """A figure, and its derivative with respect to each cell's roughness, soil, evaporation and rain.

    Derivatives are in SI and zero outside the domain. That of "rain" is with respect to a factor on it.

    Args:
        model, times, sites, solver: As for `simulate`.
        of: The "peak" discharge, the "volume" or the greatest "depth" at `site`; or a function of a solution.
        site: 0 for the outlet, and then the `sites` in order.
    """
    plan = make_plan(model, times, solver, sites, None)
    if not callable(of) and of not in TARGETS:
        raise InputError(f"'{of}' is not a target. Choose from {', '.join(TARGETS)}, or give a function.")
    if not 0 <= site <= len(plan.sites):
        raise InputError(f"There is no site {site}. Add its cell to `sites`.")
    ones = jnp.ones_like(model.grid.bed)
    fields = {name: ones * model.parameter(name) for name in mapped_parameters(model)}
    target = of if callable(of) else eqx.Partial(TARGETS[of], jnp.int32(site))
    found, value, solution = pull_back(
        eqx.Partial(_with_fields, model), fields | {"rain": ones}, plan, target
    )
    raise_on_failure(solution)
    maps = {name: np.where(model.grid.mask, values, 0) for name, values in found.items()}
    if not all(np.isfinite(values).all() for values in maps.values()):
        raise NumericalError("The sensitivities are not finite. Try a shorter step, in float64.")
    return float(value), maps


def mapped_parameters(model: Model) -> list[str]:
    """Those of the roughness, the loss model, and any soil store and evaporation."""
    return [
        name for name in model.parameter_names if PARAMETERS[name] not in (*INITIAL_STATES, *OF_STRUCTURES)
    ]


def _with_fields(model: Model, fields: dict[str, Array]) -> Model:
    """The model with these maps of its parameters, and with its rain times the map "rain"."""
    rain = ScaledRain(model.rain, jnp.zeros(0), fields["rain"][None])  # type: ignore[call-arg]
    changed = model.with_parameters(**{name: fields[name] for name in fields if name != "rain"})
    return eqx.tree_at(lambda model: model.rain, changed, rain)
