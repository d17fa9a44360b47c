"""How the fitted factors of one parameter spread over the ground, and their prior."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Field, as_float
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.correlation import Block
from jaxshed.uncertainty.prior import log_moments, multiplied
from jaxshed.uncertainty.sources import Source, Uncertainty

Classes = Mapping[str, Float[ArrayLike, "rows cols"]]
"""For some parameters, the class code of each cell, or NaN where it has none."""
Lattice = tuple[int, int]
"""How many rows and columns of knots span the grid, from its first cell to its last."""
MOST_KNOTS = 64
SHARED_BY_CLASSES = 0.5
"""The share of a parameter's prior variance that is common to its classes."""


class Term(NamedTuple):
    """One fitted factor: for a class, at a knot of a smooth field, or else for all cells without a class."""

    name: str
    code: int | None = None
    knot: tuple[int, int] | None = None

    @property
    def label(self) -> str:
        if self.knot is not None:
            return f"{self.name} at knot {self.knot}"
        return self.name if self.code is None else f"{self.name} of class {self.code}"


class Prior(NamedTuple):
    """The normal prior of x, the logarithms of the factors.

    Attributes:
        mean: Minus the drift of `uncertainty.prior`, so that each parameter has its stated value as its mean.
        unresolved: For each field, the error that is too fine for its knots. It has the rest of the variance.
    """

    mean: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    unresolved: dict[str, Source]


class Pattern(eqx.Module):
    """The logarithm of a cell's factor is Σ_k weight_k x[index_k], where x has an entry for each term."""

    index: Int[Array, "k *grid"]
    weight: Float[Array, "k *grid"]

    def __call__(self, x: Float[Array, " terms"]) -> Field:
        return jnp.sum(self.weight * x[self.index], 0)

    def plane(self, term: int) -> np.ndarray:
        """The weight of one term in each cell."""
        return np.sum(np.asarray(self.weight) * (np.asarray(self.index) == term), 0)

    def variance(self, covariance: Float[np.ndarray, "terms terms"]) -> np.ndarray:
        """The variance of each cell's logarithm, if x has this covariance."""
        corners = list(zip(np.asarray(self.index), np.asarray(self.weight), strict=True))
        return np.sum([v * w * covariance[i, j] for i, v in corners for j, w in corners], 0)


class Layout(NamedTuple):
    """All the terms, and the lattice of each parameter that is a smooth field."""

    terms: tuple[Term, ...]
    lattices: Mapping[str, Lattice]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(term.name for term in self.terms))

    def places(self, name: str) -> list[int]:
        return [place for place, term in enumerate(self.terms) if term.name == name]

    def patterns(self, grid: Grid, classes: Classes) -> dict[str, Pattern]:
        return {name: self._pattern(name, grid, classes) for name in self.names}

    def means(self, model: Model, classes: Classes) -> Float[np.ndarray, " terms"]:
        """The model's mean value under each term, or NaN for a term that covers no cell."""
        patterns, mask = self.patterns(model.grid, classes), np.asarray(model.grid.mask)
        return np.array(
            [
                _mean(model.parameter(term.name), mask * patterns[term.name].plane(place))
                for place, term in enumerate(self.terms)
            ]
        )

    def _pattern(self, name: str, grid: Grid, classes: Classes) -> Pattern:
        places = {self.terms[place]: place for place in self.places(name)}
        if list(places) == [Term(name)]:
            return Pattern(jnp.array([places[Term(name)]], jnp.int32), as_float([1]))
        if name in self.lattices:
            keys, weight = _corners(grid.shape, self.lattices[name])
            wanted = {np.ravel_multi_index(t.knot or (), self.lattices[name]): p for t, p in places.items()}
        else:
            keys, weight = _codes(classes, name, grid)[None], np.ones((1, *grid.shape))
            wanted = {term.code: place for term, place in places.items()}  # type: ignore[misc]
        index = np.full(keys.shape, -1)
        for key, place in wanted.items():
            index[np.isnan(keys) if key is None else keys == key] = place
        return Pattern(jnp.asarray(np.maximum(index, 0), jnp.int32), as_float(weight * (index >= 0)))


def scale(model: Model, patterns: Mapping[str, Pattern], x: Float[Array, " terms"]) -> Model:
    """The model with its parameters multiplied by the factors exp(x)."""
    return model.with_parameters(
        **{name: multiplied(name, model.parameter(name), pattern(x)) for name, pattern in patterns.items()}
    )


