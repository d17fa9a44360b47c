"""Cut a long record into storms, which err independently and can each be left out of a fit."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.signal import find_peaks

from jaxshed.uncertainty.model_error.catchment import Hyetograph

STORM_TIME = 6 * 3600.0
"""In s. The rain is summed with weights that fade over this time."""
_LEAST_RAIN, _LEAST_GAP = 3e-3, 86400.0
"""A storm raises that sum by this depth in m, and peaks at least this long after the last."""
_LEAST_READINGS = 5


def storm_starts(rain: Hyetograph, read: Float[np.ndarray, " reading"]) -> Float[np.ndarray, " storms-1"]:
    """When each storm but the first begins. It lasts until the next, and so includes its recession.

    A storm in which little was `read` counts with the one before it.
    """
    clock = np.arange(0, read.max() + STORM_TIME, STORM_TIME / 12)
    recent = STORM_TIME * rain.routed(STORM_TIME, clock)
    peaks, _ = find_peaks(np.append(recent, 0), prominence=_LEAST_RAIN, distance=_LEAST_GAP / clock[1])
    starts: list[float] = []
    for first, last in pairwise(peaks):
        # Drizzle days ahead of a storm is not its start.
        lull = recent[first:last] <= recent[first:last].min() + _LEAST_RAIN / 10
        start = clock[first + np.flatnonzero(lull)[-1]]
        before = (read >= (starts[-1] if starts else 0)) & (read < start)
        if min(before.sum(), np.sum(read >= start)) >= _LEAST_READINGS:
            starts.append(start)
    return np.array(starts)
