"""A case: the model, what to report and what was observed, all in SI."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jaxshed.io.rasters.map_unit import map_unit
from jaxshed.io.units import describe_duration
from jaxshed.physics.parameters import CROP_COEFFICIENT, LOSS_MODELS, SOIL_STORE

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.crs import CRS

    from jaxshed.case.sections.domain import Domain
    from jaxshed.case.sections.structures.buildings import Building
    from jaxshed.case.settings import Settings
    from jaxshed.io.clock import Clock
    from jaxshed.physics.model import Model
    from jaxshed.terrain.subgrid.fine import FineGround
    from jaxshed.uncertainty.model_error.law import ModelError
    from jaxshed.uncertainty.sources import Uncertainty


@dataclass(frozen=True)
class Noise:
    """The error of a gauge. A part that the case leaves unstated is None."""

    absolute: float | None = None
    relative: float | None = None
    time: float | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    """Observed values without their gaps. Times are seconds from the start, and may lie outside the run."""

    times: Float[np.ndarray, " reading"]
    values: Float[np.ndarray, " reading"]


@dataclass(frozen=True, eq=False)
class Site:
    """A place to report on, and a gauge if it `measures` something.

    `x` and `y` are the centre of `cell`, or with sub-grid terrain of the site's own pixel, in the coordinates
    of the model grid. `runoff` is a depth over the `area` that drains here, which is known
    for the outlet, lines, culverts and sites that give `area` or `runoff`.
    `moved` is the distance by which snapping moved the site, and `thresholds` are discharges. A site `along`
    lines has them as rows and columns of `Domain.finest`. It lies where most water passes under them, and a
    culvert's site lies at its inlet.
    """

    name: str
    x: float
    y: float
    cell: tuple[int, int]
    measures: str | None = None
    noise: Noise = Noise()
    readings: Readings | None = None
    until: float | None = None
    runoff: float | None = None
    thresholds: tuple[float, ...] = ()
    area: float | None = None
    moved: float = 0.0
    along: tuple[Float[np.ndarray, "points 2"], ...] = field(default=(), kw_only=True)
    is_culvert: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Classes:
    """The class of each cell for one parameter: `codes[index]` inside the domain.

    `index` is -1 outside the domain and where `missing` gave the value. `values` are in SI. With
    sub-grid terrain a cell has the class that covers most of it, and `of_pixels` is the index on the pixels.
    """

    index: Int[np.ndarray, "rows columns"]
    codes: tuple[int, ...]
    values: tuple[float, ...]
    of_pixels: Int[np.ndarray, " pixels"] | None = None


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that a case file says, checked and ready to run.

    `transform` maps (column, row) corners of the model grid, north up, to coordinates in `crs`; without a
    CRS they are local metres. `bed` is the conditioned ground in metres, NaN outside the domain. `path` is
    None for a case built from a dictionary. `sites[0]` is the outlet, so the solvers take `cells`.
    """

    path: Path | None
    model: Model
    solver: Any
    times: Float[np.ndarray, " time"]
    map_times: Float[np.ndarray, " map"]
    sites: tuple[Site, ...]
    uncertainty: Uncertainty
    method: str
    members: int
    seed: int
    level: float
    interval: str
    model_error: float
    precision: str
    transform: Affine
    crs: CRS | None
    bed: Float[np.ndarray, "rows columns"]
    start: datetime | None
    warnings: tuple[str, ...]
    settings: Mapping[str, Any]
    hyetograph: Float[np.ndarray, " time-1"]
    """The mean depth of rain over the domain in each output interval."""
    memory: int
    """An estimate of the bytes that `jaxshed run` needs."""
    domain: Domain
    clock: Clock
    """These two read further places and times as the case file's own are read."""
    depth_levels: tuple[float, ...] = ()
    """Depths whose probability of being exceeded is mapped."""
    classes: Mapping[str, Classes] = field(default_factory=dict)
    warm_up: float = field(default=0.0, kw_only=True)
    """Readings in these first seconds are neither fitted nor scored."""
    evaporation_total: float = field(default=0.0, kw_only=True)
    """The mean depth of potential evaporation that the case's own record gives during the run."""
    fitted_error: ModelError | None = field(default=None, kw_only=True)
    """The model's own error, from the fit that `with_parameters` read."""
    hazard: str = field(default="australian", kw_only=True)
    """The classes of the hazard map: "australian" or "uk"."""
    flood_depth: float = field(default=0.1, kw_only=True)
    """Deeper water counts as a flood, for its arrival and duration."""
    buildings: tuple[Building, ...] = field(default=(), kw_only=True)
    _fine: FineGround | None = None
    """With sub-grid terrain, the DEM's own pixels. Their frame is that of `domain.pixels`."""
    _origin: tuple[Settings, Case] | None = field(default=None, repr=False)
    """With sub-grid terrain, what was read and what was built from it, to build it again without."""

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The cells of the sites other than the outlet."""
        return [site.cell for site in self.sites[1:]]

    @property
    def cell_count(self) -> int:
        return int(np.isfinite(self.bed).sum())

    @property
    def area(self) -> float:
        return self.domain.finest.area

    @property
    def rain_total(self) -> float:
        """The mean depth of rain that falls on the domain during the run."""
        return float(self.hyetograph.sum())

    def describe(self) -> str:
        """What was understood, a line for each fact. Warnings are left to the caller."""
        grid, bed = self.model.grid, self.domain.finest.terrain.bed if self.domain.pixels else self.bed
        rows, columns = self.bed.shape
        start = f" from {self.start.isoformat(sep=' ')}" if self.start else ""
        peak = (self.hyetograph / np.diff(self.times)).max()
        facts = {
            "cells": f"{self.cell_count:,} of {float(grid.dx):.4g} m × {float(grid.dy):.4g} m, "
            f"in {rows} rows and {columns} columns",
            **({"sub-grid": self._describe_subgrid()} if self.domain.pixels else {}),
            "area": f"{self.area / 1e6:.4g} km2",
            "coordinates": _describe_map(self.crs),
            "ground": f"{np.nanmin(bed):.2f} to {np.nanmax(bed):.2f} m",
            **self._describe_structures(),
            "losses": _describe_losses(self.model, self.domain.weights),
            **self._describe_store(),
            "rain": f"{_millimetres(self.rain_total)} in all, at most {peak * 3.6e6:.4g} mm/h",
            **self._describe_evaporation(),
            "run": f"{describe_duration(self.times[-1])}{start}, {len(self.times):,} output times, "
            f"{len(self.map_times):,} maps",
            **({"warm-up": f"the first {describe_duration(self.warm_up)}"} if self.warm_up else {}),
            "uncertainty": self.method,
            "memory": describe_memory(self.memory),
        }
        lines = [f"{name:<12} {text}" for name, text in facts.items()]
        sites = [site for site in self.sites if not site.is_culvert or site.measures]
        lines += [f"{'site':<12} {_describe_site(site)}" for site in sites]
        drawn = self.domain.finest.drawn.describe(self.domain.finest.terrain.bed)
        return "\n".join(lines + [f"{kind:<12} {text}" for kind, text in drawn])

    def _describe_structures(self) -> dict[str, str]:
        fine, facts = self.domain.finest, {}
        if fine.is_closed:
            facts["rim"] = "closed"
        if fine.roofs is not None:
            share = 100 * fine.roofs.area.sum() / self.area
            facts["buildings"] = f"{len(self.buildings):,}, which cover {share:.3g} % of the ground"
        return facts

    def _describe_store(self) -> dict[str, str]:
        if self.model.soil_store is None:
            return {}
        storage, transmissivity, saturation, exponent = (self._mean(p.name) for p in SOIL_STORE)
        drains = f"transmissivity {transmissivity * 3600:.3g} m2/h, exponent {exponent:.3g}"
        means = ", on average" * any(np.ndim(self.model.parameter(p.name)) for p in SOIL_STORE)
        return {
            "soil store": f"{_millimetres(storage)}, {100 * saturation:.3g} % full at the start, "
            f"{drains if transmissivity else 'no flow downhill'}{means}"
        }

    def _describe_evaporation(self) -> dict[str, str]:
        if self.model.evaporation is None:
            return {}
        total, crop = self.evaporation_total, self._mean(CROP_COEFFICIENT.name)
        parts = [f"potential {_millimetres(total)} in all, {total / self.times[-1] * 86400e3:.3g} mm/d"]
        if not np.isclose(crop, 1):
            parts.append(f"times a crop coefficient of {crop:.3g}")
        if self.model.soil_store is None:
            parts.append("from open water only, since the soil has no store")
        return {"evaporation": ", ".join(parts)}

    def _mean(self, name: str) -> float:
        return float(np.sum(self.domain.weights * np.asarray(self.model.parameter(name))))

    def _describe_subgrid(self) -> str:
        count, (width, height) = int(self.domain.counts.sum()), self.domain.finest.frame.cell_size
        return f"the cells keep the terrain of {count:,} pixels of {width:.4g} m × {height:.4g} m"


def _millimetres(depth: float) -> str:
    return f"{depth * 1e3:{'.4g' if depth < 9.999 else ',.0f'}} mm"


def _describe_map(crs: CRS | None) -> str:
    if not crs:
        return "local metres"
    name, unit = ":".join(crs.to_authority() or ["custom"]), map_unit(crs).symbol
    return name if unit == "m" else f"{name}, in {unit}"


def describe_memory(size: float) -> str:
    return f"about {size / 1e9:.{2 if size < 1e10 else 0}f} GB"


def _describe_losses(model: Model, weights: np.ndarray) -> str:
    soil = model.soil
    if soil.takes_nothing():
        return "none"
    titles = {loss.names: loss.title for loss in LOSS_MODELS}
    title = titles.get(
        tuple(name for name in soil.parameter_names if name != "impervious"), type(soil).__name__
    )
    if soil.impervious is None:
        return title
    return f"{title}, {100 * np.sum(weights * np.asarray(soil.impervious)):.3g} % impervious"


def _describe_site(site: Site) -> str:
    parts = [f"{site.name} at ({site.x:.1f}, {site.y:.1f}), row {site.cell[0]}, column {site.cell[1]}"]
    if site.along:
        parts.append("across a line")
    if site.moved:
        parts.append(f"moved {site.moved:.0f} m")
    if site.area is not None:
        parts.append(f"drains {site.area / 1e6:.4g} km2")
    if site.measures:
        parts.append(f"measures {site.measures}")
    if site.readings:
        parts.append(f"{len(site.readings.times):,} readings")
    return "; ".join(parts)
