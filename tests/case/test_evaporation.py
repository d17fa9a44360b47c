"""Potential evaporation in the forms in which people have it, and its faults."""

import numpy as np
import pandas as pd
import pytest
from case.grids import grid
from case.twins import NORTH, WEST, warned

from jaxshed.errors import InputError

DAY = 86400.0
DAILY = np.array([2.0, 3.0, 4.0, 5.0, 1.0, 2.0])
"""In mm, on the days from START."""
START = "2024-01-29"
DATES = pd.date_range(START, periods=len(DAILY))


def rows(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def load(project, content=None, days=6, start=START, run=(), rain=None, **keys):
    if isinstance(content, str):
        keys["file"] = project.text("pet.csv", content)
    elif content is not None:
        keys["grid"] = project.netcdf("pet.nc", content)
    run = {"duration": f"{days} d", "output_interval": "6 h", "start": start, **dict(run)}
    return project.load(rain=rain or {"rate": "0 mm/h"}, evaporation=keys, run=run)


def depths(case, edges=range(7)):
    """In mm, between days of the run. It is summed on the host, so that nothing is compiled."""
    potential = case.model.evaporation.potential
    times, rates = np.asarray(potential.times), np.asarray(potential.rates)
    rates = rates.reshape(len(rates), -1).mean(axis=1)
    total = np.append(0, np.cumsum(rates * np.diff(times)))
    return 1e3 * np.diff(np.interp(DAY * np.array(edges), times, total))


def assert_read(case, expected=DAILY, warning=None, edges=range(7)):
    np.testing.assert_allclose(depths(case, edges), expected, rtol=1e-6, atol=1e-9)
    assert [warning in text for text in case.warnings] == [True] if warning else not case.warnings


def daily(values=DAILY, header="date,PET [mm/d]", dates=DATES):
    return rows(header, dates.strftime("%Y-%m-%d"), values)


def layers(values, name="pet", time=range(6), units=f"days since {START}", **attributes):
    return grid(values, time, units, **attributes).rename(rain=name)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (daily(), {"stamp": "start"}),
        (daily(dates=DATES + pd.Timedelta("1D")), {"stamp": "end"}),
        (daily(DAILY / 25.4, "date,ETo (in)"), {"stamp": "start", "kind": "depth"}),
        (daily(-DAILY / 1e3, "date,pev [m]"), {"stamp": "start", "kind": "depth", "sign": "negative"}),
        (rows("time [d],evaporation [mm/day]", range(6), DAILY), {"stamp": "start"}),
        (rows("time [d],E [mm]", range(7), np.cumsum([0, *DAILY])), {"kind": "cumulative"}),
        (rows("date,P [mm/d],T [C],E [mm/d]", DATES, 9 * DAILY, DAILY + 9, DAILY), {"stamp": "start"}),
        (rows("date,PET [mm/d]", range(45320, 45326), DAILY), {"stamp": "start"}),
        (rows("time [d],month,PET [mm d-1]", range(6), DATES.month, DAILY), {"stamp": "start"}),
        (daily(), {"stamp": "start", "run": {"timezone": "Asia/Shanghai"}}),
        (daily(), {"stamp": "start", "start": f"{START} 00:00+08:00"}),
    ],
)
def test_daily_tables(project, text, keys):
    assert_read(load(project, text, **keys))


def test_a_constant_rate_and_a_crop_coefficient(project):
    case = load(project, rate="730.5 mm/yr", crop_coefficient=0.8)
    assert_read(case, [2] * 6)
    assert case.model.parameter("crop_coefficient") == 0.8


def test_one_file_holds_rain_and_evaporation_and_the_rain_sets_the_clock(project):
    text = rows("date,evaporation depth [mm],rain depth [mm]", DATES, DAILY, [9, 0, 0, 0, 0, 7])
    keys = {"kind": "depth", "stamp": "start"}
    case = load(project, text, start=None, rain={"file": "pet.csv", **keys}, **keys)
    assert_read(case)
    assert case.rain_total == pytest.approx(0.016) and case.start == DATES[0]


def test_evaporation_that_begins_before_the_rain_is_cut_to_the_run(project):
    project.text("wet.csv", rows("date,rain [mm/d]", DATES[2:], [0, 0, 0, 0]))
    case = load(project, daily(), 4, None, rain={"file": "wet.csv", "stamp": "start"}, stamp="start")
    assert_read(case, DAILY[2:], edges=range(5))


