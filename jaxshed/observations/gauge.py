"""A gauge: what it measures, where, and how well."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxshed.errors import InputError
from jaxshed.physics.variables import MOST_SATURATION, VARIABLES


@dataclass(frozen=True, eq=False)
class Gauge:
    """An instrument at a site. Its error has variance absolute² + (relative × value)².

    Args:
        site: The column of the series that it reads: 0 for the outlet, and then the `sites` in order.
        measures: "discharge", "depth", "infiltration" or, with a soil store, "saturation" from 0 to 1.
        times: When it is read, in s, in any order. They are kept sorted.
        values: What it read, in SI. A NaN is a gap, and is dropped with its time. Without values the gauge
            narrows σ and leaves the mean.
        absolute, relative, correlation_time: Its error. Each defaults to that of its kind.
        name: What to call it in a warning.
    """

    site: int
    measures: str
    times: Float[np.ndarray, " reading"]
    values: Float[np.ndarray, " reading"] | None = None
    absolute: float | None = None
    relative: float | None = None
    correlation_time: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        if self.measures not in VARIABLES:
            raise InputError(f"A gauge cannot measure '{self.measures}'. Choose from {', '.join(VARIABLES)}.")
        times = np.atleast_1d(np.asarray(self.times, float))
        values = times if self.values is None else np.atleast_1d(np.asarray(self.values, float))
        if times.ndim != 1 or values.shape != times.shape or not (np.isfinite(times) & (times >= 0)).all():
            raise InputError(f"{self.label} needs a list of times, none negative, and one value for each.")
        absolute, relative, time = self.noise
        if not (0 <= absolute < np.inf and 0 <= relative < np.inf and absolute + relative > 0 and time >= 0):
            raise InputError(
                f"{self.label} has a negative noise, or none. No reading is exact: give a positive absolute "
                "or relative error, and a correlation time of zero or more."
            )
        if self.measures == "saturation" and self.values is not None and (values > MOST_SATURATION).any():
            raise InputError(
                f"{self.label} reads a saturation of {np.nanmax(values):.4g}, and a full soil has 1. Give "
                'shares; or in a case, give the readings unit = "%".'
            )
        order = np.argsort(times, kind="stable")
        order = order[np.isfinite(values[order])]
        object.__setattr__(self, "times", times[order])
        object.__setattr__(self, "values", None if self.values is None else values[order])

    @property
    def label(self) -> str:
        """The gauge, as the subject of a sentence."""
        return f"Gauge '{self.name}'" if self.name else f"The {self.measures} gauge at site {self.site}"

    def select(self, chosen: np.ndarray) -> "Gauge":
        """The same gauge with some of its readings."""
        values = None if self.values is None else self.values[chosen]
        return replace(self, times=self.times[chosen], values=values)

    @property
    def noise(self) -> tuple[float, float, float]:
        """The absolute error, the relative error and the correlation time, with defaults filled in."""
        given = (self.absolute, self.relative, self.correlation_time)
        absolute, relative, time = (
            default if value is None else value
            for value, default in zip(given, VARIABLES[self.measures].noise, strict=True)
        )
        return absolute, relative, time
