"""How far the solvers' kernels are from the memory's bandwidth. `speed.py kernels` prints the table.

A kernel must at least read its arguments and write its results once. Its time is set against that in which
a triad too large for the caches streams as many bytes, so a kernel that fits in the caches can score under 1.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxshed.numerics.arrays import as_float, cast
from jaxshed.physics.balance import StepBalance
from jaxshed.solvers.flat_equation import StepEquation
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.inertial import Inertial

TRIAD_VALUES = 2**25


def measure(function, fixed, repeats):
    """The least time of a call, and its bytes. Results overwrite the last ones, so no fresh page is timed."""
    fixed, static = eqx.partition(fixed, eqx.is_array)

    def of_arrays(fixed):
        return function(*eqx.combine(fixed, static))

    results = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_arrays, fixed))
    call = jax.jit(lambda fixed, _: of_arrays(fixed), donate_argnums=1, keep_unused=True)
    read = jax.jit(of_arrays).lower(fixed).compile().memory_analysis().argument_size_in_bytes
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        results = jax.block_until_ready(call(fixed, results))
        seconds.append(time.perf_counter() - began)
    return min(seconds), read + sum(leaf.nbytes for leaf in jax.tree.leaves(results))


def kernels(model):
    depth = model.grid.fill(np.random.default_rng(0).uniform(1e-3, 2e-2, model.grid.shape))
    step = as_float(30)
    capacity = model.soil.implicit_capacity(None, 0 * depth, 0 * depth, step)
    equation = StepEquation.above(StepBalance(model, capacity, depth, step, step, step))
    flows = eqx.filter_jit(StepEquation.inspect)(equation, depth)[1]
    yield "Residual", StepEquation.inspect, (equation, depth)
    for points, exact in ((5, False), (13, True)):

        def jacobian(equation, depth, flows, exact=exact):
            return equation.jacobian(depth, exact=exact, extra=flows)

        yield f"{points}-point Jacobian", jacobian, (equation, depth, flows)
        matrix = eqx.filter_jit(jacobian)(equation, depth, flows)
        yield f"{points}-point product", type(matrix).mv, (matrix, depth)
    flood = Flood(
        model.with_parameters(initial_depth=depth), Inertial().specialise(model), np.zeros((0, 2), int)
    )

    def inertial(flood, state):
        return flood.apply(state, flood.decide(state, step))

    yield "Inertial step", inertial, (flood, jax.jit(Flood.begin)(flood, as_float(0)))


def kernel_rows(model, repeats):
    a, b = jnp.ones(TRIAD_VALUES), jnp.zeros(TRIAD_VALUES)
    seconds, size = measure(lambda a, b: a + 3 * b, (a, b), repeats)
    bandwidth, cells = size / seconds, model.grid.mask.size
    rows = [
        ["Triad", "float64", f"{1e9 * seconds / a.size:.2f}", size // a.size, f"{bandwidth / 1e9:.1f}", 1]
    ]
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            for name, function, fixed in kernels(cast(model, precision)):
                seconds, size = measure(function, fixed, repeats)
                figures = (
                    1e9 * seconds / cells,
                    size / cells,
                    size / seconds / 1e9,
                    seconds * bandwidth / size,
                )
                rows.append([name, precision, *(f"{figure:.3g}" for figure in figures)])
    return rows
