"""Writes the files of a calibration."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.inference.calibration.fit import Fit
from jaxshed.io.folder import publish, saving_somewhere
from jaxshed.io.writers import write_json
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.report.calibration_page import calibration_page
from jaxshed.results.formats import map_file
from jaxshed.results.ground import Ground
from jaxshed.results.parameters_file import in_unit, parameters_text
from jaxshed.workflows.calibration import summarise_fit
from jaxshed.workflows.fitted import class_maps

PARAMETERS_FILE, FIT_REPORT, _SUMMARY, _FIELD = (
    "parameters.toml",
    "calibration.html",
    "calibration.json",
    "fitted_*.tif",
)
FIT_FILES = (FIT_REPORT, _SUMMARY, _FIELD, PARAMETERS_FILE)


@saving_somewhere
def save_fit(fit: Fit, cases: Sequence[Case], folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Write the files of `jaxshed calibrate` as a whole set, and return the content of calibration.json.

    If `folder` cannot take them, they are saved in another, which the `InputError` names.
    """
    summary, case = summarise_fit(fit, cases), cases[0]
    about = {key: summary[key] for key in ("status", "events", "statements")} | {"warnings": fit.warnings}
    report = calibration_page(summary, cases)
    with publish(Path(folder), FIT_FILES) as staging, jax.enable_x64(case.precision == "float64"):
        (staging / PARAMETERS_FILE).write_text(
            parameters_text(fit.parameters, Ground.of(case), about), "utf-8", "replace"
        )
        (staging / FIT_REPORT).write_text(report, "utf-8", "replace")
        write_json(summary, staging / _SUMMARY)
        for name in fit.parameters.layout.lattices:
            field = fit.parameters.apply(case.model, class_maps(case)).parameter(name)
            values = np.where(np.isfinite(case.bed), in_unit(name, 1) * np.asarray(field), np.nan)
            tags = {"long_name": f"fitted {name}", "units": PARAMETERS[name].unit}
            content = map_file(values, case.transform, case.crs, tags)
            (staging / _FIELD.replace("*", name)).write_bytes(content)
    return summary
