"""The objects of Kazma and Taha (2026), to call one by one. This module is public."""

from jaxshed.observations.scores import kge, nse, peak_error, rmse, timing_error
from jaxshed.reference.algorithm_1 import paper_variance
from jaxshed.reference.dae import DAE, AppendixInfiltration, BDFStep
from jaxshed.reference.full_system import FullSystem, solve_step
from jaxshed.reference.linearised import check_structure, linearise, measurement_matrix
from jaxshed.reference.stacked import stacked_covariance
from jaxshed.solvers.simulate import make_plan

__all__ = [
    "DAE",
    "AppendixInfiltration",
    "BDFStep",
    "FullSystem",
    "check_structure",
    "kge",
    "linearise",
    "make_plan",
    "measurement_matrix",
    "nse",
    "paper_variance",
    "peak_error",
    "rmse",
    "solve_step",
    "stacked_covariance",
    "timing_error",
]
