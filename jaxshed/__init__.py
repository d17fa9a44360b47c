"""A differentiable watershed simulator that returns the flood with its error bars.

The names below, and the modules `bmi` and `paper`, are the public interface. Each name is imported when it is
first used, so `import jaxshed` is quick and leaves JAX's precision alone.
"""

import importlib
from typing import Any

_EXPORTS = {
    "errors": ("InputError", "NumericalError"),
    "runtime.sharding": ("split",),
    "terrain.grid": ("Grid",),
    "physics.model": ("Model",),
    "physics.losses.green_ampt": ("Soil",),
    "physics.losses.curve_number": ("CurveNumber",),
    "physics.losses.initial_continuing": ("InitialContinuing",),
    "physics.losses.horton": ("Horton",),
    "physics.soil_store": ("SoilStore",),
    "physics.forcing.rain": ("Rain",),
    "physics.forcing.evaporation": ("Evaporation",),
    "physics.forcing.boundaries": ("Inflow", "Stage"),
    "physics.routing": ("DiffusiveRouting", "PaperRouting"),
    "solvers.implicit": ("Implicit",),
    "solvers.cellular": ("Cellular",),
    "solvers.inertial": ("Inertial",),
    "solvers.simulate": ("simulate",),
    "solvers.state": ("Solution",),
    "uncertainty.sources": ("Factor", "Source", "Uncertainty"),
    "observations.gauge": ("Gauge",),
    "uncertainty.estimate": ("Estimate",),
    "uncertainty.intervals": ("interval",),
    "uncertainty.propagate": ("propagate",),
    "inference.assimilation.condition": ("condition",),
    "inference.assimilation.forecaster": ("Forecaster",),
    "inference.calibration.calibrate": ("calibrate",),
    "inference.calibration.events": ("Event", "Total"),
    "inference.sensitivity": ("sensitivity",),
    "inference.placement.place": ("place",),
    "case.case": ("Case",),
    "case.load": ("load_case",),
    "workflows.run": ("run",),
    "results.results": ("Results",),
    "results.files": ("load_results",),
    "report.run.save": ("save_results",),
    "workflows.study.run": ("run_study",),
    "report.study.save": ("save_study",),
    "workflows.demo": ("write_demo",),
    "workflows.validation": ("validate",),
    "report.validation_page": ("save_validation",),
    "workflows.calibration": ("calibrate_cases",),
    "report.save_fit": ("save_fit",),
    "workflows.fitted": ("with_parameters",),
    "workflows.sensitivity": ("case_sensitivity", "save_sensitivity"),
    "workflows.placement": ("propose_gauges",),
    "report.placement_page": ("save_proposal",),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("jaxshed")
    if name in ("bmi", "paper"):
        return importlib.import_module(f"jaxshed.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxshed' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jaxshed.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
