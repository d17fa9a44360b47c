"""The layers of a NetCDF or HDF5 file, or of an xarray object."""

import math
import re
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.rasters.cf.cube import Cube, open_cube, reading
from jaxshed.io.rasters.cf.packing import quantum
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.stacks.cf_times import read_stamps
from jaxshed.io.stacks.layers import Layers
from jaxshed.io.stacks.variables import Sought

_METHOD = re.compile(r"\b(?:\w*time\d?|step|t): *(?:\w+: *)*(\w+)")


def cube_layers(source: Any, variable: str | None, sought: Sought) -> Layers:
    cube = open_cube(source, variable, choose=sought.choose)
    sizes = {name: size for name, size in cube.sizes.items() if name != "expver"}
    with closing(cube.groups), reading():
        if not all(cube.sizes.values()):
            raise InputError("has no layers. Fetch it again, for the time of the storm.")
        array = cube.dataset.variables[cube.name]
        stamps = read_stamps(cube.dataset, cube.name, sizes)
    methods = _METHOD.findall(str(array.attrs.get("cell_methods", "")))
    step_type = array.attrs.get("GRIB_stepType")

    def layer(number: int) -> Raster:
        index = np.unravel_index(number, tuple(sizes.values())) if sizes else ()
        return _merged(cube, dict(zip(sizes, map(int, index), strict=True)))

    return Layers(
        math.prod(sizes.values()),
        layer,
        stamps,
        methods[-1].lower() if methods else None,
        f'GRIB_stepType "{step_type}"' if step_type in ("accum", "avg") else None,
        quantum(array),
        cube.unsized,
        cube.groups.close,
        cube.lon_lat,
    )


def _merged(cube: Cube, index: dict[str, int]) -> Raster:
    """ERA5 puts its final and its early values side by side along `expver`, with each time in one of them."""
    if "expver" not in cube.sizes:
        return cube.layer(index)
    versions = [cube.layer(index | {"expver": number}) for number in range(cube.sizes["expver"])]

    def read(box: tuple[slice, slice]) -> np.ndarray:
        values = versions[0].read(box)
        for version in versions[1:]:
            values = np.where(np.isnan(values), version.read(box), values)
        return values

    return replace(versions[0], read=read)
