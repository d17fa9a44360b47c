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
from jaxshed.inference.calibration.patches import (
    AbstractPatches,
    CellPatches,
    ClassPatches,
    StorePatches,
    StructurePatches,
)
from jaxshed.numerics.arrays import Field, as_float
from jaxshed.physics.model import Model
from jaxshed.physics.parameters import PARAMETERS, structure_of
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.correlation import Block
from jaxshed.uncertainty.prior import log_moments
from jaxshed.uncertainty.sources import Source, Uncertainty

Classes = Mapping[str, Float[ArrayLike, "rows cols"] | ClassPatches]
"""For some parameters, the class code of each cell, or NaN where it has none; or those within the cells."""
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
    """The logarithm of a patch's factor is Σ_k weight_k x[index_k], where x has an entry for each term."""

    index: Int[Array, "k *patches"]
    weight: Float[Array, "k *patches"]
    patches: AbstractPatches

    def __call__(self, x: Float[Array, " terms"]) -> Field:
        return jnp.sum(self.weight * x[self.index], 0)

    def plane(self, term: int) -> np.ndarray:
        """The weight of one term in each patch."""
        return np.sum(np.asarray(self.weight) * (np.asarray(self.index) == term), 0)

    def cover(self, model: Model, term: int) -> np.ndarray:
        """The same, times the area of each patch."""
        return self.patches.area(model) * self.plane(term)

    def variance(self, covariance: Float[np.ndarray, "terms terms"]) -> np.ndarray:
        """The variance of each patch's logarithm, if x has this covariance."""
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

    def patterns(self, model: Model, classes: Classes) -> dict[str, Pattern]:
        return {name: self._pattern(name, model, classes) for name in self.names}

    def means(self, model: Model, classes: Classes) -> Float[np.ndarray, " terms"]:
        """The model's mean value under each term, or NaN for a term that covers no ground."""
        means = np.empty(len(self.terms))
        for name, pattern in self.patterns(model, classes).items():
            values = pattern.patches.values(model, name)
            means[self.places(name)] = [_mean(values, pattern.cover(model, p)) for p in self.places(name)]
        return means

    def _pattern(self, name: str, model: Model, classes: Classes) -> Pattern:
        places = {self.terms[place]: place for place in self.places(name)}
        patches = _unclassed(name, model)
        if list(places) == [Term(name)]:
            return Pattern(jnp.array([places[Term(name)]], jnp.int32), as_float([1]), patches)
        if name in self.lattices:
            patches, (keys, weight) = CellPatches(), _corners(model.grid.shape, self.lattices[name])
            wanted = {np.ravel_multi_index(t.knot or (), self.lattices[name]): p for t, p in places.items()}
        else:
            patches, codes = _classed(name, model, classes)
            keys, weight = codes[None], np.ones((1, *codes.shape))
            wanted = {term.code: place for term, place in places.items()}  # type: ignore[misc]
        index = np.full(keys.shape, -1)
        for key, place in wanted.items():
            index[np.isnan(keys) if key is None else keys == key] = place
        return Pattern(jnp.asarray(np.maximum(index, 0), jnp.int32), as_float(weight * (index >= 0)), patches)


def patterns_of(
    layout: Layout, models: Sequence[Model], classes: Sequence[Classes]
) -> list[dict[str, Pattern]]:
    """Those of each model. Flat cells are the same in all, so they share one copy."""
    if models[0].subgrid is None:
        return [layout.patterns(models[0], classes[0])] * len(models)
    return list(map(layout.patterns, models, classes))


def scale(model: Model, patterns: Mapping[str, Pattern], x: Float[Array, " terms"]) -> Model:
    """The model with its parameters multiplied by the factors exp(x)."""
    for name, pattern in patterns.items():
        model = pattern.patches.scaled(model, name, pattern(x))
    return model


