"""Draws the maps of a sub-grid run on the DEM's own pixels, a strip of rows at a time.

A pixel's depth rises with the water in its store, but far from linearly: it may be dry in the best estimate
and deep in a wetter flood. So a whole flood is drawn at each of a few quantiles of the stores' depths, and
each pixel's statistics are taken over those floods.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio

from jaxshed.io.writers import GeoTiff
from jaxshed.results.datasets import finite
from jaxshed.results.fine_maps import GDAL_CACHE, RUN_TAG, FineMaps, file_name, strips
from jaxshed.results.variables import FORMAT_VERSION, attributes, exceedance_attributes
from jaxshed.uncertainty.intervals import exceedance

if TYPE_CHECKING:
    from jaxshed.case.case import Case
    from jaxshed.io.rasters.frame import Frame
    from jaxshed.uncertainty.estimate import Estimate

SCORES = np.linspace(-3, 3, 13)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


def pixel_depths(case: Case, stores: np.ndarray) -> Iterator[np.ndarray]:
    """The depth on the pixels, by strips, given the depth in each store."""
    assert case._fine is not None and case.model.subgrid is not None
    surfaces = case._fine.surfaces(case.model.subgrid, finite(stores, "greatest depth"))
    return (case._fine.depth_of(surfaces, rows) for rows in strips(case._fine.shape))


def fine_summary(maps: FineMaps, estimate: Estimate) -> dict[str, Any]:
    """`fine_maps` in summary.json."""
    rows, columns = maps.shape
    return {"rows": rows, "columns": columns, "files": list(maps.files), RUN_TAG: _run_id(estimate)}


def fine_file(frame: Frame) -> GeoTiff:
    return GeoTiff(frame.shape, frame.transform, frame.crs, predictor=3, zlevel=1, bigtiff="if_safer")


def fine_tags(estimate: Estimate) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, RUN_TAG: _run_id(estimate)}


def _run_id(estimate: Estimate) -> str:
    """It differs between runs whose fine maps differ."""
    parts = (np.asarray(outputs.max_stored).tobytes() for outputs in (estimate.mean, estimate.std))
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def draw_fine_maps(case: Case, estimate: Estimate, levels: Sequence[float]) -> FineMaps:
    pixels, quantiles = case.domain.pixels, estimate.stored_quantiles
    assert pixels is not None and case._fine is not None and quantiles is not None
    frame, has_band = pixels.frame, estimate.method != "none"
    names = ["elevation", "max_depth", *["max_depth_std"] * has_band]
    about = {file_name(name): attributes(name) for name in names}
    about |= {file_name("exceedance", level): exceedance_attributes(level) for level in levels}
    floods = [pixel_depths(case, quantiles(score)) for score in (SCORES.tolist() if has_band else [0.0])]
    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE):
        files = {name: fine_file(frame) for name in about}
        for rows, *depths in zip(strips(frame.shape), *floods, strict=True):
            bed = case._fine.pixels.bed.reshape(frame.shape)[rows]
            inside = np.isfinite(bed)
            mean, *rest = _statistics(finite([depth[inside] for depth in depths], "fine map"), levels)
            for file, values in zip(files.values(), [bed[inside], mean, *map(rounded, rest)], strict=True):
                strip = np.full(bed.shape, np.nan, np.float32)
                strip[inside] = values
                file.append(strip)
        tags = fine_tags(estimate)
        contents = {name: file.finish(about[name], **tags) for name, file in files.items()}
    return FineMaps(contents, frame.shape, tuple(levels))


def _statistics(depths: np.ndarray, levels: Sequence[float]) -> list[np.ndarray]:
    """The mean, σ and the chance of each level, from the depths at the `SCORES`; or from one depth."""
    if len(depths) == 1:
        return [depths[0], *(depths[0] > level for level in levels)]
    # About the median, so that water that is the same in every flood has a σ of exactly zero.
    median, weights = depths[len(depths) // 2], WEIGHTS.astype(depths.dtype)
    changes = depths - median
    shift = weights @ changes
    found = [np.maximum(median + shift, 0), np.sqrt(weights @ (changes - shift) ** 2)]
    return found + [chance_above(depths, level) for level in levels]


def chance_above(floods: np.ndarray, level: float) -> np.ndarray:
    """The probability that each value exceeds `level`, from floods at the `SCORES` or from a single one."""
    least, most = floods.min(0), floods.max(0)
    chance, in_doubt = (least > level).astype(float), (least <= level) & (most > level)
    if in_doubt.any():
        # Backwater can make a pixel shallower in a wetter flood.
        rising = dict(zip(SCORES.tolist(), np.sort(floods[:, in_doubt], 0), strict=True))
        chance[in_doubt] = exceedance(rising.__getitem__, level, SCORES)
    return chance


def rounded(values: np.ndarray) -> np.ndarray:
    """To five digits. That clears the last byte of each float32, which would not compress."""
    bits = np.asarray(values, np.float32).view(np.uint32)
    return ((bits + np.uint32(0x80)) & np.uint32(0xFFFFFF00)).view(np.float32)
