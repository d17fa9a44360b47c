"""Gridded rain, brought onto the cells of the domain with its volume kept."""

import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pyproj
from jaxtyping import Array
from scipy import sparse

from jaxshed.case.limits import check_limit
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.rain.evaporation.amounts import Completion
from jaxshed.case.sections.rain.flux import Flux
from jaxshed.case.sections.rain.grid_amounts import Amounts
from jaxshed.case.sections.rain.grid_intervals import NONE, grid_intervals
from jaxshed.case.sections.rain.grid_meaning import settle_grid
from jaxshed.case.sections.rain.grid_rim import COVERED, domain_overlap
from jaxshed.case.sections.rain.hyetograph import Forcing, stated_interval
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.rasters.frame import Box, Frame, parse_crs, same_crs
from jaxshed.io.rasters.overlap import Overlap
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.stacks.stack import open_stack
from jaxshed.io.text import Warn
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import AbstractRain, Rain
from jaxshed.physics.forcing.rain_fields import GridRain
from jaxshed.runtime.memory import check_memory

_MOST_OVERLAPS = 4
_REACH = 30e3
"""Metres from the domain within which a pixel of unknown size may be over it: a little more than ERA5's."""


def read_grid(
    flux: Flux, source: Any, values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn
) -> Forcing:
    with closing(
        open_stack(source, flux.variable, values["variable"], stated_interval(values), warn)
    ) as stack:
        meaning, stamps = settle_grid(flux, stack, values, warn)
        intervals = grid_intervals(stack, stamps, meaning, values, clock, duration, warn)
        edges, count = intervals.edges, len(intervals.layers)
        check_limit("rain intervals", count, "Sum the layers over longer intervals.")
        number = next((layer for layer in intervals.layers if layer != NONE), 0)
        first = stack.layer(number)
        placed = domain.place(_with_crs(flux, first, values["crs"]))
        mapping = _mapping(flux, placed.frame, stack.file(number).unsized, domain, warn)
        _check_cover(flux, mapping, placed, domain, values["missing"], warn)
        _check_place(flux, stack.file(number).lon_lat(), placed.frame, mapping.box, warn)
        compact = (
            np.diff(mapping.shares.indptr).max() <= _MOST_OVERLAPS
            and len(mapping.pixels) <= domain.inside.size
        )
        width = len(mapping.pixels) if compact else domain.inside.size
        check_memory(32 * width * count, "Shorten run.duration, or raise terrain.cell_size.")
        amounts = Amounts(stack, first, mapping, meaning, values)
        pixels: Iterable[np.ndarray] = amounts.rates(intervals, duration, warn)
        if not flux.is_rain:
            check_memory(64 * len(mapping.pixels) * count, "Shorten run.duration, or coarsen its grid.")
            signed = np.array(list(amounts.signed_rates(intervals, duration)))
            edges, pixels = Completion(values | {"kind": meaning.kind}, clock, duration, warn)(edges, signed)
        rates = np.array([layer if compact else mapping.shares @ layer for layer in pixels])
    weights = domain.weights.ravel()
    rain: AbstractRain
    if compact:
        rain = GridRain(edges, rates, *_planes(mapping.shares, domain.frame.shape))
        weights = weights @ mapping.shares
    else:
        rain = Rain(edges, rates.reshape(-1, *domain.frame.shape))
    return Forcing(rain, edges, rates @ weights, intervals.clock)


def _with_crs(flux: Flux, layer: Raster, text: str | None) -> Raster:
    crs = parse_crs(text) if text else None
    if not same_crs(crs, layer.frame.crs):
        raise InputError(
            f'states its own coordinate system, "{_name(layer.frame)}", which is not {text}. '
            f"Remove {flux}.crs."
        )
    return replace(layer, frame=replace(layer.frame, crs=layer.frame.crs or crs))


def _name(frame: Frame) -> str:
    crs = pyproj.CRS(frame.crs)
    unnamed = crs.name.lower() in ("undefined", "unknown", "unnamed")
    return crs.coordinate_operation.method_name if unnamed and crs.coordinate_operation else crs.name


