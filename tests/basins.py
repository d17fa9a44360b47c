"""Small watersheds that the tests share. One shape means one compilation."""

import numpy as np

from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.model import Model
from jaxshed.terrain.grid import Grid

SHAPE = (7, 6)
CELL = (10.0, 8.0)
TIMES = np.arange(0.0, 1201.0, 120.0)
SITES = ((4, 2),)
MM_PER_HOUR = 1e-3 / 3600


def rough_bed():
    """A valley that falls to the south, with bumps and a pit."""
    rows, cols = np.indices(SHAPE)
    bed = 0.15 * (SHAPE[0] - rows) + 0.2 * abs(cols - 2.3) + 0.03 * np.random.default_rng(1).random(SHAPE)
    bed[3, 2] -= 0.3
    return bed


def field(value, spread, seed):
    return value * (1 + spread * np.random.default_rng(seed).uniform(-1, 1, SHAPE))


def rough_model(bed=None, **changes):
    """Rain wets the valley and fills the pit, and the slopes then dry."""
    parts = {
        "grid": Grid(rough_bed() if bed is None else bed, CELL),
        "manning": field(0.04, 0.3, 2),
        "rain": Rain([0.0, 300.0, 540.0], np.array([90.0, 50.0]) * MM_PER_HOUR),
        "soil": Soil(field(8 * MM_PER_HOUR, 0.3, 3), field(0.05, 0.3, 4), field(0.2, 0.3, 5)),
        "initial_depth": field(1e-3, 0.3, 6),
        "initial_infiltration": field(5e-3, 0.3, 7),
    }
    return Model(**(parts | changes))
