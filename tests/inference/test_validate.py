"""The measures of a validation, and the command."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy import stats
from small_run import MARKUP, small_case, write_case

from jaxshed.cli.main import main
from jaxshed.errors import InputError
from jaxshed.report.validation_page import save_validation
from jaxshed.uncertainty.validation import agreement, coverage, shape
from jaxshed.workflows.validation import validate

QUICK = ("run.solver=cellular", "run.duration=12 min")


def test_coverage_counts_members_by_phase_while_there_is_flow():
    mean = np.array([0.1, 4, 9.5, 10, 5, 0.4])
    members = mean * np.array([0.5, 0.9, 1.1, 1.5])[:, None]
    overall, phases = coverage(members, mean * [1, 0.4, 0.8, 0.8, 0.8, 1], mean * [1, 2, 1.2, 2, 1.2, 1])
    assert overall == 11 / 16
    assert phases == {
        "rise": {"coverage": 1, "below": 0, "above": 0, "times": 1},
        "peak": {"coverage": 5 / 8, "below": 2 / 8, "above": 1 / 8, "times": 2},
        "recession": {"coverage": 2 / 4, "below": 1 / 4, "above": 1 / 4, "times": 1},
    }


def test_agreement_recovers_a_power_law():
    sampled = np.geomspace(1e-3, 1e-1, 9)
    propagated = 10**-1.55 * sampled**1.29
    found = agreement(propagated, sampled)
    assert found["log_fit"] == pytest.approx({"slope": 1.29, "intercept": -1.55, "r2": 1})
    assert found["r2"] == pytest.approx(stats.linregress(sampled, propagated).rvalue ** 2)
    assert found["median_std_ratio"] == pytest.approx(propagated[4] / sampled[4])


def test_shape_is_that_of_scipy():
    values = np.random.default_rng(0).lognormal(size=50)
    assert list(shape(values).values()) == pytest.approx([stats.skew(values), stats.kurtosis(values)])


def test_the_command_finds_small_errors_well_propagated(tmp_path, capsys):
    settings = [*QUICK, "uncertainty.rain=0.02", "uncertainty.manning=0.02"]
    arguments = ["validate", str(write_case(tmp_path)), "--members", "60", "--out", str(tmp_path / "out")]
    assert main([*arguments, *(f"--set={setting}" for setting in settings)]) == 0
    found = json.loads((tmp_path / "out/validation.json").read_text())
    assert (found["format_version"], found["members"], found["method"]) == (1, 60, "first-order")
    assert found["r2"] > 0.98 and 0.9 < found["median_std_ratio"] < 1.1 and 0.9 < found["coverage"] < 0.99
    assert "Coverage" in capsys.readouterr().out
    assert MARKUP not in (tmp_path / "out/validation.html").read_text()
    assert np.asarray(Image.open(tmp_path / "out/validation.png")).std() > 0


def test_a_flood_that_never_flows_has_no_measures_and_says_so(tmp_path):
    validation = validate(small_case(*QUICK, "soil.conductivity=5000 mm/h"), 60)
    save_validation(validation, tmp_path)
    found = json.loads((tmp_path / "validation.json").read_text())
    assert [found[key] for key in ("coverage", "r2", "median_std_ratio")] == [None] * 3
    assert any("no coverage" in warning for warning in found["warnings"])


def test_a_case_without_uncertainty_or_members_is_refused():
    with pytest.raises(InputError, match="no band to validate"):
        validate(small_case("uncertainty.method=none"))
    with pytest.raises(InputError, match="members is 1"):
        validate(small_case(), 1)