def _mapping(flux: Flux, frame: Frame, unsized: int, domain: Domain, warn: Warn) -> Overlap:
    if unsized < 2:
        if unsized:
            warn(
                f"The {flux}'s grid is one pixel wide, and does not say how wide that is. "
                "Its pixels are taken as square."
            )
        return domain_overlap(frame, domain)
    if domain.frame.crs is None and frame.crs is not None:
        raise InputError("has a coordinate system, and the DEM has none. Give terrain.crs.")
    centre = np.array(domain.frame.position(*frame.coordinates(0.5, 0.5), frame.crs))
    beyond = np.maximum(np.maximum(-centre, centre - domain.frame.shape), 0)
    distance = np.hypot(*(beyond[::-1] * domain.frame.cell_size))
    if not distance <= _REACH:
        x, y = frame.coordinates(0.5, 0.5)
        raise InputError(
            f"is one pixel of no stated size, at x = {x:.8g} and y = {y:.8g}, which is over "
            f"{_REACH / 1e3:g} km from the domain. Fetch the pixels around the catchment."
        )
    where = f"{distance / 1e3:.2g} km from" if distance else "in"
    warn(
        f"The {flux} is one pixel of no stated size, with its centre {where} the domain. "
        "It is taken to cover it."
    )
    shares = sparse.csr_array(domain.inside.reshape(-1, 1).astype(float))
    return Overlap(frame.whole, np.zeros(1, int), shares)


def _check_cover(
    flux: Flux, mapping: Overlap, layer: Raster, domain: Domain, missing: str | None, warn: Warn
) -> None:
    bare = int(np.sum(mapping.shares.sum(axis=1)[domain.inside.ravel()] < COVERED))
    if bare and (missing != "zero" or not len(mapping.pixels)):
        remedy = f'; or, if the rest {"is dry" if flux.is_rain else "has none"}, set {flux}.missing = "zero"'
        raise InputError(
            f"does not cover {bare:,} cells of the domain. It has {layer.frame.extent()}, and the domain has "
            f"{domain.frame.extent(layer.frame.crs)}. Give {flux}.crs if the file states none, and check "
            f"where it lies{remedy * bool(len(mapping.pixels))}."
        )
    if bare:
        none = "No rain falls" if flux.is_rain else "Nothing evaporates"
        warn(f"The {flux}'s grid does not cover {bare:,} cells. {none} beyond it.")


def _check_place(flux: Flux, lon_lat: list[Raster], frame: Frame, box: Box, warn: Warn) -> None:
    """A grid mapping often leaves out the Earth's radius, which moves the grid by kilometres."""
    if not (lon_lat and frame.crs and (frame.crs.is_projected or frame.crs.is_geographic)):
        return
    row, column = ((side.start + side.stop) // 2 for side in box)
    lon, lat = (layer.read((slice(row, row + 1), slice(column, column + 1))).item() for layer in lon_lat)
    placed = frame.coordinates(row + 0.5, column + 0.5, degrees := parse_crs("EPSG:4326"))
    distance = pyproj.Geod(ellps="WGS84").inv(lon, lat, *placed)[2]
    # They may be of a pixel's corner, or on another datum.
    if distance > 500 and math.dist(frame.position(lon, lat, degrees), (row + 0.5, column + 0.5)) > 1:
        warn(
            f"The {flux}'s own longitudes and latitudes put it {distance / 1e3:.3g} km from where its x "
            "and y do, which are used. Check its coordinate system, above all the Earth's radius."
        )


def _planes(shares: sparse.csr_array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """A sparse matrix with few entries in a row, as planes of its columns and of its values."""
    counts = np.diff(shares.indptr)
    cells = np.repeat(np.arange(len(counts)), counts)
    pixels, values = np.zeros((counts.max(), len(counts)), np.int32), np.zeros((counts.max(), len(counts)))
    place = np.arange(shares.nnz) - shares.indptr[cells], cells
    pixels[place], values[place] = shares.indices, shares.data
    return jnp.asarray(pixels.reshape(-1, *shape)), as_float(values.reshape(-1, *shape))
