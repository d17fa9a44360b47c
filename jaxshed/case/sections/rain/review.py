"""Warnings of rain and evaporation that suggest a wrong unit or wrong times."""

import numpy as np

from jaxshed.case.sections.rain.hyetograph import Forcing
from jaxshed.io.dates import DAY
from jaxshed.io.text import Warn
from jaxshed.io.units import describe_duration

# Depths in m that are very seldom reached within these seconds.
_EXTREME_RAIN = {60.0: 0.015, 3600.0: 0.25, DAY: 1.0}
_EXTREME_EVAPORATION = {3600.0: 0.003, DAY: 0.025, 30 * DAY: 0.55}
# Rates in m/d below which the mean evaporation over these seconds very seldom lies.
_LEAST_EVAPORATION = {300 * DAY: 3e-4, 5 * DAY: 1e-5}
_TRACE = 1e-4
_BRIEF = 300.0
_LONG_RECORD, _YEAR = 30 * DAY, 365 * DAY
_DESERT = 0.005 / _YEAR


def review_rain(forcing: Forcing, form: str, duration: float, warn: Warn, *, is_continuous: bool) -> None:
    """A run that `is_continuous` may be dry, and may end at any time."""
    if extreme := _extreme(forcing, _EXTREME_RAIN):
        warn(f"The rain reaches {extreme}, which is implausible. Check its unit.")
    total, (first, last) = forcing.depths(np.array([0, duration]))[0], forcing.edges[[0, -1]]
    if is_continuous and first < duration and last > 0:
        is_scant = min(last, duration) - max(first, 0) >= _YEAR and 0 < total < _DESERT * duration
    else:
        is_scant = 0 < total < _TRACE or (total == 0 and form != "rate")
    if is_scant:
        warn(
            f"Only {total * 1e3:.2g} mm of rain falls during the run. "
            "Check its unit, its times and run.start."
        )
    if not is_continuous and (later := forcing.depths(np.array([duration, np.inf]))[0]) > 1e-9:
        warn(f"It is still raining when the run ends: at least {later * 1e3:.3g} mm more is left out.")
    brief = last - first < max(min(_BRIEF, duration / 10), duration / 30)
    # A storm may be followed by weeks of recession, but not many of its rows are seconds long.
    brief &= not is_continuous or np.median(np.diff(forcing.edges)) < 30
    if form in ("file", "gauges") and forcing.clock.start is None and brief:
        warn(
            f"The rain's record lasts only {last - first:g} s. If its times are not seconds, give "
            "rain.time_unit."
        )
    if is_continuous and form != "rate" and last - max(first, 0) >= _LONG_RECORD:
        # A list of wet rows ends with its last storm.
        wet = np.flatnonzero(forcing.mean > 0)
        if duration - last > np.max(forcing.edges[wet[1:]] - forcing.edges[wet[:-1] + 1], initial=DAY):
            warn(
                f"The rain's record ends at {forcing.clock.describe(last)}, so the last "
                f"{describe_duration(duration - last)} of the run are dry. Add rows, or shorten run.duration."
            )


def review_evaporation(forcing: Forcing, duration: float, warn: Warn) -> None:
    start = min(max(forcing.edges[0], 0), duration)
    total, length = forcing.depths(np.array([start, duration]))[0], duration - start
    if extreme := _extreme(forcing, _EXTREME_EVAPORATION):
        warn(f"The evaporation reaches {extreme}, which is implausible. Check its unit.")
    elif any(
        length >= span and 0 < total < least * length / DAY for span, least in _LEAST_EVAPORATION.items()
    ):
        warn(f"The evaporation is only {total / length * DAY * 1e3:.2g} mm/d on average. Check its unit.")


def _extreme(forcing: Forcing, extremes: dict[float, float]) -> str | None:
    for span, extreme in extremes.items():
        if forcing.mean.max() * span > extreme:
            starts = np.concatenate([forcing.edges, forcing.edges - span])
            if (most := (forcing.fallen(starts + span) - forcing.fallen(starts)).max()) > extreme:
                return f"{most * 1e3:,.0f} mm in {describe_duration(span)}"
    return None
