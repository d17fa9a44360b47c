"""Posterior samples that still agree with the gauges, for Monte Carlo and second-order bands.

The errors that fit the readings lie along a curved ridge, so a sample of the Laplace approximation may fit
them badly. A run that departs from the linear model's readings is moved back by the Kalman gain, as in one
step of randomised maximum likelihood. Where the readings have no derivative, as at a dry gauge, the sample is
drawn in towards the most probable run by bisection.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxshed.inference.assimilation.assimilate import LinearisedObservations
from jaxshed.inference.assimilation.posterior import ConditionedSpace
from jaxshed.numerics.arrays import as_float
from jaxshed.numerics.time_loop import Progress
from jaxshed.solvers.simulate import Plan, raise_on_failure
from jaxshed.solvers.state import Solution
from jaxshed.uncertainty.axes import principal_axes
from jaxshed.uncertainty.correlation import Vector
from jaxshed.uncertainty.ensemble import Member, run_members
from jaxshed.uncertainty.estimate import Outputs
from jaxshed.uncertainty.intervals import least
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor
from jaxshed.uncertainty.linear.first_order import Linearisation
from jaxshed.uncertainty.probes import Design, Probes
from jaxshed.uncertainty.second_order import SecondOrder
from jaxshed.uncertainty.space import ErrorSpace

_LEAST_CORRECTION = 0.5
"""In posterior σ. A smaller correction is not worth another run."""
_MOST_MISFIT = 9.0
_HALVINGS = 3


class PosteriorSampler(NamedTuple):
    """Runs members of a conditioned space. `linear` is its linearisation at the centre."""

    space: ConditionedSpace
    covariance_factor: CovarianceFactor
    linear: Linearisation
    observations: LinearisedObservations

    def __call__(self, prior: ErrorSpace, plan: Plan, members: Iterable[Member]) -> Iterator[Solution]:
        """As `run_members`."""
        return (self._member(prior, plan, z, variance) for z, variance in members)

    def _member(self, prior: ErrorSpace, plan: Plan, z: Vector, variance: Vector | float) -> Solution:
        observations, centre = self.observations, np.asarray(self.space.centre.z)
        update = observations.update
        arguments = as_float(z), as_float(np.broadcast_to(variance, z.shape))
        z_full, variance = jax.device_get(eqx.filter_jit(ConditionedSpace.locate)(self.space, *arguments))
        coefficients = np.zeros(len(self.covariance_factor))
        coefficients[~self.covariance_factor.is_probe] = self.covariance_factor.coefficients(z)

        def attempt(change: Vector, share: float = 1.0) -> tuple[Solution, np.ndarray]:
            (solution,) = run_members(prior, plan, [(centre + share * change, variance)], 1)
            miss = jax.tree.map(
                lambda run, value, columns: (
                    np.maximum(value + np.tensordot(share * coefficients, columns, 1), least(run)) - run
                ),
                solution.series,
                jax.device_get(self.linear.solution.series),
                self.linear.factor.series,
            )
            return solution, observations.scale * observations.whitener(miss)

        change = z_full - centre
        solution, miss = attempt(change)
        if solution.failed:
            return solution
        step = update.solve(miss)
        if update.squared_distance(step) > _LEAST_CORRECTION**2:
            moved = change + self.covariance_factor.combine(step)
            other, other_miss = attempt(moved)
            if not other.failed and other_miss @ other_miss < miss @ miss:
                change, solution, miss = moved, other, other_miss
        allowed = _MOST_MISFIT + 3 * update.representation_variance
        if miss @ miss <= allowed:
            return solution
        # Bisect for the furthest run that agrees, and keep the nearest that does not if none is found.
        share, found = 0.5, False
        for halving in range(_HALVINGS):
            other, miss = attempt(change, share)
            agrees = miss @ miss <= allowed
            solution, found = other if agrees or not found else solution, found or agrees
            share += (1 if agrees else -1) * 0.25 / 2**halving
        return solution


class ConditionedSecondOrder(SecondOrder):
    """Divided differences whose runs are corrected by the `PosteriorSampler`."""

    def __init__(
        self, prior: ErrorSpace, plan: Plan, sampler: PosteriorSampler, progress: Progress | None
    ) -> None:
        self.prior, self.sampler = prior, sampler
        super().__init__(sampler.space, plan, sampler.covariance_factor, sampler.linear, progress)

    def choose_axes(self) -> np.ndarray:
        """The readings change the errors that are left with every run, so no axes last."""
        return principal_axes(self.guide, ~self.covariance_factor.is_probe)

    def choose_design(self, probes: Probes) -> Design:
        """Every run, since the sampler moves each, and the derivatives do not show how far."""
        return self.full_design

    def run(self, errors: Sequence[Vector], variance: Vector | None = None) -> Iterator[Outputs]:
        members = [(z, self.explained if variance is None else variance) for z in errors]
        for solution in self.sampler(self.prior, self.plan, members):
            self.runs += 1
            if self.progress:
                self.progress(float(solution.times[-1]) * (1 - 0.9**self.runs))
            yield Outputs.of(raise_on_failure(solution))
