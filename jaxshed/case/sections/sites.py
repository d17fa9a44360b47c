"""[[site]]: places to report on, and gauges."""

from functools import cache, partial

import numpy as np

from jaxshed.case.case import Noise, Readings, Site
from jaxshed.case.limits import check_limit
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.soil_store import has_store
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.shapes import read_shapes
from jaxshed.io.tables.series import Quantity, read_quantity
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import parse_quantity
from jaxshed.physics.variables import MOST_SATURATION, VARIABLES
from jaxshed.terrain.catchment import Cell, is_beside_stream, snap, snap_radius
from jaxshed.terrain.cells import NEIGHBOURS
from jaxshed.terrain.drainage import Drainage
from jaxshed.terrain.lines import crossings, cuts, value_at

_MOST_RUNOFF = 0.5 / 3600
"""In m/s. Discharge beyond this over the whole domain is likely to be in another unit."""
_MOST_DEPTH = 30.0


def read_sites(values: Values, domain: Domain, outlet: Cell, clock: Clock, warn: Warn) -> tuple[Site, ...]:
    """The outlet, whether the case lists it or not, the other sites, and the culverts, on `domain.finest`."""
    inlets = {each.name: each.cells[0] for each in domain.finest.drawn.culverts if each.cells is not None}
    with naming("site"):
        check_limit("sites", len(values["site"]) + len(inlets), "Take the others from the maps.")
    cell_size, domain = domain.frame.cell_size, domain.finest
    area = domain.area
    sites = {"outlet": Site("outlet", *domain.centre(outlet), outlet, area=area, moved=domain.outlet_moved)}
    seen, culverts = set(), {}
    for name, (row, column) in inlets.items():
        cell = int(row), int(column)
        culverts[name] = Site(
            name, *domain.centre(cell), cell, area=float(domain.terrain.drained[cell]), is_culvert=True
        )
    drainage = cache(domain.terrain.drainage)
    for entry in values["site"]:
        name = "outlet" if entry["name"].lower() == "outlet" else entry["name"]
        with naming(f'site "{name}"'):
            if name in seen:
                raise InputError("is there twice. Give each site its own name.")
            seen.add(name)
            measures = entry["measures"]
            if measures and VARIABLES[measures].needs_soil_store and not has_store(values["soil"]):
                raise InputError(f"measures {measures}, which needs a soil store. Give soil.storage.")
            is_placed = entry["at"] or entry["area"] or entry["along"] is not None
            if name in culverts:
                if is_placed:
                    raise InputError(
                        "has the name of a culvert. Rename it; or to gauge that, give it no place."
                    )
                place: Values = {"cell": culverts[name].cell, "area": culverts[name].area, "is_culvert": True}
            elif name != "outlet" and entry["along"] is not None:
                place = _along(entry, domain, drainage(), warn)
            elif name != "outlet":
                place = _place(entry, domain, values["terrain"]["snap_distance"], cell_size, warn)
            elif entry["along"] is not None:
                raise InputError(
                    "is all that leaves the domain, and takes no `along`. Give the line another name."
                )
            elif is_placed:
                raise InputError("takes no `at` or `area`. Move them to [terrain], as `outlet` and `area`.")
            else:
                place = {"cell": outlet, "area": area, "moved": domain.outlet_moved}
            gauge = _gauge(entry, clock, values["run"]["duration"], area, warn)
            x, y = domain.centre(place["cell"])
            (culverts if name in culverts else sites)[name] = Site(name, x, y, **place, **gauge)
    return *sites.values(), *culverts.values()


