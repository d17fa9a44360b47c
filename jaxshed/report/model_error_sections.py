"""The parts of a calibration's report on the model's own error, and on storms that were left out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxshed.report.charts import BLACK, BLUE, GREY, PALETTE, Panel, Trace, chart
from jaxshed.report.page import Section, grid, table
from jaxshed.results.text import fitted_scope, number, percent
from jaxshed.results.timeline import duration
from jaxshed.results.variables import VARIABLES
from jaxshed.uncertainty.model_error.law import FLOWS

Summary = Mapping[str, Any]
"""The content of calibration.json, or a part of it."""
_KINDS = {
    "runoff": ("Runoff totals", "mm", 1e3),
    "peak": ("Peaks", "m³/s", 1.0),
    "volume": ("Volumes", "m³", 1.0),
}
_MOST_STORMS = 200


def fit_scope(summary: Summary) -> str:
    """What the bands of later runs will cover, in one sentence."""
    if not (error := summary.get("model_error")):
        return "The bands of runs with these parameters will leave out the model's own error."
    return f"The bands of runs with these parameters cover {fitted_scope(error)}."


def cross_validation_lines(summary: Summary) -> list[str]:
    if not (found := summary.get("cross_validation")):
        return []
    lines = [f"Left out in {found['folds']} folds:"]
    for name, (label, nse, held, crps, interval) in zip(found["by_measure"], _score_rows(found), strict=True):
        unit = _kind(name)[1]
        lines.append(
            f"  {label.split(' [')[0]}: NSE {nse}, {held} in the 95 % band, CRPS {crps} {unit}".rstrip()
            + f", interval score {interval} {unit}".rstrip()
        )
    return lines


def model_error(summary: Summary) -> Section:
    if not (error := summary.get("model_error")) or error["is_zero"]:
        return Section("", [])
    columns = [_law_column(name, error[name]) for name in error["of"]]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    note = (
        "The first three add in quadrature to the standard deviation of the error. The share of the rain "
        "gives the band a width even in a storm in which the model makes no runoff."
    )
    return Section(
        "The model's own error", [table(["", *(name.capitalize() for name in error["of"])], rows), note]
    )


def cross_validation(summary: Summary, draw: Callable[[Summary, list[Trace]], Markup]) -> Section:
    """`draw` makes the chart of one storm's traces."""
    if not (found := summary.get("cross_validation")):
        return Section("", [])
    intro = (
        f"The storms were cut into {found['folds']} folds, and each fold was predicted by a new fit to the "
        "others. The bands hold that fit's parameters, its model error and the gauges' noise. The interval "
        "score is the band's width plus 40 times any miss. For it and for the CRPS, less is better."
    )
    header = ["", "NSE", "In the 95 % band", "CRPS", "Interval score"]
    gauged = [storm for storm in found["storms"] if storm["measures"] != "runoff"]
    overviews = [
        _reliability(found),
        *(_by_storm(found, name) for name in _KINDS if name in found["by_measure"]),
    ]
    parts: list[str] = [intro, table(header, _score_rows(found)), grid(overviews)]
    if gauged:
        rows = [[_title(storm), *_scores(storm, 1.0)] for storm in gauged]
        parts += [
            grid([draw(storm, _in_band(storm)) for storm in gauged[:_MOST_STORMS]]),
            table(header, rows),
        ]
    if len(gauged) > _MOST_STORMS:
        parts.append(f"The first {_MOST_STORMS} are drawn. calibration.json holds them all.")
    return Section("Storms that were left out", parts)


def score_text(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"


def _law_column(measures: str, law: Summary) -> dict[str, str]:
    is_flow = measures in FLOWS
    floor = (
        f"{number(3.6e6 * law['floor'], 2)} mm/h"
        if is_flow
        else f"{number(law['floor'], 2)} {_kind(measures)[1]}"
    )
    of_flows = {
        "Lag of the rain": duration(float(f"{law['lag']:.2g}")),
        "Variance from storm to storm": percent(law["storm_to_storm"] ** 2),
        "Variance within a storm": percent(law["within_storm"] ** 2),
        "Correlation time within a storm": duration(float(f"{law['correlation_time']:.2g}")),
        "Factor for hydrographs and maps": f"{law['tail']:.2f}",
        "Factor for volumes": f"{law['volume']:.2f}",
        "Factor for peaks": f"{law['peak']:.2f}",
        "Error in the time of the peak": duration(float(f"{law['peak_time']:.2g}")),
    }
    return {
        "Share of the simulated value": percent(law["flow_share"]),
        "Share of the rain": percent(law["rain_share"]) if is_flow else "–",
        "Floor": floor,
        **(of_flows if is_flow else dict.fromkeys(of_flows, "–")),
    }


def _kind(name: str) -> tuple[str, str, float]:
    """A label, a unit, and the factor from SI."""
    return _KINDS.get(name) or (name.capitalize(), VARIABLES[name].symbol, 1.0)


def _score_rows(found: Summary) -> list[list[str]]:
    rows = []
    for name, scores in found["by_measure"].items():
        label, unit, scale = _kind(name)
        rows.append([f"{label} ({scores['count']:,})" + f" [{unit}]" * bool(unit), *_scores(scores, scale)])
    return rows


def _scores(scores: Summary, scale: float) -> list[str]:
    errors = (number(scale * scores[key]) for key in ("crps", "interval_score"))
    return [score_text(scores["nse"]), percent(scores["coverage"]), *errors]


def _title(storm: Summary) -> str:
    return f"Storm {storm['storm']}: {storm['event']}, {storm['measures']} at {storm['site']}"


def _reliability(found: Summary) -> Markup:
    levels, ends = 100 * np.array(found["reliability_levels"]), np.array([0.0, 100.0])
    traces = [Trace("A band that holds", ends, ends, style="dashed", colour=GREY)]
    for (name, scores), colour in zip(found["by_measure"].items(), PALETTE, strict=False):
        traces.append(Trace(_kind(name)[0], levels, 100 * np.array(scores["reliability"]), colour=colour))
    return chart("Reliability", "Level of the band", "%", [Panel("Observations inside it", "%", traces)])


def _by_storm(found: Summary, name: str) -> Markup:
    """One figure of each storm in its band, from the least predicted to the greatest."""
    label, unit, scale = _kind(name)
    keys = ("predicted", "upper", "lower", "observed")
    if name == "runoff":
        rows = [[storm[key][0] for key in keys] for storm in found["storms"] if storm["measures"] == name]
    else:
        rows = [[storm[name][key] for key in keys] for storm in found["storms"] if name in storm]
    predicted, upper, lower, observed = scale * np.transpose(sorted(rows))
    order = np.arange(1.0, len(rows) + 1)
    traces = [
        Trace("Predicted", order, predicted, (lower, upper), "95 % band"),
        Trace("Observed", order, observed, style="points", colour=BLACK),
    ]
    return chart(label, "Storms, in the order of the prediction", "", [Panel(label, unit, traces)])


def _in_band(storm: Summary) -> list[Trace]:
    times, observed, predicted, lower, upper = (
        np.array(storm[key]) for key in ("time_s", "observed", "predicted", "lower", "upper")
    )
    seen = Trace("Observed", times, observed, style="points", colour=BLACK)
    if len(times) == 1:
        # A band at one time has no area to fill.
        ends = Trace("95 % band", np.repeat(times, 2), np.append(lower, upper), colour=BLUE)
        return [ends, Trace("Predicted", times, predicted, style="points", colour=BLUE), seen]
    return [Trace("Predicted", times, predicted, (lower, upper), "95 % band", colour=BLUE), seen]
