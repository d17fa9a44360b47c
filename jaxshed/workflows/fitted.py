"""A case at its fitted parameters."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jaxshed.case.averaging import as_loaded, asks_for_subgrid, averaged
from jaxshed.case.case import Case
from jaxshed.case.footprint import run_need
from jaxshed.case.limits import whole
from jaxshed.errors import InputError
from jaxshed.inference.calibration.parameters import Parameters
from jaxshed.inference.calibration.patches import ClassPatches, class_patches
from jaxshed.inference.calibration.patterns import Classes
from jaxshed.io.text import naming
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.results.ground import Ground
from jaxshed.results.parameters_file import read_parameters

_AVERAGED = "was fitted on cells that average the DEM's pixels, and its values make up for that"


def class_maps(case: Case) -> Classes:
    """The classes of the parameters that have them, in as much detail as the case's model can use."""
    return {**classes_of_cells(case), **classes_within(case)}


def classes_of_cells(case: Case) -> Classes:
    return {name: np.append(mapped.codes, np.nan)[mapped.index] for name, mapped in case.classes.items()}


def classes_within(case: Case) -> dict[str, ClassPatches]:
    """With sub-grid terrain, the part of each store that each class covers."""
    if case._fine is None:
        return {}
    with jax.enable_x64(case.precision == "float64"):
        return {
            name: class_patches(
                case.model, name, case._fine, m.of_pixels, dict(zip(m.codes, m.values, strict=True))
            )
            for name, m in case.classes.items()
            if m.of_pixels is not None and name in case.model.parameter_names
        }


def with_parameters(case: Case, path: str | os.PathLike[str]) -> Case:
    """The case with the values of a parameters.toml, their covariance, and the model's fitted error.

    Values that were fitted on averaged cells suit only those. A case that has sub-grid terrain by default is
    then loaded again without it, and gets a warning.

    Raises:
        InputError: If the file was fitted on other ground, or on classes that the case does not have.
    """
    parameters, ground, status = read_parameters(path := Path(path))
    with naming(path), jax.enable_x64(case.precision == "float64"):
        notices = []
        if case.model.subgrid is not None and ground.was_averaged(case) and not asks_for_subgrid(case):
            case = averaged(case)
            notices.append(
                f"{_AVERAGED}, so this run averages them too (terrain.subgrid = false). To move on to "
                "sub-grid terrain, calibrate again."
            )
        here, classes = Ground.of(case), class_maps(case)
        if not ground.resembles(here):
            raise InputError(
                f"was fitted on other ground: {ground}, where this case has {here}. Use the same "
                "[terrain]; or, to borrow the values, write them into the case."
            )
        if case.method == "paper":
            raise InputError(
                'the method "paper" cannot carry a fitted covariance. Set uncertainty.method = "auto".'
            )
        if status != "converged":
            notices.append(f'the fit\'s status is "{status}", so better parameters may exist.')
        notices += [*_grid_warnings(case, ground, here), *_warnings(case, parameters, classes, ground, here)]
        poor = [f"{path.name}: {parameters.poor_fit}"] * bool(parameters.poor_fit)
        fitted = replace(
            case,
            model=parameters.apply(case.model, classes),
            uncertainty=parameters.uncertainty(case.model, case.uncertainty, classes),
            method=case.settings["uncertainty"]["method"],
            fitted_error=parameters.model_error,
            warnings=(*poor, *case.warnings, *(f"{path.name}: {text}" for text in notices)),
            settings={**case.settings, "parameters": os.fspath(path)},
        )
        return as_loaded(case, replace(fitted, memory=whole(run_need(fitted))))


def _grid_warnings(case: Case, ground: Ground, here: Ground) -> Iterator[str]:
    if here.kind == "subgrid" and ground.was_averaged(case):
        yield (
            f"{_AVERAGED}. With terrain.subgrid = true the flood may be far off. Remove that key, or "
            "calibrate again."
        )
    elif ground.pixels != here.pixels:
        then, now = (f"{g.pixels:,} {'pixels' if g.kind == 'subgrid' else 'cells'}" for g in (ground, here))
        yield f"the fit had {then}, not {now}, and its values depend on them."


def _warnings(
    case: Case, parameters: Parameters, classes: Classes, ground: Ground, here: Ground
) -> Iterator[str]:
    own, terms = parameters.layout.means(case.model, classes), parameters.terms
    changed = np.isfinite(own) & ~np.isclose(own, parameters.prior, rtol=0.02, atol=0)
    for name in parameters.layout.names:
        places = parameters.layout.places(name)
        # The knots of a field lie a little differently on other cells.
        alike = ground.pixels == here.pixels and (ground.cells == here.cells or terms[places[0]].knot is None)
        if name not in parameters.relative and changed[places].any() and alike:
            yield f"the case's {name} is not the one that was calibrated. The fitted value replaces it."
        if terms[places[0]].code is not None:
            mapped = case.classes[name]
            fitted = {terms[place].code for place in places}
            values, bound = zip(mapped.codes, mapped.values, strict=True), PARAMETERS[name].bound
            if new := [code for code, value in values if 0 < value < bound and code not in fitted]:
                yield f"{name} of class {', '.join(map(str, new))} was not fitted, and is taken as exact."
