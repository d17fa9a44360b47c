"""The layers of a file that GDAL reads: GRIB's messages, or the bands of a GeoTIFF."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.rasters.cf.cube import NoSuchVariable
from jaxshed.io.rasters.gdal import open_dataset
from jaxshed.io.rasters.opening import open_bands
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.stacks.calendars import decode, plain_name
from jaxshed.io.stacks.layers import BANDS, GRIB, Layers, Stamps, stamps_of
from jaxshed.io.stacks.names import stamps_in_names
from jaxshed.io.stacks.variables import Sought, plain_unit
from jaxshed.io.text import suggest
from jaxshed.io.units import dimension_of

Tags = dict[str, str]

# Where the end of the period stands among the values of WMO's templates 4.8, 4.10, 4.11 and 4.12.
_PERIOD_AT = {"8": 15, "10": 16, "11": 18, "12": 17}
# WMO's code tables 4.4 and 4.10.
_TIME_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}
_METHODS = {0: "mean", 1: "sum", 2: "maximum", 3: "minimum"}
# MRMS states the period only in the name of the product.
_NAMED_PERIOD = re.compile(r"QPE_?(\d+)([HM])")


@dataclass(frozen=True, eq=False)
class _Message:
    raster: Raster
    tags: Tags
    time: float
    period: float
    method: str | None


def band_layers(path: Path, variable: str | None, sought: Sought) -> Layers:
    try:
        bands = open_bands(path)
    except InputError as error:
        if "is a grib file" not in str(error):
            raise
        raise InputError(
            "is GRIB that was cut short, or whose grid is reduced or unstructured. Fetch it again, or regrid "
            "it with `cdo remapcon`."
        ) from None
    if all("GRIB_ELEMENT" in tags for _, tags in bands):
        # A GeoTIFF that was made from GRIB keeps the tags.
        return _grib_layers(bands, variable, sought, BANDS if ".tif" in path.name.lower() else GRIB)
    stamps = _netcdf_stamps([tags for _, tags in bands])
    if stamps is None and len(bands) > 1:
        with open_dataset(path) as dataset:
            descriptions = [text or "" for text in dataset.descriptions]
        if len(descriptions) == len(bands):
            stamps = stamps_in_names(descriptions, [""] * len(bands))
    return Layers(len(bands), lambda number: bands[number][0], stamps)


def _netcdf_stamps(bands: list[Tags]) -> Stamps | None:
    """GDAL keeps the times of a NetCDF file that it converts, as tags."""
    for name in ("time", "valid_time"):
        if f"{name}#units" in bands[0] and all(f"NETCDF_DIM_{name}" in tags for tags in bands):
            calendar = bands[0].get(f"{name}#calendar", "standard")
            try:
                values = np.array([float(tags[f"NETCDF_DIM_{name}"]) for tags in bands])
            except ValueError:
                return None
            seconds, zone = decode(values, bands[0][f"{name}#units"], calendar, 0.0)
            return stamps_of(BANDS, seconds, dated=zone is not None, calendar=plain_name(calendar), zone=zone)
    return None


def _grib_layers(
    bands: list[tuple[Raster, Tags]], variable: str | None, sought: Sought, source: str
) -> Layers:
    elements = sorted({_element(tags) for _, tags in bands})
    if variable is None:
        chosen = elements[0] if len(elements) == 1 else sought.choose({element: {} for element in elements})
    else:
        wanted = _element({"GRIB_ELEMENT": variable.upper()})
        chosen = next((element for element in elements if element.upper() == wanted), None)
    if chosen is None:
        error = NoSuchVariable if variable else InputError
        raise error(f"needs `variable` to name one of its grids. {suggest(variable or '', elements)}")
    messages = _without_twins([_message(*band) for band in bands if _element(band[1]) == chosen])
    times, periods = np.transpose([(message.time, message.period) for message in messages])
    origins = [_number(message.tags, "GRIB_REF_TIME") for message in messages]
    stamps = stamps_of(source, times, times - periods, times + 0 * periods, origins)
    accumulated = dimension_of(messages[-1].raster.unit) == "length"
    return Layers(
        len(messages),
        lambda number: messages[number].raster,
        # GDAL writes 1970 where it is given no time.
        stamps if times.all() else None,
        messages[-1].method,
        f'the GRIB total "{chosen}"' if accumulated else None,
    )


def _element(tags: Tags) -> str:
    """GDAL adds the hours to some names, and calls all that is not in its tables "unknown"."""
    name = re.sub(r"^(APCP|ACPCP|NCPCP)\d+[a-z]*$", r"\1", tags["GRIB_ELEMENT"], flags=re.I)
    codes = re.search(r"prodType (\d+), cat (\d+), subcat (\d+)", tags.get("GRIB_COMMENT", ""))
    return "-".join(codes.groups()) if name == "unknown" and codes else name


def _number(tags: Tags, name: str) -> float:
    found = re.match(r"\s*-?\d+", tags.get(name, ""))
    return float(found[0]) if found else 0.0


def _message(raster: Raster, tags: Tags) -> _Message:
    unit, period, method = plain_unit(tags.get("GRIB_UNIT")), np.nan, None
    values = [int(word) for word in re.findall(r"-?\d+", tags.get("GRIB_PDS_TEMPLATE_ASSEMBLED_VALUES", ""))]
    at = _PERIOD_AT.get(tags.get("GRIB_PDS_PDTN", ""))
    if at is not None and len(values) > at + 11:
        method = _METHODS.get(values[at + 8])
        period = values[at + 11] * _TIME_UNITS.get(values[at + 10], np.nan)
    elif named := _NAMED_PERIOD.search(tags["GRIB_ELEMENT"]):
        method, period = "sum", int(named[1]) * (3600 if named[2] == "H" else 60)
    if method == "sum" and unit is not None:
        # A rate that is accumulated is a depth, though the tables still give the rate's unit.
        unit = unit.removesuffix("/s")
    return _Message(replace(raster, unit=unit), tags, _number(tags, "GRIB_VALID_TIME"), period, method)


def _without_twins(messages: list[_Message]) -> list[_Message]:
    """A forecast may give one time as an instant, as its last hour and as its whole length, and twice over.

    The shortest period is kept. The members of an ensemble differ in other ways, and all stay.
    """
    by_time: dict[tuple[float, str], list[_Message]] = {}
    for message in messages:
        by_time.setdefault((message.time, message.tags.get("GRIB_REF_TIME", "")), []).append(message)
    kept: list[_Message] = []
    for group in by_time.values():
        periods = [message.period for message in group if np.isfinite(message.period)]
        group = [message for message in group if not periods or message.period == min(periods)]
        twins = periods and all(message.tags == group[0].tags for message in group)
        kept += group[:1] if twins else group
    return kept
