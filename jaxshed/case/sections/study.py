"""[study]: which design storms to run, and the case of each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax

from jaxshed.case.case import Case
from jaxshed.case.keys import NRCS_STORMS
from jaxshed.case.sections.rain.design_storm import annual_probabilities, read_storm
from jaxshed.case.sections.rain.section import read_rain
from jaxshed.case.sections.run import read_times
from jaxshed.case.settings import CaseSource, Overrides, Values, case_name, read_settings
from jaxshed.errors import InputError
from jaxshed.io.dates import DAY
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import describe_duration

_EXAMPLES = {"return_periods": "[2, 10, 100]", "durations": '["30 min", "1 h", "2 h"]', "recession": '"2 h"'}
_REPLACED = ("run.duration", "rain.duration", "rain.column", "rain.return_period", "rain.curve.return_period")


class Storm(NamedTuple):
    return_period: float
    duration: float

    def __str__(self) -> str:
        return f"{self.return_period:g}-year storm of {describe_duration(self.duration)}"


@dataclass(frozen=True, eq=False)
class Design:
    """The storms of a study, all checked. Return periods and durations rise.

    Attributes:
        probabilities: The annual probability of each return period.
        depths: The rain of each storm, in m.
        values: Those of the case file, from which each storm's rain and times are read.
    """

    return_periods: tuple[float, ...]
    durations: tuple[float, ...]
    recession: float
    probabilities: tuple[float, ...]
    depths: Mapping[Storm, float]
    values: Values
    warnings: tuple[str, ...]

    @property
    def storms(self) -> list[Storm]:
        return list(self.depths)

    @property
    def largest(self) -> list[str]:
        """The overrides that load the case with the last storm, whose run is the longest."""
        period, duration = self.storms[-1]
        curve = self.values["rain"]["curve"]
        return [
            f"rain.return_period={period!r}",
            f"rain.duration={duration!r} s",
            f"run.duration={duration + self.recession!r} s",
            "rain.column=",
            *["rain.curve.return_period="] * bool(isinstance(curve, dict) and curve["m"]),
        ]

    def case_of(self, largest: Case, storm: Storm, warn: Warn) -> Case:
        """The case of one storm, on the ground of the `largest`. It keeps only its last map."""
        model, end = largest.model, storm.duration + self.recession
        times = read_times(self.values["run"] | {"duration": end, "map_interval": None})[0]
        with jax.enable_x64(largest.precision == "float64"):
            rain, place = _rain_of(self.values["rain"], storm), (largest.domain, largest.clock)
            forcing = read_rain(rain, *place, end, warn, is_continuous=model.is_continuous)
        return replace(
            largest,
            model=eqx.tree_at(lambda model: model.rain, model, forcing.rain),
            times=times,
            map_times=times[-1:],
            hyetograph=forcing.depths(times),
            depth_levels=(largest.flood_depth,),
        )


def read_design(source: CaseSource, overrides: Overrides) -> Design:
    """Check every storm of a case's study, before its terrain is read."""
    warnings: list[str] = []
    with naming(case_name(source)):
        if not isinstance(source, Mapping) and Path(source).is_fifo():
            raise InputError("is a pipe, and a study reads its case twice. Save it as a file.")
        values = read_settings(source, followed_by(overrides, ["run.duration=1 s"]), warnings.append).values
        periods, durations, recession = _read_lists(values["study"])
        _refuse_other_rain(values["rain"], durations)
        _refuse_observations(values)
        storms = [Storm(period, duration) for period in periods for duration in durations]
        probabilities = annual_probabilities(values["rain"], periods, warnings.append)
        depths = {storm: _depth(values["rain"], storm, warnings.append) for storm in storms}
        _check_order(periods, probabilities, depths)
    for name in _REPLACED:
        if name in _names(overrides):
            warnings.append(f"{name} has no effect on a study, whose storms come from [study].")
    notices = tuple(dict.fromkeys(warnings))
    return Design(periods, durations, recession, tuple(probabilities), depths, values, notices)


