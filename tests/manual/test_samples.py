import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxshed

ROOT = Path(__file__).parents[2]


def test_the_tutorial_and_the_readme_run_as_written(tmp_path):
    pages = [ROOT / "docs/tutorial.md", ROOT / "README.md"]
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("samples.py"), *pages],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg", "XDG_CACHE_HOME": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Warning:" not in done.stderr
    shown = pages[1].read_text("utf-8").split("```text\n")[1].split("Uncertainty:")[0]
    assert "Peak discharge" in shown and shown in done.stdout

    def summary(name):
        return json.loads((tmp_path / "results" / name / "summary.json").read_text("utf-8"))

    def peak(name):
        return summary(name)["sites"]["outlet"]["peak_m3s"]["mean"]

    mine = summary("mine")
    assert mine["area_km2"] == pytest.approx(0.9, abs=0.01)
    assert mine["water_balance"]["rain_m3"] / mine["area_km2"] == pytest.approx(49e3)
    assert peak("wet") > peak("creek")
    assert peak("saturated") > peak("mine")


def test_the_road_crossing_loads_as_its_page_says(tmp_path):
    page = (ROOT / "docs/road-crossing.md").read_text("utf-8")
    jaxshed.write_demo(tmp_path / "results/creek")
    (tmp_path / "crossing.toml").write_text(page.split('title="crossing.toml"\n')[1].split("```")[0], "utf-8")
    case = jaxshed.load_case(tmp_path / "crossing.toml")
    assert not case.warnings and [site.name for site in case.sites] == ["outlet", "crossing", "box"]
    inverts = case.domain.drawn.culverts[0].levels(case.bed)
    assert f"at {inverts[0]:.1f} and {inverts[1]:.1f} m" in page
