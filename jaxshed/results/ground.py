"""The ground to which a fit belongs, and the kind of cells on which it was made."""

import math
from typing import NamedTuple

import numpy as np

from jaxshed.case.case import Case
from jaxshed.io.rasters.frame import metric_frame

KINDS = ("pixels", "averaged", "subgrid")
"""Cells are no larger than the DEM's pixels, or are means of several, or keep them as sub-grid terrain."""
_LARGER = 1.01
"""The ratio of areas above which a cell is larger than a pixel."""


class Ground(NamedTuple):
    """What identifies a watershed at any resolution. Lengths are in m.

    Attributes:
        heights: The mean and standard deviation of the bed, and its rise over one standard deviation of the
            position, to the east and to the north.
        kind: One of `KINDS`. It is empty in a file of release 0.1.0.
        pixels: The heights that the model resolves: the DEM's with sub-grid terrain, and else one a cell.
    """

    cells: int
    area_m2: float
    centre: list[float]
    heights: list[float]
    kind: str
    pixels: int

    @classmethod
    def of(cls, case: Case) -> "Ground":
        if (fine := case.domain.pixels) is None:
            bed, transform = case.domain.terrain.bed, case.transform
            cell_area = math.prod(case.domain.frame.cell_size)
            kind = "averaged" if cell_area > _LARGER * _pixel_area(case) else "pixels"
        else:
            bed, transform, kind = fine.terrain.bed, fine.frame.transform, "subgrid"
        # Sums along rows and columns keep the memory small on a large DEM.
        inside = np.isfinite(bed)
        count, mean = int(inside.sum()), np.mean(bed, dtype=float, where=inside)
        spread = math.sqrt(sum(np.nansum((row - mean) ** 2) for row in bed) / count)
        centre, tilt = [], []
        for axis, (edge, step) in enumerate([(transform.c, transform.a), (transform.f, transform.e)]):
            counts = inside.sum(axis)
            place = edge + step * (np.arange(len(counts)) + 0.5)
            centre.append(place @ counts / count)
            rise = (place - centre[-1]) @ (bed.sum(axis, float, where=inside) - mean * counts) / count
            tilt.append(rise / max(math.sqrt((place - centre[-1]) ** 2 @ counts / count), 1e-9))
        places = np.round(centre, 3).tolist(), np.round([mean, spread, *tilt], 4).tolist()
        return cls(int(case.domain.inside.sum()), round(case.area, 3), *places, kind, count)

    def was_averaged(self, case: Case) -> bool:
        """Where the kind is not recorded, the cells are held against the pixels of the case's DEM."""
        if self.kind:
            return self.kind == "averaged"
        return self.area_m2 > _LARGER * _pixel_area(case) * self.cells

    def resembles(self, other: "Ground") -> bool:
        """Whether the two differ by no more than resampling and conditioning would explain."""
        rim = max(self.pixels, 1) ** -0.5 + max(other.pixels, 1) ** -0.5 if self.pixels != other.pixels else 0
        slack = 0.02 + 2 * rim
        return bool(
            abs(self.area_m2 - other.area_m2) <= slack * self.area_m2
            and np.hypot(*np.subtract(self.centre, other.centre)) <= slack * self.area_m2**0.5
            and np.abs(np.subtract(self.heights, other.heights)).max() <= slack * self.heights[1] + 0.01
        )

    def __str__(self) -> str:
        return (
            f"{self.area_m2 / 1e6:.4g} km2 around ({self.centre[0]:.0f}, {self.centre[1]:.0f}), "
            f"at a height of {self.heights[0]:.2f} ± {self.heights[1]:.2f} m"
        )


def _pixel_area(case: Case) -> float:
    return math.prod(metric_frame(case.domain.source, None).cell_size)