def _read_lists(study: Values | None) -> tuple[tuple[float, ...], tuple[float, ...], float]:
    for name, example in _EXAMPLES.items():
        if study is None or study[name] in (None, []):
            raise InputError(f"study.{name} is missing. Under [study], add {name} = {example} or the like.")
    assert study is not None
    for name, describe in (("return_periods", "{:g}".format), ("durations", describe_duration)):
        for first, second in pairwise(sorted(study[name])):
            if math.isclose(first, second, rel_tol=1e-4):
                raise InputError(f"study.{name} has {describe(first)} twice. Remove one.")
    return tuple(sorted(study["return_periods"])), tuple(sorted(study["durations"])), study["recession"]


def _refuse_other_rain(rain: Values, durations: tuple[float, ...]) -> None:
    for name in ("rate", "file", "grid", "depth"):
        if rain[name] is not None:
            raise InputError(
                f"rain.{name} gives the same rain at every return period. Remove it: a study needs "
                "rain.storm and rain.curve."
            )
    for name, what in (("storm", 'a shape, such as "alternating-block"'), ("curve", "a table or a formula")):
        if rain[name] is None:
            raise InputError(f"rain.{name} is missing. A study needs it: give {what}.")
    if rain["storm"] in NRCS_STORMS and not all(math.isclose(duration, DAY) for duration in durations):
        raise InputError(
            f'study.durations: the storm "{rain["storm"]}" lasts 24 h. Give durations = ["24 h"], or choose '
            'another rain.storm, such as "alternating-block".'
        )
    for duration in durations if rain["storm"] == "alternating-block" else ():
        if not math.isclose(round(duration / rain["block"]) * rain["block"], duration, rel_tol=1e-6):
            raise InputError(
                f"study.durations: {describe_duration(duration)} is not a whole number of blocks of "
                f"{describe_duration(rain['block'])}. Change it, or rain.block."
            )


def _refuse_observations(values: Values) -> None:
    for site in values["site"]:
        if given := [name for name in ("measures", "readings", "until") if site[name] is not None]:
            given += ["noise"] * any(part is not None for part in site["noise"].values())
            raise InputError(
                f'site "{site["name"]}" is a gauge, and no gauge has read a design storm. Remove its '
                f"{', '.join(given)}. To learn from its readings, calibrate on them and give --parameters."
            )
    if values["run"]["warm_up"]:
        raise InputError("run.warm_up: a design storm begins with the run, so nothing warms up. Remove it.")


def _rain_of(rain: Values, storm: Storm) -> Values:
    curve = rain["curve"]
    if isinstance(curve, dict) and curve["m"]:
        curve = curve | {"return_period": storm.return_period}
    return rain | storm._asdict() | {"curve": curve, "column": None}


def _depth(rain: Values, storm: Storm, warn: Warn) -> float:
    with naming(f"the {storm}"):
        edges, rates = read_storm(_rain_of(rain, storm), warn)
    return float(rates.mean() * edges[-1])


def _check_order(periods: tuple[float, ...], chances: list[float], depths: Mapping[Storm, float]) -> None:
    for (first, common), (second, rare) in pairwise(zip(periods, chances, strict=True)):
        if rare > 0.999 * common:
            raise InputError(
                f"study.return_periods: by rain.curve, {second:g} years are no rarer than {first:g}. "
                "Remove one."
            )
        for storm in (storm for storm in depths if storm.return_period == second):
            if depths[storm] < depths[storm._replace(return_period=first)] * (1 - 1e-9):
                raise InputError(
                    f"rain.curve gives the {storm} less rain than that of {first:g} years. Correct it."
                )


def _names(overrides: Overrides) -> list[str]:
    texts = [overrides] if isinstance(overrides, str) else overrides
    return [text.partition("=")[0].strip().lower() for text in texts]


def followed_by(overrides: Overrides, more: Sequence[str]) -> Overrides:
    if not isinstance(overrides, Mapping):
        return [*([overrides] if isinstance(overrides, str) else overrides), *more]
    last = {name: value or None for name, _, value in (text.partition("=") for text in more)}
    return {name: value for name, value in overrides.items() if name not in last} | last
