"""For each loss model: its keys in a case, and the runoff of its textbook formula under steady rain."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq


class Example(NamedTuple):
    """`runoff(rate, hours)` is in mm, for a rate in mm/h. `fitted` is a parameter and its truth in SI."""

    keys: dict
    runoff: object
    fitted: tuple


def green_ampt(rate, hours, conductivity=10.0, drive=110 * 0.3):
    """Mein and Larson's two stages."""
    ponding = drive / (rate / conductivity - 1)

    def ponded_hours(depth):
        return (depth - drive * np.log1p(depth / drive)) / conductivity

    end = ponded_hours(ponding) + hours - ponding / rate
    return rate * hours - brentq(lambda depth: ponded_hours(depth) - end, 0, 1e3)


def curve_number(rate, hours, number=80.0, ratio=0.2):
    retention = 25400 / number - 254
    beyond = max(rate * hours - ratio * retention, 0)
    return beyond**2 / (beyond + retention)


def initial_and_continuing(rate, hours, initial=14.5, continuing=2.5):
    return (rate - continuing) * (hours - initial / rate)


def horton(rate, hours, first=75.0, last=10.0, decay=0.25):
    """The curve is shifted in time, so that it meets the rain once the two have put in the same depth."""

    def ponded_depth(time):
        return last * time - (first - last) * decay * np.expm1(-time / decay)

    meeting = decay * np.log((first - last) / (rate - last))
    return rate * hours - ponded_depth(meeting + hours - ponded_depth(meeting) / rate)


EXAMPLES = {
    "green-ampt": Example(
        {"conductivity": "10 mm/h", "suction": "110 mm", "moisture_deficit": 0.3},
        green_ampt,
        ("conductivity", 7e-3 / 3600),
    ),
    "curve-number": Example({"curve_number": 80}, curve_number, ("curve_number", 86.0)),
    "initial-and-continuing": Example(
        {"initial_loss": "14.5 mm", "continuing_loss": "2.5 mm/h"},
        initial_and_continuing,
        ("initial_loss", 0.022),
    ),
    "horton": Example(
        {"initial_rate": "75 mm/h", "final_rate": "10 mm/h", "decay_time": "15 min"},
        horton,
        ("decay_time", 600.0),
    ),
}
