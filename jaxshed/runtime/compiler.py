"""XLA's options for this package's programs. They go with each program, and change nobody else's."""

import functools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxshed.runtime.sharding import cores

_LITTLE_WORK = 3e7
"""Operations on single numbers. Unoptimised code does these in less time than optimising it would take."""
_LONG_SCATTER = 256
_SHORT_LOOP = 30_000
"""Numbers in an array. Sharing fewer among the cores is slower, both to compile and to run."""


def compiler_options(program: ClosedJaxpr) -> dict[str, Any]:
    """Options that shorten compiling for a CPU, except any that `XLA_FLAGS` sets or that this XLA lacks."""
    if jax.default_backend() != "cpu":
        return {}
    equations = list(_equations(program.jaxpr, 1))
    work = sum(times * max(_size(equation.outvars), 1) for equation, times in equations)
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": 0 if work < _LITTLE_WORK else 2,
        # Each part starts as a copy of the whole module, so more parts than cores only add work.
        "xla_cpu_parallel_codegen_split_count": 1 if work < _LITTLE_WORK else min(cores(), 32),
        # XLA's default of 256 bits leaves half of each register unused on a processor with AVX-512.
        "xla_cpu_prefer_vector_width": 512,
    }
    # The older emitters compile in two thirds of the time, but their scatter is three times as slow.
    scatters = (equation for equation, _ in equations if equation.primitive.name.startswith("scatter"))
    if work < _LITTLE_WORK or all(_size(scatter.invars[1:2]) < _LONG_SCATTER for scatter in scatters):
        wanted["xla_cpu_use_fusion_emitters"] = False
    if _usual_size(equations) < _SHORT_LOOP:
        # The second would make a small grid's whole time loop one function, which only one core can compile.
        wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner,small-while-loop-hoisting"
    flags = os.environ.get("XLA_FLAGS", "")
    free = {name: value for name, value in wanted.items() if name not in flags}
    return {name: value for name, value in free.items() if _is_known(name, value)}


def _equations(jaxpr: Jaxpr, times: float) -> Iterator[tuple[JaxprEqn, float]]:
    """Every equation at any depth, and how many times it may run."""
    for equation in jaxpr.eqns:
        yield equation, times
        repeats = math.inf if equation.primitive.name == "while" else equation.params.get("length") or 1
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(body := getattr(inner, "jaxpr", inner), Jaxpr):
                    yield from _equations(body, times * repeats)


def _usual_size(equations: list[tuple[JaxprEqn, float]]) -> float:
    """The length that a tenth of the operations on arrays exceed."""
    sizes = [size for equation, _ in equations if (size := _size(equation.outvars[:1])) > 1]
    return float(np.quantile(sizes or [0], 0.9))


def _size(variables: Any) -> int:
    return sum(getattr(variable.aval, "size", 1) for variable in variables)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
