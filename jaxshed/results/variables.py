"""The names and units of everything in the results: the stores and fluxes, and their statistics."""

from collections.abc import Container, Hashable
from typing import NamedTuple

import numpy as np

from jaxshed.physics import variables

FORMAT_VERSION = 1
"""Of the results folder. Adding a file, key, column or variable leaves it as it is."""


class Variable(NamedTuple):
    """`units` is for files, in CF's spelling; `symbol` is for people."""

    long_name: str
    units: str
    symbol: str


STATISTICS = ("nominal", "mean", "std", "lower", "upper")
SERIES = tuple(variables.VARIABLES)
"""All that a run can have. Only one with a soil store has saturation."""
FACES = ("west", "east", "north", "south")
_VALUES = {
    **{name: Variable(v.long_name, v.units, v.symbol) for name, v in variables.VARIABLES.items()},
    **{f"discharge_{face}": Variable(f"discharge leaving to the {face}", "m3 s-1", "m³/s") for face in FACES},
    "max_depth": Variable("greatest depth", "m", "m"),
    "max_speed": Variable("greatest speed", "m s-1", "m/s"),
    "max_level": Variable("greatest water level", "m", "m"),
    "max_depth_speed": Variable("greatest product of depth and speed", "m2 s-1", "m²/s"),
}
VARIABLES = {
    **_VALUES,
    **{
        f"{name}_std": variable._replace(long_name=f"standard deviation of {variable.long_name}")
        for name, variable in _VALUES.items()
    },
    **{
        f"{name}_share": Variable(f"share of the variance of {_VALUES[name].long_name}", "1", "")
        for name in (*SERIES, "max_depth")
    },
    **{
        f"{name}_{end}": _VALUES[name]._replace(
            long_name=f"{end} end of the band of {_VALUES[name].long_name}"
        )
        for name in ("max_speed", "max_level")
        for end in ("lower", "upper")
    },
    "hazard": Variable("greatest hazard class", "1", ""),
    "hazard_rating": Variable("greatest UK hazard rating", "1", ""),
    "hazard_class": Variable("hazard class", "1", ""),
    "hazard_probability": Variable("probability of the hazard class or a worse one", "1", ""),
    "arrival_time": Variable("time from the start until the first flooding", "s", "s"),
    "flood_duration": Variable("time for which the ground is flooded", "s", "s"),
    "exceedance": Variable("probability that the greatest depth exceeds the level", "1", ""),
    "level": Variable("depth level", "m", "m"),
    "elevation": Variable("ground elevation as modelled", "m", "m"),
    "rain": Variable("rain rate over the domain, in the interval that ends at each time", "m s-1", "m/s"),
}


def attributes(name: str) -> dict[str, str]:
    return {"long_name": VARIABLES[name].long_name, "units": VARIABLES[name].units}


def series_names(series: Container[Hashable]) -> list[str]:
    """The variables that a dataset of series has."""
    return [name for name in SERIES if name in series]


def level_text(level: float) -> str:
    """A depth as the name of its map has it."""
    return np.format_float_positional(level, 9, trim="-")


def exceedance_attributes(level: float) -> dict[str, str]:
    about = f"probability that the greatest depth exceeds {level_text(level)} m"
    return attributes("exceedance") | {"long_name": about}
