"""The observations of a fit, storm by storm, and what a model predicts of them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxshed.inference.calibration.events import Event, Observation, Total, observed_values, quantity
from jaxshed.inference.calibration.objectives import slices
from jaxshed.inference.model_error.likelihood import Residuals, Rows
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.noise import WHITE_SHARE, reading_std
from jaxshed.observations.readings import typical
from jaxshed.uncertainty.model_error.catchment import Catchment
from jaxshed.uncertainty.model_error.law import ErrorLaw, Places
from jaxshed.uncertainty.model_error.storms import storm_starts


@dataclass(frozen=True, eq=False)
class Record:
    """What one gauge read in one storm, or one runoff total.

    Attributes:
        storm, event: Its numbers among the storms and the events. A long record is one event of many storms.
        source: The number of the whole observation that it is a part of.
        start, end: Of the storm, in s.
        routed: From a reservoir's lag to its outflow R at the readings.
    """

    storm: int
    event: int
    source: int
    observation: Observation
    catchment: Catchment
    start: float
    end: float
    routed: Callable[[float], Rows]

    @property
    def measures(self) -> str:
        return quantity(self.observation)

    @property
    def observed(self) -> Rows:
        return observed_values(self.observation).astype(float)

    @property
    def times(self) -> Rows:
        return self.observation.times if isinstance(self.observation, Gauge) else np.array([self.end])

    @property
    def area(self) -> float:
        return float(self.catchment.drained.sites[self.observation.site])

    @functools.cached_property
    def place(self) -> Places:
        """A total is a depth, so it does not grow with the area."""
        if isinstance(self.observation, Total):
            return self.catchment.places("discharge", "sites").site(self.observation.site)._replace(unit=1.0)
        return self.catchment.places(self.measures, "sites").site(self.observation.site)


class Figure(NamedTuple):
    """A storm's peak or volume, with the σ that its noise, its parameters and the model's error give it."""

    observed: float
    simulated: float
    noise: float
    parameters: float
    model: float


@dataclass(frozen=True, eq=False)
class Prediction:
    """A record as a model simulates it, with the derivative along each uncertain direction of the fit."""

    record: Record
    simulated: Rows
    columns: np.ndarray
    noise_share: float = 1.0
    """Of the stated noise, which is less than 1 for readings too smooth to have it."""

    @functools.cached_property
    def noise(self) -> Rows:
        if isinstance(seen := self.record.observation, Total):
            return np.hypot([seen.absolute or 0.0], (seen.relative or 0.0) * seen.depth)
        return self.noise_share * reading_std(seen, typical(seen, self.simulated))

    @property
    def spread(self) -> Rows:
        """σ from the parameters."""
        return np.linalg.norm(self.columns, axis=1)

    @property
    def miss(self) -> Rows:
        return self.record.observed - self.simulated

    def residuals(self, lag: float) -> Residuals:
        """A total is one row, in which depths of runoff and of rain take the place of rates."""
        record, explained = self.record, self.noise**2 + self.spread**2
        weight = len(explained) ** -0.5
        return Residuals.of(
            record.observed, self.simulated, record.routed(lag), explained, weight, *record.place
        )

    def std(self, law: ErrorLaw) -> Rows:
        """The model's error at each observation."""
        if isinstance(self.record.observation, Total):
            return np.array([self.volume(law).model])
        return self.residuals(law.lag).std(self.record.measures, law)

    def volume(self, law: ErrorLaw) -> Figure:
        """A total as it is, or the integral over the readings. For a discharge that is in m³."""
        record, seen = self.record, self.record.observation
        if isinstance(seen, Total):
            model = law.volume_std(self.simulated[0], record.routed(law.lag)[0], record.end, record.place)
            return Figure(seen.depth, self.simulated[0], self.noise[0], self.spread[0], float(model))
        gaps = np.diff(seen.times)
        spans = (np.append(gaps, 0) + np.append(0, gaps)) / 2
        parts = spans * self.noise
        alike = min(parts.sum() ** 2 / (parts @ parts), 1 + 2 * seen.noise[2] / np.median(gaps[gaps > 0]))
        noise = np.sqrt(parts @ parts * (WHITE_SHARE + (1 - WHITE_SHARE) * alike))
        if record.measures == "discharge":
            routed = spans @ record.routed(law.lag)
            model = law.volume_std(spans @ self.simulated, routed, spans.sum(), record.place)
        else:
            model = law.volume * spans @ self.std(law)
        spread = np.linalg.norm(spans @ self.columns)
        return Figure(*map(float, (spans @ record.observed, spans @ self.simulated, noise, spread, model)))

    def peak(self, law: ErrorLaw) -> Figure:
        observed, top = self.record.observed, self.simulated.argmax()
        model = law.peak_std(self.simulated, self.std(law))
        figures = observed.max(), self.simulated[top], self.noise[observed.argmax()], self.spread[top], model
        return Figure(*map(float, figures))

    @property
    def has_volume(self) -> bool:
        return isinstance(self.record.observation, Total) or self.has_peak

    @property
    def has_peak(self) -> bool:
        """Whether there are readings enough to follow a flood."""
        return len(np.unique(self.record.times)) >= 3


def records_of(events: Sequence[Event]) -> list[Record]:
    """In the order of the events' observations and of their values, so that `rows_of` finds each."""
    records: list[Record] = []
    for number, event in enumerate(events):
        catchment, end = Catchment.of(event.model, event.cells), float(event.output_times[-1])
        read = [seen.times for seen in event.observations if isinstance(seen, Gauge)]
        is_long = event.model.is_continuous and read
        starts = storm_starts(catchment.rain, np.concatenate(read)) if is_long else np.zeros(0)
        first, edges = max((record.storm + 1 for record in records), default=0), [0.0, *starts, end]
        for seen in event.observations:
            source = records[-1].source + 1 if records else 0
            for index, part, routed in _parts(seen, catchment, starts, end):
                span = (0.0, end) if isinstance(seen, Total) else (edges[index], edges[index + 1])
                records.append(Record(first + index, number, source, part, catchment, *span, routed))
    return records


def rows_of(records: Sequence[Record]) -> list[slice]:
    """Where each record lies among the values of them all."""
    return slices([record.observation for record in records])


def storm_of_rows(records: Sequence[Record]) -> np.ndarray:
    return np.concatenate([np.full(len(record.times), record.storm) for record in records])


def _parts(
    seen: Observation, catchment: Catchment, starts: np.ndarray, end: float
) -> Iterator[tuple[int, Observation, Callable[[float], Rows]]]:
    """For each storm with readings: its number, its readings, and their R. A total has the integral of R."""
    drained = catchment.drained.sites[seen.site]
    if isinstance(seen, Total):

        def passed(lag: float) -> Rows:
            held = catchment.lag_at(lag, drained) * catchment.routed(lag, drained, np.array([end]))
            return np.maximum(catchment.rain.between(0, end) - held, 0)

        yield 0, seen, functools.cache(passed)
        return
    times = seen.times
    routed = functools.cache(lambda lag: catchment.routed(lag, drained, times))
    storms = np.searchsorted(starts, times, "right")
    for storm in np.unique(storms).tolist():
        rows = slice(*np.searchsorted(storms, [storm, storm + 1]))
        yield storm, seen.select(storms == storm), lambda lag, rows=rows: routed(lag)[rows]  # type: ignore[misc]
