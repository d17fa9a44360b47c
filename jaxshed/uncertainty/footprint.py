"""The memory that each method of propagation will need, found without running it."""

from typing import NamedTuple

from jaxshed.runtime.memory import KEPT, capped
from jaxshed.runtime.need import Need
from jaxshed.runtime.sharding import mesh_for, workers_for
from jaxshed.solvers.simulate import Plan
from jaxshed.uncertainty.linear.covariance_factor import (
    default_columns,
    is_sampled,
    leading_modes,
    probe_count,
)
from jaxshed.uncertainty.linear.short_fields import gradient_count, has_short
from jaxshed.uncertainty.second_order import MOST_RUNS
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.space import ErrorSpace

_SECOND_ORDER_OUTPUTS = 22
"""The runs along the first axis, the sums, and both kinds of band."""
_PAPER_PLANES = 100
"""The six-by-six blocks of Algorithm 1, beside a run."""
_FFT_COPIES = 6


class FactorPlan(NamedTuple):
    """The most that `choose_factor` will make.

    Attributes:
        gradients: How many it is given. None are needed if no field is sampled.
        kept, making: Its memory; and the most at once while it is made, with the gradients.
    """

    columns: int
    modes: int
    gradients: int
    kept: Need
    making: Need

    @classmethod
    def of(cls, space: ErrorSpace, gradients: int) -> "FactorPlan":
        each = default_columns(space)
        gradients *= any(is_sampled(block, each) for block in space.blocks)
        columns, modes, rows = 0, 0, [0]
        for block in space.blocks:
            sampled = is_sampled(block, each)
            count = max(leading_modes(block, each), gradients) if sampled else block.size
            columns += count + sampled * probe_count(count, each)
            modes += count
            rows.append(8 * count * block.size)
        kept = Need(fields=2 * sum(rows)) + correlating(space)
        # The modes of short fields are made for all of them at once.
        largest = max(*rows, 8 * gradients * space.size * has_short(space, each))
        return cls(
            columns, modes, gradients, kept, kept + Need(fields=4 * largest + 16 * gradients * space.size)
        )


class Footprint(NamedTuple):
    """Of one job: the most at once, what it returns, and the finished simulations that it offers to keep."""

    peak: Need
    result: Need
    offered: Need


class Propagation:
    """The memory of `propagate` and of its steps, at the default number of columns."""

    def __init__(self, space: ErrorSpace, plan: Plan) -> None:
        self.space, self.plan, self.sizes = space, plan, Sizes.of(space.model, plan, space.size)
        self.factor = FactorPlan.of(space, gradient_count(space, plan, default_columns(space)))

    def by(self, method: str, members: int) -> Footprint:
        """The method "auto" may go on to second order, and so counts as that."""
        sizes, outputs = self.sizes, self.sizes.outputs
        if method == "none" or not self.space.size:
            return Footprint(Need(["run"]) + sizes.run() + outputs, 2 * outputs, sizes.saved())
        if method == "paper":
            running = Need(["paper"], grid=_PAPER_PLANES * sizes.plane) + sizes.run(1, variances=True)
            return Footprint(running + 2 * outputs | 6 * outputs, self.estimate, 2 * sizes.saved())
        if method == "monte-carlo":
            return Footprint(
                self.monte_carlo(members), self.estimate + self.sample(members), 4 * sizes.saved()
            )
        offered = self.offered_by_columns + (method != "first-order") * MOST_RUNS * sizes.saved()
        return Footprint(self.factoring() | self.banding(method), self.estimate, offered)

    def banding(self, method: str) -> Need:
        """All of a method by derivatives that comes after the covariance factor is made."""
        second = Need() if method == "first-order" else self.second_order(self.ensemble())
        return self.factor.kept + (self.linearising() | second)

    @property
    def estimate(self) -> Need:
        """An `Estimate`: four sets of outputs, and each source's shares."""
        return 4 * self.sizes.outputs + len(self.space.blocks) * self.sizes.figures

    @property
    def linearisation(self) -> Need:
        return 2 * self.sizes.outputs + self.factor.columns * self.sizes.figures

    @property
    def offered_by_columns(self) -> Need:
        batch = self.sizes.tangent_batch(self.factor.columns)
        return -(-self.factor.columns // batch) * self.sizes.saved(batch)

    def factoring(self) -> Need:
        """Making the covariance factor: a run, and its gradients, if any field is sampled."""
        factor, sizes = self.factor, self.sizes
        if not factor.gradients:
            return factor.making
        found = Need(
            ["run"], fields=8 * factor.gradients * sizes.errors, series=factor.gradients * sizes.series
        )
        return found + sizes.adjoint(self.space.model, self.plan, factor.gradients) | factor.making

    def linearising(self) -> Need:
        """Carrying all the columns, and then joining and squaring what they gave."""
        sizes, columns = self.sizes, self.factor.columns
        carrying = _devices() * sizes.tangent(columns) + self.linearisation
        return carrying | 2 * self.linearisation + columns * sizes.figures + 2 * sizes.outputs

    def ensemble(self) -> Need:
        """The members that run at once, and one that waits to be read."""
        member = self.sizes.member
        return max(workers_for(member.arrays), _devices()) * member + self.sizes.outputs

    def second_order(self, running: Need) -> Need:
        axes = Need(fields=8 * MOST_RUNS * self.sizes.errors)
        held = self.linearisation + axes + _SECOND_ORDER_OUTPUTS * self.sizes.outputs
        return held + (running | 2 * self.factor.columns * self.sizes.figures)

    def sample(self, members: int) -> Need:
        """The members that are kept for their quantiles."""
        figures = self.sizes.figures.arrays
        return Need(members=max(capped(members * figures, KEPT), 2 * figures))

    def monte_carlo(self, members: int) -> Need:
        # The two sums are in float64 at any precision.
        wide = self.sizes._replace(itemsize=8).outputs
        held = self.sizes.outputs + 2 * wide + self.sample(members) + correlating(self.space)
        return held + (self.ensemble() + wide | 4 * wide + 2 * self.sample(members))


def correlating(space: ErrorSpace) -> Need:
    """Applying the covariance to one vector, by FFT."""
    torus = max((block.largest_torus for block in space.blocks), default=0)
    return Need(fields=8 * (_FFT_COPIES * torus + 3 * space.size))


def _devices() -> int:
    """How many of this process's devices each take a run of their own."""
    mesh = mesh_for("runs")
    return len(mesh.local_devices) if mesh else 1
