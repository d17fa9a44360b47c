"""[[inflow]] and [[stage]]: water that enters other than as rain."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxshed.case.sections.domain import Domain
from jaxshed.case.settings import Values, one_of
from jaxshed.errors import InputError
from jaxshed.io.clock import Clock
from jaxshed.io.tables.series import Quantity, read_quantity
from jaxshed.io.text import Warn, naming
from jaxshed.io.units import describe_duration
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.grid import Grid

Curve = tuple[np.ndarray, np.ndarray]
"""Seconds since the start, and values."""
BEFORE_ITS_ROWS = "before that."
"""How the warning ends that a run which goes on from a saved state does not need."""


def read_inflow(
    entries: list[Values], domain: Domain, clock: Clock, duration: float, warn: Warn
) -> Inflow | None:
    if not entries:
        return None
    cells, shares, curves = [], [], []
    for number, entry in enumerate(entries, 1):
        with naming(where := f"inflow.{number}"):
            if one_of(entry, "at", "along") == "at":
                cells.append(np.array([domain.cell(entry["at"])]))
                shares.append(np.ones(1))
            else:
                cells.append(np.argwhere(under := domain.shares_under(entry["along"])))
                shares.append(under[under > 0].astype(float) / under.sum(dtype=float))
            curves.append(_curve(entry, "discharge", clock, duration, warn))
        times, values = curves[-1]
        if (times[0] > 0 and values[0] > 0) or (times[-1] < duration and values[-1] > 0):
            when = BEFORE_ITS_ROWS if times[-1] >= duration or not values[-1] else "outside that."
            warn(f"{where} covers {_span(times)} of the run, and is zero {when}")
    # Every time stands twice, so that a hydrograph can jump from zero at its start and to zero at its end.
    times = np.repeat(_shared_times(curves, duration), 2)
    after = np.arange(len(times)) % 2 == 1
    flowing = [
        np.where(after, (times >= t[0]) & (times < t[-1]), (times > t[0]) & (times <= t[-1]))
        for t, _ in curves
    ]
    discharge = np.transpose(np.multiply(flowing, [np.interp(times, *c) for c in curves]))
    counts = list(map(len, cells))
    with naming("inflow"):
        check_memory(32 * len(times) * sum(counts), "Thin out the rows of the series, or use smaller shapes.")
    discharge = np.repeat(discharge, counts, 1) * np.concatenate(shares)
    return Inflow(jnp.asarray(np.concatenate(cells)), as_float(times), as_float(discharge))


def read_stage(
    entries: list[Values], domain: Domain, clock: Clock, duration: float, warn: Warn
) -> tuple[Stage | None, np.ndarray]:
    """The held cells, and the index of the entry that holds each."""
    if not entries:
        return None, np.zeros(0, int)
    owner, datum, curves = np.full(domain.frame.shape, -1), np.zeros(domain.frame.shape), []
    for number, entry in enumerate(entries, 1):
        with naming(where := f"stage.{number}"):
            held, kind = _held_cells(entry, domain), one_of(entry, "depth", "level")
            curves.append(_curve(entry, kind, clock, duration, warn))
            owner[held], datum[held] = number - 1, domain.terrain.bed[held] if kind == "level" else 0
        times, values = curves[-1]
        if times[0] > 0 or times[-1] < duration:
            when = BEFORE_ITS_ROWS if times[-1] >= duration else "outside that."
            warn(f"{where} covers {_span(times)} of the run, and is held {when}")
        if kind == "level" and values.max() <= datum[held].min():
            warn(
                f"{where} stays below the ground, so its {domain.noun} are held dry. "
                "Check the datum of its level."
            )
    times, held = _shared_times(curves, duration), owner >= 0
    with naming("stage"):
        check_memory(32 * len(times) * held.sum(), "Thin out the rows of the series.")
    heights = np.transpose([np.interp(times, *curve) for curve in curves])[:, owner[held]]
    depth = np.maximum(heights - datum[held], 0)
    return Stage(jnp.asarray(np.argwhere(held)), as_float(times), as_float(depth)), owner[held]


def wall_exits(grid: Grid, *boundaries: Inflow | Stage | None) -> Grid:
    """The grid without exits from the boundaries' cells, where water would leave as soon as it came."""
    fed = np.zeros(grid.shape, bool)
    for boundary in boundaries:
        if boundary is not None:
            fed[tuple(np.asarray(boundary.cells).T)] = True
    if not fed.any():
        return grid
    slopes = tuple(
        jnp.where(fed & ~is_open, 0, s) for s, is_open in zip(grid.bed_slope, grid.is_open, strict=True)
    )
    return eqx.tree_at(lambda grid: grid.bed_slope, grid, slopes)


def _curve(entry: Values, key: str, clock: Clock, duration: float, warn: Warn) -> Curve:
    value: Any = entry[key]
    if not isinstance(value, dict):
        return np.array([0.0, duration]), np.array([value, value])
    dimension, names = (
        ("discharge", ("flow", "inflow", "q")) if key == "discharge" else ("length", ("stage",))
    )
    wanted = Quantity((dimension,), (key, *names))
    below_zero = np.inf if key == "level" else None
    times, values = read_quantity(value, wanted, clock, duration, warn, noise=below_zero)
    if times[0] >= duration or times[-1] <= 0:
        raise InputError(f"runs from {_span(times)}, outside the run. Check its times.")
    return times, values


def _span(times: np.ndarray) -> str:
    """Such as "0 to 90 min"."""
    first, last = describe_duration(times[0]), describe_duration(times[-1])
    unit = f" {last.split()[1]}"
    return f"{first.removesuffix(unit) if times[0] else 0} to {last}"


def _shared_times(curves: list[Curve], duration: float) -> np.ndarray:
    return np.unique(np.clip(np.concatenate([[0, duration], *(times for times, _ in curves)]), 0, duration))


def _held_cells(entry: Values, domain: Domain) -> np.ndarray:
    form, inside = one_of(entry, "at", "along", "edge"), domain.open_ground
    if form == "along":
        return domain.cells_under(entry["along"])
    if form == "edge":
        axis = int(entry["edge"] in ("west", "east"))
        count = np.cumsum(inside, axis)
        return inside & (
            count == (1 if entry["edge"] in ("west", "north") else count.max(axis, keepdims=True))
        )
    held = np.zeros_like(inside)
    held[domain.cell(entry["at"])] = True
    return held
