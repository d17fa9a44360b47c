from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from small_run import FORMULA, MARKUP, PLAIN, small_case, small_results

from jaxshed.case.case import Readings
from jaxshed.report.charts import Panel, Trace, chart
from jaxshed.report.page import Section, page
from jaxshed.report.run.page import run_page
from jaxshed.report.run.save import save_results
from jaxshed.results.files import load_results
from jaxshed.results.text import number
from jaxshed.workflows.run import run


def test_the_slider_changes_depth_and_sigma(show):
    tab = show(run_page(small_results()))
    maps = tab.locator(".maps").first
    before = [sheet.screenshot() for sheet in maps.locator(".map").all()]
    maps.locator("input[type=range]").press("End")
    after = [sheet.screenshot() for sheet in maps.locator(".map").all()]
    assert [old != new for old, new in zip(before, after, strict=True)] == [True, True]
    assert maps.locator("output").inner_text() == "20 min"


def test_the_answer_comes_first_and_hover_gives_the_values(show):
    results = small_results()
    tab = show(run_page(results))
    assert tab.locator("h2").all_inner_texts() == [
        "At the outlet",
        "Hydrographs",
        "Maps",
        "Hazard",
        "Exceedance",
        "Where the uncertainty comes from",
        "Water balance",
        "Settings",
    ]
    peak = results.summary["sites"]["outlet"]["peak_m3s"]
    assert f"{number(peak['lower'])} to {number(peak['upper'])}" in tab.locator(".cards").inner_text()
    tab.locator(".plot").first.hover()
    readout = tab.locator(".readout").first.inner_text()
    flow = results.series["discharge"].sel(site="outlet", time=600, statistic="mean")
    assert readout.startswith("10 min\nRain: 60 mm/h")
    assert float(readout.split("Best estimate: ")[1].split()[0]) == pytest.approx(float(flow), 0.01)


def test_text_stays_text_and_fits_a_phone(show):
    results = small_results()
    summary = results.summary | {"name": MARKUP, "warnings": [MARKUP], "scores": {MARKUP: {"nse": 0.5}}}
    tab = show(run_page(replace(results, summary=summary)))
    tab.set_viewport_size({"width": 360, "height": 700})
    assert tab.locator("h1").inner_text() == MARKUP
    assert MARKUP in tab.locator(".warning").inner_text()
    assert tab.locator(".map").first.locator(".site").all_inner_texts() == ["outlet", MARKUP, FORMULA]
    assert tab.locator("img[onerror]").count() == 0
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360


def test_readings_are_stored_and_drawn_by_their_role(show, tmp_path):
    case = small_case(*PLAIN)
    readings = Readings(np.array([-60.0, 300, 600, 900]), np.array([0, 0.01, 0.02, 0.015]))
    gauge = replace(case.sites[1], measures="depth", readings=readings, until=600.0)
    save_results(run(replace(case, sites=(case.sites[0], gauge, case.sites[2]))), tmp_path / "out")
    loaded = load_results(tmp_path / "out")
    assert loaded.readings(MARKUP).to_dict() == dict(zip(readings.times, readings.values, strict=True))
    assert loaded.readings("outlet").empty
    assert list(loaded.series["reading_role"].values) == ["outside", "scored", "scored", "scored"]
    loaded.series["reading_role"].values[1:3] = "used"
    points = show(run_page(loaded)).locator("path.points").all()
    assert [path.get_attribute("d").count("M") for path in points] == [2, 1]


def test_a_day_without_rain_has_no_time_of_peak(show):
    results = run(small_case(*PLAIN, "soil.conductivity=0 mm/h", "run.start=2024-07-02T01:00-07:00"))
    assert show(run_page(results)).locator(".cards strong").all_inner_texts() == ["0", "–", "0"]


def test_a_long_series_keeps_its_spike(show):
    x = np.arange(200_000.0)
    text = page(
        "", "", [Section("", [chart("", "", "s", [Panel("", "m", [Trace("y", x, 7.0 * (x == 99_999))])])])]
    )
    assert len(text) < 100_000
    assert "99999" in text and max(show(text).evaluate("dataOf(document).traces[0].y")) == 7


def test_a_large_grid_of_noise_stays_under_10_mb():
    results, random = small_results(), np.random.default_rng(0)
    sizes = {**results.fields.sizes, "time": 24, "y": 400, "x": 463}
    noise = {
        name: (field.dims, random.random([sizes[d] for d in field.dims], np.float32) ** 6)
        for name, field in results.fields.data_vars.items()
        if name.startswith(("depth", "max_", "exceedance", "elevation", "hazard", "arrival", "flood"))
    }
    coordinates = {
        "time": 60.0 * np.arange(24),
        **{name: results.fields[name] for name in ("level", "source", "hazard_class")},
    }
    fields = xr.Dataset(noise | {"crs": results.fields["crs"]}, coordinates)
    text = run_page(replace(results, fields=fields))
    assert len(text.encode()) < 10e6
    assert 'type="range"' in text
