"""Splits the wall time of a computation into compiling and running."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax.monitoring

from jaxshed.runtime.overlap import WAIT_EVENT, is_spare

_COMPILE_EVENTS = {
    "/jax/core/compile/jaxpr_trace_duration",
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
    WAIT_EVENT,
}


@dataclass
class Timing:
    """Seconds spent waiting for programs to be traced, compiled or loaded, and seconds spent otherwise."""

    compile_s: float = 0.0
    run_s: float = 0.0


@contextmanager
def timed() -> Iterator[Timing]:
    """Time a block, which must wait for its results. The `Timing` is filled in when the block ends."""
    timing = Timing()
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        # What a spare core compiles holds nothing up, and may coincide with computing.
        if event in _COMPILE_EVENTS and not is_spare():
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    try:
        yield timing
    finally:
        wall = time.perf_counter() - start
        jax.monitoring.unregister_event_time_span_listener(listen)
    timing.compile_s = min(union_length(spans), wall)
    timing.run_s = wall - timing.compile_s


def union_length(spans: Iterable[tuple[float, float]]) -> float:
    """The time that at least one span covers. Traces nest, so their plain sum would count some twice."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0.0)
        reached = max(reached, end)
    return total
