"""A calibration in words and figures, for the terminal and as a page."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxshed.case.case import Case
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.report.charts import BLACK, BLUE, GREY, ORANGE, PALETTE, SKY, Panel, Trace, chart
from jaxshed.report.page import Section, grid, notices, page, table
from jaxshed.results.parameters_file import in_unit
from jaxshed.results.text import number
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
    sections = [
        Section("Parameters", [parameters, notices(summary["warnings"])]),
        Section("What the data can tell", [*summary["statements"], *_correlations(summary)]),
        _records(summary, dict(zip(events, cases, strict=True))),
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
        f"NSE of {name}: {_score(scores['fitted']['nse'])} (prior {_score(scores['prior']['nse'])})"
        for name, scores in scored
        if scores["fitted"]["nse"] is not None
    ]
    return "\n".join([*lines, *summary["statements"]])


def _outcome(summary: Summary) -> str:
    iterations = sum(len(values) - 1 for values in summary["history"])
    return (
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
    rows = [[label, *(_score(summary["correlation"][i][j]) for j in shown)] for i, label in shown.items()]
    return [table(["Correlation", *shown.values()], rows)]


def _records(summary: Summary, cases: Mapping[str, Case]) -> Section:
    records, rows = summary["records"], []
    for record in records:
        cells = [_score(record["scores"][stage][score]) for score in ("nse", "kge") for stage in _STAGES]
        peak, late = (record["scores"]["fitted"][key] for key in ("peak_error", "timing_error_s"))
        cells += ["–" if peak is None else f"{100 * peak:+.0f}", "–" if late is None else f"{late / 60:+.3g}"]
        rows.append([f"{record['event']}, {record['measures']} at {record['site']}", *cells])
    header = [
        "",
        "NSE, prior",
        "NSE, fitted",
        "KGE, prior",
        "KGE, fitted",
        "Peak error [%]",
        "Peak late by [min]",
    ]
    charts = [_record_chart(record, cases[record["event"]]) for record in records[:_MOST_CHARTS]]
    parts: list[str] = (
        [charts[0] if len(charts) == 1 else grid(charts), table(header, rows)] if records else []
    )
    if len(records) > _MOST_CHARTS:
        parts.append(f"The first {_MOST_CHARTS} records are drawn. calibration.json holds them all.")
    return Section("Readings", parts)


def _record_chart(record: Summary, case: Case) -> Markup:
    minutes, variable = np.array(record["time_s"]) / 60, VARIABLES[record["measures"]]
    during = case.times[:-1] <= record["time_s"][-1]
    rates = case.hyetograph / np.diff(case.times) * 3.6e6
    rain = Trace("Rain", case.times[1:][during] / 60, rates[during], style="bars", colour=SKY)
    traces = [
        Trace("Prior", minutes, np.array(record["prior"]), style="dashed", colour=GREY),
        Trace("Fitted", minutes, np.array(record["fitted"])),
        Trace("Observed", minutes, np.array(record["observed"]), style="points", colour=BLACK),
    ]
    panels = [
        Panel("Rain", "mm/h", [rain], hanging=True),
        Panel(record["measures"].capitalize(), variable.symbol, traces),
    ]
    return chart(f"{record['event']}: {record['site']}", "Time", "min", panels)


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
            _score(s["nse"]),
            _score(s["kge"]),
            number(1e3 * s["rmse"]),
            _score(s["kge_bias"]),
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


def _score(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"
