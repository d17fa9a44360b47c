"""From a case file, or a dictionary of the same form, to a `Case`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.case.footprint import run_need, writing_need
from jaxshed.case.limits import check_limit, check_need, whole
from jaxshed.case.sections.boundaries import read_inflow, read_stage
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.fields import FieldReader
from jaxshed.case.sections.ground import gathered, read_soil, read_surface
from jaxshed.case.sections.layout import Layout, Mapped, flat_layout
from jaxshed.case.sections.rain.section import read_evaporation, read_rain
from jaxshed.case.sections.run import read_clock, read_routing, read_solver, read_times, read_uncertainty
from jaxshed.case.sections.sites import read_sites
from jaxshed.case.sections.soil_store import has_store
from jaxshed.case.sections.terrain.section import read_domain
from jaxshed.case.settings import CaseSource, Overrides, Settings, case_name, read_settings
from jaxshed.io.rasters.offline import offline
from jaxshed.io.text import naming
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import SOURCES
from jaxshed.runtime.cache import use_cache
from jaxshed.uncertainty.sizes import Sizes


def load_case(source: CaseSource, overrides: Overrides = ()) -> Case:
    """Read a case and everything that it names.

    The model is in `run.precision`, or in float32 if JAX's `jax_enable_x64` is off. From here on, compiled
    code is kept on disk for later processes, unless JAX's `jax_enable_compilation_cache` is off.

    Args:
        source: A TOML file, or a dictionary with the same tables. In a dictionary, paths are relative to the
            working directory, and NumPy, xarray and pandas objects may stand in for rasters and tables.
        overrides: Texts such as "run.duration=2 h", or a mapping such as {"run.duration": "2 h"}.

    Raises:
        InputError: Names the file, the key or row, the cause and the remedy.
    """
    use_cache()
    warnings: list[str] = []
    with naming(case_name(source)), offline():
        settings = read_settings(source, overrides, warnings.append)
        wide = settings.values["run"]["precision"] == "float64" and jax.config.read("jax_enable_x64")
        with jax.enable_x64(wide):
            path = None if isinstance(source, Mapping) else Path(source)
            return build_case(settings, path, "float64" if wide else "float32", warnings)


def build_case(settings: Settings, path: Path | None, precision: str, warnings: list[str]) -> Case:
    values, warn = settings.values, warnings.append
    run, uncertain = values["run"], values["uncertainty"]
    duration, warm_up = run["duration"], run["warm_up"] or 0.0
    with_store = has_store(values["soil"])
    times, map_times = read_times(run)
    clock = read_clock(run)
    domain = read_domain(values, warn)
    sites = 1 + len(values["site"]) + len(domain.finest.drawn.culverts)
    with naming("run.output_interval"):
        check_limit(
            "rows of series.csv", (3 + with_store) * len(times) * sites, "Raise it, or list fewer sites."
        )
    method = uncertain["method"] if any(uncertain[name] is not None for name in SOURCES) else "none"
    counts = domain.terrain.bed.size, len(times), len(map_times), sites
    # Each command checks all that it needs. This is only enough not to read a case that none could run.
    sizes = Sizes(*counts, np.dtype(precision).itemsize, has_soil_store=with_store)
    check_need(sizes.run() | writing_need(sizes))

    ground, slope = domain.finest, values["terrain"]["outlet_slope"]
    fields = FieldReader(ground, settings.folder, warn)
    parameters = read_surface(values["surface"], fields) | read_soil(values["soil"], fields, warm_up)
    is_continuous = with_store or values["evaporation"] is not None
    forcing = read_rain(values["rain"], domain, clock, duration, warn, is_continuous=is_continuous)
    potential = None
    if (evaporation := values["evaporation"]) is not None:
        potential = read_evaporation(evaporation, domain, forcing.clock, duration, warn)
        if (crop := evaporation["crop_coefficient"]) is not None:
            parameters["crop_coefficient"] = fields.read("evaporation.crop_coefficient", crop)
    inflow = read_inflow(values["inflow"], ground, forcing.clock, duration, warn)
    stage, holders = read_stage(values["stage"], ground, forcing.clock, duration, warn)
    routing = read_routing(values["routing"], run["routing"], warn)
    mapped = Mapped(parameters, fields.classes, inflow, stage, holders)
    layout = _lay_out(domain, mapped, slope, lambda at: read_sites(values, domain, at, forcing.clock, warn))
    forced: dict[str, Any] = {"rain": forcing.rain, "inflow": layout.inflow, "stage": layout.stage}
    parts = gathered(layout.parameters, potential.rain if potential else None)
    model = Model(
        layout.grid, routing=routing, subgrid=layout.subgrid, **forced, **parts, **layout.structures
    )
    case = Case(
        path=path,
        model=model,
        solver=read_solver(run, model, warn),
        times=times,
        map_times=map_times,
        sites=layout.sites,
        uncertainty=read_uncertainty(uncertain, domain, settings.folder, model, duration, warn),
        method=method,
        **{name: uncertain[name] for name in ("members", "seed", "level", "interval", "model_error")},
        depth_levels=tuple(uncertain["depth_levels"]),
        precision=precision,
        transform=domain.frame.transform,
        crs=domain.frame.crs,
        bed=domain.terrain.bed
        if ground.roofs is None
        else np.where(layout.grid.mask, domain.terrain.bed, np.nan),
        buildings=ground.roofs.buildings if ground.roofs else (),
        start=forcing.clock.start,
        settings=settings.written,
        hyetograph=forcing.depths(times),
        evaporation_total=float(potential.depths(np.array([0, duration]))[0]) if potential else 0.0,
        memory=0,
        domain=domain,
        clock=forcing.clock,
        classes=layout.classes,
        warm_up=warm_up,
        hazard=run["hazard"],
        flood_depth=run["flood_depth"],
        _fine=layout.fine,
        warnings=tuple(dict.fromkeys(warnings)),
    )
    case = replace(case, memory=whole(run_need(case)))
    return case if layout.fine is None else replace(case, _origin=(settings, case))


def _lay_out(domain: Domain, *arguments: Any) -> Layout:
    if domain.pixels is None:
        return flat_layout(domain, *arguments)
    # Numba takes a while to import, and flat cells do without it.
    from jaxshed.case.sections.subgrid import subgrid_layout

    return subgrid_layout(domain, *arguments)
