"""Joins the storms of a study. Their maps are read one storm at a time, and only the envelopes stay."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxshed.io.rasters.map_unit import map_unit
from jaxshed.results.study import review
from jaxshed.results.study.envelope import Maps, envelope
from jaxshed.results.study.maps import fields_of, fine_envelope, fine_files
from jaxshed.results.study.peaks import Peaks
from jaxshed.results.study.storm import OF_BUILDINGS, SITE_VARIABLES, StormResults
from jaxshed.results.study.study import STUDY_VERSION, Study
from jaxshed.results.summary import versions
from jaxshed.results.text import run_name
from jaxshed.results.variables import STATISTICS

if TYPE_CHECKING:
    from jaxshed.case.case import Case
    from jaxshed.case.sections.study import Design, Storm

_KEYS = {"discharge": "peak_m3s", "depth": "max_depth_m"}
_OF_ONE_STORM = {"rain": ("duration", "return_period"), "run": ("duration", "map_interval")}
"""Settings that the largest storm's case has, and the study does not."""


def assemble_study(
    case: Case, design: Design, read: Callable[[Storm], StormResults], notices: Sequence[str]
) -> Study:
    """`case` is that of the largest storm, and `notices` are the warnings of reading the others."""
    storms: dict[Storm, StormResults] = {}
    pixels: dict[float, dict[str, bytes]] = {}

    def maps_of(period: float) -> Iterator[tuple[float, Maps]]:
        for storm in (storm for storm in design.storms if storm.return_period == period):
            results = read(storm)
            storms[storm] = replace(results, cells={}, pixels={})
            pixels[storm.duration] = {name: file.tobytes() for name, file in results.pixels.items()}
            yield storm.duration, results.cells

    envelopes, fine = [], []
    for period in design.return_periods:
        envelopes.append(envelope(maps_of(period)))
        if case.domain.pixels is not None:
            fine.append(fine_envelope(case, period, pixels))
    fields, names = fields_of(case, design, envelopes), [site.name for site in case.sites]

    def at_sites(name: str) -> Any:
        return np.array([results.sites[name] for results in storms.values()])

    peaks = {name: Peaks.of(design, "site", names, at_sites(name)) for name in SITE_VARIABLES}
    warnings = [
        *dict.fromkeys([*case.warnings, *design.warnings, *notices]),
        *review.cut_short(design, names, at_sites("rising")),
        *review.unbracketed(design, peaks, fields, case.flood_depth),
        *review.reversed_flow(peaks["discharge"], at_sites("reverse")),
        *review.of_storms({storm: results.about["warnings"] for storm, results in storms.items()}),
    ]
    curves = {name: each.by_period() for name, each in peaks.items()}
    rarest = {storm.duration: storms[storm].sites for storm in design.storms[-len(design.durations) :]}
    return Study(
        design=peaks["discharge"].by_storm(),
        design_depth=peaks["depth"].by_storm(),
        frequency=_frequency(curves, names),
        buildings=_buildings(case, design, list(storms.values())) if case.buildings else None,
        fields=fields,
        summary=_summary(case, design, storms, curves, warnings),
        _hydrographs={duration: (sites["times"], sites["hydrograph"]) for duration, sites in rarest.items()},
        _fine=fine_files(case, design, fine) if fine else {},
    )


def _frequency(curves: Mapping[str, pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    table = pd.concat(curves, names=["variable"]).reset_index("variable")
    table.insert(0, "site", table.pop("site"))
    places = {name: index for index, name in enumerate(names)}
    return table.sort_values("site", key=lambda sites: sites.map(places), kind="stable", ignore_index=True)


def _buildings(case: Case, design: Design, storms: Sequence[StormResults]) -> pd.DataFrame:
    """The depth of the critical storm, and the worst of any duration for the rest."""
    names, periods = [building.name for building in case.buildings], len(design.return_periods)
    table = Peaks.of(design, "name", names, [storm.buildings["depth"] for storm in storms]).by_period()
    for place, axis in enumerate("xy", 1):
        table.insert(place, axis, np.repeat([getattr(each, axis) for each in case.buildings], periods))
    for name in OF_BUILDINGS:
        values = np.reshape([storm.buildings[name] for storm in storms], (periods, -1, len(names)))
        table[name] = values.max(1).T.ravel()
    return table.rename(columns={name: f"depth_{name}" for name in STATISTICS})


def _summary(
    case: Case,
    design: Design,
    storms: Mapping[Storm, StormResults],
    curves: Mapping[str, pd.DataFrame],
    warnings: list[str],
) -> dict[str, Any]:
    sites: dict[str, Any] = {
        site.name: {"x": float(site.x), "y": float(site.y), **{key: [] for key in _KEYS.values()}}
        for site in case.sites
    }
    for variable, table in curves.items():
        for row in table.to_dict("records"):
            sites[row.pop("site")][_KEYS[variable]].append(row)
    last = storms[design.storms[-1]].about["uncertainty"]
    methods = dict.fromkeys(results.about["uncertainty"]["method"] for results in storms.values())
    settings = json.loads(json.dumps(dict(case.settings), default=str), parse_constant=str)
    for table_name, keys in _OF_ONE_STORM.items():
        settings[table_name] = {key: value for key, value in settings[table_name].items() if key not in keys}
    if isinstance(curve := settings["rain"]["curve"], dict) and curve["m"]:
        del curve["return_period"]
    return {
        "format_version": STUDY_VERSION,
        "name": run_name(case.path),
        "cells": case.cell_count,
        "area_km2": case.area / 1e6,
        "coordinate_unit": map_unit(case.crs).udunits,
        "precision": case.precision,
        "return_periods": list(design.return_periods),
        "annual_probabilities": list(design.probabilities),
        "durations_s": list(design.durations),
        "recession_s": design.recession,
        "flood_depth_m": case.flood_depth,
        "hazard_scale": case.hazard,
        "warnings": warnings,
        "sites": sites,
        "storms": [_storm_summary(storm, design, results.about) for storm, results in storms.items()],
        "uncertainty": {
            "method": last["method"] if len(methods) == 1 else case.method,
            **{key: last[key] for key in ("level", "model_error", "covers")},
        },
        "versions": versions(),
        "settings": settings,
    }


def _storm_summary(storm: Storm, design: Design, about: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "return_period": storm.return_period,
        "duration_s": storm.duration,
        "rain_m": design.depths[storm],
        **{key: about["uncertainty"][key] for key in ("method", "runs")},
        **{key: about[key] for key in ("steps", "balance_error", "warnings")},
    }
