"""The statistics of the greatest flow in each cell and beside each building.

With sub-grid terrain, whole floods are drawn on the pixels as in `fine_drawing`, and a cell takes the worst
of its pixels in each.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxshed.physics.hazard import Intensity, margins
from jaxshed.results.fine_drawing import SCORES, WEIGHTS, chance_above
from jaxshed.uncertainty.estimate import Estimate, Outputs

if TYPE_CHECKING:
    from jaxshed.case.case import Case

Strip = Callable[[slice, Intensity], None]


class FlowStatistics(NamedTuple):
    """The last axis of each array runs over places.

    Attributes:
        ground: The height on which each depth stands.
        chances: Of each hazard class or a worse one, and last of a depth above the case's `flood_depth`.
    """

    ground: np.ndarray
    nominal: Intensity
    mean: Intensity
    std: Intensity
    lower: Intensity
    upper: Intensity
    chances: np.ndarray

    def at(self, places: Any) -> FlowStatistics:
        return jax.tree.map(lambda values: values[..., places], self)


def on_flat_cells(case: Case, estimate: Estimate) -> tuple[FlowStatistics, FlowStatistics]:
    """For the cells, and for the ground beside the buildings."""
    assert estimate.greatest_quantiles is not None
    ends = estimate.mean, estimate.std, estimate.lower, estimate.upper
    flows = [outputs.greatest for outputs in (Outputs.of(estimate.nominal), *ends)]
    if (sample := estimate.greatest_sample) is not None:
        members = (jax.tree.map(lambda v, i=i: v[i], sample) for i in range(len(sample.depth)))
        chances = sum(_margins(case, member) > 1 for member in members) / len(sample.depth)
    else:
        scores = [0.0] if estimate.method == "none" else SCORES.tolist()
        chances = _chances(case, [estimate.greatest_quantiles(score) for score in scores])
    found = FlowStatistics(case.bed, *flows, chances)  # type: ignore[call-arg]
    cells = jax.tree.map(lambda values: values.reshape(*values.shape[:-2], -1), found)
    return cells, cells.at(np.ravel_multi_index(tuple(_beside(case).T), case.bed.shape))


def on_pixels(case: Case, estimate: Estimate, keep: Strip) -> tuple[FlowStatistics, FlowStatistics]:
    """The same with sub-grid terrain. `keep` is given the best estimate on each strip of pixels in turn."""
    from jaxshed.results.pixel_floods import PixelFlood, cell_strips

    fine, stored, greatest = case._fine, estimate.stored_quantiles, estimate.greatest_quantiles
    assert fine is not None and stored is not None and greatest is not None
    floods, weights = [median := PixelFlood(case, stored(0.0), greatest(0.0))], [1.0]
    if estimate.method != "none":
        floods = [PixelFlood(case, stored(s), greatest(s), median) if s else median for s in SCORES.tolist()]
        ends = Outputs.of(estimate.nominal), estimate.lower, estimate.upper
        floods += [PixelFlood(case, end.max_stored, end.greatest, median) for end in ends]
        weights = WEIGHTS.tolist()
    bed, beside, columns = fine.pixels.bed.reshape(fine.shape), _beside(case), fine.cells.columns
    order = np.argsort(beside[:, 0], kind="stable")
    in_cells, at_walls = ([[] for _ in floods] for _ in range(2))  # type: ignore[var-annotated]
    grounds = []
    for edges in cell_strips(fine):
        rows, mean = slice(int(edges[0]), int(edges[-1])), None
        here = order[slice(*np.searchsorted(beside[order, 0], edges[[0, -1]]))]
        worst = functools.partial(_by_cell, np.maximum, edges, columns)
        for index, flood in enumerate(floods):
            flow = flood.on(rows)
            in_cells[index].append(jax.tree.map(worst, flow))
            at_walls[index].append(_taken(flow, beside[here, 0] - rows.start, beside[here, 1]))
            if index < len(weights):
                part = jax.tree.map(functools.partial(np.multiply, weights[index]), flow)
                mean = part if mean is None else jax.tree.map(np.add, mean, part)
        assert mean is not None
        keep(rows, mean)
        deepest = worst(mean.depth).repeat(np.diff(edges), 0).repeat(np.diff(columns), 1)
        grounds.append(_by_cell(np.fmin, edges, columns, np.where(mean.depth < deepest, np.nan, bed[rows])))
    cells = _summarised(case, np.concatenate(grounds).ravel(), in_cells)
    walls = _summarised(case, bed[tuple(beside[order].T)], at_walls)
    return cells, walls.at(np.argsort(order))


def _summarised(case: Case, ground: np.ndarray, parts: Sequence[Sequence[Intensity]]) -> FlowStatistics:
    """From the strips of one flood; or of those at the `SCORES`, the nominal one and the band's two ends."""
    floods = [jax.tree.map(lambda *strips: np.concatenate(strips).ravel(), *flood) for flood in parts]
    if len(floods) == 1:
        (only,), zero = floods, jax.tree.map(np.zeros_like, floods[0])
        return FlowStatistics(ground, only, only, zero, only, only, _chances(case, floods))
    *floods, nominal, lower, upper = floods
    mean = jax.tree.map(lambda *values: WEIGHTS @ values, *floods)
    std = jax.tree.map(lambda mean, *values: np.sqrt(WEIGHTS @ (values - mean) ** 2), mean, *floods)
    lower, upper = jax.tree.map(np.minimum, lower, upper), jax.tree.map(np.maximum, lower, upper)
    return FlowStatistics(ground, nominal, mean, std, lower, upper, _chances(case, floods))


def _chances(case: Case, floods: Sequence[Intensity]) -> np.ndarray:
    """From one flood, or from those at the `SCORES`."""
    by_class = np.stack([_margins(case, flood) for flood in floods], 1)
    return np.array([chance_above(each, 1.0) for each in by_class])


def _margins(case: Case, flow: Intensity) -> np.ndarray:
    return np.concatenate([margins(case.hazard, flow), flow.depth[None] / case.flood_depth])


def _beside(case: Case) -> np.ndarray:
    return np.concatenate([np.zeros((0, 2), int), *(building.beside for building in case.buildings)])


def _taken(flow: Intensity, rows: np.ndarray, columns: np.ndarray) -> Intensity:
    return jax.tree.map(lambda values: values[rows, columns], flow)


def _by_cell(choose: np.ufunc, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`rows` and `columns` are the edges of the cells."""
    return choose.reduceat(choose.reduceat(values, rows[:-1] - rows[0], 0), columns[:-1], 1)
