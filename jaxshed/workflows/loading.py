"""Loads the case of a command that goes on from earlier work."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxshed.case.case import Case
from jaxshed.case.load import load_case
from jaxshed.case.settings import read_settings
from jaxshed.errors import InputError


def load_for(path: Path, overrides: Sequence[str], parameters: Path | None, resume: Path | None) -> Case:
    """A case whose earlier work was on averaged cells need not be fit for sub-grid terrain.

    A site may be in the cells' catchment and not in the pixels', or the pixels may not fit in memory.
    """
    try:
        return load_case(path, overrides)
    except InputError as error:
        # A pipe can be read only once.
        if (parameters or resume) and path.is_file():
            with contextlib.suppress(InputError):
                if read_settings(path, overrides, lambda _: None).values["terrain"]["subgrid"] is None:
                    case = load_case(path, [*overrides, "terrain.subgrid=false"])
                    if work := _averaged_work(case, parameters, resume):
                        notice = (
                            f"{work} was made on cells that average the DEM's pixels, so this run averages "
                            "them too (terrain.subgrid = false). To move on to sub-grid terrain, first mend "
                            f"this: {error}"
                        )
                        return replace(case, warnings=(*case.warnings, notice))
        raise


def _averaged_work(case: Case, parameters: Path | None, resume: Path | None) -> Path | None:
    from jaxshed.results.parameters_file import read_parameters
    from jaxshed.workflows.resume import holds_terrain

    if parameters and read_parameters(parameters)[1].was_averaged(case):
        return parameters
    return resume if resume and holds_terrain(resume, case) else None
