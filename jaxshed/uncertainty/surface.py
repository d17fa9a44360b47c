"""The distribution of an output, from a few runs along one axis and the variance that other errors add."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxshed.runtime.sharding import cores
from jaxshed.uncertainty.intervals import SCORES, exceedance, least, ratio

NODES = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)
"""In σ along the first axis."""
_WEIGHTS = [math.exp(-(node**2) / 2) / sum(math.exp(-(n**2) / 2) for n in NODES) for node in NODES]
_BLOCK = 2**15
"""Values at a time. The arrays of one block stay in a core's cache."""


def profile(known: Mapping[float, np.ndarray]) -> list[np.ndarray]:
    """An output at each of `NODES`, given its values at ±2 σ, at or near zero, and at any others."""
    found = {node: at(known, node) for node in NODES[1:-1]}
    for end, last, inner in (NODES[:3], NODES[:-4:-1]):
        if end in known:
            found[end] = known[end]
        else:
            floor = least(np.minimum(found[last], found[inner]))
            found[end] = np.maximum(2 * found[last] - found[inner], floor)
    return [found[node] for node in NODES]


def at(known: Mapping[float, np.ndarray], node: float) -> np.ndarray:
    """The parabola through the nearest three values, held between the two on either side of `node`.

    Without that limit it would overshoot at a threshold of runoff, and at the front of a flood.
    """
    if node in known:
        return known[node]
    below, above = max(s for s in known if s < node), min(s for s in known if s > node)
    third = min(known.keys() - {below, above}, key=lambda s: abs(s - node))
    first, *others = (
        known[s] * math.prod((node - other) / (s - other) for other in (below, above, third) if other != s)
        for s in (below, above, third)
    )
    ends = known[below], known[above]
    return np.minimum(np.maximum(sum(others, first), np.minimum(*ends)), np.maximum(*ends))


def slope(values: Sequence[np.ndarray]) -> np.ndarray:
    """That of a profile at its centre, for each σ."""
    centre = len(NODES) // 2
    return (values[centre + 1] - values[centre - 1]) / 2


class Surface:
    """An output as a profile along the first axis, plus an independent normal part from all the others.

    Args:
        values: At each of `NODES`.
        shift, spread: What the other errors add to the mean and to the variance.
    """

    def __init__(self, values: Sequence[np.ndarray], shift: Any, spread: Any) -> None:
        self.values, self.shift, self.spread = values, shift, spread
        self.least = least(functools.reduce(np.minimum, values))

    def statistics(self, scores: Sequence[float]) -> list[np.ndarray]:
        """The mean, σ, and the quantile at each of `scores`."""
        return [*self.moments(), *map(self.quantile, scores)]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and σ."""
        weighted = list(zip(_WEIGHTS, self.values, strict=True))
        average = sum(weight * value for weight, value in weighted)
        variance = sum((weight * (value - average) ** 2 for weight, value in weighted), self.spread)
        return np.maximum(average + self.shift, self.least), np.sqrt(variance)

    def quantile(self, score: float) -> np.ndarray:
        """The two parts add in quadrature on each side of the centre."""
        centre, ends = self.values[len(NODES) // 2], (self._at(score), self._at(-score))
        if score >= 0:
            reach = np.maximum(np.maximum(*ends) - centre, 0)
            return np.maximum(centre + self.shift + np.sqrt(reach**2 + score**2 * self.spread), self.least)
        # The other errors matter less in a smaller flood, so the lower side is combined on a root scale.
        root = np.sqrt(np.maximum(centre, 0))
        reach = np.maximum(root - np.sqrt(np.maximum(np.minimum(*ends), 0)), 0)
        low = np.maximum(root - np.sqrt(reach**2 + ratio(score**2 * self.spread, 4 * centre)), 0)
        found = np.maximum(low**2 + self.shift * ratio(low, root), 0)
        if not self.least.any():
            return found
        reach = np.maximum(centre - np.minimum(*ends), 0)
        signed = centre + self.shift - np.sqrt(reach**2 + score**2 * self.spread)
        return np.where(self.least < 0, signed, found)

    def exceedance(self, level: Any) -> np.ndarray:
        """The probability of exceeding `level`. Most cells cannot reach it, and are spared the search."""
        score, level = float(SCORES[-1]), np.asarray(level)
        highest = functools.reduce(np.maximum, (*self.values, self._at(score), self._at(-score)))
        reached = highest + np.maximum(self.shift, 0) + score * np.sqrt(self.spread) > level
        reached |= level < 0

        def chosen(values: Any) -> np.ndarray:
            return np.broadcast_to(values, reached.shape)[reached]

        part = Surface([chosen(value) for value in self.values], chosen(self.shift), chosen(self.spread))
        found = np.zeros(reached.shape)
        found[reached] = exceedance(part.quantile, chosen(level))
        return found

    def _at(self, score: float) -> np.ndarray:
        index = min(max(math.floor(score - NODES[0]), 0), len(NODES) - 2)
        return self.values[index] + (score - NODES[index]) * (self.values[index + 1] - self.values[index])


def in_blocks(function: Callable[..., Sequence[np.ndarray]], *arguments: Any) -> list[np.ndarray]:
    """An elementwise `function` of trees whose arrays share one shape, on all cores and in float32.

    Maps through time are many times the size of the cache, so on whole arrays each of the function's hundred
    operations would wait for memory.
    """
    leaves, tree = jax.tree.flatten(arguments)
    flat, like = [np.asarray(leaf).reshape(-1) for leaf in leaves], leaves[0]

    def block(first: int) -> Sequence[np.ndarray]:
        parts = [leaf[first : first + _BLOCK].astype(np.float32) for leaf in flat]
        return function(*jax.tree.unflatten(tree, parts))

    def keep(first: int, parts: Sequence[np.ndarray]) -> None:
        for whole, part in zip(results, parts, strict=True):
            whole[first : first + _BLOCK] = part

    head = block(0)
    results = [np.empty(like.size, like.dtype) for _ in head]
    keep(0, head)
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(lambda first: keep(first, block(first)), range(_BLOCK, like.size, _BLOCK)))
    return [whole.reshape(like.shape) for whole in results]
