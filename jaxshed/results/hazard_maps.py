"""The maps that people decide on, with their names and units, and the table of buildings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

from jaxshed.io.writers import GeoTiff
from jaxshed.physics.hazard import SCALES, Intensity, hazard_class
from jaxshed.results.datasets import map_variable
from jaxshed.results.fine_drawing import fine_file, fine_tags, rounded
from jaxshed.results.fine_maps import GDAL_CACHE, file_name
from jaxshed.results.flow_statistics import FlowStatistics, on_flat_cells, on_pixels
from jaxshed.results.styles import class_colours
from jaxshed.results.summary import buildings_summary
from jaxshed.results.variables import STATISTICS, attributes

if TYPE_CHECKING:
    from jaxshed.case.case import Case
    from jaxshed.uncertainty.estimate import Estimate


class HazardResults(NamedTuple):
    """What the hazard maps add to `Results`. `fine` holds the files on the DEM's pixels, by name."""

    fields: xr.Dataset
    summary: dict[str, Any]
    buildings: pd.DataFrame | None
    fine: Mapping[str, bytes]


def hazard_results(case: Case, estimate: Estimate) -> HazardResults:
    fine: dict[str, bytes] = {}
    if case._fine is None:
        cells, walls = on_flat_cells(case, estimate)
        classes = hazard_class(case.hazard, cells.mean)[np.isfinite(case.bed).ravel()]
        counts = np.bincount(classes, minlength=1 + len(SCALES[case.hazard]))
    else:
        cells, walls, fine, counts = _with_fine_maps(case, estimate)
    area = float(np.prod(case.domain.finest.frame.cell_size))
    summary: dict[str, Any] = {
        "scale": case.hazard,
        "flood_depth_m": case.flood_depth,
        "classes": [
            {"name": each.name, "meaning": each.meaning, "area_km2": count * area / 1e6}
            for each, count in zip(SCALES[case.hazard], counts[1:].tolist(), strict=True)
        ],
    }
    buildings = _buildings(case, walls) if case.buildings else None
    if buildings is not None:
        summary["buildings"] = buildings_summary(buildings, case.flood_depth)
    return HazardResults(_fields(case, estimate, cells), summary, buildings, fine)


def _with_fine_maps(case: Case, estimate: Estimate) -> tuple[Any, Any, dict[str, bytes], np.ndarray]:
    """Also the files of the maps on pixels, and the number of pixels in each class."""
    pixels, counts = case.domain.pixels, np.zeros(1 + len(SCALES[case.hazard]), int)
    assert pixels is not None and case._fine is not None
    frame, bed = pixels.frame, case._fine.pixels.bed.reshape(case._fine.shape)

    def keep(rows: slice, flow: Intensity) -> None:
        inside, classes = np.isfinite(bed[rows]), hazard_class(case.hazard, flow)
        counts[:] += np.bincount(classes[inside], minlength=len(counts))
        for file, values in zip(files.values(), (rounded(flow.speed), classes), strict=True):
            file.append(np.where(inside, values, np.float32(np.nan)))

    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE):
        of_classes = GeoTiff(frame.shape, frame.transform, frame.crs, colours=class_colours(case.hazard))
        files = {"max_speed": fine_file(frame), "hazard": of_classes}
        cells, walls = on_pixels(case, estimate, keep)
        tags = fine_tags(estimate)
        fine = {file_name(name): file.finish(attributes(name), **tags) for name, file in files.items()}
    return cells, walls, fine, counts


def _fields(case: Case, estimate: Estimate, cells: FlowStatistics) -> xr.Dataset:
    ground = np.where(np.isfinite(cells.ground), cells.ground, case.bed.ravel())
    maps = {
        "max_speed": cells.mean.speed,
        "max_level": ground + cells.mean.depth,
        "max_depth_speed": cells.mean.depth_speed,
        "hazard": hazard_class(case.hazard, cells.mean),
        **_flood_times(case, estimate),
    }
    if cells.mean.rating is not None:
        maps["hazard_rating"] = cells.mean.rating
    if estimate.method != "none":
        maps |= {"max_speed_std": cells.std.speed, "max_level_std": cells.std.depth}
        maps["max_depth_speed_std"] = cells.std.depth_speed
        for name, end in (("lower", cells.lower), ("upper", cells.upper)):
            maps |= {f"max_speed_{name}": end.speed, f"max_level_{name}": ground + end.depth}
    fields = xr.Dataset(
        {name: map_variable(case, name, v.reshape(case.bed.shape)) for name, v in maps.items()}
    )
    names = [each.name for each in SCALES[case.hazard]]
    flags = np.arange(1 + len(names), dtype=np.float32)
    fields["hazard"].attrs.update(flag_values=flags, flag_meanings=" ".join(["dry", *names]))
    if estimate.method == "none":
        return fields
    chances = cells.chances[:-1].reshape(-1, *case.bed.shape)
    fields["hazard_probability"] = map_variable(case, "hazard_probability", chances, "hazard_class")
    about = attributes("hazard_class") | {"axis": "Z", "positive": "up"}
    return fields.assign_coords(
        hazard_class=("hazard_class", np.arange(1, len(flags), dtype=np.int32), about)
    )


def _flood_times(case: Case, estimate: Estimate) -> dict[str, np.ndarray]:
    """Of the nominal run, or the one that gauges have corrected. A cell takes the worst of its stores."""
    extremes, subgrid = getattr(estimate, "run", estimate.nominal).state.extremes, case.model.subgrid
    assert extremes is not None
    end = float(case.times[-1])
    arrival, duration = (np.clip(np.ravel(times), 0, end) for times in (extremes.arrival, extremes.duration))
    if subgrid is not None:
        cell, by_store = np.asarray(subgrid.cell), (arrival, duration)
        arrival, duration = np.full(case.bed.size, end), np.zeros(case.bed.size)
        np.minimum.at(arrival, cell, by_store[0])
        np.maximum.at(duration, cell, by_store[1])
    return {"arrival_time": arrival, "flood_duration": duration}


def _buildings(case: Case, walls: FlowStatistics) -> pd.DataFrame:
    """The depth is that of the deepest place beside a building. The rest is the worst of any such place."""
    counts = [len(building.beside) for building in case.buildings]
    starts, owner = np.cumsum([0, *counts[:-1]]), np.repeat(np.arange(len(counts)), counts)
    deepest = walls.at(np.lexsort((-walls.upper.depth, -walls.mean.depth, owner))[starts])

    def worst(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, starts)

    figures = {
        **{f"depth_{statistic}": getattr(deepest, statistic).depth for statistic in STATISTICS},
        "level": deepest.ground + deepest.mean.depth,
        "speed": worst(walls.mean.speed),
        "flood_probability": worst(walls.chances[-1]),
    }
    return pd.DataFrame(
        {
            **{name: [getattr(building, name) for building in case.buildings] for name in ("name", "x", "y")},
            **{name: np.round(values.astype(float), 6) for name, values in figures.items()},
            "hazard": worst(hazard_class(case.hazard, walls.mean)).astype(int),
        }
    )
