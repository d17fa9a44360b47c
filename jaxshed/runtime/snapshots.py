"""The saved progress of a continuous simulation: its outputs so far, and its state at a few recent times.

A forecast is replaced by what really fell, so a run must be able to go on from before the end of the last.
The snapshots lie further apart the older they are, which keeps their number fixed.
"""

import numpy as np

from jaxshed.runtime.store import Arrays

STOP = 6 * 3600.0
"""Steps end on each multiple of this, so a run that is cut there takes the steps of an unbroken one."""
_AGES = 86400.0 * np.array([16, 8, 4, 2, 1])
REACH = float(_AGES[0])
"""A run can go back at least this far."""
SNAPSHOTS = "snapshots"
"""The name of their times, which are the first axis of each array of the state."""
UNFINISHED = "stage:"
"""Begins the names of what a checkpoint holds beyond the last snapshot."""


def snapshot_times(end: float) -> np.ndarray:
    """The times to keep for a run to `end`, rising. In a short run some lie before the start."""
    return np.unique([*(end // _AGES - 1) * _AGES, end // STOP * STOP, end])


def with_snapshots(job: Arrays, chosen: np.ndarray | slice) -> dict[str, np.ndarray]:
    return {
        name: values[chosen] if name == SNAPSHOTS or name.startswith("state") else values
        for name, values in job.items()
    }


def rolled_back(job: Arrays, time: float) -> Arrays | None:
    """The job as it was at its last snapshot up to `time`, if it has one."""
    if not (count := int(np.searchsorted(job[SNAPSHOTS], time, "right"))):
        return None
    job = with_snapshots(job, slice(count))
    for times, record in (("times", "series"), ("map_times", "maps")):
        rows = np.searchsorted(job[times], job[SNAPSHOTS][-1], "right")
        job |= {name: job[name][:rows] for name in job if name == times or name.startswith(record)}
    return {name: values for name, values in job.items() if not name.startswith(UNFINISHED)}


def restart_time(job: Arrays, end: float) -> float:
    """The latest snapshot from which a run to `end` can go on, or zero."""
    times = job[SNAPSHOTS]
    return float(times[(times == end) | ((times < end) & (times % STOP == 0))].max(initial=0))
