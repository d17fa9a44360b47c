"""Limits on the size of a job, and the memory that it will need. All are checked before allocating."""

from dataclasses import dataclass

from jaxshed.errors import InputError
from jaxshed.runtime.memory import (
    PLANES_PER_COLUMN,
    PLANES_PER_RUN,
    check_memory,
    how_many,
)

LIMITS = {
    "cells": 100_000_000,
    "output times": 1_000_000,
    "rows of series.csv": 50_000_000,
    "maps": 10_000,
    "steps": 10_000_000,
    "sites": 10_000,
    "rain intervals": 1_000_000,
}
"""The number of members is limited by the range of its key."""

TERRAIN_BYTES = 200
"""For each cell, while the DEM is conditioned."""
_START_BYTES = 500e6
_MAP_PLANES = 6


@dataclass(frozen=True)
class Job:
    """The sizes that decide memory. `columns` is the number of directions of uncertainty."""

    cells: int
    times: int
    maps: int
    sites: int
    columns: int
    members: int
    itemsize: int

    def check(self, extra: float = 0.0) -> int:
        """The bytes needed, with `extra` for the forcing; or a refusal that names the largest part."""
        plane, copies = self.cells * self.itemsize, 8 if self.columns else 4
        column = PLANES_PER_COLUMN * plane
        working = PLANES_PER_RUN * plane + column * how_many(column, most=self.columns)
        parts = {
            "Raise terrain.cell_size, or clip with terrain.outlet or terrain.boundary.": working,
            "Raise run.map_interval or terrain.cell_size.": plane * self.maps * _MAP_PLANES * copies,
            "Raise run.output_interval.": 3 * self.times * self.sites * (400 + 8 * copies),
            "Lower uncertainty.members.": 3 * self.times * self.sites * self.members * self.itemsize,
            "Shorten run.duration, or coarsen the rain.": extra,
        }
        need = _START_BYTES + sum(parts.values())
        check_memory(need, max(parts, key=lambda remedy: parts[remedy]))
        return int(need)


def check_limit(name: str, count: float, remedy: str) -> None:
    if not count <= LIMITS[name]:
        raise InputError(f"this makes {count:,.0f} {name}, and the limit is {LIMITS[name]:,}. {remedy}")