def test_a_single_row_is_its_day(project):
    for header, keys in (("date,PET [mm/d]", {}), ("date,PET [mm]", {"kind": "depth"})):
        case = load(project, daily([3], header, DATES[:1]), 1, stamp="start", **keys)
        assert_read(case, [3], edges=[0, 1])


def test_a_last_row_of_zero_still_covers_its_hour(project):
    assert_read(load(project, daily([*DAILY[:5], 0]), stamp="start"), [*DAILY[:5], 0])


MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
TOTALS = [31, 58, 93]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (rows("date,PET [mm/d]", ["2024-01-01", "2024-02-01", "2024-03-01"], [1, 2, 3]), {"stamp": "start"}),
        (rows("date,PET [mm/month]", ["2024-02-01", "2024-03-01", "2024-04-01"], TOTALS), {"stamp": "end"}),
        (rows("date,PET [mm/month]", ["2024-01-31", "2024-02-29", "2024-03-31"], TOTALS), {"stamp": "end"}),
        (rows("date,PET [mm/d]", ["2024-01-16", "2024-02-15", "2024-03-16"], [1, 2, 3]), {"stamp": "start"}),
        (rows("month,PET [mm]", ["2024-01", "2024-02", "2024-03"], TOTALS), {"kind": "depth"}),
        (rows("time,PET [mm d-1]", ["01/2024", "02/2024", "03/2024"], [1, 2, 3]), {}),
        (rows("period,PET [mm]", ["Jan 2024", "Feb 2024", "Mar 2024"], TOTALS), {"kind": "depth"}),
        (rows("year,month,PET [mm/month]", [2024] * 3, [1, 2, 3], TOTALS), {"stamp": "end"}),
        (rows("month,PET [mm/d]", np.roll(MONTHS, 3), np.roll(np.arange(1, 13), 3)), {}),
        (rows("Month,PET [mm/d]", range(1, 13), range(1, 13)), {"run": {"timezone": "Asia/Tokyo"}}),
    ],
)
def test_monthly_tables_fill_their_calendar_months(project, text, keys):
    assert_read(load(project, text, 91, "2024-01-01", **keys), TOTALS, edges=[0, 31, 60, 91])


def test_twelve_months_repeat_each_year(project):
    text = rows("month,PET [mm/month]", MONTHS, range(10, 130, 10))
    case = load(project, text, 428, "2023-12-01")
    np.testing.assert_allclose(depths(case, [0, 31, 62, 397, 428]), [120, 10, 770, 10])
    with pytest.raises(InputError, match="the run has no dates"):
        load(project, text, start=None)


@pytest.mark.parametrize("mark", ["", -9999, -5, None])
def test_a_short_gap_takes_the_mean_of_the_days_around_it(project, mark):
    text = daily([2, 3, mark, 5, 1, 2], "date,PET [mm]").replace("2024-01-31,None\n", "")
    keys = {"kind": "depth", "stamp": "start"}
    assert_read(load(project, text, **keys), warning="no value from 2024-01-31 to 2024-02-01")
    assert_read(load(project, text, missing="zero", **keys), [2, 3, 0, 5, 1, 2])


def test_a_record_that_ends_early_is_never_zero_in_silence(project):
    case = load(project, daily(), 7, stamp="start")
    assert_read(case, [*DAILY, 2], "when the run ends", range(8))
    with pytest.raises(
        InputError, match=r"evaporation.file: pet.csv: has no value from 2024-02-04 to 2024-02-10"
    ):
        load(project, daily(), 12, stamp="start")
    case = load(project, daily(), 12, stamp="start", missing="fill")
    assert_read(case, [DAILY.sum()] * 2, edges=[0, 6, 12])
    with pytest.raises(InputError, match="no value during the run"):
        load(project, daily(), start="2025-01-01", stamp="start")


def test_a_record_that_begins_late_is_left_so_for_a_saved_state_to_fill(project):
    case = load(project, daily(), 8, "2024-01-27", stamp="start")
    assert_read(case, [0, 2], "nothing evaporates in the first 2 d", [0, 2, 3])
    assert case.model.evaporation.potential.times[0] == 2 * DAY


