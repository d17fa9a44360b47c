"""The V-catchment of Di Giammarco et al. (1996): two planes of 800 m by 1,000 m, and a channel 20 m wide."""

import numpy as np

import jaxshed

MINUTES = [20, 30, 40, 60, 90, 100, 120, 150]
# Outflow in m³/s from a prototype of this project, at a 1 s step and without the depth regularisations. These
# values catch a change in the results. They are neither published nor an independent solution.
PROTOTYPE_OUTFLOW = {
    "diffusive": [0.556, 1.705, 3.414, 4.849, 4.860, 4.036, 1.860, 0.592],
    "paper": [0.377, 1.275, 2.691, 4.822, 4.860, 4.140, 2.084, 0.718],
}

_ROWS, _COLUMNS = np.indices((50, 81))
_ALONG, _ACROSS = 20.0 * (49.5 - _ROWS), 20.0 * abs(_COLUMNS - 40)
"""From the outlet's edge and from the channel's axis to each cell's centre, in m."""
TILTED = 0.02 * _ALONG + 0.05 * _ACROSS
LEVEL_PLANES = np.where(_ACROSS == 0, TILTED, 20.5 + 0.05 * _ACROSS)
"""The planes fall only towards the channel, as the kinematic-wave solution assumes."""


def roughness(channel_width=20.0):
    return np.where(channel_width / 2 > _ACROSS, 0.15, 0.015)


def outflow(bed, *settings):
    """In each of 180 minutes, under 10.8 mm/h for the first 90. It levels off at 4.86 m³/s."""
    terrain = {"dem": bed, "cell_size": "20 m", "depressions": "keep"}
    tables = {
        "terrain": terrain | {"outlet": [810, 10], "outlet_slope": 0.02},
        "surface": {"manning": roughness()},
        "rain": {"rate": "10.8 mm/h", "duration": "90 min"},
        "run": {"duration": "180 min", "output_interval": "1 min"},
    }
    case = jaxshed.load_case(tables, settings)
    return np.asarray(jaxshed.simulate(case.model, case.times, solver=case.solver).series.discharge[:, 0])


def kinematic_outflow():
    """The kinematic wave on level planes in each of the first 90 minutes, by characteristics."""
    rain, step = 3e-6, 5.0
    seconds = np.arange(0, 5400 + step, step)
    from_plane = np.minimum(0.05**0.5 / 0.015 * (rain * seconds) ** (5 / 3), 800 * rain)
    added = np.cumsum(2 * from_plane / 20 + rain) * step
    conveyance, found = 0.02**0.5 / 0.15, []
    for now in range(0, len(seconds), int(60 / step)):
        # Row i is the characteristic that leaves the channel's head at time i, with no depth.
        depth = np.maximum(added[: now + 1] - added[: now + 1, None], 0)
        travelled = np.sum(5 / 3 * conveyance * depth ** (2 / 3), 1) * step
        found.append(20 * conveyance * np.interp(1000, travelled[::-1], depth[::-1, -1]) ** (5 / 3))
    return np.array(found)


def papers_case():
    """The case V-Tilted of Kazma and Taha (2026), without gauges."""
    storm = np.array([60 * np.array([0.0, 6, 9, 18, 27, 36, 54, 72]), [0, 30, 50, 45, 0, 40, 20, 0]]).T
    errors = {"rain": 0.25, "manning": 0.2, "conductivity": 0.25, "suction": 0.1, "moisture_deficit": 0.12}
    tables = {
        "terrain": {"dem": TILTED, "cell_size": "20 m", "depressions": "keep"},
        "surface": {"manning": roughness(60.0)},
        "soil": {"conductivity": "15 mm/h", "suction": "0 mm", "moisture_deficit": 0.15},
        "rain": {"file": storm, "unit": "mm/h", "stamp": "start"},
        "run": {"duration": "90 min", "output_interval": "1 min", "routing": "paper"},
        "uncertainty": errors,
        "site": [{"name": "mid channel", "at": [810, 490]}, {"name": "near outlet", "at": [810, 50]}],
    }
    return jaxshed.load_case(tables)
