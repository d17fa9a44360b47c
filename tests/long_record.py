"""A long record with a soil store, whose flood is made up and not simulated, so that nothing is compiled."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from small_run import CRS, bed

from jaxshed.case.load import load_case
from jaxshed.runtime.timing import Timing
from jaxshed.solvers.state import Maps, Series, Solution, WaterBalance
from jaxshed.uncertainty.estimate import Outputs
from jaxshed.uncertainty.intervals import from_moments
from jaxshed.workflows.run import assemble

DAY, STEP = 86400, 900
START = "2013-01-01T08:00+08:00"
STORMS = {5: 90, 40: 60, 100: 30, 150: 45}
"""The mm that fall in the first hour of each of these days. The first is in the warm-up."""
MISSED = 170
"""The day of a flood that only the gauge has."""


def rain(days):
    depths = np.zeros(days * DAY // STEP)
    for day, depth in STORMS.items():
        depths[day * DAY // STEP :][:4] = depth / 4
    return depths


def flow(depths):
    quick, slow = (lfilter([1 - keep], [1, -keep], depths) for keep in (0.85, 0.999))
    return np.append(0, quick + 4 * slow) + 0.1


def readings(depths):
    """Every 15 minutes for 60 days, then none for 30, and then one each day."""
    times, values = STEP * np.arange(len(depths) + 1), 1.1 * flow(depths)
    values[MISSED * DAY // STEP] = 5.0
    kept = (times < 60 * DAY) | ((times >= 90 * DAY) & (times % DAY == 0))
    return pd.Series(values[kept] / 100, times[kept])


def long_case(depths, **changes):
    x, y = 500_010 + 20 * np.arange(8), 3_999_995 - 10 * np.arange(12)
    dem = xr.DataArray(bed(), {"y": y, "x": x}, attrs={"crs": CRS, "units": "m"})
    soil = {"conductivity": "20 mm/h", "suction": "100 mm", "moisture_deficit": 0.3, "storage": "100 mm"}
    series = pd.Series(depths, STEP * np.arange(len(depths)))
    tables = {
        "terrain": {"dem": dem, "depressions": "keep"},
        "surface": {"manning": 0.1},
        "soil": soil | {"transmissivity": "1 m2/h"},
        "rain": {"file": series, "unit": "mm", "kind": "depth", "stamp": "start"},
        "evaporation": {"rate": "3 mm/d"},
        "run": {"duration": f"{len(depths) * STEP} s", "warm_up": "10 d", "output_interval": "15 min"},
        "site": [
            {
                "name": "outlet",
                "measures": "discharge",
                "readings": {"file": readings(depths), "unit": "m3/s"},
            },
            {"name": "slope", "at": [500030, 3999965]},
        ],
    }
    return load_case(tables, changes)


def made_up(case, depths, cv=0.0):
    """The results of a flood that follows the rain, with a band if `cv` is above zero."""
    discharge = flow(depths)[:, None] * [0.01, 0.001]
    wetness = np.minimum(0.4 + 100 * discharge, 1)
    series = Series(discharge, discharge**0.6, 0 * discharge, STEP * discharge.cumsum(0), wetness)
    planes = wetness[np.searchsorted(case.times, case.map_times), :1, None] * np.linspace(0.3, 1, 8)
    planes = np.broadcast_to(planes, (len(planes), *case.bed.shape))
    maps = Maps(planes / 100, planes, np.stack([planes] * 4, 1), planes)
    balance = WaterBalance(*np.array([1000.0, 0, 0, 0, 900, 500, 10, 300, 400, 590]))
    state = SimpleNamespace(extremes=None, steps=1, max_depth=maps.depth.max(0))
    nominal = Solution(case.times, case.map_times, series, maps, balance, state)
    mean = Outputs.of(nominal)
    std = replace(jax.tree.map(lambda values: cv * values, mean), peak_time=np.full(2, cv * 3600))
    shares = {
        name: jax.tree.map(lambda values, share=share: np.full_like(values, share), mean)
        for name, share in ({"rain": 0.75, "storage": 0.25} if cv else {}).items()
    }
    estimate = from_moments(
        nominal, mean, std, 0.95, "normal", method="first-order" if cv else "none", shares=shares
    )
    return assemble(case, estimate, Timing())
