"""A calibration in words and figures, for the terminal and as a page."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxshed.case.case import Case
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.report.charts import BLACK, BLUE, GREY, ORANGE, PALETTE, Panel, Trace, chart
from jaxshed.report.model_error_sections import (
    cross_validation,
    cross_validation_lines,
    fit_scope,
    model_error,
    score_text,
)
from jaxshed.report.page import Section, grid, notices, page, table
from jaxshed.report.time_charts import MOST_WIDE, Span, largest_storms, rain_panel, time_chart
from jaxshed.results.parameters_file import in_unit
from jaxshed.results.text import number
from jaxshed.results.timeline import DAY, Timeline, duration
from jaxshed.results.variables import VARIABLES

Summary = Mapping[str, Any]
"""The content of calibration.json."""
_MOST_CHARTS, _MOST_CORRELATED, _MOST_LINES = 60, 16, 10
_STAGES = ("prior", "fitted")


def calibration_page(summary: Summary, cases: Sequence[Case]) -> str:
    """The text of calibration.html."""
    events = summary["events"]
    title = f"Calibration on {events[0] if len(events) == 1 else f'{len(events)} events'}"
    parameters = table(["", "Prior", "Fitted", "95 % interval"], _parameter_rows(summary))
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    poor, named = summary.get("poor_fit"), dict(zip(events, cases, strict=True))
    sections = [
        Section("A poor fit", [notices([poor])] if poor else []),
        Section(
            "Parameters",
            [parameters, fit_scope(summary), notices([w for w in summary["warnings"] if w != poor])],
        ),
        cross_validation(
            summary, lambda storm, traces: _left_out_chart(storm, traces, named[storm["event"]])
        ),
        model_error(summary),
        Section("What the data can tell", [*summary["statements"], *_correlations(summary)]),
        _records(summary, named),
        _storms(summary, named),
        _totals(summary),
        Section("The search", [_history(summary), f"Versions: {versions}."]),
    ]
    return page(title, _outcome(summary), sections)


def fit_overview(summary: Summary) -> str:
    """The fitted values, the scores, and what the data cannot tell."""
    rows = _parameter_rows(summary)
    width = max(len(row[0]) for row in rows)
    lines = [_outcome(summary)]
    lines += [
        f"  {name:<{width}}  {value}  (95 %: {band}; prior {prior})" for name, prior, value, band in rows
    ]
    scored = [(f"{r['measures']} at {r['site']} in {r['event']}", r["scores"]) for r in summary["records"]]
    scored = scored[:_MOST_LINES]
    if summary["totals"]:
        scored.append((f"{len(summary['totals'])} runoff totals", summary["total_scores"]))
    lines += [
        f"NSE of {name}: {score_text(scores['fitted']['nse'])} (prior {score_text(scores['prior']['nse'])})"
        for name, scores in scored
        if scores["fitted"]["nse"] is not None
    ]
    return "\n".join([*lines, *summary["statements"], *cross_validation_lines(summary), fit_scope(summary)])


def _outcome(summary: Summary) -> str:
    iterations = sum(len(values) - 1 for values in summary["history"])
    return (
        f"{'The fit is poor. ' * bool(summary.get('poor_fit'))}"
        f"{summary['status'].capitalize()} after {iterations} iteration{'s' * (iterations != 1)} of "
        f"{summary['optimiser']}, with the loss {summary['loss']}."
    )


def _parameter_rows(summary: Summary) -> list[list[str]]:
    """A row for each term, but one for all the knots of a field."""
    groups: dict[str, list[Summary]] = {}
    for entry in summary["parameters"]:
        groups.setdefault(f"{entry['name']} field" if entry["knot"] else entry["label"], []).append(entry)

    def span(entries: list[Summary], low: str, high: str) -> str:
        ends = (min(entry[low] for entry in entries), max(entry[high] for entry in entries))
        return " to ".join(dict.fromkeys(number(in_unit(entries[0]["name"], end)) for end in ends))

    rows = []
    for label, entries in groups.items():
        unit = PARAMETERS[entries[0]["name"]].unit
        spans = [span(entries, *keys) for keys in (("prior",) * 2, ("value",) * 2, ("lower", "upper"))]
        rows.append([f"{label} [{unit}]" if unit else label, *spans])
    return rows


def _correlations(summary: Summary) -> list[str]:
    shown = {index: entry["label"] for index, entry in enumerate(summary["parameters"]) if not entry["knot"]}
    if not 1 < len(shown) <= _MOST_CORRELATED:
        return []
    rows = [[label, *(score_text(summary["correlation"][i][j]) for j in shown)] for i, label in shown.items()]
    return [table(["Correlation", *shown.values()], rows)]


def _records(summary: Summary, cases: Mapping[str, Case]) -> Section:
    records, rows = summary["records"], []
    is_long = any(_timeline(cases[record["event"]]).is_long for record in records)
    for record in records:
        cells = [score_text(record["scores"][stage][score]) for score in ("nse", "kge") for stage in _STAGES]
        peak, late = (record["scores"]["fitted"][key] for key in ("peak_error", "timing_error_s"))
        cells.append("–" if peak is None else f"{100 * peak:+.0f}")
        cells.append("–" if late is None else duration(late) if is_long else f"{late / 60:+.3g}")
        rows.append([f"{record['event']}, {record['measures']} at {record['site']}", *cells])
    header = [
        "",
        "NSE, prior",
        "NSE, fitted",
        "KGE, prior",
        "KGE, fitted",
        "Peak error [%]",
        "Peak late by" if is_long else "Peak late by [min]",
    ]
    wide = len(records) == 1 or (is_long and len(records) <= MOST_WIDE)
    charts = [
        _record_chart(f"{r['event']}: {r['site']}", r, cases[r["event"]], wide=wide)
        for r in records[:_MOST_CHARTS]
    ]
    parts: list[str] = [*(charts if wide else [grid(charts)]), table(header, rows)] if records else []
    if len(records) > _MOST_CHARTS:
        parts.append(f"The first {_MOST_CHARTS} records are drawn. calibration.json holds them all.")
    return Section("Readings", parts)


def _storms(summary: Summary, cases: Mapping[str, Case]) -> Section:
    """The highest floods of each long record, enlarged."""
    records = [r for r in summary["records"] if r["measures"] in ("discharge", "depth")]
    charts = []
    for record in [r for r in records if _timeline(cases[r["event"]]).is_long][:MOST_WIDE]:
        case, times = cases[record["event"]], np.array(record["time_s"])
        even = case.times[case.times <= times[-1] + np.diff(case.times).max()]
        observed, fitted = (np.array(record[key]) for key in ("observed", "fitted"))
        # Across a gap, a line from the last reading to the next would pass for a flood.
        since = even - times[(np.searchsorted(times, even, "right") - 1).clip(0)]
        is_read = (since >= 0) & (since <= 2 * np.median(np.diff(times, prepend=0)))
        flows = [(even, np.where(is_read, np.interp(even, times, fitted), fitted.min()))]
        timeline = _timeline(case, record)
        for peak, span in largest_storms(timeline, [*flows, (times, observed)]).items():
            charts.append(_record_chart(f"{record['site']}, {timeline.moment(peak)}", record, case, span))
    return Section("The largest storms", [grid(charts)] * bool(charts))


def _timeline(case: Case, record: Summary | None = None) -> Timeline:
    """A long case's charts end with a record's last reading, unless they would then be in minutes."""
    whole = Timeline(float(case.times[-1]), case.start, case.warm_up)
    read = replace(whole, end=min(record["time_s"][-1], whole.end)) if record else whole
    return read if read.is_long or not whole.is_long else whole


def _record_chart(
    title: str, record: Summary, case: Case, span: Span | None = None, *, wide: bool = False
) -> Markup:
    times = np.array(record["time_s"])
    traces = [
        Trace("Prior", times, np.array(record["prior"]), style="dashed", colour=GREY, at_readings=True),
        Trace("Fitted", times, np.array(record["fitted"]), at_readings=True),
        Trace("Observed", times, np.array(record["observed"]), style="points", colour=BLACK),
    ]
    return _under_rain(title, record, traces, case, span, wide)


def _left_out_chart(storm: Summary, traces: list[Trace], case: Case) -> Markup:
    first, last, timeline = storm["time_s"][0], storm["time_s"][-1], _timeline(case, storm)
    # The first storm of a long record begins with the run, and its readings after the warm-up.
    start = storm["start_s"] or min(first, case.warm_up)
    span = (start, max(last, min(start + DAY, timeline.end))) if timeline.is_long else None
    name = timeline.moment(first) if timeline.is_long else storm["event"]
    return _under_rain(f"Storm {storm['storm']}, {name}: {storm['site']}", storm, traces, case, span, False)


def _under_rain(
    title: str, record: Summary, traces: list[Trace], case: Case, span: Span | None, wide: bool
) -> Markup:
    timeline, last = _timeline(case, record), record["time_s"][-1]
    count = len(case.hyetograph) if timeline.is_long else int(np.sum(case.times[:-1] <= last))
    rates = (case.hyetograph / np.diff(case.times))[:count]
    shown = span or ((0, timeline.end) if timeline.is_long else None)
    panels = [
        rain_panel(timeline, case.times[: count + 1], rates, shown),
        Panel(record["measures"].capitalize(), VARIABLES[record["measures"]].symbol, traces),
    ]
    return time_chart(title, timeline, panels, span, wide=wide)


def _totals(summary: Summary) -> Section:
    totals = summary["totals"]
    if not totals:
        return Section("Runoff totals", [])
    depths = {key: 1e3 * np.array([total[key] for total in totals]) for key in ("observed", *_STAGES)}
    order = np.argsort(depths["observed"])
    observed, ends = depths["observed"][order], np.array([0, depths["observed"].max()])
    traces = [
        Trace("Equal", ends, ends, style="dashed", colour=GREY),
        Trace("Prior", observed, depths["prior"][order], style="points", colour=ORANGE),
        Trace("Fitted", observed, depths["fitted"][order], style="points", colour=BLUE),
    ]
    scores = [
        [
            stage.capitalize(),
            score_text(s["nse"]),
            score_text(s["kge"]),
            number(1e3 * s["rmse"]),
            score_text(s["kge_bias"]),
        ]
        for stage, s in summary["total_scores"].items()
    ]
    rows = [
        [f"{total['event']}, {total['site']}", *(f"{values[index]:.2f}" for values in depths.values())]
        for index, total in enumerate(totals)
    ]
    parts: list[str] = [
        chart("Simulated against observed", "Observed", "mm", [Panel("Simulated", "mm", traces)]),
        table(["", "NSE", "KGE", "RMSE [mm]", "Simulated / observed"], scores),
    ]
    if error := summary["total_error_m"]:
        parts.append(
            f"Totals that state no noise share an error of {number(1e3 * error)} mm, from the residuals."
        )
    return Section("Runoff totals", [*parts, table(["", "Observed [mm]", "Prior [mm]", "Fitted [mm]"], rows)])


def _history(summary: Summary) -> Markup:
    traces = [
        Trace(f"Start {start}", np.arange(len(values), dtype=float), np.array(values), colour=colour)
        for start, (values, colour) in enumerate(zip(summary["history"], cycle(PALETTE)), 1)
    ]
    return chart("Loss, with the prior's penalty", "Iteration", "", [Panel("Loss", "", traces)])
