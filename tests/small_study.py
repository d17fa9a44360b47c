"""A study of the small case, run once for all its tests."""

import atexit
import tempfile
from functools import cache
from pathlib import Path

import jax
from small_run import write_case

from jaxshed.workflows.study.run import run_study

STUDY = (
    'rain={storm = "huff-2", curve = {a = "300 mm/h", b = "5 min", c = 0.8, m = 0.3}}',
    'study={return_periods = [2, 100], durations = ["2 min", "10 min", "40 min"], recession = "4 min"}',
    # The longest storm has over 1,024 output times, and the others do not.
    'run={output_interval = "2 s", flood_depth = "3 cm"}',
    'inflow=[{at = [500090, 3999975], discharge = "2 L/s"}]',
)


@cache
def small_study():
    """The case file, the study, and the programs that were compiled after its first storm."""
    scratch = tempfile.TemporaryDirectory()
    atexit.register(scratch.cleanup)
    path, reached, late = write_case(Path(scratch.name)), [0.0], []

    def listen(event, start, end, **about):
        if "compile" in event and max(reached) >= 44 * 60 and list(path.parent.glob(".out*/*.npz")):
            late.append(about["fun_name"])

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        return path, run_study(path, STUDY, progress=reached.append, checkpoint=path.parent / "out"), late
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