def choose_layout(models: Sequence[Model], prior: Uncertainty, classes: Sequence[Classes]) -> Layout:
    """A field for a source with a length; else a term for each class; else one term.

    Each model has its own `classes`.
    """
    grid, terms, lattices = models[0].grid, [], {}
    for name, source in prior.sources.items():
        if name == "rain":
            continue
        if np.shape(source.cv) not in ((), grid.shape):
            raise InputError(f"The cv of {name} has shape {np.shape(source.cv)}. Give one of {grid.shape}.")
        if math.isfinite(source.length) and (kind := structure_of(name)):
            raise InputError(f"A fit finds one factor on the {name} of all {kind}. Remove its length.")
        if math.isfinite(source.length):
            lattice = lattices[name] = _lattice(grid, source.length)
            keys, weight = _corners(grid.shape, lattice)
            free = np.any([_free(CellPatches(), model, name, source) for model in models], 0)
            terms += [
                Term(name, knot=divmod(int(k), lattice[1])) for k in np.unique(keys[free & (weight > 0)])
            ]
        elif name in classes[0]:
            found = []
            for model, own in zip(models, classes, strict=True):
                patches, codes = _classed(name, model, own)
                found.append(np.unique(codes[_free(patches, model, name, source)]))
            terms += [Term(name, None if np.isnan(c) else int(c)) for c in np.unique(np.concatenate(found))]
        elif any(_free(_unclassed(name, model), model, name, source).any() for model in models):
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
    patterns, area = layout.patterns(model, classes), CellPatches().area(model)
    sources, terms = prior.sources, layout.terms
    (std, drift), unresolved = np.zeros((2, len(terms))), {}
    common = np.array([1 if term.code is None else SHARED_BY_CLASSES for term in terms])
    within = np.sqrt(np.outer(common, common)) + np.diag(1 - common)
    for place, term in enumerate(terms):
        pattern = patterns[term.name]
        cover = pattern.cover(model, place)
        # A class may be in other events than this model's.
        cover = cover if cover.any() else pattern.patches.area(model)
        cv = _mean(pattern.patches.fill(model, sources[term.name].cv), cover)
        std[place], drift[place] = log_moments(term.name, means[place], cv)
    for name in layout.lattices:
        alike = [p for other in layout.lattices if sources[other].length == sources[name].length
                 for p in layout.places(other)]  # fmt: skip
        for place in layout.places(name):
            weights = area * patterns[name].plane(place)
            image = _correlate(model.grid, sources[name], weights / weights.sum())
            within[place, alike] = [_mean(image, area * patterns[terms[p].name].plane(p)) for p in alike]
        # The knots carry only a share of a cell's variance, and so only that share of its drift.
        resolved = np.clip(patterns[name].variance(within), 0, 1)
        for place in layout.places(name):
            drift[place] *= _mean(resolved, area * patterns[name].plane(place))
        covered = 1.0 * area * np.asarray(patterns[name].weight).any(0)
        spacing = np.max(np.multiply(area.shape, (model.grid.dy, model.grid.dx)) / layout.lattices[name])
        # Variances add in logarithms.
        rest = math.log1p(_mean(sources[name].cv, 1.0 * area) ** 2) * (1 - _mean(resolved, covered))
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


def _unclassed(name: str, model: Model) -> AbstractPatches:
    """A factor on a cell is the same factor on each of its stores, unless it acts on the odds."""
    if structure_of(name):
        return StructurePatches(len(model.parameter(name)))
    varies = model.subgrid is not None and name in model.subgrid.relative
    return StorePatches.whole(model) if varies and PARAMETERS[name].bounded else CellPatches()


def _classed(name: str, model: Model, classes: Classes) -> tuple[AbstractPatches, np.ndarray]:
    """Patches of one class each, and their codes."""
    if isinstance(given := classes.get(name), ClassPatches):
        return given
    if given is None or np.shape(given) != model.grid.shape:
        raise InputError(f"{name} is fitted by class. Give it a map of classes that covers the grid.")
    patches = _unclassed(name, model)
    return patches, patches.fill(model, np.asarray(jax.device_get(given), float))


def _free(patches: AbstractPatches, model: Model, name: str, source: Source) -> np.ndarray:
    """A factor cannot move a value that is at either end of its range."""
    values = np.asarray(patches.values(model, name))
    uncertain = (patches.area(model) > 0) & (patches.fill(model, source.cv) > 0)
    return uncertain & (values > 0) & (values < PARAMETERS[name].bound)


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
