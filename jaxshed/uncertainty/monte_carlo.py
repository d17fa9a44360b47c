"""Seeded Latin-hypercube sampling from the paper's distributions, with any solver."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from jaxshed.errors import InputError, NumericalError
from jaxshed.numerics.time_loop import Progress
from jaxshed.runtime.memory import KEPT, fits
from jaxshed.runtime.store import Arrays, current_store, pack, unpack, using_store
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import Member, run_members
from jaxshed.uncertainty.estimate import Estimate, Outputs
from jaxshed.uncertainty.intervals import from_moments
from jaxshed.uncertainty.linear.first_order import nominal_model
from jaxshed.uncertainty.space import ErrorSpace
from jaxshed.uncertainty.stages import run_model

_MOST_STRATIFIED = 256


class Runner(Protocol):
    """Gives each member's solution, in order, as `run_members` does."""

    def __call__(self, space: ErrorSpace, plan: Plan, members: Iterable[Member], /) -> Iterator[Solution]: ...


def sample_errors(space: ErrorSpace, members: int, seed: int) -> Iterator[Vector]:
    """Each member's z. Errors that are few are stratified over the members; fields are drawn freely."""
    random = np.random.default_rng([seed, 2])
    strata = {}
    for block in space.blocks:
        if np.prod(block.noise_shape) <= _MOST_STRATIFIED:
            ranks = random.permuted(np.tile(np.arange(members), (*block.noise_shape, 1)), axis=-1)
            strata[block] = ndtri((ranks + random.uniform(1e-9, 1, ranks.shape)) / members)
    for member in range(members):
        parts = [b.colour(strata[b][..., member]) if b in strata else b.sample(random) for b in space.blocks]
        yield np.concatenate(parts)


def monte_carlo(
    space: ErrorSpace,
    plan: Plan,
    members: int,
    seed: int = 0,
    level: float = 0.95,
    family: str = "auto",
    progress: Progress | None = None,
    visit: Callable[[Solution], None] | None = None,
    run: Runner = run_members,
    nominal: Solution | None = None,
) -> Estimate:
    """Run the members, and sum their statistics as they come. `visit` is shown each that did not fail.

    With the family "auto", the bands of all but `maps` are the members' own quantiles. A `nominal` that is
    given is not run.
    """
    if members < 2:
        raise InputError(f"members is {members}. A spread needs two or more.")
    nominal = nominal or raise_on_failure(run_model(plan, nominal_model(space)))
    duration, store = float(np.asarray(plan.times)[-1]), None if visit else current_store()
    sums = _Sums(Outputs.of(nominal))
    key, saved = store.find((space, plan, members, seed, run)) if store else ("", None)
    if store and saved:
        sums.restore(saved)
        store.resumed = duration
    errors = ((z, 1.0) for z in itertools.islice(sample_errors(space, members, seed), sums.seen, None))
    # The sums are the checkpoint, so only members that a longer run may continue need their own.
    with using_store(store if space.model.is_continuous else None):
        for solution in run(space, plan, errors):
            sums.add(solution)
            if store:
                store.offer(key, sums.arrays, finished=sums.seen == members)
            if progress:
                progress(duration * sums.seen / members)
            if visit and not solution.failed:
                visit(solution)
    count, mean, squares, kept = sums.count, sums.mean, sums.squares, sums.kept
    if count < 2:
        raise NumericalError(
            f"{members - count} of {members} members failed. Try a shorter step, in float64."
        )
    warnings = []
    if count < members:
        warnings.append(f"{members - count} of {members} members failed, so the band may be too narrow.")
    if len(kept) < count:
        warnings.append(
            f"Quantiles and probabilities come from the first {len(kept)} members, as no more fit in memory. "
            'Means and σ use all. For bands from those, set uncertainty.interval = "normal".'
        )
    sample = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
    # A member with no flow has no time of peak.
    timed = [
        t[peak > 0] if peak.any() else t for t, peak in zip(sample.peak_time.T, sample.peak.T, strict=True)
    ]
    std = jax.tree.map(lambda total: np.sqrt(total / (count - 1)), squares)
    estimate = from_moments(
        nominal,
        replace(mean, peak_time=np.array([times.mean() for times in timed])),
        replace(std, peak_time=np.array([times.std(ddof=min(1, len(times) - 1)) for times in timed])),
        level,
        family,
        method="monte-carlo",
        reason=f"{members} Latin-hypercube members, seed {seed}",
        warnings=tuple(warnings),
        std_error=(2 * (count - 1)) ** -0.5,
        failed_members=members - count,
        runs=members + 1,
    )
    if family != "auto":
        return estimate

    def quantile(share: float, maps: Any) -> Outputs:
        found = jax.tree.map(lambda leaf: np.quantile(leaf, share, axis=0, method="median_unbiased"), sample)
        return replace(found, maps=maps, peak_time=np.array([np.quantile(times, share) for times in timed]))

    def at_score(values: Any, score: float) -> Any:
        return jax.tree.map(lambda leaf: np.quantile(leaf, ndtr(score), 0, method="median_unbiased"), values)

    return replace(
        estimate,
        lower=quantile((1 - level) / 2, estimate.lower.maps),
        upper=quantile((1 + level) / 2, estimate.upper.maps),
        depth_exceedance=lambda depth: np.mean(sample.max_depth > depth, axis=0),
        discharge_exceedance=lambda discharge: np.mean(sample.peak > discharge, axis=0),
        stored_quantiles=None if sample.max_stored is None else partial(at_score, sample.max_stored),
        greatest_quantiles=sample.greatest and partial(at_score, sample.greatest),
        greatest_sample=sample.greatest,
    )


class _Sums:
    """The statistics of the members so far."""

    def __init__(self, like: Outputs) -> None:
        self.seen, self.count = 0, 0
        self.mean, self.squares = (jax.tree.map(lambda leaf: np.zeros(leaf.shape), like) for _ in range(2))
        self.kept: list[Outputs] = []

    def add(self, solution: Solution) -> None:
        self.seen += 1
        if solution.failed:
            return
        self.count, outputs = self.count + 1, Outputs.of(solution)
        jax.tree.map(lambda *leaves: _accumulate(self.count, *leaves), self.mean, self.squares, outputs)
        small = jax.tree.map(np.array, replace(outputs, maps=None))
        if self.count <= 2 or fits(self.count * sum(leaf.nbytes for leaf in jax.tree.leaves(small)), KEPT):
            self.kept.append(small)

    def arrays(self) -> Arrays:
        counts = np.array([self.seen, self.count, len(self.kept)])
        return {"counts": counts, **pack((self.mean, self.squares), "sums"), **pack(self.kept, "kept")}

    def restore(self, saved: Arrays) -> None:
        self.seen, self.count, kept = saved["counts"].tolist()
        self.kept = unpack([replace(self.mean, maps=None)] * kept, "kept", saved)
        self.mean, self.squares = jax.tree.map(np.array, unpack((self.mean, self.squares), "sums", saved))


def _accumulate(count: int, mean: np.ndarray, squares: np.ndarray, value: np.ndarray) -> None:
    """Welford's update, in place."""
    change = value - mean
    mean += change / count
    squares += change * (value - mean)
