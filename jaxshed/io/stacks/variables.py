"""Which of a file's variables is the rain or the evaporation, and what it says of its unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxshed.errors import InputError

_NOT_WATER = re.compile(
    r"dB[ZR]?|mm\^?6 ?(/m\^?3|m\^?-3)|K|%|percent|(deg(rees?)?[_ ]?|°)?C(elsius)?|h?Pa", re.I
)


@dataclass(frozen=True)
class Sought:
    """What a grid is read for. Variables with the `preferred` names come before those with the others."""

    name: str
    preferred: str
    names: str
    standard_names: str

    def choose(self, variables: Mapping[str, Mapping[Any, Any]]) -> str | None:
        """The one variable that its name or its CF standard name marks as all of it."""
        preferred, named = (
            [path for path in variables if re.fullmatch(form, path.rpartition("/")[2], re.I)]
            for form in (self.preferred, self.names)
        )
        standard = [
            path
            for path, tags in variables.items()
            if re.fullmatch(self.standard_names, str(tags.get("standard_name")))
        ]
        found = set(preferred) or {*named, *standard}
        return found.pop() if len(found) == 1 else None

    def unit(self, stated: str | None) -> str | None:
        """As `plain_unit`, and refused if it cannot be that of water."""
        if _NOT_WATER.fullmatch(text := plain_unit(stated) or ""):
            raise InputError(
                f'holds values in "{text}", which is no {self.name}. Name the {self.name} with '
                f"{self.name}.variable, or convert the values."
            )
        return text or None


# A forecast holds both its totals and the rate at an instant.
RAIN_GRID = Sought(
    "rain",
    r"tp|a_?pcp\d*(_surface)?|tot_prec|total_precipitation(_surface\w*)?",
    r"(precip(itation)?|rain(fall)?)_?(rate|amount|intensity|accumulation|cal)?|pr|prcp|ppt|rr|rainf"
    r"|t?prate|mtpr|avg_tprate|\w*qpe_?(\d+[hm]\w*)?",
    r"(lwe_thickness_of_|thickness_of_)?(precipitation|rainfall)_amount"
    r"|(lwe_)?(precipitation|rainfall)_(rate|flux)",
)
# A model's own evaporation, such as ERA5's "e", is not the potential, so it must be asked for by name.
EVAPORATION_GRID = Sought(
    "evaporation",
    r"pet|pev|pevap|potevap|et[0op]|ep|mper|evspsblpot|(potential|reference)_evapo(transpi)?ration",
    r"evap(o(transpi)?ration)?",
    r"water_potential_evapo(transpi)?ration_(amount|flux)",
)


def plain_unit(stated: str | None) -> str | None:
    """A unit as GRIB or a model writes it, in a form that `parse_unit` reads. None if it says nothing."""
    text = (stated or "").strip().strip("[]")
    text = re.sub(r"/\(([^()]*)\)", lambda found: "/" + re.sub(r"(?<!\*)[ *](?!\*)", "/", found[1]), text)
    text = re.sub(r" \(?(\d+ ?[a-z]+)\)?\^?-1$", r"/\1", text)
    text = re.sub(r" (of )?(liquid )?water( equivalent)?", "", text)
    return None if text.lower() in ("", "-", "unknown") else text
