"""The measurement rows C of the paper's covariance relation, and their noise K_vv."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import as_float, divide
from jaxshed.observations.gauge import Gauge
from jaxshed.reference.dae import STATES
from jaxshed.reference.linearised import MEASURES
from jaxshed.terrain.grid import Grid

WEIGHTINGS = ("weighted", "pseudo-inverse")


def exit_rows(grid: Grid) -> Float[Array, "6 rows cols"]:
    """In each cell, the row that sums the discharges that leave the domain."""
    exits = [~is_open & (slope > 0) for is_open, slope in zip(grid.is_open, grid.bed_slope, strict=True)]
    return as_float(jnp.stack([jnp.zeros_like(grid.mask)] * 2 + exits))


class Rows(eqx.Module):
    """The rows of C, sorted by cell. A gauge of the outflow has a part in every cell that drains.

    Cells with fewer parts than others are padded with zeros.
    """

    cells: Int[Array, "cells 2"]
    parts: Float[Array, "cells parts 6"]
    gauge: Int[Array, "cells parts"]
    times: Float[Array, "gauges readings"]
    absolute: Float[Array, " gauges"]
    relative: Float[Array, " gauges"]

    def __init__(self, grid: Grid, sites: Int[Array, "sites 2"], gauges: Sequence[Gauge]) -> None:
        places = [np.asarray(grid.outlet_cell).tolist(), *np.asarray(sites).tolist()]
        with jax.ensure_compile_time_eval():
            exits = np.asarray(exit_rows(grid))
        found: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = {tuple(places[0]): []}
        for index, gauge in enumerate(gauges):
            if not 0 <= gauge.site < len(places):
                raise InputError(f"A gauge reads site {gauge.site}. Give one from 0 to {len(places) - 1}.")
            if (gauge.site, gauge.measures) == (0, "discharge"):
                for row, col in np.argwhere(exits.any(0)).tolist():
                    found.setdefault((row, col), []).append((index, exits[:, row, col]))
            else:
                found.setdefault(tuple(places[gauge.site]), []).append((index, MEASURES[gauge.measures]))
        width = max(1, *map(len, found.values()))
        padded = [parts + [(0, np.zeros(len(STATES)))] * (width - len(parts)) for parts in found.values()]
        self.cells = jnp.array(list(found), jnp.int32)
        self.gauge = jnp.asarray(np.array([[index for index, _ in parts] for parts in padded]), jnp.int32)
        self.parts = as_float(np.array([[row for _, row in parts] for parts in padded]))
        times = np.full((len(gauges), max(1, *(np.size(gauge.times) for gauge in gauges))), np.inf)
        for row_of_times, gauge in zip(times, gauges, strict=True):
            row_of_times[: np.size(gauge.times)] = np.sort(np.ravel(gauge.times))
        self.times = as_float(times)
        self.absolute, self.relative, _ = as_float([gauge.noise for gauge in gauges]).T

    def at_cells(self, planes: Array) -> Array:
        """The values in `cells`, which become the first axis."""
        return jnp.moveaxis(planes[..., self.cells[:, 0], self.cells[:, 1]], -1, 0)

    def by_gauge(self, values: Float[Array, "cells parts"]) -> Float[Array, " gauges"]:
        return jnp.zeros_like(self.absolute).at[self.gauge].add(values)

    def readings(self, start: Array, end: Array) -> Float[Array, " gauges"]:
        """How often each gauge is read after `start` and up to `end`."""
        before = jax.vmap(lambda times: jnp.searchsorted(times, jnp.stack([start, end]), "right"))(self.times)
        return as_float(before[:, 1] - before[:, 0])

    def noise(self, x: Float[Array, "6 rows cols"]) -> Float[Array, " gauges"]:
        """The diagonal of K_vv."""
        value = self.by_gauge(jnp.sum(self.parts * self.at_cells(x)[:, None], -1))
        return self.absolute**2 + (self.relative * value) ** 2


def check_weighting(weighting: str) -> None:
    if weighting not in WEIGHTINGS:
        raise InputError(f"'{weighting}' is not a weighting. Choose from {', '.join(WEIGHTINGS)}.")


def add_rows(
    factor: Float[Array, "n columns"],
    inverse: Float[Array, "n n"],
    rows: Float[Array, "m n"],
    noise: Float[Array, " m"],
    weighting: str,
) -> Float[Array, "n columns+m"]:
    """A factor of K_xx for the least-squares solution of [A; C] x = [b; y], given one for A⁻¹ b.

    Both solutions are A⁻¹b + G (y − C A⁻¹b), with G = M Cᵀ (C M Cᵀ + V)⁻¹. For the pseudo-inverse, M = A⁻¹A⁻ᵀ
    and V = I. For weights K_bb⁻¹, M = A⁻¹ K_bb A⁻ᵀ and V = K_vv. This form does not need K_bb to have an
    inverse, which it lacks, and does not square the condition number of A.
    """
    root, weights = (factor, noise) if weighting == "weighted" else (inverse, jnp.ones_like(noise))
    with jax.default_matmul_precision("highest"):
        seen = rows @ root
        spread = seen @ seen.T + jnp.diag(weights)
        # Scaled to a unit diagonal, a small variance is not mistaken for a repeated row.
        scale = divide(1, jnp.sqrt(jnp.diag(spread)))
        solved = scale[:, None] * jnp.linalg.pinv(scale[:, None] * spread * scale, hermitian=True) * scale
        gain = root @ seen.T @ solved
        return jnp.concatenate([factor - gain @ (rows @ factor), gain * jnp.sqrt(noise)], axis=1)
