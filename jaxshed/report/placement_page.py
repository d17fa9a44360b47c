"""The files of `jaxshed place`: the table, the map of worth, and a page with the curve."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from jaxshed.io.folder import publish, saving_somewhere
from jaxshed.io.rasters.map_unit import map_unit
from jaxshed.io.writers import write_csv, write_json
from jaxshed.report.charts import BLUE, Panel, Trace, chart
from jaxshed.report.maps import Basemap, Layer
from jaxshed.report.page import Section, notices, page, table
from jaxshed.results.datasets import grid_mapping
from jaxshed.results.formats import map_file
from jaxshed.results.text import number, run_name
from jaxshed.results.timeline import duration
from jaxshed.workflows.placement import Proposal

PLACEMENT_FILES = ("placement.html", "gauge_worth.tif", "placement.json", "gauges.csv")


@saving_somewhere
def save_proposal(proposal: Proposal, folder: str | os.PathLike[str]) -> None:
    """Write the files of `jaxshed place` together."""
    case, text = proposal.case, placement_page(proposal)
    about = {"long_name": f"fall of σ of the peak at {proposal.site} from one new gauge", "units": "m3 s-1"}
    with publish(Path(folder), PLACEMENT_FILES) as staging:
        report, worth, summary, gauges = (staging / name for name in PLACEMENT_FILES)
        report.write_text(text, encoding="utf-8", errors="replace")
        worth.write_bytes(map_file(proposal.placement.worth, case.transform, case.crs, about))
        write_json(proposal.summary, summary)
        write_csv(proposal.gauges, gauges)


def placement_page(proposal: Proposal) -> str:
    found, summary, gauges = proposal.placement, proposal.summary, list(proposal.gauges.itertuples())
    rows = [[g.name, f"{g.x:.8g}", f"{g.y:.8g}", number(g.std_before), number(g.std_after)] for g in gauges]
    unit = map_unit(proposal.case.domain.source.crs).symbol
    counts = np.arange(len(found.std))
    traces = [Trace("σ", counts, found.std, style=style, colour=BLUE) for style in ("points", "line")]
    existing = [[name, number(worth)] for name, worth in summary["existing_worth_m3s"].items()]
    sections = [
        Section(
            "New gauges, in order of choice",
            [
                notices(summary["warnings"]),
                table(["Gauge", f"x [{unit}]", f"y [{unit}]", "σ before [m³/s]", "σ after [m³/s]"], rows),
                "σ covers the stated inputs only, not the model's own error, and is checked on no "
                "observed storm.",
                chart(
                    "What each gauge adds", "New gauges", "count", [Panel("σ of the peak", "m³/s", traces)]
                ),
            ],
        ),
        Section(
            "The worth of each cell", [_worth_map(proposal), "Each cell is taken as the only new gauge."]
        ),
        Section(
            "Existing gauges", [table(["Gauge", "Rise of σ without it [m³/s]"], existing)] * bool(existing)
        ),
    ]
    when = f"for the first {duration(proposal.until)}"
    if warm_up := proposal.case.warm_up:
        when = f"from {duration(warm_up)} to {duration(proposal.until)}"
    subtitle = (
        f"Gauges of {gauges[0].measures}, read {when}, that most narrow the peak discharge at {proposal.site}"
    )
    return page(run_name(proposal.case.path), subtitle, sections)


def _worth_map(proposal: Proposal) -> str:
    case, found = proposal.case, proposal.placement
    ground = xr.Dataset({"elevation": (("y", "x"), case.bed), "crs": grid_mapping(case.transform, case.crs)})
    places = {site.name: {"x": site.x, "y": site.y} for site in case.sites if site.measures}
    for gauge, (row, column) in zip(proposal.gauges["name"], found.cells, strict=True):
        places[gauge] = dict(zip("xy", case.transform @ (column + 0.5, row + 0.5), strict=True))
    share = 100 * found.worth / found.std[0]
    levels = np.unique([float(f"{level:.2g}") for level in np.linspace(0, np.nanmax(share), 9)[1:-1]])
    layer = Layer("Fall of σ", "%", share[None], "Greens", levels.tolist() if levels.any() else None)
    return Basemap(ground, places).draw([layer])
