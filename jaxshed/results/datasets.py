"""Gives an estimate its names, units and coordinates: one dataset at the sites, and one on the grid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from affine import Affine

from jaxshed.errors import NumericalError
from jaxshed.io.rasters.map_unit import MapUnit, map_unit
from jaxshed.results.text import start_of
from jaxshed.results.variables import FACES, FORMAT_VERSION, STATISTICS, attributes

if TYPE_CHECKING:
    from jaxshed.case.case import Case
    from jaxshed.uncertainty.estimate import Estimate

_ABOUT = {"Conventions": "CF-1.8", "source": "jaxshed", "format_version": FORMAT_VERSION}
_DEPTH_LEVELS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


def series_dataset(case: Case, estimate: Estimate) -> xr.Dataset:
    """What `Results.series` holds."""

    def stacked(name: str, dimension: str, outputs: Any) -> tuple[Any, ...]:
        values = [getattr(output.series, name.removesuffix("_share")) for output in outputs]
        return (dimension, "time", "site"), finite(values, name).astype(float), attributes(name)

    unit = map_unit(case.crs).udunits
    statistics = [getattr(estimate, statistic) for statistic in STATISTICS]
    variables = {name: stacked(name, "statistic", statistics) for name in case.model.variables}
    variables["rain"] = ("time", np.append(0, case.hyetograph / np.diff(case.times)), attributes("rain"))
    coordinates = {
        "statistic": list(STATISTICS),
        **time_coordinates(case.times, start_of(case)),
        "site": [site.name for site in case.sites],
        **{axis: ("site", [getattr(site, axis) for site in case.sites], {"units": unit}) for axis in "xy"},
    }
    if estimate.shares:
        coordinates["source"] = list(estimate.shares)
        for name in case.model.variables:
            variables[f"{name}_share"] = stacked(f"{name}_share", "source", estimate.shares.values())
    return xr.Dataset(variables | _readings(case), coordinates, dict(_ABOUT))


def _readings(case: Case) -> dict[str, Any]:
    gauges = {site.name: site.readings for site in case.sites if site.readings}
    if not gauges:
        return {}
    names = np.repeat(list(gauges), [len(readings.times) for readings in gauges.values()])
    times = np.concatenate([readings.times for readings in gauges.values()])
    values = np.concatenate([readings.values for readings in gauges.values()])
    return {
        "reading_site": ("reading", names),
        "reading_time": ("reading", times, {"long_name": "time from the start", "units": "s"}),
        "reading_value": (
            "reading",
            values,
            {"long_name": "observed value of what the site measures, in SI"},
        ),
    }


def fields_dataset(case: Case, estimate: Estimate, levels: Sequence[float]) -> xr.Dataset:
    """What `Results.fields` holds. `levels` are those of `exceedance`."""
    inside = np.isfinite(case.bed)

    def field(name: str, values: Any, *leading: str) -> dict[str, Any]:
        return {name: map_variable(case, name, values, *leading)}

    variables: dict[str, Any] = {}
    coordinates = {
        **time_coordinates(case.map_times, start_of(case)),
        **map_coordinates(inside.shape, case.transform, case.crs),
    }
    for suffix, outputs in (("", estimate.mean), ("_std", estimate.std)):
        for name in case.model.variables:
            if name != "discharge":
                variables |= field(f"{name}{suffix}", getattr(outputs.maps, name), "time")
        for face, values in zip(FACES, np.asarray(outputs.maps.discharge).swapaxes(0, 1), strict=True):
            variables |= field(f"discharge_{face}{suffix}", values, "time")
        variables |= field(f"max_depth{suffix}", outputs.max_depth)
    if levels:
        coordinates["level"] = ("level", list(levels), attributes("level") | {"axis": "Z", "positive": "up"})
        variables |= field("exceedance", [estimate.depth_exceedance(level) for level in levels], "level")
    if estimate.shares:
        coordinates["source"] = list(estimate.shares)
        variables |= field(
            "max_depth_share", [share.max_depth for share in estimate.shares.values()], "source"
        )
    variables |= field("elevation", case.bed)
    return xr.Dataset(variables | {"crs": grid_mapping(case.transform, case.crs)}, coordinates, dict(_ABOUT))


def map_variable(case: Case, name: str, values: Any, *leading: str) -> tuple[Any, ...]:
    """A variable on the model's grid, which is NaN outside the domain and nowhere else."""
    inside = np.isfinite(case.bed)
    values = finite(np.where(inside, np.asarray(values, np.float32), 0), name)
    values[..., ~inside] = np.nan
    return (*leading, "y", "x"), values, attributes(name) | {"grid_mapping": "crs"}


def grid_mapping(transform: Affine, crs: Any) -> tuple[Any, ...]:
    """The variable `crs`, which says where a dataset's grid lies."""
    terms = " ".join(repr(float(term)) for term in transform.to_gdal())
    mapping = pyproj.CRS.from_user_input(crs).to_cf() if crs else {}
    return (), np.int32(0), {"GeoTransform": terms} | mapping


def depth_levels(case: Case, estimate: Estimate, upper: Iterable[np.ndarray]) -> list[float]:
    """The case's own; or else the three highest round depths that the band reaches in one place in 1,000.

    `upper` is the band's upper end for the greatest depth, in any number of parts. NaN is outside the domain.
    """
    if case.depth_levels or estimate.method == "none":
        return sorted(set(case.depth_levels))
    inside, *reached = np.sum([[np.sum(part >= level) for level in (0, *_DEPTH_LEVELS)] for part in upper], 0)
    return list(_DEPTH_LEVELS[: max(sum(1000 * count > inside for count in reached), 1)][-3:])


def map_coordinates(shape: tuple[int, ...], transform: Affine, crs: Any) -> dict[str, Any]:
    unit = map_unit(crs).udunits
    return {
        "y": _axis("y", transform.f + transform.e * (np.arange(shape[0]) + 0.5), unit),
        "x": _axis("x", transform.c + transform.a * (np.arange(shape[1]) + 0.5), unit),
    }


def _axis(name: str, centres: np.ndarray, unit: str) -> tuple[str, np.ndarray, dict[str, str]]:
    about = {"standard_name": f"projection_{name}_coordinate", "units": unit, "axis": name.upper()}
    return name, centres, about


def time_coordinates(times: Any, start: str | None) -> dict[str, Any]:
    """`time` in seconds, and `date` (in UTC, if the start has an offset) where the inputs are dated."""
    times = np.asarray(times, float)
    coordinates: dict[str, Any] = {
        "time": ("time", times, {"long_name": "time from the start", "units": "s"})
    }
    if start:
        origin = pd.Timestamp(start).to_datetime64()
        coordinates["date"] = ("time", origin + pd.to_timedelta(times, unit="s").to_numpy())
    return coordinates


def transform_of(fields: xr.Dataset) -> Affine:
    return Affine.from_gdal(*map(float, fields["crs"].attrs["GeoTransform"].split()))


def map_unit_of(fields: xr.Dataset) -> MapUnit:
    return map_unit(fields["crs"].attrs.get("crs_wkt"))


def finite(values: Any, name: str) -> np.ndarray:
    """The last guard against a NaN in the results, and against a band of saturation that passes 1."""
    values = np.asarray(values)
    if not np.isfinite(values).all():
        raise NumericalError(f"The run's {name} is not finite. Try a shorter run.step, in float64.")
    return values.clip(0, 1) if name == "saturation" else values
