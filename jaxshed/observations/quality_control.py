"""Quality control: stuck sensors, spikes, and readings that no run can fit."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import ArrayLike, Bool
from scipy.ndimage import median_filter
from scipy.special import chdtri

from jaxshed.observations.gauge import Gauge
from jaxshed.observations.inflation import POOR_FIT, explained_squares, noise_inflation
from jaxshed.observations.noise import WHITE_SHARE, Noise, noise_of, reading_std
from jaxshed.observations.readings import in_span, read, typical
from jaxshed.solvers.state import Series

Flags = Bool[np.ndarray, " reading"]
_STUCK_READINGS = 5
_SPIKE_WINDOW = 5
_FAR = 4.0
"""In σ. Normal noise goes this far once in 16,000 readings."""
_FALSE_ALARMS = 0.005
_MAD_TO_STD = 1.4826
_LASTING = 6 * 3600.0
"""In s. Equal readings for longer may be base flow, and readings further apart may miss a whole flood."""


@dataclass(frozen=True, eq=False)
class GaugeCheck:
    """What became of a gauge's readings.

    Attributes:
        outside: Those before the first output time or after the last.
        stuck, spike: Those that were rejected, by cause.
        inflation: The factor by which the noise was inflated in the fit; 1 if it was as stated.
        lack_of_fit: The root mean square of the residuals in units of the stated noise, if that is too large
            for chance, and else 1. The bands then include the excess as an error of the model.
    """

    gauge: Gauge
    outside: Flags
    stuck: Flags
    spike: Flags
    inflation: float = 1.0
    lack_of_fit: float = 1.0

    @property
    def used(self) -> Flags:
        return ~(self.outside | self.stuck | self.spike)

    @property
    def is_missed(self) -> bool:
        """Whether the model misses the readings by clearly more than their noise."""
        return self.lack_of_fit > 1 or self.inflation > POOR_FIT

    @property
    def trusted(self) -> Gauge:
        """The gauge with only the readings that are used."""
        return self.gauge.select(self.used)

    @property
    def warnings(self) -> list[str]:
        causes = {
            "lie outside the simulated times": self.outside,
            "repeat one value while the flood changes, as a stuck sensor's do": self.stuck,
            "are spikes that neither their neighbours nor the model bear out": self.spike,
        }
        found = [
            f"{self.gauge.label}: {flags.sum()} of {len(flags)} readings, the first at "
            f"{_time_text(self.gauge.times[flags][0])}, {cause}. They are left out."
            for cause, flags in causes.items()
            if flags.any()
        ]
        if self.is_missed:
            effect = "They count for less, and the" if self.inflation > 1 else "The"
            found.append(
                f"{self.gauge.label}: the model cannot fit the readings, and misses them by "
                f"{max(self.lack_of_fit, self.inflation):.1f} times their noise. {effect} bands are widened. "
                "Check the gauge's place, unit and clock, the rain, and whether the uncertainty is wide "
                "enough."
            )
        return found


def _time_text(seconds: float) -> str:
    return f"{seconds / 86400:.2f} d" if seconds > 3 * 86400 else f"{seconds / 60:.4g} min"


def screen(
    gauge: Gauge, times: ArrayLike, lower: Series, upper: Series, continuous: bool = False
) -> GaugeCheck:
    """Flag readings against the prior band before any fit, so that they cannot steer it.

    `review` judges the spikes afterwards. A `continuous` record may have level base flow, and long gaps.
    """
    inside = in_span(gauge, times)
    stuck, spike = np.zeros((2, len(inside)), bool)
    if gauge.values is not None and inside.any():
        band = np.array([read(gauge, times, end) for end in (lower, upper)])
        stuck[inside] = _stuck(gauge.select(inside), band[:, inside], continuous)
        rest = inside & ~stuck
        spike[rest] = _spikes(gauge.select(rest), band[:, rest], continuous)
    return GaugeCheck(gauge, ~inside, stuck, spike)


def review(check: GaugeCheck, predicted: np.ndarray, std: np.ndarray) -> GaugeCheck:
    """Judge a gauge by the fit to its accepted readings, which is `predicted` ± `std` at every reading.

    Its noise is inflated if need be, and the spikes that agree with the fit are reinstated.
    """
    gauge, values = check.trusted, check.gauge.values
    if values is None or gauge.values is None:
        return check
    if count := len(gauge.values):
        fitted = predicted[check.used]
        noise, residual = noise_of(gauge, typical(gauge, fitted)), gauge.values - fitted
        inflation = noise_inflation(np.sum(noise.whiten(residual) ** 2), explained_squares(count))
        check = replace(check, inflation=float(inflation), lack_of_fit=_lack_of_fit(noise, residual))
    allowed = _FAR * np.hypot(check.inflation * reading_std(check.gauge, predicted), std)
    return replace(check, spike=check.spike & (np.abs(values - predicted) > allowed))


def prior_misfit(coefficients: np.ndarray, informed: float) -> float:
    """A χ² test for prior-data conflict, with `informed` degrees of freedom. It fails at a result above 1."""
    return float(np.sqrt(coefficients @ coefficients / chdtri(max(informed, 1), _FALSE_ALARMS / 5)))


def _lack_of_fit(noise: Noise, residual: np.ndarray) -> float:
    """A χ² test with the effective number of independent readings.

    The residuals are not whitened, since whitening takes a smooth misfit for one lasting error of the gauge.
    """
    count, rho_squared = len(residual), np.mean(noise.autocorrelation**2)
    independent = count / (1 + (1 - WHITE_SHARE) ** 2 * min(2 * rho_squared / (1 - rho_squared), count - 1))
    square = np.mean((residual / noise.std) ** 2)
    return float(np.sqrt(square)) if square * independent > chdtri(independent, _FALSE_ALARMS) else 1.0


def _stuck(gauge: Gauge, band: np.ndarray, continuous: bool) -> Flags:
    """The flat-line test: runs of equal readings at times when the flow must have changed."""
    values = np.asarray(gauge.values)
    flags, std = np.zeros(len(values), bool), reading_std(gauge, values)
    edges = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
    (lower, upper), lasting = band, _LASTING if continuous else np.inf
    resolution, highest = _resolution(values), np.maximum.accumulate(values)
    least_step = np.diff(np.unique(values)).min(initial=np.inf)
    for first, end in pairwise(edges):
        value, run = values[first], slice(first, end)
        is_full = gauge.measures == "saturation" and value >= 1 - gauge.noise[0]
        if end - first < _STUCK_READINGS or is_full:
            continue
        if value > gauge.noise[0]:
            # Base flow stays level through rain that only might run off, and ends with a flood's rise.
            lasts = gauge.times[end - 1] - gauge.times[first] > lasting
            edge = (lower if lasts else upper)[run]
            changes = np.ptp(edge) > _FAR * reading_std(gauge, edge.max())
            jumps = False
            if end < len(values) and gauge.times[end] - gauge.times[end - 1] <= lasting:
                jump = value - values[end] if lasts else abs(values[end] - value)
                jumps = jump > _FAR * np.hypot(std[first], std[end])
            # A working logger repeats itself only once its steps have shrunk to its resolution, and so far
            # that they would not have added up to much.
            steps = np.abs(np.diff(values[max(first - 2, 0) : first + 1]))
            least = min(resolution[first] if continuous else least_step, std[first] / (end - first))
            freezes = len(steps) == 2 and steps.min() > _FAR * least
            freezes = freezes and not (continuous and values[first - 2] == value)
            flags[first + (first > 0) : end] = changes or freezes or (jumps and first > 0)
        else:
            # A dry gauge repeats zero too. A dead one drops to it in mid-flood, or reads zero throughout.
            floor = _FAR * std[first]
            dropped = first > 0 and values[first - 1] > max(floor, highest[first - 1] / 3)
            silent = end - first == len(values) and lower[run].max() > floor
            flags[run] = silent or (dropped and upper[run][1] > max(floor, upper[first - 1] / 2))
    return flags


def _resolution(values: np.ndarray) -> np.ndarray:
    """The logger's least step at each reading.

    A rating curve widens it as the flow rises, which shows where the nearest other value is read often.
    """
    levels, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    steps = np.diff(levels, prepend=-np.inf, append=np.inf)
    nearest = (np.arange(len(levels)) + np.where(steps[1:] < steps[:-1], 1, -1)).clip(0)
    is_known = counts[nearest] >= _STUCK_READINGS
    return np.where(is_known, np.minimum(steps[:-1], steps[1:]), steps.min())[index]


def _spikes(gauge: Gauge, band: np.ndarray, continuous: bool) -> Flags:
    """A running-median filter, which a steady rise or fall of any steepness passes."""
    values = np.asarray(gauge.values)
    if len(values) < 3:
        return np.zeros(len(values), bool)
    median = median_filter(values, _SPIKE_WINDOW, mode="mirror")
    departure = np.abs(values - median) / reading_std(gauge, median)
    flags = departure > _FAR * max(1, _MAD_TO_STD * np.median(departure))
    # The newest readings may be the start of the flood, so at either end a spike must leave the prior too.
    lower, upper = band
    alone = np.isin(np.arange(len(values)), [0, 1, len(values) - 2, len(values) - 1])
    if continuous:
        # So it must beside a gap, and where the prior's own flood is too short for the readings to follow.
        gaps = np.diff(gauge.times, prepend=-np.inf, append=np.inf) > _LASTING
        smooth = median_filter(upper, _SPIKE_WINDOW, mode="mirror")
        alone |= np.convolve(gaps, np.ones(4))[2:-2] > 0
        alone |= np.abs(upper - smooth) > _FAR * reading_std(gauge, smooth)
    unlikely = np.abs(values - np.clip(values, lower, upper)) > _FAR * reading_std(gauge, upper)
    return flags & (unlikely | ~alone)