def choose_layout(models: Sequence[Model], prior: Uncertainty, classes: Classes) -> Layout:
    """A field for a source with a length; else a term for each class; else one term."""
    grid, mask = models[0].grid, np.asarray(models[0].grid.mask)
    terms, lattices = [], {}
    for name, source in prior.sources.items():
        if name == "rain":
            continue
        if np.shape(source.cv) not in ((), grid.shape):
            raise InputError(f"The cv of {name} has shape {np.shape(source.cv)}. Give one of {grid.shape}.")
        free = mask & (np.asarray(source.cv) > 0)
        # A factor cannot move a value that is at either end of its range.
        values = np.array([grid.fill(model.parameter(name)) for model in models])
        free &= np.any((values > 0) & (values < PARAMETERS[name].bound), 0)
        if math.isfinite(source.length):
            lattice = lattices[name] = _lattice(grid, source.length)
            keys, weight = _corners(grid.shape, lattice)
            terms += [
                Term(name, knot=divmod(int(k), lattice[1])) for k in np.unique(keys[free & (weight > 0)])
            ]
        elif name in classes:
            codes = _codes(classes, name, grid)
            terms += [Term(name, int(code)) for code in np.unique(codes[free & np.isfinite(codes)])]
            terms += [Term(name)] * bool(np.isnan(codes[free]).any())
        elif free.any():
            terms.append(Term(name))
    if not terms:
        raise InputError(
            "There is nothing to fit. Under [uncertainty], give a coefficient of variation to parameters "
            "that are not zero, as in manning = 0.5 and conductivity = 0.8. Rain is not fitted."
        )
    return Layout(tuple(terms), {name: lattices[name] for name in {t.name for t in terms} & set(lattices)})


def prior_of_terms(
    layout: Layout, model: Model, prior: Uncertainty, classes: Classes, means: np.ndarray
) -> Prior:
    """The distribution that `prior` gives the terms, whose stated values are `means`."""
    patterns, mask = layout.patterns(model.grid, classes), np.asarray(model.grid.mask)
    sources, terms = prior.sources, layout.terms
    (std, drift), unresolved = np.zeros((2, len(terms))), {}
    common = np.array([1 if term.code is None else SHARED_BY_CLASSES for term in terms])
    within = np.sqrt(np.outer(common, common)) + np.diag(1 - common)
    for place, term in enumerate(terms):
        cv = _mean(sources[term.name].cv, mask * patterns[term.name].plane(place))
        std[place], drift[place] = log_moments(term.name, means[place], cv)
    for name in layout.lattices:
        alike = [p for other in layout.lattices if sources[other].length == sources[name].length
                 for p in layout.places(other)]  # fmt: skip
        for place in layout.places(name):
            weights = mask * patterns[name].plane(place)
            image = _correlate(model.grid, sources[name], weights / weights.sum())
            within[place, alike] = [_mean(image, mask * patterns[terms[p].name].plane(p)) for p in alike]
        # The knots carry only a share of a cell's variance, and so only that share of its drift.
        resolved = np.clip(patterns[name].variance(within), 0, 1)
        for place in layout.places(name):
            drift[place] *= _mean(resolved, mask * patterns[name].plane(place))
        covered = 1.0 * (mask & np.asarray(patterns[name].weight).any(0))
        spacing = np.max(np.multiply(mask.shape, (model.grid.dy, model.grid.dx)) / layout.lattices[name])
        # Variances add in logarithms.
        rest = math.log1p(_mean(sources[name].cv, 1.0 * mask) ** 2) * (1 - _mean(resolved, covered))
        cv = math.sqrt(math.expm1(max(rest, 0)))
        unresolved[name] = Source(cv, min(sources[name].length, float(spacing) / 2))
    which = [layout.names.index(term.name) for term in terms]
    between = prior.correlation(tuple(layout.names))[np.ix_(which, which)]
    return Prior(-drift, np.outer(std, std) * between * (within + within.T) / 2, unresolved)


def _mean(values: ArrayLike, weights: np.ndarray) -> float:
    return float(np.sum(np.asarray(values) * weights) / weights.sum()) if weights.any() else math.nan


def _correlate(grid: Grid, source: Source, weights: np.ndarray) -> np.ndarray:
    lengths = (source.length / grid.dy, source.length / grid.dx)
    block = Block(("",), (1, 1, *weights.shape), ((1.0,),), length_in_cells=lengths)  # type: ignore[arg-type]
    return block.correlate(weights.ravel()).reshape(weights.shape)


def _codes(classes: Classes, name: str, grid: Grid) -> np.ndarray:
    if name not in classes or np.shape(classes[name]) != grid.shape:
        raise InputError(f"{name} is fitted by class. Give it a map of classes that covers the grid.")
    return np.asarray(jax.device_get(classes[name]), float)


def _lattice(grid: Grid, length: float) -> Lattice:
    """Knots half a correlation length apart, or further where they would be too many."""
    cells = np.array(grid.shape)
    spacing = max(length / 2, min(grid.dx, grid.dy))
    while True:
        counts = np.minimum(np.ceil((cells - 1) * [grid.dy, grid.dx] / spacing) + 1, cells).astype(int)
        if counts.prod() <= MOST_KNOTS:
            return int(counts[0]), int(counts[1])
        spacing *= 1.05


def _corners(shape: tuple[int, ...], lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The four knots around each cell, as flat indices, and their bilinear weights."""
    sides = []
    for cells, knots in zip(shape, lattice, strict=True):
        before, past = np.divmod(np.linspace(0, knots - 1, cells), 1)
        sides.append([(before, 1 - past), (np.minimum(before + 1, knots - 1), past)])
    pairs = [(row, col) for row in sides[0] for col in sides[1]]
    keys = np.array([np.add.outer(row[0] * lattice[1], col[0]) for row, col in pairs], int)
    return keys, np.array([np.outer(row[1], col[1]) for row, col in pairs])
