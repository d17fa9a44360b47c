"""The one table of stores and fluxes. Nothing heavy is imported here.

The time loop, the water balance, gauges, the case file, the results and the BMI all read it.
"""

from typing import NamedTuple


class Variable(NamedTuple):
    """A store or a flux that every cell has.

    Attributes:
        long_name: What to call it in files and figures.
        dimension: As in `io.units`.
        units, symbol: Its SI unit in CF's spelling, and as people write it.
        standard_name: Its CSDMS name, for the Basic Model Interface.
        is_store: Whether it is a depth that the state carries, under the same name.
        noise: Of a gauge that states none: the absolute error in SI, the relative error, and their
            correlation time in s.
        aliases: Other names of its column in a gauge's file.
        needs_soil_store: Whether only a model with a soil store has it.
    """

    long_name: str
    dimension: str
    units: str
    symbol: str
    standard_name: str
    is_store: bool
    noise: tuple[float, float, float]
    aliases: tuple[str, ...] = ()
    needs_soil_store: bool = False


class BalanceTerm(NamedTuple):
    """A volume in the water balance. `sign` is +1 for water that came, and −1 for where it went.

    An `optional` term is left out of a report when it is zero.
    """

    label: str
    sign: int
    optional: bool = False


# fmt: off
VARIABLES = {
    "discharge": Variable("discharge", "discharge", "m3 s-1", "m³/s", "land_surface_water__volume_flow_rate",
                          is_store=False, noise=(0.01, 0.10, 600.0),
                          aliases=("flow", "streamflow", "outflow", "q")),
    "depth": Variable("water depth", "length", "m", "m", "land_surface_water__depth",
                      is_store=True, noise=(0.005, 0.05, 600.0), aliases=("stage", "level")),
    "infiltration": Variable("cumulative infiltration", "length", "m", "m",
                             "soil_surface_water__time_integral_of_infiltration_volume_flux",
                             is_store=True, noise=(0.002, 0.10, 1800.0)),
    "saturation": Variable("soil saturation", "number", "1", "", "soil_water__normalized_volume_fraction",
                           is_store=False, noise=(0.05, 0.05, 86400.0),
                           aliases=("soil saturation", "wetness"), needs_soil_store=True),
}
"""Each is a series at every site, a map, and something that a gauge can measure."""
# fmt: on
STORES = tuple(name for name, variable in VARIABLES.items() if variable.is_store)
MOST_SATURATION = 1.5
"""Noise takes a reading a little past 1. More is taken for per cent."""

BALANCE = {
    "rain": BalanceTerm("Rain", +1),
    "inflow": BalanceTerm("Inflow", +1, optional=True),
    "stage": BalanceTerm("Net inflow at stage boundaries", +1, optional=True),
    "initial": BalanceTerm("On the ground at the start", +1, optional=True),
    "soil_initial": BalanceTerm("In the soil at the start", +1),
    "infiltrated": BalanceTerm("Infiltrated", -1),
    "evaporated": BalanceTerm("Evaporated", -1),
    "outflow": BalanceTerm("Outflow", -1),
    "stored": BalanceTerm("On the ground at the end", -1),
    "soil_stored": BalanceTerm("In the soil at the end", -1),
}
"""The terms that a model has, with their signs, add up to zero: see `WaterBalance.terms`."""
