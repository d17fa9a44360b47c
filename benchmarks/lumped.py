"""Lumped models, as a mark for jaxshed's skill and bands on observed storms."""

import numba
import numpy as np
from scipy.optimize import differential_evolution, least_squares

COLUMN_STEP = 10.0
# Capacity in m, exponent, quick share, and the two time constants in s, as logarithms. Then evaporation as a
# share of the potential for a long record, or the wetness at the start for separate storms.
BOUNDS = np.log([(0.005, 2), (0.05, 8), (0.02, 1), (120, 2e5), (2e4, 2e7), (0.02, 2)])


@numba.njit
def bucket(rain, potential, step, capacity, power, share, quick, slow, last):
    """A soil bucket whose runoff grows as a power of its wetness, two quick reservoirs and a slow one."""
    is_long, flow = potential.any(), np.zeros(len(rain) + 1)
    soil, first, second, deep = capacity * (0.5 if is_long else last / 2), 0.0, 0.0, 0.0
    fast, lasting = 1 - np.exp(-step / quick), 1 - np.exp(-step / slow)
    for i in range(len(rain)):
        wetness = min(soil / capacity, 1.0)
        runoff = rain[i] * wetness**power
        soil = max(soil + rain[i] - runoff - last * potential[i] * wetness, 0.0)
        first, deep = first + share * runoff, deep + (1 - share) * runoff
        first, second = first * (1 - fast), second + first * fast
        flow[i + 1] = (second * fast + deep * lasting) / step
        second, deep = second * (1 - fast), deep * (1 - lasting)
    return flow


def bucket_flows(cases, times, point):
    """The outflow of each case at its `times`."""
    flows = []
    for case, at in zip(cases, times, strict=True):
        potential = np.zeros(len(case.hyetograph))
        if case.model.evaporation is not None:
            record = case.model.evaporation.potential
            edges = np.asarray(record.times)
            potential = np.diff(
                np.interp(
                    case.times, edges, np.append(0, np.cumsum(np.diff(edges) * np.asarray(record.rates)))
                )
            )
        flow = bucket(case.hyetograph, potential, case.times[1] - case.times[0], *np.exp(point))
        flows.append(case.area * np.interp(at, case.times, flow))
    return flows


def fit_bucket(cases, times, observed):
    """By least squares. Returns a function from cases and times to their flows."""
    seen = np.concatenate(observed)
    best = differential_evolution(
        lambda point: np.sum((np.concatenate(bucket_flows(cases, times, point)) - seen) ** 2),
        BOUNDS,
        popsize=10,
        maxiter=100,
        seed=0,
    )
    return lambda cases, times: bucket_flows(cases, times, best.x)


def bands(fitted, observed, predicted):
    """Two bands: from the central 95 % of observed over fitted, and of observed less fitted."""
    ends, wet = [0.025, 0.975], fitted > 0
    ratios, misses = np.quantile(observed[wet] / fitted[wet], ends), np.quantile(observed - fitted, ends)
    return np.array([np.multiply.outer(ratios, predicted), np.add.outer(misses, predicted).clip(0)])


def column_runoff(rain, conductivity, drive):
    """The rain excess of one Green-Ampt column in mm, given the rain of each event in each step."""
    infiltrated, gravity = np.zeros(len(rain)), conductivity * COLUMN_STEP
    for fallen in rain.T[rain.any(0)]:
        middle = infiltrated - gravity / 2
        capacity = np.sqrt(middle**2 + 2 * gravity * (infiltrated + drive)) - middle
        infiltrated += np.minimum(fallen, capacity)
    return 1e3 * (rain.sum(1) - infiltrated)


def fitted_column(cases, observed, early):
    """The runoff of all cases, with the conductivity and suction × deficit fitted to the `early` ones."""
    soil, edges = cases[0].model.soil, np.arange(0, cases[0].times[-1] + 1, COLUMN_STEP)
    textbook = np.array([soil.conductivity, soil.suction * soil.moisture_deficit])
    rain = np.diff([np.interp(edges, c.times, np.append(0, c.hyetograph.cumsum())) for c in cases])
    rain = np.take_along_axis(rain, np.argsort(rain == 0, kind="stable"), 1)
    best = least_squares(
        lambda x: column_runoff(rain[early], *textbook * np.exp(x)) - observed[early], [0, 0]
    )
    return column_runoff(rain, *textbook * np.exp(best.x))
