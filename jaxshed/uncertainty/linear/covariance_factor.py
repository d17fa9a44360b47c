"""The columns of L in z = L ξ: all of them where errors are few, and else leading modes and random probes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxshed.physics.parameters import wetter_sign
from jaxshed.runtime.memory import KEPT, how_many
from jaxshed.uncertainty.correlation import Block, Vector
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.space import FACTOR, ErrorSpace

Rows = Float[np.ndarray, "count size"]
_FEWEST_COLUMNS, _MOST_COLUMNS = 32, 128
_CELL_COLUMNS = 2**20
"""Cells times columns for one field, where that lies between the fewest and the most columns."""


class _Part(NamedTuple):
    block: Block
    where: slice
    modes: Rows
    duals: Rows
    """duals @ z is the coefficient of each mode in z."""
    probes: int


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """Columns in the order of the blocks, each block's modes before its probes.

    A probe is a random error with the modes taken out, divided by the root of the number of probes. The
    squares of the responses to all columns then add up to an unbiased variance. Probes are made on demand.
    """

    parts: tuple[_Part, ...]
    size: int
    seed: int

    def __len__(self) -> int:
        return sum(len(part.modes) + part.probes for part in self.parts)

    @property
    def labels(self) -> np.ndarray:
        """The source of each column."""
        return np.array([p.block.label for p in self.parts for _ in range(len(p.modes) + p.probes)])

    @property
    def is_probe(self) -> Bool[np.ndarray, " count"]:
        return np.array([i >= len(p.modes) for p in self.parts for i in range(len(p.modes) + p.probes)])

    def column(self, index: int) -> Vector:
        column, place = np.zeros(self.size), index
        for part in self.parts:
            if 0 <= place < len(part.modes):
                column[part.where] = part.modes[place]
            elif 0 <= place - len(part.modes) < part.probes:
                z = part.block.sample(np.random.default_rng([self.seed, 1, index]))
                column[part.where] = (z - part.duals @ z @ part.modes) / np.sqrt(part.probes)
            place -= len(part.modes) + part.probes
        return column

    def combine(self, coefficients: Float[np.ndarray, " modes"]) -> Vector:
        """The sum of the modes, each times its coefficient."""
        return np.concatenate([own @ part.modes for own, part in self._by_part(coefficients)])

    def dual(self, coefficients: Float[np.ndarray, " modes"]) -> Vector:
        """The covector that gives `coefficients @ self.coefficients(z)`."""
        return np.concatenate([own @ part.duals for own, part in self._by_part(coefficients)])

    def coefficients(self, z: Vector) -> Float[np.ndarray, " modes"]:
        """The coefficient of each mode in z."""
        return np.concatenate([part.duals @ z[part.where] for part in self.parts])

    def _by_part(self, coefficients: Float[np.ndarray, " modes"]) -> Iterator[tuple[np.ndarray, _Part]]:
        each = np.split(coefficients, np.cumsum([len(part.modes) for part in self.parts])[:-1])
        return zip(each, self.parts, strict=True)


def wetter(space: ErrorSpace) -> Vector:
    """The weights that favour more water and less infiltration."""
    return signed_weights(space, wetter_sign)


def signed_weights(space: ErrorSpace, sign: Callable[[str], int]) -> Vector:
    """Weights on z with a sign for each source, scaled so that `correlate(weights)` is one σ."""
    sizes = [block.size for block in space.blocks]
    weights = space.by_source(sign) / np.repeat(sizes, sizes)
    return ratio(weights, np.sqrt(weights @ space.correlate(weights)))


def default_columns(space: ErrorSpace) -> int:
    """The columns spent on each field. On a large grid, more than two fields share them."""
    fields = sum(block.size > _MOST_COLUMNS for block in space.blocks)
    fewest = max(2 * _FEWEST_COLUMNS // max(fields, 2), _FEWEST_COLUMNS // 2)
    return int(np.clip(_CELL_COLUMNS // space.model.grid.mask.size, fewest, _MOST_COLUMNS))


def is_sampled(block: Block, columns: int) -> bool:
    """Whether a block has too many errors to give each a column."""
    return block.size > columns and block.names != (FACTOR,)


def can_extend(space: ErrorSpace, columns: int) -> bool:
    """Whether a longer run has the same columns. A sampled field's, and rain's in time, suit one event."""
    sampled = any(is_sampled(block, columns) for block in space.blocks)
    return not (sampled or len(space.rain_edges) or "rain" in space.columns)


def leading_modes(block: Block, columns: int) -> int:
    """The modes that a sampled block gets, unless it is given more gradients than that."""
    # Where the correlation reaches only a few cells, no mode leads, and probes serve better.
    leading = block.shape[2:] == (1, 1) or max(block.length_in_cells) > 0.02 * max(block.shape[2:])
    return how_many(16 * block.size, KEPT, least=0, most=columns // 2) if leading else 0


def probe_count(modes: int, columns: int) -> int:
    return max(columns - modes, columns // 2)


def choose_factor(
    space: ErrorSpace, columns: int, seed: int = 0, gradients: Rows | None = None
) -> CovarianceFactor:
    """At most `columns` for each field. Any output whose gradient in z is given gets its exact variance."""
    parts, random = [], np.random.default_rng([seed, 0])
    for block, where in space.parts:
        if not is_sampled(block, columns):
            parts.append(_Part(block, where, *_modes(block, np.eye(block.size)), 0))
            continue
        covectors = [] if gradients is None else [row[where] for row in gradients]
        inside = np.asarray(space.model.grid.mask) if block.shape[2:] != (1, 1) else True
        inside = np.broadcast_to(inside, block.shape).ravel()
        for _ in range(leading_modes(block, columns) - len(covectors)):
            covectors.append(inside * block.correlate(inside * random.standard_normal(block.size)))
        if not any(row.any() for row in covectors):
            # A run with no flow has no gradient, and second order needs an axis to look for runoff along.
            covectors = [inside.astype(float)]
        modes, duals = _modes(block, np.reshape(covectors, (-1, block.size)))
        parts.append(_Part(block, where, modes, duals, probe_count(len(modes), columns)))
    return CovarianceFactor(tuple(parts), space.size, seed)


def _modes(block: Block, covectors: Rows) -> tuple[Rows, Rows]:
    """Independent errors of unit size that carry all the variance of `covectors @ z`, and their duals."""
    sizes = np.linalg.norm(covectors, axis=1)
    covectors = covectors[sizes > 0] / sizes[sizes > 0, None]
    if not len(covectors):
        return covectors, covectors
    images = np.array([block.correlate(row) for row in covectors])
    variances, rotation = np.linalg.eigh(covectors @ images.T)
    kept = np.flatnonzero(variances > 1e-11 * variances[-1])[::-1]
    whiten = (rotation[:, kept] / np.sqrt(variances[kept])).T
    return whiten @ images, whiten @ covectors
