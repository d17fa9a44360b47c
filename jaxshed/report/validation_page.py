"""The page of a validation, and the folder that holds it."""

import base64
import io
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxshed.io.folder import publish, saving_somewhere
from jaxshed.io.writers import write_json
from jaxshed.report.charts import VERMILION, Panel, Trace
from jaxshed.report.page import Section, cards, grid, notices, page, table
from jaxshed.report.run.site_sections import MOST_SITES
from jaxshed.report.time_charts import time_chart
from jaxshed.report.validation_figures import comparison, densities
from jaxshed.results.text import percent
from jaxshed.results.timeline import Timeline
from jaxshed.uncertainty.validation import FLOWING, WET_DEPTH
from jaxshed.workflows.validation import Validation, headlines, shown

PAGE = "validation.html"
VALIDATION_FILES = (PAGE, "validation.png", "validation_densities.png", "validation.json")
_SCOPE = (
    "The band here covers the stated inputs only, not the model's own error, and is checked on Monte Carlo "
    "members and on no observed storm."
)


@saving_somewhere
def save_validation(validation: Validation, folder: str | os.PathLike[str]) -> None:
    """Write the files of `jaxshed validate`. They appear together, and replace only jaxshed's own."""
    pictures = [_png(draw(validation)) for draw in (comparison, densities)]
    text = validation_page(validation, *pictures)
    with publish(Path(folder), VALIDATION_FILES) as staging:
        (staging / PAGE).write_text(text, encoding="utf-8", errors="replace")
        for name, picture in zip(VALIDATION_FILES[1:3], pictures, strict=True):
            (staging / name).write_bytes(picture)
        write_json(validation.summary, staging / VALIDATION_FILES[-1])


def validation_page(validation: Validation, compared: bytes, density: bytes) -> str:
    summary = validation.summary
    method = (
        f"Coverage counts the times at which the members' mean discharge exceeds {percent(FLOWING)} of its "
        f"peak. A cell is wet where their mean depth exceeds {WET_DEPTH * 1e3:g} mm. The sampled σ has an "
        f"error of about {percent(summary['std_error'])}. Gauges play no part."
    )
    charts = [_bands(validation, site, name) for site, name in enumerate(list(summary["sites"])[:MOST_SITES])]
    overview = _image(
        compared, "The members' outflow with the band, and propagated against sampled σ of depth"
    )
    sections = [
        Section(
            "Agreement", [cards(headlines(summary)), _SCOPE, notices(summary["warnings"]), overview, method]
        ),
        Section("Discharge", [_coverage_table(summary), _peak_table(summary), grid(charts)]),
        Section("Depth", [_depth_table(summary), _image(density, "Densities of depth at the sites")]),
    ]
    subtitle = f"The method {summary['method']} against {summary['members']:,} Monte Carlo members"
    return page(f"Validation of {summary['name']}", subtitle, sections)


def _bands(validation: Validation, site: int, name: str) -> Markup:
    times = np.asarray(validation.estimate.nominal.times, float)
    traces = []
    for label, estimate, style in (
        ("Propagated", validation.estimate, {}),
        ("Sampled", validation.ensemble.statistics, {"style": "dashed", "colour": VERMILION}),
    ):
        lower, mean, upper = (
            p.series.discharge[:, site] for p in (estimate.lower, estimate.mean, estimate.upper)
        )
        traces.append(Trace(label, times, mean, (lower, upper), **style))  # type: ignore[arg-type]
    return time_chart(name, Timeline.of(validation.summary), [Panel("Discharge", "m³/s", traces)])


def _coverage_table(summary: Mapping[str, Any]) -> Markup:
    rows = [
        [name, *(shown(part["coverage"], 100) for part in (site, *site["phases"].values()))]
        for name, site in summary["sites"].items()
    ]
    return table(["Coverage [%]", "In all", "Rise", "Peak", "Recession"], rows)


def _peak_table(summary: Mapping[str, Any]) -> Markup:
    columns = {
        "mean_m3s": "Mean [m³/s]",
        "sampled_mean_m3s": "Sampled mean",
        "std_m3s": "σ [m³/s]",
        "sampled_std_m3s": "Sampled σ",
        "skewness": "Skewness",
        "excess_kurtosis": "Excess kurtosis",
    }
    rows = [
        [name, *(shown(site["at_peak"][key]) for key in columns)] for name, site in summary["sites"].items()
    ]
    return table(["At the peak", *columns.values()], rows)


def _depth_table(summary: Mapping[str, Any]) -> Markup:
    groups = [("Greatest depth", summary["max_depth"]), ("All map times", summary["depth"])]
    groups += [(Timeline.of(summary).moment(found["time_s"]), found) for found in summary["depth_by_time"]]
    rows = [
        [
            label,
            f"{found['cells']:,}",
            shown(found["r2"], digits=4),
            *map(
                shown, (found["median_std_ratio"], found["log_fit"]["slope"], found["log_fit"]["intercept"])
            ),
        ]
        for label, found in groups
    ]
    return table(["σ of depth", "Wet cells", "R²", "Median ratio", "Log-log slope", "Intercept"], rows)


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A site's name may hold letters that the font lacks. The tables show it whole.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(stream, format="png", dpi=130)
    return stream.getvalue()


def _image(png: bytes, description: str) -> Markup:
    tag = Markup('<img style="display:block;max-width:100%" alt="{}" src="data:image/png;base64,{}">')
    return tag.format(description, base64.b64encode(png).decode())
