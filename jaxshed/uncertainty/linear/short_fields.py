"""Fewer columns for fields whose correlation length is short beside the domain.

No few broad patterns hold the variance of such a field, so its only modes are those of the adjoint gradients.
Its probes are phasors, which have almost no sampling error in a cell whose catchment is smaller than the
correlation length. The gradients also tell which sources matter, and those get most of the columns.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxshed.runtime.memory import KEPT, how_many
from jaxshed.solvers.simulate import Plan
from jaxshed.uncertainty.correlation import Block
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.linear.adjoint import pass_count
from jaxshed.uncertainty.linear.covariance_factor import (
    Group,
    Member,
    Rows,
    is_sampled,
    leading_modes,
    modes_of,
    probe_count,
)
from jaxshed.uncertainty.space import ErrorSpace

# These are tuned on a crop of Tombstone of 96 by 96 cells, with five fields and with one.
_AREAS_PER_COLUMN = 8
"""A field is short if the domain holds this many squares of its length for each of its columns."""
_PER_SITE, _MOST_GRADIENTS = 6, 12
"""With so many gradients for each site, modes that all sources have in common follow its whole hydrograph."""
_MINOR_SHARE = 0.1
"""With fewer gradients, each source that has this share of the variance needs modes of its own."""
_PHASOR_SAVING, _SMOOTH_CELLS = 3 / 4, 4
"""The probes needed for each normal one, where a single source has a length of at least so many cells."""


def is_short(space: ErrorSpace, block: Block, columns: int) -> bool:
    mask = np.asarray(space.model.grid.mask)
    wide = mask.sum() >= _AREAS_PER_COLUMN * columns * math.prod(block.length_in_cells)
    return bool(wide and block.shape[2:] == mask.shape and is_sampled(block, columns))


def has_short(space: ErrorSpace, columns: int) -> bool:
    return any(is_short(space, block, columns) for block in space.blocks)


def gradient_count(space: ErrorSpace, plan: Plan, columns: int) -> int:
    """As `pass_count`, or more if a field is short. One more gradient then saves several columns."""
    count = pass_count(space, plan, columns)
    if not has_short(space, columns):
        return count
    wanted = min(_PER_SITE * (1 + len(plan.sites)), _MOST_GRADIENTS)
    return how_many(8 * space.size, KEPT, most=max(count, wanted))


def short_groups(space: ErrorSpace, columns: int, gradients: Rows, sites: int) -> list[Group]:
    """The columns of all short fields. There are none if the gradients say nothing of them."""
    parts = [(block, where) for block, where in space.parts if is_short(space, block, columns)]
    variances = np.array([[row[at] @ block.correlate(row[at]) for row in gradients] for block, at in parts])
    if not variances.any():
        return []
    # A source that leads in any one output, as roughness does in a recession, also matters to the maps.
    shares = ratio(variances, variances.sum(0)).max(1)
    shares /= shares.sum()
    pairs = _pairs([block for block, _ in parts], shares, columns, len(gradients))
    # The others join the modes of the largest, which keeps the variances of the gradients' outputs exact.
    has_own = (shares >= _MINOR_SHARE) & (len(gradients) < _PER_SITE * sites)
    leaders = np.where(has_own, np.arange(len(parts)), shares.argmax())
    groups = []
    for leader in np.unique(leaders):
        members = tuple(Member(*parts[i], 2 * pairs[i]) for i in np.flatnonzero(leaders == leader))
        covectors = np.hstack([gradients[:, member.where] for member in members])
        groups.append(Group(members, *modes_of([m.block for m in members], covectors), phasors=True))
    return groups


def _pairs(blocks: list[Block], shares: Float[np.ndarray, " blocks"], columns: int, modes: int) -> list[int]:
    """The pairs of probes for each block, in proportion to its share of the variance (Neyman allocation).

    With n probes for each block, the squared sampling error goes as Σ share² / n. With n share / Σ share² for
    each, it is the same, and no other split needs fewer in all.
    """
    pairs = []
    for block, share in zip(blocks, shares, strict=True):
        is_smooth = block.shape[:2] == (1, 1) and min(block.length_in_cells) >= _SMOOTH_CELLS
        even = probe_count(max(leading_modes(block, columns), modes), columns)
        # A source that is nearly alone keeps all its probes, for cells that drain many correlation lengths.
        wanted = even * share * max((_PHASOR_SAVING if is_smooth else 1) / np.sum(shares**2), 1)
        # The scatter of the largest source's pairs measures the sampling error.
        pairs.append(max(round(wanted / 2), 2 if share == shares.max() else 1))
    return pairs
