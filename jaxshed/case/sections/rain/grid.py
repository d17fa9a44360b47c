"""Gridded rain from NetCDF or a series of rasters, read a layer at a time and mapped with its volume kept."""

import glob
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxshed.case.limits import check_limit
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.rain.hyetograph import Forcing, interval_edges, settle_meaning, within_run
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import Times, parse_times
from jaxshed.io.rasters.cube import is_cube, open_cube
from jaxshed.io.rasters.frame import parse_crs, same_crs
from jaxshed.io.rasters.opening import open_raster
from jaxshed.io.rasters.overlap import Overlap, overlap
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import parse_quantity
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.rain import AbstractRain, Rain
from jaxshed.physics.forcing.rain_fields import GridRain
from jaxshed.runtime.memory import check_memory

_DATE = re.compile(
    r"((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)(?:[-_T .]?(\d\d)[-_:h.]?(\d\d)?[-_:]?(\d\d)?)?(Z?)"
)
_SPAN = re.compile(r"(\d+(?:\.\d+)?)[-_ ]?(s|sec|min|h|hr)(?![a-z])", re.I)
_MOST_OVERLAPS = 4


def read_grid(
    source: Any, values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn
) -> Forcing:
    zoned = clock.zone is not None or (clock.origin is not None and clock.origin.offsets is not None)
    layers, times, ends = _open(source, values["variable"], zoned)
    layers = [domain.place(_with_crs(layer, values["crs"])) for layer in layers]
    times = clock.localise(
        times, lambda index, problem: InputError(f"the time of layer {index + 1} {problem}")
    )
    order = np.argsort(absolute(times), kind="stable")
    layers, times = [layers[index] for index in order], _taken(times, order)
    if not (steps := np.diff(absolute(times)) > 0).all():
        raise InputError(f"layer {order[np.argmin(steps) + 1] + 1} repeats a time, or has none. Remove it.")
    meaning = settle_meaning(values, layers[0].unit, "start" if ends else None)
    if ends is None or meaning.kind == "cumulative":
        edges, _ = interval_edges(times, meaning, (True, True))
    else:
        ends = _taken(ends, order)
        if not np.allclose(ends.seconds[:-1], times.seconds[1:], rtol=0, atol=1e-3):
            raise InputError("its time bounds leave a gap, or overlap. Add the missing layers.")
        edges = _taken(times, np.append(np.arange(len(layers)), -1))
        edges.seconds[-1] = ends.seconds[-1]
    clock = clock.anchored(edges)
    elapsed, kept = within_run(clock.elapsed(edges), duration)
    spans = np.diff(elapsed)
    check_limit("rain intervals", len(spans), "Sum the layers over longer intervals.")
    if ends is None and spans.max() > 1.5 * np.median(spans):
        warn("The rain's layers are unevenly spaced in time. Check that none is missing.")

    mapping = overlap(layers[0].frame, domain.frame, domain.inside)
    _check_cover(mapping, layers[0], domain, values["missing"], warn)
    compact = (
        np.diff(mapping.shares.indptr).max() <= _MOST_OVERLAPS and len(mapping.pixels) <= domain.inside.size
    )
    width = len(mapping.pixels) if compact else domain.inside.size
    check_memory(32 * width * len(spans), "Shorten run.duration, or raise terrain.cell_size.")
    wanted = layers[kept.start : kept.stop + (meaning.kind == "cumulative")]
    pixels = _pixels(wanted, kept.start, mapping, values["missing"], warn)
    amounts = np.array([layer if compact else mapping.shares @ layer for layer in pixels]) * meaning.size
    if meaning.kind == "cumulative":
        amounts = _differences(amounts, kept.start)
    rates = amounts / (1 if meaning.kind == "rate" else spans[:, None])
    weights = domain.inside.ravel() / domain.inside.sum()
    rain: AbstractRain
    if compact:
        rain = GridRain(as_float(elapsed), as_float(rates), *_planes(mapping.shares, domain.frame.shape))
        weights = weights @ mapping.shares
    else:
        rain = Rain(as_float(elapsed), as_float(rates.reshape(-1, *domain.frame.shape)))
    return Forcing(rain, elapsed, rates @ weights, clock)


