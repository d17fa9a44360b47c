"""The axes along which second order makes its runs."""

import contextlib
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxshed.errors import NumericalError
from jaxshed.numerics.arrays import as_float
from jaxshed.physics.forcing.padding import lengthened
from jaxshed.physics.forcing.rain import AbstractRain, Rain
from jaxshed.runtime.store import current_store, is_resumable, using_store
from jaxshed.solvers.simulate import Plan
from jaxshed.uncertainty.intervals import ratio
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor, can_extend
from jaxshed.uncertainty.linear.first_order import WET_DEPTH, Linearisation, linearise_at
from jaxshed.uncertainty.space import ErrorSpace

_HOURS, _RAIN, _EVAPORATION = (0, 24, 30, 33, 33.25, 36, 96), (0, 3, 8, 40, 8, 0), 0.12
"""The trial storm, in mm/h: a dry day, 74 mm in twelve hours with one burst, and a recession."""
_TRIAL_OUTPUTS = 385


def principal_axes(linear: Linearisation, modes: np.ndarray) -> np.ndarray:
    """Rotate the modes, so that each in turn moves the hydrographs most, and towards more water."""
    factor, solution = linear.factor, linear.solution
    discharge, depth = np.asarray(solution.series.discharge), np.asarray(solution.max_depth)
    outputs = [
        (factor.series.discharge[..., site], discharge[:, site], 1.0) for site in range(discharge.shape[1])
    ]
    # Depths decide only where no site sees any flow.
    outputs.append((factor.max_depth.reshape(len(modes), -1), depth.ravel(), 1e-3))
    gram, rise = np.zeros((modes.sum(),) * 2), np.zeros(modes.sum())
    for columns, values, weight in outputs:
        scale = np.linalg.norm(columns, axis=0)
        columns = columns[modes] * ratio(1, np.sqrt(scale * scale.sum()))
        gram += weight * columns @ columns.T
        rise += weight * columns @ ratio(values, np.linalg.norm(values))
    axes = np.linalg.eigh(gram)[1].T[::-1]
    return axes * np.where(axes @ rise < 0, -1, 1)[:, None]


def lasting_axes(
    space: ErrorSpace, plan: Plan, covariance_factor: CovarianceFactor, guide: Linearisation
) -> np.ndarray:
    """Axes that a longer run keeps, so that the runs along them can go on.

    No one axis leads through the floods and recessions of a long record. So those of a trial storm serve a
    soil store as well as the record's own, and give the same band however the record is cut into runs.
    """
    store = current_store() if is_resumable() else None
    key, saved = store.find((space, plan.solver, plan.sites, "axes")) if store else ("", None)
    if not saved:
        trial = _in_trial_storm(space, plan, covariance_factor)
        saved = {"axes": principal_axes(trial or guide, ~covariance_factor.is_probe)}
    if store:
        store.offer(key, lambda: saved, finished=True, lasting=True)
    return saved["axes"]


def runs_off(linear: Linearisation) -> bool:
    """Whether any cell gets wet. If none does, all derivatives of the flow are zero."""
    return bool(np.asarray(linear.solution.max_depth).max() > WET_DEPTH)


def _in_trial_storm(space: ErrorSpace, plan: Plan, factor: CovarianceFactor) -> Linearisation | None:
    """None unless the flood is that of rain on a soil store, and the errors suit any record."""
    model = space.model
    if (
        not model.soil_store
        or model.inflow
        or model.stage
        or factor.is_probe.any()
        or not can_extend(space, space.size)
    ):
        return None

    def like(record: AbstractRain, hours: Sequence[float], rates: Sequence[float]) -> AbstractRain:
        # At the record's length, it shares the record's compiled program.
        return lengthened(Rain(3600 * np.array(hours), np.array(rates) / 3.6e6), len(record.times))

    space = eqx.tree_at(lambda s: s.model.rain, space, like(model.rain, _HOURS, _RAIN))
    if model.evaporation:
        potential = like(model.evaporation.potential, (0, _HOURS[-1]), [_EVAPORATION])
        space = eqx.tree_at(lambda s: s.model.evaporation.potential, space, potential)
    times = np.linspace(0, 3600 * _HOURS[-1], _TRIAL_OUTPUTS)
    plan = plan._replace(times=as_float(times), map_times=as_float(times[-min(len(plan.map_times), 2) :]))
    # A store knows a job without its forcing, and would take the trial for the record.
    with using_store(None), contextlib.suppress(NumericalError):
        linear = linearise_at(space, factor, plan)
        return linear if runs_off(linear) else None
    return None
