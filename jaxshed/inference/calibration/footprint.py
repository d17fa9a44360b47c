"""The memory that `calibrate` will need, found without running it."""

from collections.abc import Sequence

from jaxshed.inference.calibration.events import Event, observed_values, same_shapes
from jaxshed.inference.calibration.objectives import Loss
from jaxshed.inference.calibration.patterns import Classes, choose_layout
from jaxshed.inference.calibration.predictions import Passes, plan_of
from jaxshed.inference.calibration.search import choose_search
from jaxshed.runtime.need import Need
from jaxshed.runtime.sharding import workers_for
from jaxshed.uncertainty.sources import Uncertainty

_PATTERN_PLANES = 16
"""For each parameter: the indices and weights of four knots, and their copies while the prior is made."""
_JACOBIANS = 6
_READING_BYTES = 1000
"""In the summary and the report."""


def calibrating(
    events: Sequence[Event], prior: Uncertainty, classes: Classes, optimiser: str, loss: Loss
) -> Need:
    """The arguments are those of `calibrate`."""
    alike = same_shapes(events)
    layout = choose_layout(
        [event.model for event in alike], prior, [event._refined(classes) for event in alike]
    )
    variables, plan = len(layout.terms), plan_of(alike[0], max(len(event.output_times) for event in alike))
    passes = Passes(alike[0].model, plan, variables)
    # The error bars come by forward mode, whatever the search uses.
    kinds = [passes.forward]
    if not choose_search(variables, optimiser, loss)[1]:
        kinds += [passes.plain, passes.backward]
    work = Need()
    for each in kinds:
        work |= min(workers_for(each.arrays), len(events)) * each
    readings = sum(len(observed_values(seen)) for event in events for seen in event.observations)
    return work + Need(
        grid=_PATTERN_PLANES * len(layout.names) * passes.sizes.plane,
        series=readings * (_JACOBIANS * 8 * variables + _READING_BYTES),
        forcing=len(events) * passes.sizes.forcing,
    )
