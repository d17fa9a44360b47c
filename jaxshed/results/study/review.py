"""Warnings that a study may have missed the worst storm, or the peak of one."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from jaxshed.case.keys import NRCS_STORMS
from jaxshed.io.units import describe_duration
from jaxshed.results.study.peaks import Peaks
from jaxshed.results.text import number, percent

if TYPE_CHECKING:
    from jaxshed.case.sections.study import Design, Storm

_MOST_NAMES = 5
_MANY_CELLS = 0.1
"""The share of flooded cells from which it is said that their critical duration is the first or the last."""
_SLIGHT = 1e-3
"""A peak that beats the next duration's by less than this share has levelled off."""
_QUANTITIES = {"discharge": "peak discharge", "depth": "greatest depth"}


def unbracketed(
    design: Design, peaks: Mapping[str, Peaks], fields: xr.Dataset, level: float
) -> Iterator[str]:
    """Where the critical duration is the shortest or the longest that was tried."""
    storm = design.values["rain"]["storm"]
    if len(design.durations) == 1:
        if storm not in NRCS_STORMS:
            yield "study.durations has only one, so no critical duration was sought. Add others."
        return
    flooded = fields["critical_duration"].values[fields["max_depth"].values > level]
    for word, remedy, end, beside in (("shortest", "shorter", 0, 1), ("longest", "longer", -1, -2)):
        places, gain, duration = [], 0.0, design.durations[end]
        for variable, each in peaks.items():
            at_end, next_to_it = each.sizes[..., end], each.sizes[..., beside]
            found = (at_end == each.sizes.max(-1)) & (at_end > (1 + _SLIGHT) * next_to_it)
            if found.any():
                places.append(f"the {_QUANTITIES[variable]} at {_listed(each.names, found.any(1))}")
                gain = max(gain, float(np.max(1 - next_to_it[found] / at_end[found])))
        if flooded.size and (share := float(np.mean(flooded == np.float32(duration)))) > _MANY_CELLS:
            places.append(f"{percent(share)} of the flooded cells")
        if places:
            where = "; for ".join(places)
            text = f"The {word} duration, {describe_duration(duration)}, is critical for {where}."
            text += f" At the sites, the next duration gives up to {number(100 * gain, 2)} % less." * (
                gain > 0
            )
            text += f" A {remedy} storm may be worse: add one to study.durations."
            if end and storm == "alternating-block":
                text += " Alternating blocks hold every shorter storm, so stop when the gain is small."
            yield text


def cut_short(design: Design, names: Sequence[str], rising: Bool[np.ndarray, "storm site"]) -> Iterator[str]:
    if rising.any():
        storms = [storm for storm, found in zip(design.storms, rising, strict=True) if found.any()]
        yield (
            f"In {_storms(storms)}, the peak comes at the end of the run at {_listed(names, rising.max(0))}, "
            f"so the true one is higher. Lengthen study.recession from {describe_duration(design.recession)}."
        )


def reversed_flow(discharge: Peaks, reverse: Float[np.ndarray, "storm site"]) -> Iterator[str]:
    """Where the peak, which is that of positive flow, leaves out a greater flow the other way."""
    backwards = reverse.max(0)
    if (found := backwards > (1 + _SLIGHT) * discharge.sizes.max((1, 2)) + 1e-9).any():
        yield (
            f"At {_listed(discharge.names, found)} more water flows in the negative direction, up to "
            f"{number(backwards[found].max())} m³/s, and the peaks leave that out. To design for it, swap "
            "the ends of the line or the culvert."
        )


def of_storms(warnings: Mapping[Storm, Sequence[str]]) -> Iterator[str]:
    """The storms' own warnings. Those that differ only in their numbers are given once."""
    alike: dict[str, dict[Storm, str]] = defaultdict(dict)
    for storm, texts in warnings.items():
        for text in texts:
            alike[re.sub(r"\d[\d.,]*", "", text)][storm] = text
    for found in alike.values():
        first, *others = found
        yield f"In the {first}{f', and likewise in {len(others)} more' * bool(others)}: {found[first]}"


def _storms(storms: Sequence[Storm]) -> str:
    return f"the {storms[0]}" + f" and {len(storms) - 1} more" * (len(storms) > 1)


def _listed(names: Sequence[str], chosen: Bool[np.ndarray, " place"]) -> str:
    found = [f'"{name}"' for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]
    rest = len(found) - _MOST_NAMES
    return ", ".join(found[:_MOST_NAMES]) + f" and {rest} more" * (rest > 0)
