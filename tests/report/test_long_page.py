"""The results and the pages of a long record with a soil store."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from long_record import DAY, MISSED, START, STORMS, flow, long_case, made_up, rain
from matplotlib.figure import Figure

import jaxshed
from jaxshed.case.case import Readings
from jaxshed.errors import InputError
from jaxshed.io.writers import write_csv
from jaxshed.report.calibration_page import calibration_page
from jaxshed.report.charts import Dates
from jaxshed.report.run.page import run_page
from jaxshed.report.run.save import save_results
from jaxshed.report.time_charts import largest_storms
from jaxshed.results.files import load_results
from jaxshed.results.timeline import Timeline
from jaxshed.workflows.gauges import gauges_of

DEPTHS = rain(200)


@cache
def case(dated=True):
    return long_case(DEPTHS, **({"run.start": START} if dated else {}))


@cache
def results(dated=True):
    return made_up(case(dated), DEPTHS, cv=0.2)


def charts(text):
    """The title and the data of each chart."""
    found = re.findall(
        r'<figure class="chart.*?<strong>(.*?)<.*?application/json">(.*?)</script>', text, re.S
    )
    return [(title, {t["label"]: t for t in json.loads(data)["traces"]}) for title, data in found]


def test_saturation_and_the_soils_terms_are_stored(tmp_path):
    save_results(results(), tmp_path)
    loaded, table = load_results(tmp_path), pd.read_csv(tmp_path / "series.csv")
    rows = table[(table["variable"] == "saturation") & (table["site"] == "outlet")]
    assert (rows["lower"].min(), rows["upper"].max()) == pytest.approx((0.5 * (1 - 1.96 * 0.2), 1), abs=1e-4)
    assert rows["time"].iloc[-1] == "2013-07-20T08:00:00+08:00"
    assert loaded.series.equals(results().series)
    assert loaded.fields["saturation"].attrs["units"] == "1"
    np.testing.assert_allclose(loaded.fields["saturation_std"], 0.2 * loaded.fields["saturation"], 1e-6)
    balance = loaded.summary["water_balance"]
    assert [balance[f"{name}_m3"] for name in ("evaporated", "soil_initial", "soil_stored")] == [
        300,
        400,
        590,
    ]


def test_the_csv_is_that_of_pandas(tmp_path):
    dates = pd.Timestamp(START) + pd.to_timedelta([0, 0.5, 3e8], unit="s")
    table = pd.DataFrame({"a,b": ['x"y', "two\nlines", ""], "n": [1, 2, 1], "f": [0.1, 1e-7, np.nan]})
    table = table.assign(same=table["f"], single=np.float32([0.1, 2, 1e20]), time=dates)
    write_csv(table, tmp_path / "table.csv")
    expected = table.assign(time=[date.isoformat() for date in dates]).to_csv(
        index=False, lineterminator="\n"
    )
    assert (tmp_path / "table.csv").read_bytes().decode() == expected


def test_readings_in_the_warm_up_are_neither_used_nor_scored():
    series = results().series
    early = series["reading_time"].values < 10 * DAY
    assert early.sum() == 960 and gauges_of(case())[0].times[0] == 10 * DAY
    assert (series["reading_role"].values == np.where(early, "warm-up", "scored")).all()
    scores = results().summary["scores"]["outlet"]
    assert scores["readings"] == (~early).sum()
    # The flood of the warm-up is the highest, and the readings are 10 % above the model.
    assert scores["peak_error"] == pytest.approx(1 / 1.1 - 1)
    assert flow(DEPTHS)[: 10 * 96].max() == flow(DEPTHS).max()


def test_a_gauge_of_saturation_needs_a_store_and_shares():
    def gauged(value):
        site = replace(case().sites[1], measures="saturation", readings=Readings(np.r_[1e6], np.r_[value]))
        return replace(case(), sites=(case().sites[0], site))

    assert gauges_of(gauged(1.02))[1].values == [1.02]
    with pytest.raises(InputError, match=r'"slope".*saturation of 45.*"%"'):
        gauges_of(gauged(45.0))
    with pytest.raises(InputError, match=r'"slope".*needs a soil store.*soil\.storage'):
        gauges_of(replace(gauged(0.5), model=replace(case().model, soil_store=None)))


def test_new_gauges_read_nothing_in_the_warm_up_and_no_saturation_without_a_store():
    uncertain = replace(case(), uncertainty=jaxshed.Uncertainty(manning=0.2))
    with pytest.raises(InputError, match="within the warm-up"):
        jaxshed.propose_gauges(uncertain, 1, until="9 d")
    with pytest.raises(InputError, match="needs a soil store"):
        jaxshed.propose_gauges(
            replace(uncertain, model=replace(case().model, soil_store=None)), 1, measures="saturation"
        )


def test_the_page_is_small_and_keeps_the_peaks_the_band_and_the_rain():
    text = run_page(results())
    assert len(text) < 1e6 and not re.search(r"\d min\b(?!=)|\[min]", text.partition("<h2>Settings")[0])
    _, traces = charts(text)[0]
    discharge = results().series["discharge"].sel(site="outlet")
    best = traces["Best estimate"]
    for day in STORMS:
        near, storm = (
            np.abs(np.array(best["x"]) - day) < 1,
            discharge.sel(time=slice(day * DAY, (day + 1) * DAY)),
        )
        drawn = [np.array(values)[near].max() for values in (best["y"], best["band"][1])]
        assert drawn == pytest.approx(storm.sel(statistic=["mean", "upper"]).max("time").values, 1e-3)
    assert traces["Rain"]["unit"] == "mm in 12 h"
    assert [value for value in traces["Rain"]["y"] if value] == list(STORMS.values())
    assert sum(day >= 90 for day in traces["Only scored"]["x"]) == 111


def test_the_largest_storms_after_the_warm_up_are_enlarged_with_their_readings():
    storms = charts(run_page(results()))[2:6]
    # The third is the flood that only the gauge has.
    titles = ["2013-02-10 09:00", "2013-05-31 09:00", "2013-06-20 08:00", "2013-04-11 09:00"]
    assert [title for title, _ in storms] == titles
    assert max(storms[0][1]["Rain"]["y"]) == 60 and storms[0][1]["Rain"]["unit"] == "mm/h"
    assert len(storms[0][1]["Only scored"]["x"]) == 96
    assert storms[2][1]["Only scored"]["x"] == [MISSED]


@pytest.mark.parametrize("shape", [np.zeros_like, np.ones_like, lambda times: np.exp(-times / 1e6)])
def test_a_record_without_a_flood_has_no_storm(shape):
    times = np.arange(0, 30 * DAY, 900.0)
    assert not largest_storms(Timeline(times[-1]), [(times, shape(times))])


def test_the_page_shows_dates_the_warm_up_and_the_soil(show):
    tab = show(run_page(results()))
    first = tab.locator(".chart").first
    assert first.locator(".x-ticks span").all_inner_texts()[:2] == ["Feb 2013", "Mar 2013"]
    assert first.locator(".panel .warm-up").first.get_attribute("style") == "width:5.0%"
    first.locator(".plot").press("ArrowLeft")
    assert first.locator(".readout").inner_text().startswith("2013-01-01 08:00\n")
    soil = tab.locator("section", has=tab.get_by_role("heading", name="Soil saturation"))
    soil.locator("input").press("End")
    assert soil.locator("output").inner_text() == "2013-07-20 08:00"
    balance = tab.locator("section", has=tab.get_by_role("heading", name="Water balance"))
    shares = {
        row.split("\t")[0]: row.split("\t")[-1] for row in balance.locator("tbody tr").all_inner_texts()
    }
    assert (shares["In the soil at the start"], shares["Evaporated"]) == ("28.6", "21.4")
    assert "Infiltrated" not in shares
    tab.set_viewport_size({"width": 360, "height": 700})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(
    ("days", "ticks"),
    [
        (1, ["12:00", "18:00", "2 Jan", "06:00"]),
        (9, ["3 Jan", "5 Jan", "7 Jan", "9 Jan"]),
        (3650, ["2014", "2016", "2018", "2020", "2022"]),
    ],
)
def test_dates_are_marked_at_round_times(days, ticks):
    assert [text for _, text in Dates(np.datetime64("2013-01-01T08:00")).ticks(0, days)] == ticks


@pytest.mark.parametrize(
    ("dated", "peak", "end", "last"),
    [
        (True, "2013-01-06 09:00", "2013-07-20 08:00", np.datetime64("2013-07-20T08:00")),
        (False, "5.04 d", "200 d", 200),
    ],
)
def test_text_and_plots_are_by_date_or_in_days(dated, peak, end, last):
    found = results(dated)
    assert f"Time of peak    {peak}  (" in repr(found)
    left, right = Figure().subplots(1, 2)
    assert found.plot("slope", "saturation", ax=left).lines[0].get_xdata()[-1] == last
    assert found.plot_map("saturation", ax=right).get_title() == end
    assert right.images[-1].get_clim() == (0, 1)


def test_the_page_of_a_fit_draws_no_line_across_a_gap(show):
    (gauge,) = gauges_of(case())
    scores = dict.fromkeys(("nse", "kge", "peak_error"), 0.5) | {"timing_error_s": -40 * DAY}
    record = {"event": "a", "site": "outlet", "measures": "discharge", "time_s": gauge.times.tolist()}
    record |= {"scores": {"prior": scores, "fitted": scores}}
    record |= dict.fromkeys(("observed", "prior", "fitted"), gauge.values.tolist())
    summary = dict.fromkeys(("parameters", "warnings", "statements", "totals"), ()) | {"versions": {}}
    summary |= {"events": ["a"], "records": [record], "history": [[2.0, 1.0]]}
    tab = show(calibration_page(summary | dict.fromkeys(("status", "optimiser", "loss"), ""), [case()]))
    pieces = tab.locator("path.line").first.get_attribute("d").split("M")[1:]
    ends = [[float(piece.split()[end].split(",")[0]) for end in (0, -1)] for piece in pieces]
    assert ends == [[5, 29.99], [45, 100]]
    assert tab.locator("td").last.inner_text() == "-40 d"
    storms = tab.locator(".grid .chart")
    assert storms.locator("strong").first.inner_text() == "outlet, 2013-02-10 09:00"
    assert storms.nth(1).locator("path.alone").count() == 2
