"""Rain and evaporation, which are read by the same code."""

from dataclasses import dataclass

from jaxshed.io.stacks.variables import EVAPORATION_GRID, RAIN_GRID, Sought
from jaxshed.io.tables.series import Quantity


@dataclass(frozen=True)
class Flux:
    """What is read: its `column` in a table, its `variable` in a grid, and `units` to suggest.

    With `keeps_dry_ends`, a dry first or last row of an even record lasts as long as the others. Otherwise it
    only marks where the storm begins or ends.
    """

    column: Quantity
    variable: Sought
    units: str
    keeps_dry_ends: bool = False

    def __str__(self) -> str:
        """Its table in the case file, and its name in messages."""
        return self.variable.name

    @property
    def is_rain(self) -> bool:
        """Rain is never negative, and pauses where its record does. Neither holds for evaporation."""
        return self.variable is RAIN_GRID


RAIN = Flux(
    Quantity(("rate", "length"), ("rain", "rainfall", "p", "precip", "precipitation", "intensity", "depth")),
    RAIN_GRID,
    '"mm/h", "in/h" or "mm"',
)
EVAPORATION = Flux(
    Quantity(
        ("rate", "length"),
        ("evaporation", "evapotranspiration", "evap", "pet", "eto", "et0", "etp", "et", "pe", "ep", "e"),
    ),
    EVAPORATION_GRID,
    '"mm/d", "in/d" or "mm"',
)
