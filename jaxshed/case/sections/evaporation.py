"""[evaporation]: the potential rate, which is read as rain is."""

from jaxshed.case.keys import GROUPS
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.rain.hyetograph import Forcing
from jaxshed.case.sections.rain.section import read_rain
from jaxshed.case.settings import Values
from jaxshed.io.clock import Clock
from jaxshed.io.text import Warn


def read_evaporation(values: Values, domain: Domain, clock: Clock, duration: float, warn: Warn) -> Forcing:
    keys = {key.name: values.get(key.name) for key in GROUPS["rain"]}
    return read_rain(keys, domain, clock, duration, lambda _: None)
