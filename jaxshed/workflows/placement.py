"""Gauge placement for a case, in its own names and coordinates."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count as counting
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxshed.case.case import Case
from jaxshed.case.footprint import inputs_need, propagation_of
from jaxshed.case.limits import check_need
from jaxshed.errors import InputError
from jaxshed.inference.placement.footprint import placing
from jaxshed.inference.placement.place import Placement, place, reading_times
from jaxshed.io.rasters.map_unit import map_unit
from jaxshed.io.text import naming, suggest
from jaxshed.results.text import number
from jaxshed.results.variables import FORMAT_VERSION
from jaxshed.runtime.need import Need
from jaxshed.runtime.progress import progress_bar
from jaxshed.workflows.gauges import gauges_of


@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """New gauges for the peak at `site`. `gauges` is the table of gauges.csv, in the DEM's coordinates."""

    case: Case
    site: str
    until: float
    placement: Placement
    gauges: pd.DataFrame

    @property
    def summary(self) -> dict[str, Any]:
        """The content of placement.json."""
        found, names = self.placement, [gauge.name for gauge in gauges_of(self.case)]
        return {
            "format_version": FORMAT_VERSION,
            "site": self.site,
            "until_s": self.until,
            "coordinate_unit": map_unit(self.case.domain.source.crs).udunits,
            "prior_std_m3s": found.prior_std,
            "std_m3s": found.std.tolist(),
            "existing_worth_m3s": dict(zip(names, found.existing_worth.tolist(), strict=True)),
            "warnings": [*self.case.warnings, *found.warnings],
        }

    def __repr__(self) -> str:
        lines = [f"σ of the peak at {self.site} is {number(self.placement.std[0])} m³/s."]
        for name, worth in self.summary["existing_worth_m3s"].items():
            lines.append(f"  Without {name} it would be {number(self.placement.std[0] + worth)} m³/s.")
        unit = map_unit(self.case.domain.source.crs).symbol
        for row in self.gauges.itertuples():
            place = f"({row.x:.8g}, {row.y:.8g})" + ("" if unit in ("m", "°") else f" {unit}")
            lines.append(f"  With {row.name} at {place}: {number(row.std_after)} m³/s.")
        return "\n".join(lines)


def propose_gauges(
    case: Case,
    count: int,
    *,
    site: str = "outlet",
    measures: str = "depth",
    until: float | str | None = None,
    allowed: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[float], None] = True,
) -> Proposal:
    """What `jaxshed place` computes. `allowed` is a raster that is not zero where a gauge may go."""
    names, end = [each.name for each in case.sites], float(case.times[-1])
    if site not in names:
        raise InputError(f'The case has no site "{site}". {suggest(site, names)}')
    if not (case.uncertainty.sources or case.uncertainty.factor):
        raise InputError(
            f"{case.path or 'The case'} has no [uncertainty], so no gauge can narrow anything. Add the "
            "table, with at least `rain = 0.25`."
        )
    until, mask = _seconds(case, until), _mask(case, allowed)
    check_need(_need(case, until, mask))
    with jax.enable_x64(case.precision == "float64"), progress_bar(progress, end) as advance:
        found = place(
            case.model,
            case.uncertainty,
            case.times,
            count,
            target=names.index(site),
            measures=measures,
            since=case.warm_up,
            until=until,
            gauges=gauges_of(case),
            allowed=mask,
            seed=case.seed,
            solver=case.solver,
            sites=case.cells,
            progress=advance,
        )
    rows, columns = _places(case)[:, *np.transpose(found.cells)] + 0.5
    x, y = case.domain.finest.frame.coordinates(rows, columns, case.domain.source.crs)
    unused = (name for index in counting(1) if (name := f"gauge {index}") not in names)
    table = {"name": [next(unused) for _ in x], "x": x, "y": y, "measures": measures}
    table |= {"std_before": found.std[:-1], "std_after": found.std[1:]}
    return Proposal(case, site, min(end, end if until is None else until), found, pd.DataFrame(table))


def placement_need(case: Case, until: float | str | None, allowed: str | os.PathLike[str] | None) -> Need:
    """The memory of `jaxshed place`. The arguments are those of `propose_gauges`."""
    return _need(case, _seconds(case, until), _mask(case, allowed))


def _need(case: Case, until: float | None, mask: np.ndarray | None) -> Need:
    candidates = np.isfinite(case.bed) & (True if mask is None else mask)
    readings = len(reading_times(case.times, case.warm_up, until))
    with propagation_of(case) as propagation:
        return inputs_need(case) + placing(
            propagation.space, propagation.plan, int(candidates.sum()), readings
        )


def _places(case: Case) -> Int[np.ndarray, "2 rows cols"]:
    """The row and column in `Domain.finest` at which a gauge in each cell stands."""
    if (ground := case._fine) is None:
        return np.indices(case.bed.shape)
    from jaxshed.terrain.subgrid.probes import busiest_pixels

    busiest = np.maximum(busiest_pixels(ground.tables, case.bed.size), 0).reshape(case.bed.shape)
    places = np.array(np.unravel_index(busiest, ground.shape))
    for site in reversed(case.sites[1:]):
        places[:, *site.cell] = np.floor(case.domain.finest.frame.position(site.x, site.y))
    return places


def _seconds(case: Case, until: float | str | None) -> float | None:
    with naming("--until"):
        return case.clock.since_start(until) if isinstance(until, str) else until


def _mask(case: Case, allowed: str | os.PathLike[str] | None) -> np.ndarray | None:
    if allowed is None:
        return None
    with naming(f"--allowed {(path := Path(allowed))}"):
        values = case.domain.raster(path, None).onto(case.domain.finest.frame, "nearest")
        mask = np.nan_to_num(values[*_places(case)]) != 0
        if not (mask & np.isfinite(case.bed)).any():
            if case.domain.pixels and np.nan_to_num(values[case.domain.pixels.inside]).any():
                raise InputError(
                    "misses the pixel at which a gauge would stand in every cell, which is the one that "
                    "drains most. Allow more ground, or lower terrain.cell_size."
                )
            raise InputError("is zero or no-data in every cell of the domain. Check its coordinate system.")
    return mask