def test_dew_counts_as_zero_and_a_negative_record_is_turned_over(project):
    assert_read(load(project, daily([2, 3, -0.1, 5, 1, 2]), stamp="start"), [2, 3, 0, 5, 1, 2])
    case = load(project, daily([2, -0.9, -0.9, 5, 1, 2]), stamp="start")
    assert_read(case, [2, 0, 0, 5, 1, 2], "taken as dew")
    assert_read(load(project, daily(-DAILY), stamp="start"), warning="sign is reversed")


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("date,PET [mm/h]", "evaporation reaches 5 mm in 60 min"),
        ("date,PET [um/d]", "only 0.0028 mm/d"),
        ("date,runoff [mm/d]", "seems to hold discharge, not evaporation"),
    ],
)
def test_a_wrong_unit_or_column_is_noticed(project, header, words):
    assert warned(load(project, daily(header=header), stamp="start"), words)


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (daily(), {}, "needs evaporation.stamp"),
        (daily(header="date,PET"), {"stamp": "start"}, 'Give evaporation.unit, such as "mm/d"'),
        (daily(header="date,PET [mm]"), {"stamp": "start"}, "needs evaporation.kind"),
        (daily(header="date,PET [mm]"), {"kind": "cumulative"}, "goes back at 2024-02-02"),
        (None, {"rate": "3 mm/d", "stamp": "start"}, "evaporation.stamp has no meaning"),
        (None, {"crop_coefficient": 1}, "evaporation: needs exactly one of rate, file, grid;"),
        (layers(DAILY, unit="K"), {}, "Name the evaporation with evaporation.variable"),
        (layers(DAILY, unit="mm/d").assign_coords(lon=[0, 1, 2]), {"stamp": "start"}, "Give evaporation.crs"),
    ],
)
def test_refusals_name_the_keys_of_evaporation(project, content, keys, words):
    with pytest.raises(InputError, match=words) as caught:
        load(project, content, **keys)
    assert "rain" not in str(caught.value)


def test_rain_is_not_taken_for_evaporation(project):
    with pytest.raises(InputError, match="which is rain"):
        load(project, daily(header="date,rain [mm/d]"), stamp="start")


def test_stations_cover_one_anothers_gaps(project):
    project.text("places.csv", rows("name,x,y", "AB", [WEST, WEST + 180], [NORTH] * 2))
    text = rows("date,A,B", DATES, [2, "", "", 5, 1, 2], [2, 3, "", 5, 1, 2])
    case = load(project, text, gauges="places.csv", unit="mm/d", stamp="start")
    found = [case.model.evaporation.potential.depth(day * DAY, (day + 1) * DAY) for day in (1, 2)]
    np.testing.assert_allclose(found[0], 3e-3)
    assert 4e-3 <= found[1].min() < found[1].max() <= 5e-3
    assert warned(case, 'Evaporation gauge "a" has a gap of 24 h') and warned(
        case, "no value from 2024-01-31"
    )


def test_a_grid_with_rain_beside_it_and_a_missing_layer(project):
    both = layers(DAILY, unit="mm day-1").assign(tp=layers(9 * DAILY, unit="mm/d").pet)
    assert_read(load(project, both, stamp="start"))
    assert_read(load(project, both.drop_isel(time=2), stamp="start"), warning="no value from 2024-01-31")


def test_era5_land_counts_down_from_each_midnight(project):
    halves = np.transpose([DAILY / 3, DAILY]).ravel() / -1e3
    source = layers(halves, "pev", np.arange(1, 13) / 2, unit="m of water equivalent")
    assert_read(load(project, source, kind="cumulative", reset="daily"), warning="sign is reversed")


def test_a_monthly_grid(project):
    source = layers(TOTALS, time=[15, 45, 75], units="days since 2024-01-01", unit="mm month-1")
    assert_read(load(project, source, 91, "2024-01-01", stamp="start"), TOTALS, edges=[0, 31, 60, 91])


def test_holes_in_a_grid_take_the_mean_of_the_rest(project):
    source = layers(DAILY, unit="mm/d")
    source = source.assign_coords(lon=source.lon + 0.05)
    source.pet[:, :, 0] = np.nan
    assert_read(load(project, source, stamp="start"), warning="missing pixels of evaporation")
