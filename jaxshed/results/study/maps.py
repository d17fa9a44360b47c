"""The maps of a study: their names, their dataset on the cells, and their files on the DEM's own pixels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.windows import Window

from jaxshed.io.writers import GeoTiff
from jaxshed.results.datasets import grid_mapping, map_coordinates
from jaxshed.results.fine_drawing import fine_file
from jaxshed.results.fine_maps import GDAL_CACHE, FineMaps, file_name, opened, strips
from jaxshed.results.study.envelope import Maps, annual_probability, envelope
from jaxshed.results.study.storm import GREATEST
from jaxshed.results.styles import class_colours
from jaxshed.results.variables import FORMAT_VERSION, attributes, level_text

if TYPE_CHECKING:
    from jaxshed.case.case import Case
    from jaxshed.case.sections.study import Design

Files = Mapping[str, bytes]
"""GeoTIFFs by variable, or by their own names."""
PROBABILITY = "annual_probability"
_BY_PERIOD = {
    "max_depth": "max_depth_*yr",
    **{f"max_depth_{part}": f"max_depth_*yr_{part}" for part in ("std", "lower", "upper")},
    **{name: f"{name}_*yr" for name in ("critical_duration", *GREATEST)},
}
_ON_PIXELS = ("max_depth", "max_depth_std", "critical_duration", "max_speed", "hazard", PROBABILITY)
_ABOUT = {
    "max_depth_lower": ("lower end of the band of greatest depth", "m"),
    "max_depth_upper": ("upper end of the band of greatest depth", "m"),
    "critical_duration": ("duration of the storm that gives the greatest depth", "s"),
    "chance": ("probability of flooding in the storm", "1"),
}


def map_name(variable: str, period: float | None = None, *, fine: bool = False) -> str:
    """The name of a map's file; or without a return period, a pattern for those of all."""
    stem = _BY_PERIOD.get(variable, variable)
    return f"{stem if period is None else stem.replace('*', level_text(period))}{'_fine' * fine}.tif"


MAP_FILES = (*map(map_name, (*_BY_PERIOD, PROBABILITY)), *(map_name(name, fine=True) for name in _ON_PIXELS))


def at_period(about: Mapping[str, Any], period: float) -> dict[str, Any]:
    """The attributes of one return period's map. Its name ends as its file's does, which marks it as ours."""
    return {**about, "long_name": f"{about['long_name']}; return period [years] {level_text(period)}"}


def fields_of(case: Case, design: Design, envelopes: Sequence[Maps]) -> xr.Dataset:
    """What `Study.fields` holds, from the envelope of each return period."""

    def field(name: str, values: Any, *leading: str) -> tuple[Any, ...]:
        return (*leading, "y", "x"), np.asarray(values), _attributes(name, case) | {"grid_mapping": "crs"}

    variables = {
        name: field(name, [maps[name] for maps in envelopes], "return_period")
        for name in _BY_PERIOD
        if name in envelopes[0]
    }
    chances = annual_probability(envelopes, design.probabilities, case.flood_depth)
    variables[PROBABILITY] = field(PROBABILITY, chances)
    variables["elevation"] = field("elevation", case.bed.astype(np.float32))
    periods = ("return_period", list(design.return_periods), {"units": "year"})
    coordinates = {"return_period": periods, **map_coordinates(case.bed.shape, case.transform, case.crs)}
    return xr.Dataset(variables | {"crs": grid_mapping(case.transform, case.crs)}, coordinates)


def fine_envelope(case: Case, period: float, storms: Mapping[float, Files]) -> dict[str, bytes]:
    """The envelope on the pixels, of one return period's storms by duration."""
    parts = (envelope(zip(storms, maps, strict=True)) for maps in _strips_of(storms.values()))
    return _drawn(case, parts, lambda name: at_period(_attributes(name, case), period))


def fine_files(case: Case, design: Design, envelopes: Sequence[Files]) -> dict[str, bytes]:
    """All the maps on the pixels by their names, from the envelope of each return period; and the ground."""
    assert case.domain.pixels is not None
    bed = case.domain.pixels.terrain.bed
    ground = _drawn(case, ({"elevation": bed[rows]} for rows in strips(bed.shape)), attributes)
    options = design.probabilities, case.flood_depth
    parts = ({PROBABILITY: annual_probability(maps, *options)} for maps in _strips_of(envelopes))
    files = {
        map_name(PROBABILITY, fine=True): _drawn(case, parts, lambda n: _attributes(n, case))[PROBABILITY]
    }
    for period, maps in zip(design.return_periods, envelopes, strict=True):
        files |= {map_name(name, period, fine=True): maps[name] for name in _ON_PIXELS if name in maps}
    return files | ground


def pooled(content: bytes, most_pixels: int) -> xr.Dataset:
    """A map on the pixels, made smaller as `FineMaps` does. Whatever it holds is called `elevation`."""
    with opened(content) as raster:
        shape = raster.shape
    return FineMaps({file_name("elevation"): content}, shape, ()).to_xarray(most_pixels=most_pixels)


def _attributes(name: str, case: Case) -> dict[str, Any]:
    about = _ABOUT | {PROBABILITY: (f"annual probability of water deeper than {case.flood_depth:g} m", "1")}
    return dict(zip(("long_name", "units"), about[name], strict=True)) if name in about else attributes(name)


def _strips_of(groups: Iterable[Files]) -> Iterator[list[Maps]]:
    """The same rows of every file, so that no map is ever unpacked whole."""
    with ExitStack() as stack:
        rasters = [{name: stack.enter_context(opened(file)) for name, file in g.items()} for g in groups]
        shape = rasters[0]["max_depth"].shape
        for rows in strips(shape):
            window = Window.from_slices(rows, (0, shape[1]))
            yield [{name: _read(raster, window) for name, raster in group.items()} for group in rasters]


def _read(raster: rasterio.DatasetReader, window: Window) -> np.ndarray:
    return raster.read(1, window=window, masked=True).astype(np.float32).filled(np.nan)


def _drawn(case: Case, parts: Iterable[Maps], about: Callable[[str], Mapping[str, str]]) -> dict[str, bytes]:
    assert case.domain.pixels is not None
    frame, files = case.domain.pixels.frame, {}
    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE):
        for maps in parts:
            for name, values in maps.items():
                if name not in files:
                    classes = frame.shape, frame.transform, frame.crs, np.uint8, class_colours(case.hazard)
                    files[name] = GeoTiff(*classes) if name == "hazard" else fine_file(frame)
                files[name].append(values)
        return {name: file.finish(about(name), format_version=FORMAT_VERSION) for name, file in files.items()}
