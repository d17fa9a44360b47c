"""The intensity of each interval in each pixel of a rain grid, read a layer at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxshed.case.sections.rain.grid_intervals import NONE, Intervals
from jaxshed.case.sections.rain.hyetograph import Meaning
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.rasters.overlap import Overlap
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.stacks.stack import Stack
from jaxshed.io.tables.cells import SENTINELS
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import settle_unit

_BELOW_ZERO = 5e-6
"""Metres, or metres an hour, by which rounding may leave a dry pixel below zero. Flags lie further down."""
_FALL = 5e-5
"""Metres by which a running total may fall, since GRIB packs each layer on its own scale."""


@dataclass(eq=False)
class Amounts:
    """Reads the pixels of `mapping` from layers on the grid of `first`, and counts their holes."""

    stack: Stack
    first: Raster
    mapping: Overlap
    meaning: Meaning
    values: Values
    holes: int = 0
    cut_short: int = 0
    rises: list[int] = field(default_factory=list)
    """Whether each layer of depths is below (-1), the same as (0) or above (1) a wet one before it."""

    def rates(self, intervals: Intervals, duration: float, warn: Warn) -> Iterator[np.ndarray]:
        """In m/s, for one interval after another."""
        edges, layers, bases = intervals.edges, intervals.layers, intervals.bases
        held, total, opening = NONE, np.zeros(0), 0.0
        for start, end, layer, base in zip(edges[:-1], edges[1:], layers, bases, strict=True):
            counts = end > 0 and start < duration
            if layer == NONE:
                yield np.zeros(len(self.mapping.pixels))
                continue
            period = intervals.periods[layer] if np.isfinite(intervals.periods[layer]) else end - start
            depths = self._depths(layer, period, counts)
            if base == NONE:
                self._compare(total, depths, counts)
                amounts, total = np.nan_to_num(depths), depths
                if self.meaning.kind == "cumulative":
                    total = amounts
            else:
                if base != held:
                    total = self._depths(base, intervals.periods[base], counts)
                    opening = np.nan_to_num(total).max() if held == NONE else opening
                if (
                    intervals.at_midnight[layer]
                    and not (depths > _BELOW_ZERO).any()
                    and (total > _FALL).any()
                ):
                    # This zero opens the next day, in place of the total that closes this one.
                    self.cut_short += counts
                    total = depths
                amounts = self._increase(total, depths, layer, period, counts)
                # Keeping the highest total so far stops the noise of packing from adding up to rain.
                total = np.fmax(total, depths)
            held = layer
            yield amounts / (end - start)
        self._review(opening * intervals.opens_run, warn)

    def signed_rates(self, intervals: Intervals, duration: float) -> Iterator[np.ndarray]:
        """The same for evaporation, as it stands: of either sign, and NaN where it is unknown."""
        edges, periods = intervals.edges, intervals.periods
        for start, end, layer, base in zip(
            edges[:-1], edges[1:], intervals.layers, intervals.bases, strict=True
        ):
            counts, depths = end > 0 and start < duration, np.full(len(self.mapping.pixels), np.nan)
            if layer != NONE:
                depths = self._depths(layer, np.nan_to_num(periods[layer], nan=end - start), counts)
            if base != NONE:
                # A zero at midnight may open the next day, in place of the total that closes this one.
                is_lost = intervals.at_midnight[layer] and not np.nan_to_num(depths).any()
                depths = depths - (np.nan if is_lost else self._depths(base, periods[base], counts))
            yield depths / (end - start)

    def _depths(self, number: int, period: float, counts: bool) -> np.ndarray:
        """In m, with NaN in holes. A hole in a layer that the run does not use is no fault."""
        layer, label = self.stack.layer(number), self.stack.label(number)
        if not counts and (layer.frame, layer.unit) != (self.first.frame, self.first.unit):
            return np.full(len(self.mapping.pixels), np.nan)
        if layer.frame != self.first.frame:
            raise InputError(f"{label} has another grid than the first. Make them alike.")
        with naming(label):
            size = self._size(layer)
            pixels = layer.read(self.mapping.box).ravel()[self.mapping.pixels]
        rate = self.meaning.kind == "rate"
        period = float(self.meaning.counted(np.array(period))) if rate else 1
        if not self.meaning.flux.is_rain:
            return (
                np.where(np.isin(pixels, SENTINELS) | (np.abs(pixels) > 1e19), np.nan, pixels) * size * period
            )
        # Packing leaves zeros a little below zero; radar products mark no cover with -1 or -3.
        noise = max(_BELOW_ZERO / (3600 if rate else 1) / size, 0.51 * self.stack.file(number).quantum)
        unknown = ~(pixels > -max(noise, 1e-6))
        if counts and unknown.any() and self.values["missing"] is None:
            raise InputError(
                f"{label} has {unknown.sum():,} missing or negative pixels over the domain, or ones "
                'outside a valid_range. Fill them; or, if they are dry, set rain.missing = "zero".'
            )
        self.holes += int(unknown.sum()) * counts
        return np.where(unknown, np.nan, np.maximum(pixels, 0)) * size * period

    def _size(self, layer: Raster) -> float:
        """Each file has its own unit."""
        dimension = "rate" if self.meaning.kind == "rate" else "length"
        return settle_unit(self.values["unit"], layer.unit, dimension, f"{self.meaning.flux}.unit")

    def _increase(
        self, total: np.ndarray, depths: np.ndarray, layer: int, period: float, counts: bool
    ) -> np.ndarray:
        step = (
            self.stack.file(layer).quantum
            * self._size(self.stack.layer(layer) if counts else self.first)
            * (period if self.meaning.kind == "rate" else 1)
        )
        amounts = np.nan_to_num(depths - total)
        if counts and (amounts < -(_FALL + 1.01 * step + 1e-6 * total)).any():
            remedy = "" if self.values["reset"] else '; if totals restart each day, set rain.reset = "daily"'
            raise InputError(
                f"the total falls by {-amounts.min() * 1e3:.3g} mm in {self.stack.label(layer)}. "
                f"Check rain.kind{remedy}."
            )
        return np.maximum(amounts, 0)

    def _compare(self, before: np.ndarray, depths: np.ndarray, counts: bool) -> None:
        if (
            self.meaning.kind == "depth"
            and counts
            and before.size
            and np.nan_to_num(before).max() > 2 * _FALL
        ):
            change = np.nan_to_num(depths - before)
            self.rises.append(-1 if change.min() < -_FALL else int(change.max() > _FALL))

    def _review(self, opening: float, warn: Warn) -> None:
        if self.holes:
            warn(f"{self.holes:,} missing pixels of rain are taken as dry.")
        if self.cut_short:
            warn(
                "The rain's totals are already zero at midnight, so the day's last interval is taken as dry."
            )
        if opening > _FALL:
            warn(
                f"The rain's first total, of up to {opening * 1e3:.3g} mm, is left out. "
                "If it is part of the storm, add the layers before it."
            )
        falls, level, rises = (self.rises.count(change) for change in (-1, 0, 1))
        restarts = len(self.rises) // 20
        if falls <= restarts and rises >= 2 and rises + level >= (5 if level else 11):
            warn(
                "The rain's depths hardly ever fall, as running totals do. If they are, set "
                'rain.kind = "cumulative", with rain.reset = "daily" if they restart each day.'
            )
