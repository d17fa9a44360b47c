"""An observed storm: its model, and what was measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxshed.errors import InputError
from jaxshed.inference.calibration.patches import ClassPatches
from jaxshed.inference.calibration.patterns import Classes
from jaxshed.observations.gauge import Gauge
from jaxshed.observations.readings import in_span
from jaxshed.physics.forcing.padding import padded_alike
from jaxshed.physics.model import Model
from jaxshed.solvers.base import AbstractSolver
from jaxshed.solvers.simulate import Cells, Seconds
from jaxshed.terrain.subgrid.network import Places


@dataclass(frozen=True, eq=False)
class Total:
    """All the runoff that passed a site during an event.

    Args:
        site: The column of the series: 0 for the outlet, and then the `sites` in order.
        depth: The runoff in m, spread over `area`.
        area: In m². By default that of the whole domain.
        absolute, relative: Its error. Totals without an absolute error share one, which the fit estimates.
        name: What to call the site.
    """

    site: int
    depth: float
    area: float | None = None
    absolute: float | None = None
    relative: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        given = [value or 0 for value in (self.depth, self.area, self.absolute, self.relative)]
        if not all(0 <= value < np.inf for value in given) or self.area == 0:
            raise InputError("A Total needs a depth and errors of zero or more, and a positive area.")
        if self.absolute == 0 and not self.depth * (self.relative or 0):
            raise InputError("A runoff total has no error. Give it an absolute one, or leave the noise out.")


Observation = Gauge | Total


@dataclass(frozen=True, eq=False)
class Event:
    """One storm to fit.

    Args:
        model: The watershed at its prior values, with this event's rain and initial state.
        times: Output times in s, or only the duration. Totals are taken at the last. The times of the
            readings are added.
        observations: Gauges with values, and totals.
        sites, solver: As for `simulate`.
        name: What to call it in messages.
    """

    model: Model
    times: Seconds
    observations: Sequence[Observation]
    sites: Cells = field(default=(), kw_only=True)
    solver: AbstractSolver | None = field(default=None, kw_only=True)
    name: str = field(default="", kw_only=True)
    _classes: Mapping[str, ClassPatches] = field(default_factory=dict, kw_only=True, repr=False)
    """With sub-grid terrain, the classes within this model's stores, which other events may not share."""

    def __post_init__(self) -> None:
        if not len(self.observations) or not np.size(self.times):
            raise InputError(f"{self.label} needs a duration, and a Gauge with values or a Total.")
        for seen in self.observations:
            if not 0 <= seen.site <= np.size(self.sites) // 2:
                raise InputError(f"{self.label} has no site {seen.site}. Add its cell to `sites`.")
            if isinstance(seen, Gauge) and (seen.values is None or not len(seen.values)):
                raise InputError(f"{seen.label} has no values to fit. Give them, or leave it out.")
            if isinstance(seen, Gauge) and not in_span(seen, np.array([0, np.max(self.times)]))[-1]:
                raise InputError(f"{seen.label} is read after the last of `times`. Make the event longer.")

    def _refined(self, classes: Classes) -> Classes:
        """The `classes` of a fit, in as much detail as this event knows them."""
        return {name: self._classes.get(name, codes) for name, codes in classes.items()}

    @property
    def label(self) -> str:
        return f"Event '{self.name}'" if self.name else "An event"

    @property
    def cells(self) -> list[tuple[int, int]]:
        return [(row, col) for row, col in np.reshape(self.sites, (-1, 2)).astype(int).tolist()]

    @property
    def output_times(self) -> np.ndarray:
        """`times` and the times of the readings, as far as anything is observed."""
        read = [seen.times for seen in self.observations if isinstance(seen, Gauge)]
        times = np.unique(np.concatenate([np.atleast_1d(self.times), *read]).astype(float))
        return times if len(read) < len(self.observations) else times[times <= np.concatenate(read).max()]


def observed_values(observation: Observation) -> np.ndarray:
    return np.atleast_1d(
        np.asarray(observation.depth if isinstance(observation, Total) else observation.values)
    )


def quantity(observation: Observation) -> str:
    return "runoff" if isinstance(observation, Total) else observation.measures


def same_shapes(events: Sequence[Event]) -> list[Event]:
    """The same events, with one list of sites and with forcings of one length, to share a compilation."""
    grid = events[0].model.grid
    for event in events:
        other = event.model.grid
        if (other.dx, other.dy) != (grid.dx, grid.dy) or not np.array_equal(other.mask, grid.mask):
            raise InputError(f"{event.label} is on another grid than the first. Fit one ground at a time.")
        if (event.model.subgrid is None) != (events[0].model.subgrid is None):
            raise InputError(
                f"{event.label} and the first differ in having sub-grid terrain, so one value cannot suit "
                "both. Give all the same terrain.subgrid, run.solver and run.routing."
            )
    sites = list(dict.fromkeys(site for event in events for site in _sites(event)))
    cells, models = [cell for cell, _ in sites], padded_alike([event.model for event in events])

    def moved(event: Event, model: Model) -> Event:
        columns = [0, *(1 + sites.index(site) for site in _sites(event))]
        observations = [replace(seen, site=columns[seen.site]) for seen in event.observations]
        # A site finds its pixel, line or culvert by its place in the list, and that has moved.
        listed, own = jnp.array(cells, jnp.int32).reshape(-1, 2), np.array(columns[1:], int) - 1
        if model.sections is not None:
            model = eqx.tree_at(lambda model: model.sections, model, model.sections.relisted(listed, own))
        if (subgrid := model.subgrid) is not None and cells:
            probes = subgrid.probe[tuple(listed.T)]
            probes = probes.at[own].set(subgrid.sites.find(listed[own], probes[own]))
            model = eqx.tree_at(lambda model: model.subgrid.sites, model, Places(listed, probes))
        return replace(event, model=model, observations=observations, sites=cells)

    return [moved(event, model) for event, model in zip(events, models, strict=True)]


def _sites(event: Event) -> list[tuple[tuple[int, int], int]]:
    """Each site's cell, and its number within the cell. Sub-grid terrain and sections tell those apart."""
    cells, alike = event.cells, event.model.subgrid is None and event.model.sections is None
    return [(cell, 0 if alike else cells[:place].count(cell)) for place, cell in enumerate(cells)]
