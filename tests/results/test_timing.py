import time

import jax
import numpy as np

from jaxshed.runtime.timing import timed, union_length


def test_nested_and_overlapping_spans_count_once():
    assert union_length([(5, 6), (0, 3), (1, 2), (2, 4)]) == 5


def test_tracing_is_compile_time_and_the_rest_is_run_time():
    @jax.jit
    def inner(x):
        time.sleep(0.3)
        return x + 1

    outer = jax.jit(lambda x: inner(x) * 2)
    with timed() as first:
        outer(np.ones(2)).block_until_ready()
        time.sleep(0.1)
    with timed() as second:
        outer(np.ones(2)).block_until_ready()
    assert first.compile_s >= 0.3
    assert first.run_s >= 0.09
    assert second.compile_s == 0
