"""Joins the inflows and stages that have been to those that are to come, and finds where two records part."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Curves(NamedTuple):
    """An `Inflow` or a `Stage` in NumPy: linear between its times, with a jump where one stands twice."""

    times: Float[np.ndarray, " times"]
    values: Float[np.ndarray, "times cells"]
    cells: Int[np.ndarray, "cells 2"]

    def at(self, times: np.ndarray, side: str) -> np.ndarray:
        """The values just "left" or "right" of `times`, and beyond the record those of its ends."""
        after = np.searchsorted(self.times, times, side)  # type: ignore[call-overload]
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(self.times) - 1)
        span = self.times[after] - self.times[before]
        share = ((times - self.times[before]) / np.where(span > 0, span, np.inf))[:, None]
        return (1 - share) * self.values[before] + share * self.values[after]


def padded_until(past: np.ndarray, new: np.ndarray, end: float) -> float:
    """Where the first of the `new` intervals ends, if it may only pad a file that begins late; or zero.

    The record of the saved run to `end`, with the times `past`, then has more to say of that interval.
    """
    if len(edges := np.unique(new)) < 3:
        return 0.0
    return float(edges[1]) if edges[1] >= end or ((past > 0) & (past < edges[1])).any() else 0.0


def with_past(past: Curves, new: Curves, *, is_held: bool) -> Curves:
    """`new`, with `past` in place of what pads a file that begins late.

    There a stage `is_held` at its first value, and an inflow is zero.
    """
    start, first = np.zeros(1), np.array([padded_until(past.times, new.times, past.times[-1])])
    opening = new.at(start, "right")[0]
    late = (opening == new.at(first, "left")[0]) & (is_held | (opening == 0))
    if not (first[0] and late.any()):
        return new
    early = past.times < first
    times = np.append(past.times[early], first)
    values = np.where(late, np.vstack([past.values[early], past.at(first, "left")]), new.at(times, "left"))
    values[times == start] = np.where(late, values[times == start], opening)
    later = np.searchsorted(new.times, first[0], "right") - 1
    return new._replace(
        times=np.append(times, new.times[later:]), values=np.vstack([values, new.values[later:]])
    )


def first_parting(one: Curves, other: Curves, end: float) -> float:
    """The first time after which the two differ, or `end`."""
    edges = np.unique(np.clip(np.concatenate([[0, end], one.times, other.times]), 0, end))
    slack = 16 * np.finfo(other.values.dtype).eps * np.abs(other.values).max()
    sides = (edges[:-1], "right"), (edges[1:], "left")
    differs = np.any([np.abs(one.at(*side) - other.at(*side)).max(1) > slack for side in sides], 0)
    return float(edges[differs.argmax()]) if differs.any() else end