def _open(source: Any, variable: str | None, zoned: bool) -> tuple[list[Raster], Times, Times | None]:
    if not isinstance(source, Path) and not is_cube(source):
        raise InputError("has no times. Give an xarray.DataArray with time, y and x.")
    paths = [source]
    if isinstance(source, Path) and not source.is_file():
        pattern = (
            Path(glob.escape(str(source.parent)), source.name) if not source.is_dir() else source / "*.tif*"
        )
        paths = sorted(
            path for path in map(Path, glob.glob(str(pattern))) if path.suffix not in (".xml", ".prj")
        )
        if not paths:
            raise InputError(f"no file matches {source}. Check the path.")
    if is_cube(paths[0]):
        cubes = [open_cube(path, variable) for path in paths]
        layers = [layer for cube in cubes for layer in cube.layers()]
        starts, ends = zip(*(cube.times() for cube in cubes), strict=True)
        return layers, _joined(starts, zoned), _joined(ends, zoned) if all(ends) else None
    layers = []
    for path in paths:
        with naming(path.name):
            layers.append(open_raster(path))
    return layers, _times_in_names([path.stem for path in paths]), None


def _times_in_names(names: list[str]) -> Times:
    if all(dates := [_DATE.search(name) for name in names]):
        texts = ["{}-{}-{} {}:{}:{}{}".format(*found.groups("00")) for found in dates if found]
        return parse_times(
            texts, None, lambda index, problem: InputError(f'the name "{names[index]}" {problem}')
        )
    if all(spans := [_SPAN.findall(name) for name in names]):
        return Times(np.array([parse_quantity(" ".join(found[-1]), "time") for found in spans]))
    raise InputError(
        'each name must hold its time, as in "rain_20240731T1405.tif" or "rain_15min.tif". Rename them.'
    )


def _joined(parts: tuple[Any, ...], zoned: bool) -> Times:
    """NetCDF's dates are in UTC, which matters once the case has a zone."""
    seconds = np.concatenate([part.seconds for part in parts])
    return Times(seconds, parts[0].dated, np.zeros(len(seconds)) if zoned and parts[0].dated else None)


def _taken(times: Times, order: np.ndarray) -> Times:
    return Times(times.seconds[order], times.dated, None if times.offsets is None else times.offsets[order])


def _with_crs(layer: Raster, text: str | None) -> Raster:
    crs = parse_crs(text) if text else None
    if not same_crs(crs, layer.frame.crs):
        raise InputError(f"states its own coordinate system, which is not {text}. Remove rain.crs.")
    return replace(layer, frame=replace(layer.frame, crs=layer.frame.crs or crs))


def _check_cover(mapping: Overlap, layer: Raster, domain: Domain, missing: str | None, warn: Warn) -> None:
    bare = int(np.sum(mapping.shares.sum(axis=1)[domain.inside.ravel()] < 0.999))
    if bare and (missing is None or not len(mapping.pixels)):
        raise InputError(
            f"does not cover {bare:,} cells of the domain. It has {layer.frame.extent()}, and the domain has "
            f'{domain.frame.extent()}. Check rain.crs; or, if the rest is dry, set rain.missing = "zero".'
        )
    if bare:
        warn(f"The rain's grid does not cover {bare:,} cells. No rain falls beyond it.")


def _pixels(
    layers: list[Raster], first: int, mapping: Overlap, missing: str | None, warn: Warn
) -> Iterator[np.ndarray]:
    """The pixels over the domain, from one layer after another."""
    holes = 0
    for number, layer in enumerate(layers, first + 1):
        if (layer.frame, layer.unit) != (layers[0].frame, layers[0].unit):
            raise InputError(f"layer {number} has another grid or unit than the first. Make them alike.")
        pixels = layer.read(mapping.box).ravel()[mapping.pixels]
        # Packing leaves zeros a little below zero; radar products mark no cover with -1 or -3.
        unknown = ~(pixels > -1e-6)
        if unknown.any() and missing is None:
            raise InputError(
                f"layer {number} has {unknown.sum():,} missing or negative pixels over the domain. "
                'Fill them; or, if they are dry, set rain.missing = "zero".'
            )
        holes += int(unknown.sum())
        yield np.where(unknown, 0, np.maximum(pixels, 0))
    if holes:
        warn(f"{holes:,} missing pixels of rain are taken as dry.")


def _differences(totals: np.ndarray, first: int) -> np.ndarray:
    amounts = np.diff(totals, axis=0)
    if (falls := (amounts < -1e-6 * totals[1:]).any(axis=1)).any():
        raise InputError(f"the total falls in layer {first + np.argmax(falls) + 2}. Check rain.kind.")
    return np.maximum(amounts, 0)


def _planes(shares: sparse.csr_array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """A sparse matrix with few entries in a row, as planes of its columns and of its values."""
    counts = np.diff(shares.indptr)
    cells = np.repeat(np.arange(len(counts)), counts)
    pixels, values = np.zeros((counts.max(), len(counts)), np.int32), np.zeros((counts.max(), len(counts)))
    place = np.arange(shares.nnz) - shares.indptr[cells], cells
    pixels[place], values[place] = shares.indices, shares.data
    return jnp.asarray(pixels.reshape(-1, *shape)), as_float(values.reshape(-1, *shape))
