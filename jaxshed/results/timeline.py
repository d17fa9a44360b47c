"""How the times of a run are shown: in minutes for a storm, and by date or in days for a long record."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from jaxshed.io.units import describe_duration

DAY = 86400.0
LONGEST_STORM = 3 * DAY


@dataclass(frozen=True)
class Timeline:
    """A run's length and warm-up in s, and its start if it has dates. Dates keep the offset of the start."""

    end: float
    start: datetime | None = None
    warm_up: float = 0.0

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Timeline":
        """From summary.json. That of release 0.1.0 has no duration, and is shown as a storm."""
        start = datetime.fromisoformat(summary["start"]) if summary["start"] else None
        return cls(summary.get("duration_s", 0.0), start, summary.get("warm_up_s", 0.0))

    @property
    def is_long(self) -> bool:
        return self.end > LONGEST_STORM

    @property
    def origin(self) -> np.datetime64 | None:
        """The start by its own clock, if times are shown as dates."""
        return np.datetime64(self.start.replace(tzinfo=None), "ms") if self.start and self.is_long else None

    @property
    def unit(self) -> tuple[str, float]:
        """The name of the unit of an axis, and its size in s."""
        return ("d", DAY) if self.is_long else ("min", 60.0)

    @property
    def date_label(self) -> str:
        zone = self.start and self.start.tzname()
        return f"Date ({zone})" if zone else "Date"

    def positions(self, seconds: Any) -> np.ndarray:
        """Times as Matplotlib takes them: dates, days or minutes."""
        seconds = np.asarray(seconds, float)
        if self.origin is None:
            return seconds / self.unit[1]
        return self.origin + np.round(1e3 * seconds).astype("timedelta64[ms]")

    @property
    def label(self) -> str:
        """Of an axis with `positions`."""
        return f"Time [{self.unit[0]}]" if self.origin is None else self.date_label

    def moment(self, seconds: float) -> str:
        """Such as "40 min", "138.59 d" or "2013-05-19 14:15"."""
        if not self.is_long:
            return duration(seconds)
        if self.start is None:
            return f"{round(seconds / DAY, 2):,.10g} d"
        # The clock is cut to the minute, so half a minute rounds it.
        date = self.start.replace(tzinfo=None) + timedelta(seconds=float(seconds) + 30)
        return date.isoformat(" ", "minutes")


def duration(seconds: float) -> str:
    """A span of time, to four digits if a storm could last as long."""
    if abs(seconds) > LONGEST_STORM:
        return describe_duration(round(seconds / DAY, 2) * DAY)
    unit, size = (
        ("s", 1) if 0 < abs(seconds) < 60 else ("min", 60) if abs(seconds) < 6 * 3600 else ("h", 3600)
    )
    return f"{seconds / size:.4g} {unit}"
