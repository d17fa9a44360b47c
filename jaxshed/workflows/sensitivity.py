"""Sensitivity maps of a case, as GeoTIFF."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.case.footprint import inputs_need, propagation_of
from jaxshed.case.limits import check_need
from jaxshed.case.settings import SI_UNITS
from jaxshed.errors import InputError
from jaxshed.inference.sensitivity import mapped_parameters, sensitivity
from jaxshed.io.folder import publish, saving_somewhere
from jaxshed.io.text import suggest
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.results.formats import map_file
from jaxshed.results.text import number
from jaxshed.runtime.need import Need

SENSITIVITY_FILES = ("sensitivity_*.tif",)
_FIGURES = {"peak": ("peak discharge", "m3/s"), "volume": ("volume", "m3"), "depth": ("greatest depth", "m")}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The `value` of a figure at a site, and its derivative in SI with respect to each cell's inputs."""

    case: Case
    of: str
    site: str
    value: float
    maps: dict[str, np.ndarray]

    def elasticity(self, name: str) -> float:
        """The relative change of the figure for each relative change of an input in all cells."""
        values = 1 if name == "rain" else np.asarray(self.case.model.parameter(name))
        return float(np.nansum(self.maps[name] * values) / self.value) if self.value else 0.0

    def __repr__(self) -> str:
        figure, unit = _FIGURES[self.of]
        head = f"The {figure} at {self.site} is {number(self.value)} {unit}. For 1 % more, in all cells, of:"
        width = max(17, *map(len, self.maps))
        return "\n".join([head, *(f"  {name:<{width}} {self.elasticity(name):+.2f} %" for name in self.maps)])


def case_sensitivity(case: Case, of: str = "peak", site: str = "outlet") -> Sensitivity:
    """Differentiate the "peak", "volume" or "depth" at a site of a case, in one backward pass."""
    names = [each.name for each in case.sites]
    if site not in names:
        raise InputError(f'The case has no site "{site}". {suggest(site, names)}')
    check_need(sensitivity_need(case))
    with jax.enable_x64(case.precision == "float64"):
        value, maps = sensitivity(
            case.model, case.times, of, site=names.index(site), sites=case.cells, solver=case.solver
        )
    if case.model.soil.takes_nothing():
        maps = {name: maps[name] for name in maps if name not in case.model.soil.parameter_names}
    inside = np.isfinite(case.bed)
    return Sensitivity(case, of, site, value, {name: np.where(inside, maps[name], np.nan) for name in maps})


def sensitivity_need(case: Case) -> Need:
    """The memory of `jaxshed sensitivity`. It varies maps of the roughness, the rain and the soil."""
    with propagation_of(case) as propagation:
        sizes = propagation.sizes._replace(errors=(1 + len(mapped_parameters(case.model))) * case.bed.size)
        return inputs_need(case) + sizes.adjoint(case.model, propagation.plan)


def _per(name: str) -> str:
    """The end of the unit of a derivative with respect to an input."""
    dimension = PARAMETERS[name].dimension if name in PARAMETERS else "number"
    unit = "s/m^(1/3)" if name == "manning" else SI_UNITS.get(dimension)
    return f" per {unit}" if unit else ""


@saving_somewhere
def save_sensitivity(found: Sensitivity, folder: str | os.PathLike[str]) -> None:
    """Write sensitivity_NAME.tif for each input."""
    figure, unit = _FIGURES[found.of]
    with publish(Path(folder), SENSITIVITY_FILES) as staging:
        for name, values in found.maps.items():
            cause = "a factor on the cell's rain" if name == "rain" else f"the cell's {name}"
            about = {
                "long_name": f"derivative of the {figure} at {found.site} with respect to {cause}",
                "units": unit + _per(name),
            }
            content = map_file(values, found.case.transform, found.case.crs, about)
            (staging / SENSITIVITY_FILES[0].replace("*", name)).write_bytes(content)
