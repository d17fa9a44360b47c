"""The one time axis of a case, on which every file's times are placed."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.dates import DAY, Fault, Times, is_moment, parse_times
from jaxshed.io.text import Warn
from jaxshed.io.units import describe_duration, parse_quantity

_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Clock:
    """`origin` is the start of the run, a single time, once that is known.

    If `in_utc`, an origin without an offset is known to be in UTC, as the dates of a NetCDF file are.
    """

    zone: tzinfo | None = None
    origin: Times | None = None
    in_utc: bool = False

    @property
    def start(self) -> datetime | None:
        if self.origin is None or not self.origin.dated:
            return None
        start = _EPOCH + timedelta(seconds=float(self.origin.seconds[0]))
        if self.origin.offsets is None:
            return start
        return start.replace(tzinfo=timezone(timedelta(seconds=float(self.origin.offsets[0]))))

    def describe(self, elapsed: float) -> str:
        """A time in the run, for a message: its date, or else how long after the start it is."""
        if self.start is None:
            return describe_duration(elapsed)
        return f"{self.start + timedelta(seconds=round(elapsed)):%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    def localise(self, times: Times, fault: Fault) -> Times:
        """Give dates without an offset that of the case's zone. An hour that is repeated is read in turn."""
        if self.zone is None or not times.dated or times.offsets is not None:
            return times
        days, day = np.unique(times.seconds // DAY, return_inverse=True)
        around = np.array([self._offsets(DAY * n) + self._offsets(DAY * (n + 1) - 1) for n in days.tolist()])
        offsets = around[day, 0]
        # Only the rows of a day on which the clocks change are looked at one by one.
        for row in np.flatnonzero(np.ptp(around, axis=1)[day]).tolist():
            seconds = times.seconds[row]
            previous = times.seconds[row - 1] - offsets[row - 1] if row else -np.inf
            first, second = self._offsets(seconds)
            if first < second:
                raise fault(
                    row, f"does not exist in {self.zone}, whose clocks went forward. Check run.timezone."
                )
            offsets[row] = first if seconds - first > previous else second
        return replace(times, offsets=offsets)

    def _offsets(self, seconds: float) -> list[float]:
        """Of a time on the wall clock, when it first comes and when it comes again."""
        wall = (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=self.zone)
        return [(wall.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1)]

    def anchored(self, times: Times) -> "Clock":
        """The clock of a run whose rain has these `times`."""
        offsets = None if times.offsets is None else times.offsets[:1]
        if self.origin is None:
            return replace(self, origin=replace(times, seconds=times.seconds[:1], offsets=offsets))
        if times.dated and not self.origin.dated:
            raise InputError("has dates, but run.start is not one. Give run.start as a date and time.")
        if self.origin.dated and self.origin.offsets is None and times.offsets is not None:
            nearest = np.argmin(np.abs(times.seconds - self.origin.seconds[0]))
            offsets = times.offsets[nearest : nearest + 1]
            return replace(self, origin=replace(self.origin, offsets=offsets, zone=times.zone))
        return self

    def related(self, times: Times, warn: Warn) -> Times:
        """`times` with offsets if the start has one, and without if it has none, where that can be done.

        If just one of the two files states its zone in a header or a column, the other is taken to share it.
        """
        origin = self.origin
        if origin is None or not (origin.dated and times.dated):
            return times
        if origin.offsets is None and times.offsets is not None:
            if self.in_utc:
                return Times(absolute(times), dated=True)
            if times.zone:
                warn(f"is in {times.zone}, and the rain is taken to be too. If it is not, give run.timezone.")
                offset = times.offsets[np.argmin(np.abs(times.seconds - origin.seconds[0]))]
                return Times(absolute(times) + offset, dated=True)
        if times.offsets is None and origin.offsets is not None and origin.zone:
            warn(f"is taken to be in {origin.zone}, as the rain is. If it is not, give run.timezone.")
            return replace(times, offsets=np.full(len(times.seconds), origin.offsets[0]))
        return times

    def elapsed(self, times: Times) -> np.ndarray:
        """Seconds since the start. Numbers count on the rain's axis, or from the start if that is a date."""
        origin = self.origin or Times(np.zeros(1))
        if not times.dated:
            return times.seconds - (0 if origin.dated else origin.seconds[0])
        if not origin.dated:
            raise InputError("has dates, but the rain has none. Give run.start as a date and time.")
        if (times.offsets is None) != (origin.offsets is None):
            raise InputError(
                "only some of the case's dates have a UTC offset. Give run.timezone for the others."
            )
        return absolute(times) - absolute(origin)[0]

    def moment(self, text: str) -> Times:
        """A date, a clock time, or a span such as "40 min"."""

        def fault(_: int, problem: str) -> InputError:
            return InputError(f'"{text}" {problem.replace("Say which with `date_order`, or write", "Write")}')

        if is_moment(text):
            return self.localise(parse_times([text], None, fault, self.zone), fault)
        return Times(np.array([parse_quantity(text, "time")]))

    def since_start(self, text: str) -> float:
        """The seconds from the start to a date, or those in a span."""
        moment = self.moment(text)
        if not is_moment(text):
            return float(moment.seconds[0])
        if not moment.dated and self.start is not None:
            raise InputError(f'"{text}" has no date. Add it, or give the time since the start, as "40 min".')
        if moment.offsets is None and self.origin is not None:
            moment = replace(moment, offsets=self.origin.offsets)
        return float(self.elapsed(self.related(moment, lambda _: None))[0])


def absolute(times: Times) -> np.ndarray:
    """Seconds on an axis that a change of the clocks does not disturb."""
    return times.seconds if times.offsets is None else times.seconds - times.offsets
