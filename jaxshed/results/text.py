"""Results in words, for the terminal and the report alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxshed.results.timeline import Timeline

if TYPE_CHECKING:
    from jaxshed.case.case import Case


class Answer(NamedTuple):
    """One figure that people decide on. `band` is empty where the run has no uncertainty."""

    label: str
    value: str
    unit: str
    band: str


_ANSWERS = (
    ("peak_m3s", "Peak discharge", "m³/s", 1),
    ("peak_time_s", "Time of peak", "min", 1 / 60),
    ("volume_m3", "Volume", "m³", 1),
)


def number(value: float, digits: int = 3) -> str:
    """A value to so many significant digits, with an exponent only where it is tiny."""
    if value == 0:
        return "0"
    if abs(value) < 1e-4:
        return f"{value:.1e}"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def percent(share: float) -> str:
    """In whole per cent, but never rounded to nothing or to certainty."""
    if 5e-5 < share < 0.005:
        return "< 1 %"
    return "> 99 %" if 0.995 <= share < 1 - 1e-12 else f"{round(100 * share)} %"


def start_of(case: Case) -> str | None:
    return case.start.isoformat() if case.start else None


def run_name(path: Path | None) -> str:
    """The stem of the case file; or the name of its folder, where the stem says nothing."""
    if path is None:
        return "case"
    return (path.stem == "case" and path.resolve().parent.name) or path.stem


def band_name(summary: Mapping[str, Any]) -> str:
    """Such as "95 % band", or nothing for a run without uncertainty."""
    uncertainty = summary["uncertainty"]
    return "" if uncertainty["method"] == "none" else f"{uncertainty['level'] * 100:g} % band"


def band_scope(summary: Mapping[str, Any]) -> str:
    """One sentence on what the band covers, and on how many observed storms that was checked."""
    if not band_name(summary):
        return ""
    error = summary["uncertainty"].get("model_error")
    if "model_error" not in summary["uncertainty"] and summary.get("conditioning", {}).get("factors"):
        # Results of release 0.1.0 do not say where their model error came from.
        error = {"source": "stated", "share": summary["settings"]["uncertainty"]["model_error"]}
    parts = ["the stated inputs"] + ["the fitted parameters"] * ("parameters" in summary["settings"])
    parts += ["the cell size"] * ("grid" in summary["sites"]["outlet"]["peak_m3s"]["shares"])
    listed = ", ".join(parts)
    if not error or error.get("share") == 0:
        covers = f"{' and '.join(listed.rsplit(', ', 1))} only, not the model's own error"
    elif error["source"] == "stated":
        covers = f"{listed} and a model error that is set at {100 * error['share']:g} %"
    elif error["source"] == "default":
        covers = f"{listed} and the model's own error too, taken from other catchments and these readings"
    else:
        return f"The band covers {listed} and {fitted_scope(error)}."
    return f"The band covers {covers}, and has been checked on no observed storm here."


def fitted_scope(error: Mapping[str, Any]) -> str:
    """The model's fitted error and the evidence for it, as the end of a sentence."""
    text = "the model's own error too"
    if not {"discharge", "depth"} & set(error["of"]):
        text = f"the model's own error in {' and '.join(error['of'])} alone"
    text += " (too small to tell from the gauges' noise)" * error["is_zero"]
    storms, held = error["storms"], error["cross_validated_coverage"]
    if storms == 1:
        return f"{text}, as learnt from the one fitted storm and checked on no other"
    if held is None:
        return f"{text}, as learnt from {storms:,} observed storms that were each left out of the fit in turn"
    return (
        f"{text}, as checked by cross-validation on {storms:,} observed storms, where the 95 % band held "
        f"{'at least ' * (len(error['of']) > 1)}{percent(held)} of what was observed"
    )


def answers(summary: Mapping[str, Any], site: str) -> list[Answer]:
    """Peak, time of peak and volume at a site."""
    found, timeline = [], Timeline.of(summary)
    for key, label, unit, scale in _ANSWERS:
        values = [summary["sites"][site][key][s] for s in ("mean", "lower", "upper")]
        mean, lower, upper = (number(value * scale) for value in values)
        if key == "peak_time_s" and timeline.is_long:
            unit, (mean, lower, upper) = "", map(timeline.moment, values)
            upper = upper.removeprefix(lower[: len("2013-05-19 ")]) if timeline.start else upper
        if key == "peak_time_s" and summary["sites"][site]["peak_m3s"]["upper"] == 0:
            found.append(Answer(label, "–", unit, ""))
        else:
            found.append(Answer(label, mean, unit, f"{lower} to {upper}" if band_name(summary) else ""))
    return found


def overview(summary: Mapping[str, Any]) -> str:
    """The answer at the outlet, and what it took."""
    lines = [
        f"{summary['name']}: {number(summary['area_km2'])} km² in {summary['cells']:,} cells. At the outlet:"
    ]
    for answer in answers(summary, "outlet"):
        band = f"  ({band_name(summary)} {answer.band})" if answer.band else ""
        lines.append(f"  {answer.label:<15} {answer.value} {answer.unit}".rstrip() + band)
    timing = summary["timing"]
    lines += filter(None, [band_scope(summary)])
    lines.append(
        f"Uncertainty: {summary['uncertainty']['method']}. "
        f"Water balance error {abs(summary['water_balance']['relative_error']):.0e}. "
        f"{summary['steps']:,} steps in {timing['run_s']:.1f} s, "
        f"after {timing['compile_s']:.1f} s of compiling."
    )
    return "\n".join(lines)


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"warning: {warning}" for warning in warnings]
