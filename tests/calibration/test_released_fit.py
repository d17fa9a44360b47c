"""Release 0.1.0 took a stated value for the median of its prior. It is the mean, in a fit as in a run."""

import math
from pathlib import Path

import pytest
from released.harness import read_json, succeed, workspace


def test_the_released_values_are_found_from_the_means_that_have_its_medians(tmp_path):
    rough, soil = math.hypot(1, 0.25), math.hypot(1, 0.5)
    with workspace(tmp_path):
        Path("means.csv").write_text(f"class,manning\n1,{0.06 * rough}\n2,{0.04 * rough}\n")
        means = "--set=surface.manning.table=means.csv", f"--set=soil.conductivity={4 * soil} mm/h"
        succeed("calibrate", "classes.toml", *means, "--out", "again")
        old, new = (
            read_json(f"{folder}/calibration.json")["parameters"] for folder in ("fit-classes", "again")
        )
    assert [entry["value"] for entry in new] == pytest.approx([entry["value"] for entry in old], rel=0.005)
