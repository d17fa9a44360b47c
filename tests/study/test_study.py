import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import rasterio
from released.harness import RELEASE
from report.conftest import browser, show  # noqa: F401
from small_run import CRS, MARKUP, write_case

import jaxshed
from jaxshed.cli.main import main
from jaxshed.report.study.page import study_page
from jaxshed.results.study.study import curve_of
from jaxshed.results.text import number
from jaxshed.results.variables import STATISTICS
from jaxshed.workflows.study import storms
from jaxshed.workflows.study.kept import ground_digest

STUDY = (
    'rain={storm = "huff-2", curve = {a = "300 mm/h", b = "5 min", c = 0.8, m = 0.3}}',
    'study={return_periods = [2, 100], durations = ["2 min", "10 min", "40 min"], recession = "4 min"}',
    # The longest storm has over 1,024 output times, and the others do not.
    'run={output_interval = "2 s", flood_depth = "3 cm"}',
    "terrain.buildings=houses.geojson",
    'inflow=[{at = [500090, 3999975], discharge = "2 L/s"}]',
)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The case file, its study, and the programs that were compiled after the first storm was kept."""
    path, late = write_case(tmp_path_factory.mktemp("study")), []

    corners = [[500_000 + x, 4_000_000 - y] for x, y in ((98, 78), (122, 78), (122, 92), (98, 92), (98, 78))]
    crs = {"type": "name", "properties": {"name": CRS}}
    house = {"type": "Polygon", "coordinates": [corners], "crs": crs}
    path.with_name("houses.geojson").write_text(json.dumps(house))

    def listen(event, start, end, **about):
        if event.endswith("backend_compile_duration") and list(path.parent.glob(".out*/*.npz")):
            late.append(about["fun_name"])

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        study = jaxshed.run_study(path, STUDY, checkpoint=path.parent / "out")
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    return path, study, late


@pytest.fixture
def study(first):
    return first[1]


@pytest.fixture
def case(first, tmp_path, monkeypatch):
    """A copy of the case in the current folder, with the storms that the study has kept for `out`."""
    shutil.copytree(first[0].parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxshed.cli.common._use_compilation_cache", lambda: None)
    return "valley.toml"


def command(case, *settings):
    return main(
        ["study", case, "--out", "out", *(part for text in (*STUDY, *settings) for part in ("--set", text))]
    )


def reused():
    return [storm["reused"] for storm in json.loads(Path("out/study.json").read_text())["storms"]]


def single(path, period, duration, *more):
    storm = f"rain.return_period={period}", f"rain.duration={duration} s", f"run.duration={duration + 240} s"
    return jaxshed.run(jaxshed.load_case(path, [*STUDY, *storm, "uncertainty.depth_levels=3 cm", *more]))


def test_each_storm_equals_its_single_run(first):
    path, study, _ = first
    runs = {duration: single(path, 2, duration) for duration in (120, 600)}
    runs[2400] = single(path, 2, 2400, "run.map_interval=1 h")
    peaks, depths = (
        table.set_index(["site", "return_period", "duration_s"])
        for table in (study.design, study.design_depth)
    )
    for duration, results in runs.items():
        for site, figures in results.summary["sites"].items():
            expected = [figures["peak_m3s"][name] for name in STATISTICS]
            assert peaks.loc[(site, 2, duration), list(STATISTICS)].tolist() == pytest.approx(expected, 1e-9)
            cell = results.fields.isel(y=figures["row"], x=figures["column"])
            expected = [float(cell["max_depth"]), float(cell["max_depth_std"])]
            assert depths.loc[(site, 2, duration), ["mean", "std"]].tolist() == pytest.approx(expected, 1e-6)
    fields, each = study.fields.sel(return_period=2), np.array([r.fields["max_depth"] for r in runs.values()])
    np.testing.assert_allclose(fields["max_depth"], each.max(0), rtol=1e-6)
    for name in ("max_speed", "max_level", "hazard"):
        np.testing.assert_allclose(
            fields[name], np.max([r.fields[name] for r in runs.values()], 0), rtol=1e-6
        )
    for name in ("depth_mean", "depth_upper", "speed"):
        worst = max(results.buildings[name].item() for results in runs.values())
        assert study.buildings.query("return_period == 2")[name].item() == pytest.approx(worst, abs=2e-6)
    wet = each.max(0) > 0.001
    critical = fields["critical_duration"].values
    np.testing.assert_array_equal(critical[wet], np.array(list(runs))[each.argmax(0)][wet])
    assert len(set(critical[wet])) > 1 and np.isnan(critical[~wet]).all()
    assert study.summary["uncertainty"]["covers"] == runs[600].summary["uncertainty"]["covers"] != ""


def test_no_later_storm_compiles_the_solver(first):
    assert not first[2]


def test_the_curve_is_that_of_the_critical_storms(study):
    by_curve = study.design.groupby(["site", "return_period"], sort=False)
    critical = study.design[study.design["critical"]]
    assert critical.index.tolist() == by_curve["mean"].idxmax().tolist()
    curve = study.frequency.query("variable == 'discharge'")
    for name in ("duration_s", "nominal", "mean", "std"):
        assert curve[name].tolist() == critical[name].tolist()
    assert curve["upper"].tolist() == by_curve["upper"].max().tolist()


def test_a_stopped_study_goes_on_and_writes_its_files(study, case, capsys):
    (lost, damaged, *_) = sorted(Path().glob(".out*/*.npz"))
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-500])
    assert command(case) == 0
    assert reused().count(False) == 2 and not list(Path().glob(".out*"))
    design = pd.read_csv("out/design.csv")
    assert list(design) == ["site", "return_period", "duration_s", *STATISTICS, "critical"]
    pd.testing.assert_frame_equal(design.drop(columns="site"), study.design.drop(columns="site"))
    assert MARKUP in set(design["site"])
    with rasterio.open("out/max_depth_100yr_upper.tif") as raster:
        upper = raster.read(1, masked=True).filled(np.nan)
    np.testing.assert_array_equal(upper, study.fields["max_depth_upper"].sel(return_period=100))
    assert "100-year" in capsys.readouterr().out
    Path("out/hazard_2yr.qml").write_text("the user's own colours")

    assert command(case, "study.return_periods=[2]", 'study.durations=["2 min", "10 min", "1 h"]') == 0
    assert reused() == [True, True, False] and not list(Path("out").glob("*100yr*"))
    assert Path("out/hazard_2yr.qml").read_text() == "the user's own colours"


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
        "terrain.outlet_slope=0.01",
        "site.3.at=[500050, 3999965]",
    ],
)
def test_a_storm_is_run_again_if_its_results_would_change(case, change, monkeypatch, capsys):
    def fail(case, progress):
        raise jaxshed.NumericalError("Stopped.")

    monkeypatch.setattr(storms, "_estimate_of", fail)
    assert command(case, change) == 3
    assert "In the 100-year storm of 2 min: Stopped." in capsys.readouterr().err
    assert not Path("out").exists()


def test_kept_storms_follow_the_values_of_a_fit(tmp_path):
    stored, edited = RELEASE / "stored", tmp_path / "parameters.toml"
    fit = stored / "fit-classes" / "parameters.toml"
    edited.write_text(re.sub(r"(?m)^value = .*", "value = 0.07", fit.read_text("utf-8"), count=1), "utf-8")
    cases = [
        jaxshed.with_parameters(jaxshed.load_case(stored / "classes.toml"), f) for f in (fit, fit, edited)
    ]
    first, again, other = map(ground_digest, cases)
    assert first == again != other


def test_a_study_warns_where_it_may_have_missed_the_worst(study, case):
    def warnings(*settings):
        return " ".join(jaxshed.run_study(case, [*STUDY, *settings], checkpoint="out").summary["warnings"])

    whole = " ".join(study.summary["warnings"])
    assert 'shortest duration, 2 min, is critical for the peak discharge at "outlet"' not in whole
    assert 'longest duration, 10 min, is critical for the peak discharge at "outlet"' in warnings(
        'study.durations=["2 min", "10 min"]'
    )
    longer = warnings('study.durations=["10 min", "40 min"]')
    assert 'shortest duration, 10 min, is critical for the peak discharge at "outlet"' in longer
    assert "end of the run" not in longer
    assert "no critical duration" in (cut := warnings("study.durations=2 min", "study.recession=0 s"))
    assert 'at the end of the run at "outlet"' in cut


def test_the_page_follows_the_return_period(study, show):  # noqa: F811
    tab = show(study_page(study))
    assert tab.locator("h2").all_inner_texts()[:3] == [
        "At the outlet",
        "Flood frequency",
        "Critical duration",
    ]
    assert "Buildings" in tab.locator("h2").all_inner_texts()
    rarest = curve_of(study, "outlet", "discharge").iloc[-1]
    assert f"{number(rarest['lower'])} to {number(rarest['upper'])}" in tab.locator(".cards").inner_text()
    assert study.summary["uncertainty"]["covers"] in tab.locator("section").first.inner_text()
    tab.locator(".plot").first.press("ArrowRight")
    readout = tab.locator(".readout").first.inner_text()
    assert readout.startswith(f"100 years\nBest estimate: {float(number(rarest['mean']))}")
    maps = tab.locator(".maps").first
    before = maps.locator(".layer").first.get_attribute("src")
    maps.locator("input[type=range]").press("Home")
    assert maps.locator(".layer").first.get_attribute("src") != before
    assert maps.locator("output").inner_text() == "2 years"


def test_names_stay_text_and_the_page_fits_a_phone(study, show):  # noqa: F811
    tab = show(study_page(study))
    tab.set_viewport_size({"width": 360, "height": 700})
    assert MARKUP in tab.locator("tbody th").all_inner_texts()
    assert tab.locator("img[onerror]").count() == 0
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
