"""Limits on the size of a job, and the memory that it will need. All are checked before allocating."""

from jaxshed.errors import InputError
from jaxshed.io.text import naming
from jaxshed.runtime.memory import check_memory
from jaxshed.runtime.need import Need

LIMITS = {
    "cells": 100_000_000,
    "pixels": 1_000_000_000,
    "output times": 1_000_000,
    "rows of series.csv": 50_000_000,
    "maps": 10_000,
    "steps": 10_000_000,
    "sites": 10_000,
    "rain intervals": 10_000_000,
}
"""The number of members is limited by the range of its key."""

TERRAIN_BYTES = 60
"""For each pixel, while the DEM is read and conditioned. What the model's cells need is in a `Need`."""
SUBGRID_PIXELS = 200_000_000
"""Sub-grid terrain keeps no more. It does not follow the free memory, since it changes the result."""
FEWER_PIXELS = "Clip the DEM with terrain.boundary, or average it with terrain.subgrid = false."
FIELD_BYTES = 30
"""For each pixel under sub-grid terrain, while one map of a parameter is read."""
_TABLE_BYTES = 50, 4500
"""For each pixel and for each cell, while sub-grid tables are built and handed to JAX."""
_START_BYTES = 470e6
"""Python and the libraries, with those that write the results. Tuned on the jobs of benchmarks/memory.py."""
_REMEDIES = {
    "grid": "Raise terrain.cell_size, or clip with terrain.outlet or terrain.boundary.",
    "tables": "Raise terrain.cell_size, or clip with terrain.outlet or terrain.boundary.",
    "pixels": FEWER_PIXELS,
    "maps": "Raise run.map_interval or terrain.cell_size.",
    "series": "Raise run.output_interval, or list fewer sites.",
    "members": "Use fewer members: lower uncertainty.members.",
    "fields": "Raise terrain.cell_size, or give fewer sources under [uncertainty] a length or a time.",
    "forcing": "Shorten run.duration, or coarsen the rain.",
    "readings": "Give an earlier --until, or fewer cells in --allowed; or raise terrain.cell_size.",
}
"""For each part of a `Need`."""


def whole(need: Need) -> int:
    """The bytes of a process that does this work."""
    return int(_START_BYTES + need.total)


def check_need(need: Need) -> None:
    """Refuse work that does not fit, with the setting that makes its largest part."""
    remedy, fixed = _REMEDIES[max(need.parts, key=lambda cause: need.parts[cause])], whole(need) - need.arrays
    if fixed > need.arrays:
        remedy += f" At any size, Python and the compiler take {fixed / 1e9:.1f} GB of that."
    # Sub-grid tables are in memory already, and may fill much of it.
    check_memory(whole(need) - need.parts.get("tables", 0), remedy)


def check_tables(pixels: int, cells: int) -> None:
    """Refuse to build sub-grid tables that do not fit."""
    of_pixels, of_cells = pixels * _TABLE_BYTES[0], cells * _TABLE_BYTES[1]
    with naming("terrain"):
        check_memory(of_pixels + of_cells, FEWER_PIXELS if of_pixels > of_cells else _REMEDIES["grid"])


def check_limit(name: str, count: float, remedy: str) -> None:
    if not count <= LIMITS[name]:
        raise InputError(f"this makes {count:,.0f} {name}, and the limit is {LIMITS[name]:,}. {remedy}")
