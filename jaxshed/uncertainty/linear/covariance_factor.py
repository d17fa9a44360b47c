"""The columns of L in z = L ξ: all of them where errors are few, and else leading modes and random probes."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Member(NamedTuple):
    """A block, where it lies in z, and how many probes it gets."""

    block: Block
    where: slice
    probes: int = 0


class Group(NamedTuple):
    """Blocks that have their modes in common. Each row runs over the `members`, end to end."""

    members: tuple[Member, ...]
    modes: Rows
    duals: Rows
    """duals @ z is the coefficient of each mode in z."""
    phasors: bool = False
    """Whether the probes are pairs: the real and imaginary parts of `Block.sample_phasor`."""

    @property
    def columns(self) -> int:
        return len(self.modes) + sum(member.probes for member in self.members)

    @property
    def spans(self) -> list[slice]:
        """Where each member lies in a row."""
        ends = np.cumsum([0] + [member.block.size for member in self.members]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def gather(self, z: Vector) -> np.ndarray:
        return np.concatenate([z[member.where] for member in self.members])

    def probe(self, place: int, seed: int, index: int) -> np.ndarray:
        """The probe at `place` among the group's, which is column `index` of the whole factor."""
        for member, span in zip(self.members, self.spans, strict=True):  # noqa: B007
            if place < member.probes:
                break
            place -= member.probes
        if self.phasors:
            phasor = member.block.sample_phasor(np.random.default_rng([seed, 1, index - place % 2]))
            z = np.sqrt(2) * (phasor.imag if place % 2 else phasor.real)
        else:
            z = member.block.sample(np.random.default_rng([seed, 1, index]))
        row = -(self.duals[:, span] @ z @ self.modes)
        row[span] += z
        return row / np.sqrt(member.probes)


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """Columns in the order of the groups, each group's modes before its probes.

    A probe is a random error with the modes taken out, divided by the root of the number of probes. The
    squares of the responses to all columns then add up to an unbiased variance. Probes are made on demand.
    """

    groups: tuple[Group, ...]
    size: int
    seed: int

    def __len__(self) -> int:
        return sum(group.columns for group in self.groups)

    @property
    def is_probe(self) -> Bool[np.ndarray, " count"]:
        return np.array([i >= len(group.modes) for group in self.groups for i in range(group.columns)])

    def column(self, index: int) -> Vector:
        for group, first in self._starts():
            if 0 <= (place := index - first) < group.columns:
                beyond = place - len(group.modes)
                row = group.modes[place] if beyond < 0 else group.probe(beyond, self.seed, index)
                return self._scatter([(group, row)])
        return np.zeros(self.size)

    def combine(self, coefficients: Float[np.ndarray, " modes"]) -> Vector:
        """The sum of the modes, each times its coefficient."""
        return self._scatter((group, own @ group.modes) for own, group in self._by_group(coefficients))

    def dual(self, coefficients: Float[np.ndarray, " modes"]) -> Vector:
        """The covector that gives `coefficients @ self.coefficients(z)`."""
        return self._scatter((group, own @ group.duals) for own, group in self._by_group(coefficients))

    def coefficients(self, z: Vector) -> Float[np.ndarray, " modes"]:
        """The coefficient of each mode in z."""
        return np.concatenate([group.duals @ group.gather(z) for group in self.groups])

    def sources(self) -> list["SourceColumns"]:
        """The columns of each block, in the order of z."""
        found = {}
        for group, first in self._starts():
            modes = slice(first, first + len(group.modes))
            start = modes.stop
            for (block, where, count), span in zip(group.members, group.spans, strict=True):
                part = group.duals[:, span] @ group.modes[:, span].T if len(group.members) > 1 else None
                probes, start = slice(start, start + count), start + count
                found[where.start] = SourceColumns(block.label, modes, part, probes, 1 + group.phasors)
        return [found[start] for start in sorted(found)]

    def _starts(self) -> Iterator[tuple[Group, int]]:
        firsts = itertools.accumulate((group.columns for group in self.groups), initial=0)
        return zip(self.groups, firsts, strict=False)

    def _scatter(self, rows: Iterable[tuple[Group, np.ndarray]]) -> Vector:
        z = np.zeros(self.size)
        for group, row in rows:
            for member, span in zip(group.members, group.spans, strict=True):
                z[member.where] = row[span]
        return z

    def _by_group(self, coefficients: Float[np.ndarray, " modes"]) -> Iterator[tuple[np.ndarray, Group]]:
        each = np.split(coefficients, np.cumsum([len(group.modes) for group in self.groups])[:-1])
        return zip(each, self.groups, strict=True)


