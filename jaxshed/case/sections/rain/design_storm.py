"""Design storms: alternating blocks from an intensity-duration curve, Huff's quartiles and the NRCS types."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxshed.case.keys import NRCS_STORMS
from jaxshed.case.limits import check_limit
from jaxshed.case.published.storms import CURVES
from jaxshed.case.sections.rain.return_periods import Frequency, find_period, without_brackets_of_frequency
from jaxshed.case.settings import Values, find_key
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.dates import DAY
from jaxshed.io.tables.series import Quantity, read_series, value_column
from jaxshed.io.tables.table import Table, read_table
from jaxshed.io.tables.times import time_columns
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import describe_duration, dimension_of, settle_unit

_CURVE = Quantity(("rate", "length"), ("rain", "intensity", "depth"))


def read_storm(values: Values, warn: Warn) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the storm's intervals in s, and its intensities in m/s."""
    name, duration, total = values["storm"], values["duration"], values["depth"]
    if name in NRCS_STORMS:
        if not math.isclose(duration or DAY, DAY):
            raise InputError("rain.duration: an NRCS storm lasts 24 h. Remove it, or choose another storm.")
        duration = DAY
    if duration is None:
        raise InputError("rain.duration is missing. Say how long the storm lasts.")
    if values["curve"] is None and (name not in CURVES or total is None):
        other = ", or rain.depth" if name in CURVES else ""
        raise InputError(f"rain.curve is missing. Give an intensity-duration curve{other}.")
    if values["return_period"] is not None and total is not None:
        raise InputError("rain.depth and rain.return_period each set the storm's total. Remove one.")
    if name in CURVES:
        depths = np.diff(CURVES[name]).astype(float)
        total = _curve(values, np.array([duration]), warn)[0] if total is None else total
    else:
        depths = _alternating_blocks(values, duration, warn)
        total = depths.sum() if total is None else total
    return np.linspace(0, duration, len(depths) + 1), depths / depths.sum() * total * len(depths) / duration


def annual_probabilities(values: Values, periods: Sequence[float], warn: Warn) -> list[float]:
    """The chance that a year has a storm beyond each of these return periods of the curve."""
    curve = values["curve"]
    if isinstance(curve, dict):
        return [Frequency(period, is_interval=min(periods) <= 1).annual_probability for period in periods]
    with naming(f"rain.curve: {label(curve)}"):
        table = read_table(curve, values, warn)
        when = time_columns(table, values)
        return [find_period(table, when, period)[1].annual_probability for period in periods]


def _formula_period(curve: Values, period: float | None) -> float:
    own = curve["return_period"]
    if period is None or period == own:
        return own
    if not curve["m"]:
        raise InputError(
            f"rain.curve does not depend on the return period, so it has no {period:g}-year storm. Give it "
            "m, the power of T; or give a table with a column for each return period."
        )
    if own != find_key("rain.curve.return_period").default:
        raise InputError(f"rain.return_period is {period:g}, and that of rain.curve is {own:g}. Remove one.")
    return period


def _period_column(table: Table, when: list[int], values: Values) -> tuple[Table, int]:
    """The table, without any "(years)" that would pass for the unit of the column; and that column."""
    column = find_period(table, when, values["return_period"])[0]
    if values["column"] and table.named(values["column"]) != column:
        raise InputError("rain.column and rain.return_period name different columns. Remove one.")
    headers = list(table.headers)
    headers[column] = without_brackets_of_frequency(headers[column])
    return replace(table, headers=headers), column


def _alternating_blocks(values: Values, duration: float, warn: Warn) -> np.ndarray:
    """The curve's increments, the largest at the peak and the others in turn after and before it."""
    with naming("rain.block"):
        check_limit("rain intervals", duration / values["block"], "Lengthen it.")
        count = round(duration / values["block"])
        if not math.isclose(count * values["block"], duration, rel_tol=1e-6):
            raise InputError("does not divide rain.duration. Make the storm a whole number of blocks.")
    increments = np.diff(_curve(values, np.arange(1, count + 1) / count * duration, warn), prepend=0)
    if (increments < -1e-12).any():
        raise InputError("rain.curve gives less rain in a longer time. Check it, or shorten rain.duration.")
    peak = max(math.ceil(values["peak"] * count - 1e-9) - 1, 0)
    depths = np.empty(count)
    depths[np.argsort(np.abs(np.arange(count) - peak - 0.25))] = np.sort(np.maximum(increments, 0))[::-1]
    return depths


def _curve(values: Values, durations: np.ndarray, warn: Warn) -> np.ndarray:
    """The depth that falls in each of `durations`. A table is interpolated in logarithms."""
    curve = values["curve"]
    if isinstance(curve, dict):
        scale = curve["a"] * _formula_period(curve, values["return_period"]) ** curve["m"]
        return durations * scale / ((durations + curve["b"]) / 60) ** curve["c"]
    with naming(f"rain.curve: {label(curve)}"):
        table = read_table(curve, values, warn)
        when = time_columns(table, values)
        if table.unit(when[0], "time") is None and values["time_unit"] is None:
            raise InputError('states no unit of duration. Give rain.time_unit, or a header "duration [min]".')
        if values["return_period"] is None:
            column = value_column(table, values, when, _CURVE)
        else:
            table, column = _period_column(table, when, values)
        series = read_series(table, when, column, _CURVE, values, Clock(), warn)
        # Long durations may be blank, or so rounded that their rain seems less. They count only if needed.
        series = series.select(
            np.arange(len(series.values))[: np.sum(series.times.seconds < durations[-1]) + 1]
        )
        times = series.times.seconds
        series.refuse(~(series.values > 0) | (times <= 0), "or its duration is not positive. Remove the row.")
        dimension = "length" if dimension_of(values["unit"] or series.unit) == "length" else "rate"
        depths = series.values * settle_unit(values["unit"], series.unit, dimension, "rain.unit")
        depths = depths * times if dimension == "rate" else depths
        series.refuse(
            np.diff(depths, prepend=0) < -1e-12, "is less rain than in a shorter time. Check the unit."
        )
        if durations[-1] > times[-1] * (1 + 1e-9):
            end = describe_duration(times[-1])
            raise InputError(f"ends at {end}, before the storm does. Add a longer duration.")
    # Within the shortest duration of the table, its intensity holds.
    return np.exp(np.interp(np.log(durations), np.log(times), np.log(depths))) * np.minimum(
        durations / times[0], 1
    )