def _along(entry: Values, domain: Domain, drainage: Drainage, warn: Warn) -> Values:
    if entry["at"] or entry["area"]:
        raise InputError("has `along`, and so takes no `at` or `area`. Remove one or the other.")
    frame, bed, drained = domain.frame, domain.terrain.bed, domain.terrain.drained
    under = domain.shares_under(entry["along"]) > 0
    lines = tuple(read_shapes(entry["along"], domain.source.crs).paths(frame))
    if len(lines) > 1:
        warn(
            f'Site "{entry["name"]}" has {len(lines)} lines, whose flows are added. If they are separate '
            "cross-sections, give each a site of its own."
        )
    cut = [cuts(line, frame.shape, frame.cell_size) for line in lines]
    beside = np.concatenate([cells for each in cut for cells in (each.left, each.right)])
    beside = beside[np.isfinite(value_at(bed, beside))]
    if not len(beside):
        raise InputError(f"passes between no two {domain.noun}. Draw a longer line, across the flow.")
    # Only cells beside the line, their neighbours and culverts can drain across it.
    near = np.concatenate([*(beside + step for step in NEIGHBOURS), beside, domain.drawn.ends.reshape(-1, 2)])
    source = np.unique(np.ravel_multi_index(near.T, bed.shape, mode="clip"))
    source = source[drainage.downstream[source] != drainage.outside]
    ends = source, drainage.downstream[source]
    start, end = (np.transpose(np.unravel_index(cells, bed.shape)) + 0.5 for cells in ends)
    across = sum(crossings(line, start, end) for line in lines) * drained.ravel()[source]
    downhill = across[bed.ravel()[ends[0]] > bed.ravel()[ends[1]]]
    if across.sum() < 0 and -downhill.sum() > np.abs(downhill).sum() / 2:
        warn(
            f'Site "{entry["name"]}": the ground drains from the right of its line to the left, so its '
            "discharge will be negative. Reverse the order of its points."
        )
    row, column = np.argwhere(under)[np.lexsort((bed[under], -drained[under]))[0]].tolist()
    # Nothing crosses a line that lies on the rim, or along the flow.
    area = abs(float(across.sum())) or float(drained[row, column])
    return {"cell": (row, column), "area": area, "along": lines}


def _place(
    entry: Values, domain: Domain, radius: float | None, cell_size: tuple[float, float], warn: Warn
) -> Values:
    if entry["at"] is None:
        raise InputError("needs `at`. Give [x, y] in the DEM's coordinates, or a line as `along`.")
    terrain = domain.terrain
    cell = near = domain.cell(entry["at"], anywhere=entry["area"] is not None)
    if entry["area"] is not None:
        snapped = partial(snap, terrain.drained, terrain.cell_size, near, entry["area"])
        try:
            cell = snapped(radius)
        except InputError:
            # Cells larger than the pixels allow a wider search.
            cell = snapped(radius or snap_radius(cell_size, entry["area"]))
    elif (entry["measures"] == "discharge" or entry["runoff"]) and is_beside_stream(terrain.drained, cell):
        warn(
            f'Site "{entry["name"]}" is beside a stream, and drains far less than it. Give `area` to snap it.'
        )
    area = None if entry["area"] is None and entry["runoff"] is None else float(terrain.drained[cell])
    moved = float(np.hypot(*(np.subtract(cell, near)[::-1] * terrain.cell_size)))
    return {"cell": domain.outdoors(cell), "area": area, "moved": moved}


def _gauge(entry: Values, clock: Clock, duration: float, area: float, warn: Warn) -> Values:
    gauge = {
        "measures": entry["measures"],
        "runoff": entry["runoff"],
        "thresholds": tuple(entry["thresholds"]),
    }
    if entry["until"] is not None:
        with naming("until"):
            gauge["until"] = clock.since_start(entry["until"])
        if gauge["until"] < 0:
            warn(f'Site "{entry["name"]}" has its `until` before the start, so the gauge is not used.')
    noise, measures = dict(entry["noise"]), entry["measures"]
    of_nothing = noise["absolute"] and entry["runoff"] is None
    if measures is None and (entry["readings"] or entry["until"] or of_nothing):
        raise InputError(f"needs `measures`, to say what the gauge reads: {', '.join(VARIABLES)}.")
    dimension = VARIABLES[measures].dimension if measures else "length"
    if noise["absolute"] is not None:
        with naming("noise.absolute"):
            noise["absolute"] = parse_quantity(noise["absolute"], dimension)
            if noise["absolute"] < 0:
                raise InputError("is negative. Give a standard deviation.")
    if entry["readings"] is not None:
        options = entry["readings"] | {"kind": "cumulative" if measures == "infiltration" else None}
        with naming("readings"):
            times, readings = read_quantity(
                options,
                Quantity((dimension,), (measures, *VARIABLES[measures].aliases)),
                clock,
                duration,
                warn,
                noise=noise["absolute"] or 0,
            )
        gauge["readings"] = Readings(times, readings)
        if not ((times >= 0) & (times <= duration)).any():
            warn(f'Site "{entry["name"]}" has no reading within the run. Check its times and their unit.')
        if measures == "saturation" and readings.max() > MOST_SATURATION:
            warn(
                f'Site "{entry["name"]}" reads a saturation of {readings.max():.4g}, where 1 is full. '
                'If it is in per cent, give readings.unit = "%".'
            )
        elif readings.max() > (_MOST_RUNOFF * area if measures == "discharge" else _MOST_DEPTH):
            warn(
                f'Site "{entry["name"]}" reads {readings.max():.4g} in SI, which is implausible here. '
                "Check its unit."
            )
    return gauge | {"noise": Noise(**noise)}