class SourceColumns(NamedTuple):
    """The columns of a factor that carry one block.

    Attributes:
        part: The covariance that this block gives the modes' coefficients. None if the modes are all its own.
        per_sample: How many probes in a row make one independent sample.
    """

    label: str
    modes: slice
    part: Float[np.ndarray, "modes modes"] | None
    probes: slice
    per_sample: int

    def variance(self, responses: Any) -> Any:
        """The block's part in the variance of outputs, from their `responses` to all columns."""
        modes = responses[self.modes]
        own = modes if self.part is None else np.tensordot(self.part.astype(modes.dtype), modes, 1)
        return abs((modes * own).sum(0)) + (responses[self.probes] ** 2).sum(0)

    def samples(self, responses: np.ndarray) -> np.ndarray:
        """The independent terms whose sum is the sampled part of that variance."""
        squares = responses[self.probes] ** 2
        return sum(squares[first :: self.per_sample] for first in range(self.per_sample))  # type: ignore[return-value]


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
    space: ErrorSpace, columns: int, seed: int = 0, gradients: Rows | None = None, given: Sequence[Group] = ()
) -> CovarianceFactor:
    """At most `columns` for each field. Any output whose gradient in z is given gets its exact variance.

    The blocks of any `given` groups keep the columns that they have there.
    """
    groups, random = list(given), np.random.default_rng([seed, 0])
    for block, where in space.parts:
        if any(member.where == where for group in given for member in group.members):
            continue
        if not is_sampled(block, columns):
            groups.append(Group((Member(block, where),), *modes_of([block], np.eye(block.size))))
            continue
        covectors = [] if gradients is None else [row[where] for row in gradients]
        inside = np.asarray(space.model.grid.mask) if block.shape[2:] != (1, 1) else True
        inside = np.broadcast_to(inside, block.shape).ravel()
        for _ in range(leading_modes(block, columns) - len(covectors)):
            covectors.append(inside * block.correlate(inside * random.standard_normal(block.size)))
        if not any(row.any() for row in covectors):
            # A run with no flow has no gradient, and second order needs an axis to look for runoff along.
            covectors = [inside.astype(float)]
        modes, duals = modes_of([block], np.reshape(covectors, (-1, block.size)))
        groups.append(Group((Member(block, where, probe_count(len(modes), columns)),), modes, duals))
    return CovarianceFactor(tuple(groups), space.size, seed)


def modes_of(blocks: Sequence[Block], covectors: Rows) -> tuple[Rows, Rows]:
    """Independent errors of unit size that carry all the variance of `covectors @ z`, and their duals."""
    sizes = np.linalg.norm(covectors, axis=1)
    covectors = covectors[sizes > 0] / sizes[sizes > 0, None]
    if not len(covectors):
        return covectors, covectors
    cuts = np.cumsum([block.size for block in blocks])[:-1]
    images = np.array([np.concatenate([*map(Block.correlate, blocks, np.split(r, cuts))]) for r in covectors])
    variances, rotation = np.linalg.eigh(covectors @ images.T)
    kept = np.flatnonzero(variances > 1e-11 * variances[-1])[::-1]
    whiten = (rotation[:, kept] / np.sqrt(variances[kept])).T
    return whiten @ images, whiten @ covectors
