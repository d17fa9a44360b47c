"""What all forms of rain share: what their values mean, and the edges of their intervals."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxshed.case.sections.rain.flux import Flux
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import DAY, Times
from jaxshed.io.tables.series import Series, quoted
from jaxshed.io.text import Warn
from jaxshed.io.units import MEAN_MONTH, dimension_of, per_time, settle_unit
from jaxshed.physics.forcing.rain import AbstractRain


@dataclass(frozen=True, eq=False)
class Forcing:
    """The model's rain, its `mean` intensity over the domain between `edges`, and the clock that it sets."""

    rain: AbstractRain
    edges: np.ndarray
    mean: np.ndarray
    clock: Clock

    def fallen(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.edges, np.append(0, np.cumsum(self.mean * np.diff(self.edges))))

    def depths(self, times: np.ndarray) -> np.ndarray:
        """The mean depth that falls between each of `times` and the next."""
        return np.maximum(np.diff(self.fallen(times)), 0)


@dataclass(frozen=True)
class Meaning:
    """What the values of a record are, the size of their unit in SI, and how long each lasts if stated.

    A rate is `per` these seconds, if its unit is a depth per day or per month.
    """

    flux: Flux
    kind: str
    size: float
    stamp: str | None
    interval: float | None = None
    per: float | None = None

    def counted(self, lengths: np.ndarray) -> np.ndarray:
        """The seconds for which a rate counts in intervals of these `lengths`. Any month is one month."""
        is_month = (self.per == MEAN_MONTH) & (np.abs(lengths - MEAN_MONTH) < 3 * DAY)
        return np.where(is_month, MEAN_MONTH, lengths)


@dataclass(frozen=True, eq=False)
class Record:
    """Intensities in m/s between `edges`, with NaN in gaps. `dry` tells of the time before and after.

    `rows` has the row of `series` that each interval comes from. `faults` and `doubts` mark intervals, under
    what is to be said if the run meets them: a year's file need be sound only around the storm.
    """

    series: Series
    edges: Times
    rates: np.ndarray
    rows: np.ndarray
    dry: tuple[bool, bool] = (False, False)
    faults: dict[str, np.ndarray] = field(default_factory=dict)
    doubts: dict[str, np.ndarray] = field(default_factory=dict)

    def review(self, elapsed: np.ndarray, duration: float, warn: Warn, *, alone: bool) -> None:
        """Refuse or warn of what lies in the run. A gap is a fault if the gauge is `alone`."""
        met = (elapsed[1:] > 0) & (elapsed[:-1] < duration)
        for problem, marked in self.faults.items():
            if (marked & met).any():
                raise self.series.fault(self.rows[np.argmax(marked & met)], problem)
        if alone and (gaps := np.isnan(self.rates) & met).any():
            row = self.rows[np.argmax(gaps)]
            word = "not a number, so it is " if self.series.is_word(row) else ""
            raise self.series.fault(
                row,
                f"is {word}a gap in the only rain series. Fill it in, with 0 if it was dry; or keep the run "
                "clear of it with run.start and run.duration.",
            )
        for doubt, marked in self.doubts.items():
            if (marked & met).any():
                row = self.rows[np.argmax(marked & met)]
                before = self.series.table.lines[max(row - 1, 0)]
                warn(doubt.format(row=quoted(self.series, row), before=before))


def settle_meaning(flux: Flux, options: Values, stated: str | None, stamp: str | None = None) -> Meaning:
    """From the case's keys, the unit that the file states, and any `stamp` that the file settles."""
    text, remedy = options["unit"] or stated, f"Give {flux}.unit, such as {flux.units}."
    if text is None:
        raise InputError(f"the file states no unit. {remedy}")
    dimension = dimension_of(text)
    if dimension not in ("rate", "length"):
        raise InputError(f'"{text}" is not a unit of {flux}. {remedy}')
    kind = options["kind"] or ("rate" if dimension == "rate" else None)
    size = settle_unit(options["unit"], stated, dimension, f"{flux}.unit")
    if kind is None:
        raise InputError(f'{flux} in "{text}" needs {flux}.kind: "depth" in each interval, or "cumulative".')
    if (kind == "rate") != (dimension == "rate"):
        raise InputError(f'{flux}.kind is "{kind}", but "{text}" is a {dimension}. Correct one of them.')
    stamp = stamp or options["stamp"]
    if kind != "cumulative" and stamp is None:
        raise InputError(
            f'needs {flux}.stamp: "start" if a time starts its interval, or "end" if it ends it.'
        )
    if options["reset"] and kind != "cumulative":
        raise InputError(f'{flux}.reset is for running totals. Remove it, or set {flux}.kind = "cumulative".')
    return Meaning(flux, kind, size, stamp, stated_interval(options), per_time(text))


def stated_interval(options: Values) -> float | None:
    return None if isinstance(options["interval"], str) else options["interval"]


def interval_edges(times: Times, meaning: Meaning, wet_ends: tuple[bool, bool]) -> tuple[Times, slice]:
    """The edges of the intervals that `times` stamp, and the records that fill them.

    The interval that the stamps leave open is as long as its neighbour, or is dropped if it is dry.
    """
    steps, at_end = np.diff(absolute(times)), meaning.stamp == "end"
    if not len(steps) and (times.dated or not at_end or times.seconds[0] <= 0):
        flux = meaning.flux
        raise InputError(
            f"has one time only, so its {flux} has no duration. Give {flux}.interval, or add a row."
        )
    if meaning.kind == "cumulative":
        return times, slice(None)
    from_zero = (
        at_end
        and not times.dated
        and 0 < times.seconds[0] <= steps.max(initial=-np.inf if len(steps) else np.inf)
    )
    if not (from_zero or wet_ends[0 if at_end else 1]):
        return times, slice(1, None) if at_end else slice(-1)
    widths = (1, 0) if at_end else (0, 1)
    edge = 0.0 if from_zero else times.seconds[0] - steps[0] if at_end else times.seconds[-1] + steps[-1]
    offsets = None if times.offsets is None else np.pad(times.offsets, widths, "edge")
    seconds = np.pad(times.seconds, widths, constant_values=edge)
    return replace(times, seconds=seconds, offsets=offsets), slice(None)


def within_run(edges: np.ndarray, duration: float) -> tuple[np.ndarray, slice]:
    """The edges of the intervals that touch the run, and those intervals. One is always kept."""
    first = int(np.clip(np.searchsorted(edges, 0, "right") - 1, 0, len(edges) - 2))
    last = int(np.clip(np.searchsorted(edges, duration, "right"), first + 1, len(edges) - 1))
    return edges[first : last + 1], slice(first, last)
