"""From evaporation as it was recorded to a rate for all of the run: its sign, its dew and its gaps."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.dates import DAY
from jaxshed.io.text import Warn
from jaxshed.io.units import describe_duration

Rates = Float[np.ndarray, "intervals places"]
"""In m/s, with NaN where they are unknown."""

LATE_START = "The evaporation's record begins"
"""How the warning opens that a run which goes on from a saved state does not need."""
_MOST_DEW = 0.3e-3 / 3600, 0.95e-3 / DAY
"""In m/s: within an hour, and over a day or more. A value further below zero marks a gap."""
_NOTABLE_DEW = 0.05
"""The share of the evaporation from which dew that is left out is worth a warning."""
_LEAST_FOR_SIGN = 0.2e-3 / DAY
"""A mean that is less far below zero may be that of a short record of dew."""
_LONGEST_GAP, _MOST_GAPS = 10 * DAY, 0.2
"""What is filled without being asked: the length of one gap, and the share of the run in all."""
_BRIEF_GAP = 3 * 3600.0


@dataclass(frozen=True, eq=False)
class Completion:
    """Completes the rates of one record, under the case's keys."""

    values: Values
    clock: Clock
    duration: float
    warn: Warn

    def __call__(
        self, edges: np.ndarray, rates: Rates, *, of_gauges: bool = False
    ) -> tuple[np.ndarray, Rates]:
        """Rates of zero or more until the run ends. Those `of_gauges` keep a gap that another covers."""
        inside = np.diff(np.clip(edges, 0, self.duration))
        if not np.isfinite(rates[inside > 0]).any() and self.values["missing"] != "zero":
            raise InputError(
                f"has no value during the run, which lasts {self._span(0, self.duration)}. Check its times, "
                "their unit and run.start."
            )
        rates = self._without_dew(edges, self._signed(rates, inside), inside)
        if not of_gauges:
            rates = self._without_holes(rates, inside)
        return self._without_gaps(*self._extended(edges, rates))

    def _signed(self, rates: Rates, inside: np.ndarray) -> Rates:
        """ECMWF's models count what leaves the ground as negative."""
        if self.values["sign"]:
            return rates if self.values["sign"] == "positive" else -rates
        known = rates[np.isfinite(rates) & (inside > 0)[:, None]]
        if not (known < 0).any():
            return rates
        # A few marks such as -88 must not decide.
        usual = np.quantile(np.abs(known), 0.75, method="lower")
        if np.clip(known, -usual, usual).mean() > -_LEAST_FOR_SIGN:
            return rates
        self.warn(
            "The evaporation is mostly negative, as ERA5's is, so its sign is reversed. "
            'Give evaporation.sign = "negative" to confirm that.'
        )
        return -rates

    def _without_dew(self, edges: np.ndarray, rates: Rates, inside: np.ndarray) -> Rates:
        lengths = np.diff(edges)
        limit = np.clip(_MOST_DEW[1] * DAY / lengths, _MOST_DEW[1], _MOST_DEW[0])
        beyond = rates < -limit[:, None]
        if self.values["kind"] == "cumulative" and (falls := beyond.any(axis=1) & (inside > 0)).any():
            remedy = '; if totals restart each day, set evaporation.reset = "daily"' * (
                not self.values["reset"]
            )
            raise InputError(
                f"the total goes back at {self.clock.describe(edges[np.argmax(falls) + 1])}, by more than "
                f"dew explains. Check evaporation.kind{remedy}."
            )
        rates = np.where(beyond, np.nan, rates)
        dew, total = (inside @ np.fmax(sign * rates, 0).mean(axis=1) for sign in (-1, 1))
        if dew > max(_NOTABLE_DEW * total, 1e-4):
            self.warn(
                f"Negative evaporation is taken as dew, and left out: {dew * 1e3:.3g} mm, beside "
                f"{total * 1e3:.4g} mm that is positive. Check evaporation.sign and evaporation.nodata."
            )
        return np.maximum(rates, 0)

    def _without_holes(self, rates: Rates, inside: np.ndarray) -> Rates:
        """A grid of the land has holes along the coast."""
        known = np.isfinite(rates)
        holes = ~known & known.any(axis=1, keepdims=True)
        if not holes.any():
            return rates
        if self.values["missing"] == "zero":
            return np.where(holes, 0, rates)
        if self.values["missing"] is None and (count := holes[inside > 0].sum()):
            self.warn(
                f"{count:,} missing pixels of evaporation take the mean of the others over the domain. "
                'Give evaporation.missing: "fill" to confirm that, or "zero".'
            )
        means = np.nansum(rates, axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.where(holes, means[:, None], rates)

    def _extended(self, edges: np.ndarray, rates: Rates) -> tuple[np.ndarray, Rates]:
        """With a gap until the end of the run. What came before the record may be in a saved state."""
        missing = self.values["missing"]
        if edges[0] > 0 and missing is None:
            self.warn(
                f"{LATE_START} at {self.clock.describe(edges[0])}, so nothing evaporates in the first "
                f'{describe_duration(edges[0])}. Add the rows, or set evaporation.missing = "fill".'
            )
        widths = int(edges[0] > 0 and missing == "fill"), int(edges[-1] < self.duration * (1 - 1e-12))
        edges = np.pad(edges, widths, constant_values=(0, self.duration))
        return edges, np.pad(rates, (widths, (0, 0)), constant_values=np.nan)

    def _without_gaps(self, edges: np.ndarray, rates: Rates) -> tuple[np.ndarray, Rates]:
        blind = np.isnan(rates).all(axis=1)
        if self.values["missing"] == "zero" or not blind.any():
            return edges, np.where(blind[:, None], 0, rates)
        firsts, lasts = np.flatnonzero(np.diff(blind, prepend=False, append=False)).reshape(-1, 2).T
        starts, ends = edges[firsts], edges[lasts]
        if self.values["missing"] is None:
            self._review_gaps(np.clip(starts, 0, self.duration), np.clip(ends, 0, self.duration))
        # Whole days on each side average out the daily cycle.
        reach = np.where(ends - starts <= _BRIEF_GAP, ends - starts, np.ceil((ends - starts) / DAY) * DAY)
        low = np.maximum(np.searchsorted(edges, starts - reach, "right") - 1, 0)
        high = np.minimum(np.searchsorted(edges, ends + reach), len(rates))
        spans = np.diff(edges)[:, None] * np.isfinite(rates)
        times, depths = (
            np.pad(np.cumsum(part, axis=0), ((1, 0), (0, 0)))
            for part in (spans, spans * np.nan_to_num(rates))
        )
        known = times[high] - times[low]
        means = (depths[high] - depths[low]) / np.where(known > 0, known, np.nan)
        rates[blind] = np.repeat(means, lasts - firsts, axis=0)
        return edges, np.where(np.isnan(rates).all(axis=1, keepdims=True), 0, rates)

    def _review_gaps(self, starts: np.ndarray, ends: np.ndarray) -> None:
        if not (lengths := ends - starts).any():
            return
        longest, count = np.argmax(lengths), np.count_nonzero(lengths)
        where = self._span(starts[longest], ends[longest])
        if ends[longest] == self.duration:
            where += ", when the run ends"
        if count > 1:
            where += f", nor in {count - 1:,} more gaps: {describe_duration(lengths.sum())} in all"
        if lengths.max() > _LONGEST_GAP or lengths.sum() > max(_MOST_GAPS * self.duration, DAY):
            lasting = ' If each row lasts until the next, set evaporation.interval = "variable".'
            raise InputError(
                f'has no value {where}. Add the values; or set evaporation.missing to "fill", for the mean '
                f'of the time around, or to "zero".{lasting * bool(ends[longest] < self.duration)}'
            )
        self.warn(
            f"The evaporation has no value {where}. The mean of the time around is used. "
            'Give evaporation.missing: "fill" to confirm that, or "zero".'
        )

    def _span(self, start: float, end: float) -> str:
        return f"from {self.clock.describe(start)} to {self.clock.describe(end)}"
