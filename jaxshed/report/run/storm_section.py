"""The largest storms of a long run, enlarged."""

from dataclasses import replace

import numpy as np

from jaxshed.report.page import Section, grid, table
from jaxshed.report.run.site_sections import hyetograph, readings_of, site_panel
from jaxshed.report.time_charts import Span, largest_storms, time_chart
from jaxshed.results.results import Results
from jaxshed.results.text import band_name, number
from jaxshed.results.timeline import Timeline

_MOST_GAUGES = 3
"""That are drawn under the outlet's discharge."""
_TRUSTED = ("used", "scored")


def storms(results: Results) -> Section:
    """Empty for a run that is one storm, or has none."""
    timeline, times = Timeline.of(results.summary), results.series["time"].values
    flow = results.series["discharge"].sel(site="outlet", statistic="mean").values
    read = readings_of(results, "outlet", "discharge", _TRUSTED)
    if not (spans := largest_storms(timeline, [(times, flow), read])):
        return Section("", [])
    panels = [site_panel(results, "outlet", "discharge")]
    for site, variable in _other_gauges(results):
        panel = site_panel(results, site, variable)
        panels.append(replace(panel, label=f"{panel.label} at {site}"))
    rows = [[timeline.moment(peak), *_figures(results, span, read)] for peak, span in spans.items()]
    charts = [
        time_chart(row[0], timeline, [hyetograph(results, span), *panels], span)
        for row, span in zip(rows, spans.values(), strict=True)
    ]
    band = band_name(results.summary)
    header = [
        "Time of peak",
        "Rain [mm]",
        f"Peak{band and f', and the {band} at its time'} [m³/s]",
        "Highest reading [m³/s]",
    ]
    columns = len(header) - (not len(read[0]))
    note = (
        f"The highest floods at the outlet{', simulated or read' * bool(len(read[0]))}"
        f"{', after the warm-up' * bool(timeline.warm_up)}. The rain is all that falls within each chart."
    )
    return Section(
        "The largest storms", [note, table(header[:columns], [row[:columns] for row in rows]), grid(charts)]
    )


def _other_gauges(results: Results) -> list[tuple[str, str]]:
    gauges = [(name, site["measures"]) for name, site in results.summary["sites"].items()]
    gauges = [gauge for gauge in gauges if gauge[1] and gauge != ("outlet", "discharge")]
    return [gauge for gauge in gauges if len(results.readings(gauge[0]))][:_MOST_GAUGES]


def _figures(results: Results, span: Span, read: tuple[np.ndarray, np.ndarray]) -> list[str]:
    series, timeline = results.series, Timeline.of(results.summary)
    times = series["time"].values
    fallen = np.cumsum(series["rain"].values * np.diff(times, prepend=0))
    first = max(span[0], timeline.warm_up)
    flow = series["discharge"].sel(site="outlet", time=slice(first, span[1]))
    top = flow.isel(time=int(flow.sel(statistic="mean").values.argmax()))
    mean, lower, upper = (number(float(top.sel(statistic=name))) for name in ("mean", "lower", "upper"))
    readings = read[1][(read[0] >= span[0]) & (read[0] <= span[1])]
    return [
        number(1e3 * float(np.diff(np.interp(span, times, fallen))[0])),
        f"{mean} ({lower} to {upper})" if band_name(results.summary) else mean,
        number(readings.max()) if len(readings) else "–",
    ]
