import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from small_run import MARKUP
from small_study import STUDY, small_study

import jaxshed
from jaxshed.cli.main import main
from jaxshed.results.variables import STATISTICS
from jaxshed.workflows.study import storms


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A copy of the case in the current folder, with the storms that the study has kept for `out`."""
    shutil.copytree(small_study()[0].parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxshed.cli.common._use_compilation_cache", lambda: None)
    return "valley.toml"


def command(case, *settings, options=("--out", "out")):
    return main(
        ["study", case, *options, *(part for text in (*STUDY, *settings) for part in ("--set", text))]
    )


def reused(folder="out"):
    return [storm["reused"] for storm in json.loads(Path(folder, "study.json").read_text())["storms"]]


def single(path, period, duration, *more):
    storm = f"rain.return_period={period}", f"rain.duration={duration} s", f"run.duration={duration + 240} s"
    return jaxshed.run(jaxshed.load_case(path, [*STUDY, *storm, "uncertainty.depth_levels=3 cm", *more]))


def test_each_storm_equals_its_single_run():
    path, study, _ = small_study()
    runs = {duration: single(path, 2, duration) for duration in (120, 600, 2400)}
    peaks, depths = (
        table.set_index(["site", "return_period", "duration_s"])
        for table in (study.design, study.design_depth)
    )
    for duration, results in runs.items():
        for site, figures in results.summary["sites"].items():
            expected = [figures["peak_m3s"][name] for name in STATISTICS]
            assert peaks.loc[(site, 2, duration), list(STATISTICS)].tolist() == pytest.approx(expected, 1e-9)
            highest = results.series["depth"].sel(site=site, statistic="upper").max()
            assert depths.loc[(site, 2, duration), "upper"] == pytest.approx(float(highest), 1e-9)
    fields, each = study.fields.sel(return_period=2), np.array([r.fields["max_depth"] for r in runs.values()])
    np.testing.assert_allclose(fields["max_depth"], each.max(0), rtol=1e-6)
    wet = each.max(0) > 0.001
    critical = fields["critical_duration"].values
    np.testing.assert_array_equal(critical[wet], np.array(list(runs))[each.argmax(0)][wet])
    assert len(set(critical[wet])) > 1 and np.isnan(critical[~wet]).all()
    assert study.summary["uncertainty"]["covers"] == runs[600].summary["uncertainty"]["covers"] != ""


def test_no_later_storm_compiles_the_solver():
    assert {name.removeprefix("jit(").removesuffix(")") for name in small_study()[2]} <= set()


def test_the_curve_is_that_of_the_critical_storms():
    study = small_study()[1]
    by_curve = study.design.groupby(["site", "return_period"], sort=False)
    critical = study.design[study.design["critical"]]
    assert critical.index.tolist() == by_curve["mean"].idxmax().tolist()
    curve = study.frequency.query("variable == 'discharge'")
    for name in ("duration_s", "nominal", "mean", "std"):
        assert curve[name].tolist() == critical[name].tolist()
    assert curve["upper"].tolist() == by_curve["upper"].max().tolist()


def test_a_stopped_study_goes_on_and_writes_its_files(case, capsys):
    (lost, damaged, *_) = sorted(Path().glob(".out*/*.npz"))
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-500])
    assert command(case) == 0
    assert reused().count(False) == 2 and not list(Path().glob(".out*"))
    study, design = small_study()[1], pd.read_csv("out/design.csv", float_precision="round_trip")
    assert list(design) == ["site", "return_period", "duration_s", *STATISTICS, "critical"]
    pd.testing.assert_frame_equal(design.drop(columns="site"), study.design.drop(columns="site"))
    assert MARKUP in set(design["site"])
    with rasterio.open("out/max_depth_100yr_upper.tif") as raster:
        upper = raster.read(1, masked=True).filled(np.nan)
    np.testing.assert_array_equal(upper, study.fields["max_depth_upper"].sel(return_period=100))
    assert "100-year" in capsys.readouterr().out

    assert command(case, "study.return_periods=[2]", 'study.durations=["2 min", "10 min", "1 h"]') == 0
    assert reused() == [True, True, False] and not list(Path("out").glob("*100yr*"))
    assert command(case, options=("--out", "other", "--resume", "out")) == 0
    assert all(reused("other"))


@pytest.mark.parametrize(
    "change",
    [
        "surface.manning=0.041",
        "rain.curve.c=0.81",
        "study.recession=5 min",
        "inflow.1.discharge=3 L/s",
        "uncertainty.rain=0.21",
        "uncertainty.level=0.9",
        "run.flood_depth=4 cm",
        "run.tolerance=0.001",
        "routing.slope_floor=0.001",
        "terrain.depressions=fill",
        "site.3.at=[500050, 3999965]",
    ],
)
def test_a_storm_is_run_again_if_its_results_would_change(case, change, monkeypatch, capsys):
    def fail(case, progress):
        raise jaxshed.NumericalError("Stopped.")

    monkeypatch.setattr(storms, "_estimate_of", fail)
    assert command(case, change) == 3
    assert "In the 100-year storm of 40 min: Stopped." in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_study_warns_where_it_may_have_missed_the_worst(case):
    def warnings(*settings):
        return " ".join(jaxshed.run_study(case, [*STUDY, *settings], checkpoint="out").summary["warnings"])

    whole = " ".join(small_study()[1].summary["warnings"])
    print(whole, small_study()[1].design)
    assert 'shortest duration, 2 min, is critical for the peak discharge at "outlet"' not in whole
    assert 'longest duration, 10 min, is critical for the peak discharge at "outlet"' in warnings(
        'study.durations=["2 min", "10 min"]'
    )
    assert 'shortest duration, 10 min, is critical for the peak discharge at "outlet"' in warnings(
        'study.durations=["10 min", "40 min"]'
    )
    assert "no critical duration" in (cut := warnings("study.durations=2 min", "study.recession=0 s"))
    assert 'at the end of the run at "outlet"' in cut
    assert "end of the run" not in warnings("study.durations=40 min")
