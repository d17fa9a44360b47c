"""What a resumed run makes of files that hold only what is new. Nothing is simulated here."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

from jaxshed.case.load import load_case
from jaxshed.errors import InputError
from jaxshed.physics.forcing.padding import lengthened
from jaxshed.physics.forcing.splice import RainTable
from jaxshed.results.state import write_state
from jaxshed.runtime.snapshots import REACH, SNAPSHOTS, snapshot_times
from jaxshed.workflows.records import with_past_records
from jaxshed.workflows.resume import event_of, resumed

DAY, ROWS = 86400.0, 4
START = np.datetime64("2024-03-01T00:00")
RAIN = np.array([2, 0, 0, 1, 0, 0, 0, 0, 0, 3, 5, 0, 1, 1, 0, 2.0])
"""In mm/h, six hours each, for four days."""
FLOW = 1.0 + np.arange(17) % 3
BED = 100 + np.abs(np.arange(4) - 1.5) - 0.5 * np.arange(5)[:, None]
PLACES = {"A": (10, 20), "B": (150, 200), "C": (90, 60)}


def stamps(rows):
    return START + np.asarray(rows) * np.timedelta64(6, "h")


def table(path, rows, **columns):
    lines = [",".join(["time", *columns])]
    lines += [
        ",".join([str(stamps(row)), *(f"{values[row]:g}" for values in columns.values())]) for row in rows
    ]
    path.write_text("\n".join(lines) + "\n")
    return str(path)


def series(folder, rows, values, stamp="start"):
    rows = np.asarray(rows)
    path = table(
        folder / f"{values.sum():g}.csv",
        rows + (stamp == "end"),
        value=np.append([0] * (stamp == "end"), values),
    )
    return {"file": path, "unit": "mm/h", "stamp": stamp}


def gauges(folder, rows, values):
    """Gauge C is missing from the files of the first day and the third."""
    (folder / "places.csv").write_text(
        "name,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in PLACES.items())
    )
    columns = {
        "C": np.where(np.arange(len(values)) // ROWS % 2, 3 * values, np.nan),
        "A": values,
        "B": values / 2,
    }
    columns = {name: column for name, column in columns.items() if np.isfinite(column[rows]).any()}
    path = table(folder / f"{values.sum():g}.csv", rows, **columns)
    return {"file": path, "gauges": str(folder / "places.csv"), "unit": "mm/h", "stamp": "start"}


def grid(folder, rows, values):
    layers = values[rows, None, None] * np.array([[1, 2], [0.5, 0]])
    places = {"time": stamps(rows).astype("datetime64[ns]"), "y": [195.0, 65.0], "x": [65.0, 195.0]}
    return {"grid": xr.DataArray(layers, places, ("time", "y", "x")), "unit": "mm/h", "stamp": "start"}


def ending(folder, rows, values):
    return series(folder, rows, values, "end")


def case_of(folder, first, last, kind=series, rain=RAIN, days=None, evaporation=(), **tables):
    """With the files of the days from `first` to `last`."""
    rows = np.arange(first * ROWS, last * ROWS)
    return load_case(
        {
            "terrain": {"dem": BED, "cell_size": "50 m"},
            "surface": {"manning": 0.1},
            "rain": kind(folder, rows, rain),
            "evaporation": kind(folder, rows, 0.01 * (1 + np.arange(len(RAIN)) % 5)) | dict(evaporation),
            "run": {"duration": f"{days or last} d", "output_interval": "3 h", "start": str(START)},
            **tables,
        }
    )


def day_by_day(cases):
    """The last case with all that the states between them have kept, and until when each agreed."""
    case, agreed = cases[0], []
    for later in cases[1:]:
        case, until = with_past_records(later, event_of(case))
        agreed.append(until / DAY)
        assert not [text for text in case.warnings if "begins" in text or "covers" in text]
    return case, agreed


def depths(rain):
    return np.asarray(_depths(lengthened(rain, 32), np.arange(0, 4 * DAY, DAY / 8)))


@eqx.filter_jit
def _depths(rain, starts):
    return jax.lax.map(lambda start: rain.depth(start, start + DAY / 8), starts)


@pytest.mark.parametrize("kind", [series, ending, gauges, grid])
def test_the_days_join_up_to_the_whole_record(kind, tmp_path):
    whole = case_of(tmp_path, 0, 4, kind)
    case, agreed = day_by_day([case_of(tmp_path, day, day + 1, kind) for day in range(4)])
    assert agreed == [1, 2, 3] and type(case.model.rain) is type(whole.model.rain)
    np.testing.assert_allclose(case.hyetograph, whole.hyetograph, rtol=1e-12, atol=1e-15)
    for part in (lambda model: model.rain, lambda model: model.evaporation.potential):
        np.testing.assert_allclose(depths(part(case.model)), depths(part(whole.model)), rtol=1e-12)
    assert with_past_records(whole, event_of(case))[1] == 4 * DAY


def test_gauges_may_give_way_to_a_grid_and_then_to_one_series(tmp_path):
    cases = [case_of(tmp_path, 0, 1, gauges), case_of(tmp_path, 1, 3, grid), case_of(tmp_path, 3, 4, series)]
    parts = [depths(case.model.rain).reshape(32, -1) for case in cases]
    case, _ = day_by_day(cases)
    np.testing.assert_allclose(depths(case.model.rain).reshape(32, -1), sum(parts), rtol=1e-12)
    np.testing.assert_allclose(case.hyetograph, sum(parts).mean(1), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("kind", [series, ending, gauges, grid])
def test_a_forecast_is_replaced_from_where_it_was_wrong(kind, tmp_path):
    forecast = np.where(np.arange(len(RAIN)) == 8, 7, RAIN)
    case, agreed = day_by_day([case_of(tmp_path, 0, 4, kind, forecast), case_of(tmp_path, 2, 4, kind)])
    assert agreed == [2]
    np.testing.assert_allclose(case.hyetograph, case_of(tmp_path, 0, 4, kind).hyetograph, atol=1e-15)


def test_filling_gaps_in_evaporation_does_not_fill_the_past(tmp_path):
    cases = [case_of(tmp_path, day, day + 1, evaporation={"missing": "fill"}) for day in range(4)]
    case, agreed = day_by_day(cases)
    expected = depths(case_of(tmp_path, 0, 4).model.evaporation.potential)
    assert agreed == [1, 2, 3]
    np.testing.assert_allclose(depths(case.model.evaporation.potential), expected, rtol=1e-12)


def test_inflows_and_stages_join_too(tmp_path):
    def with_boundaries(first, last, flow=FLOW):
        path = table(tmp_path / "river.csv", range(first * ROWS, last * ROWS + 1), q=flow, h=flow / 10)
        inflow = [
            {"at": [75, 225], "discharge": {"file": path, "column": "q", "unit": "m3/s"}},
            {"at": [125, 225], "discharge": "0.5 m3/s"},
        ]
        stage = [{"edge": "south", "depth": {"file": path, "column": "h", "unit": "m"}}]
        return case_of(tmp_path, first, last, inflow=inflow, stage=stage)

    whole = with_boundaries(0, 4)
    case, agreed = day_by_day([with_boundaries(day, day + 1) for day in range(4)])
    assert agreed == [1, 2, 3]
    for time in np.arange(0, 4 * DAY, 15000.0):
        np.testing.assert_allclose(case.model.inflow.volumes(0, time), whole.model.inflow.volumes(0, time))
        np.testing.assert_allclose(case.model.stage.depths(time), whole.model.stage.depths(time))
    revised = with_boundaries(0, 4, np.where(np.arange(17) == 10, 9, FLOW))
    assert with_past_records(revised, event_of(case))[1] == 9 * DAY / ROWS


def test_a_missed_day_and_a_duration_of_only_the_new_day_are_told(tmp_path):
    saved = event_of(case_of(tmp_path, 0, 1))
    warnings = with_past_records(case_of(tmp_path, 2, 3), saved)[0].warnings
    assert "until 2 d is taken to be dry" in warnings[0] and "2 d is taken to have none" in warnings[1]
    short = case_of(tmp_path, 0, 1)
    short = replace(short, model=case_of(tmp_path, 1, 2).model)
    with pytest.raises(InputError, match="counts from the start"):
        with_past_records(short, saved)


def test_undated_rows_that_would_move_the_start_are_refused(tmp_path):
    def undated(hour):
        (tmp_path / "rain.csv").write_text(f"time [h],rain [mm/h]\n{hour},0\n{hour + 24},0\n")
        tables = {
            "rain": {"file": str(tmp_path / "rain.csv"), "stamp": "start"},
            "evaporation": {"rate": "2 mm/d"},
        }
        terrain = {"terrain": {"dem": BED, "cell_size": "50 m"}, "surface": {"manning": 0.1}}
        return load_case(terrain | tables | {"run": {"duration": f"{hour + 24} h"}})

    write_state(event_of(undated(0)), tmp_path / "state.npz")
    with pytest.raises(InputError, match=r'set run\.start = "0 s"'):
        resumed(undated(24), tmp_path, None)


def test_a_change_before_all_snapshots_is_simulated_again_and_a_later_one_is_not(tmp_path):
    job = {SNAPSHOTS: DAY * np.arange(1.0, 5), "times": np.arange(33) * DAY / 8, "map_times": np.zeros(0)}
    write_state(replace(event_of(case_of(tmp_path, 0, 4)), jobs={"a-b": job}), tmp_path / "state.npz")
    case, state = resumed(case_of(tmp_path, 0, 4, rain=np.where(RAIN == 3, 4, RAIN)), tmp_path, None)
    assert not case.warnings and state.jobs["a-b"][SNAPSHOTS][-1] == state.jobs["a-b"]["times"][-1] == 2 * DAY
    case, state = resumed(case_of(tmp_path, 0, 3), tmp_path, None)
    assert not case.warnings and state.jobs["a-b"][SNAPSHOTS][-1] == 2 * DAY and case.map_times[-1] == 3 * DAY
    case, state = resumed(case_of(tmp_path, 0, 4, rain=2 * RAIN), tmp_path, None)
    assert "simulated again" in case.warnings[0] and not state.jobs


def test_the_snapshots_that_a_day_wants_were_kept_the_day_before():
    for day in range(2, 100):
        before, now = snapshot_times((day - 1) * DAY), snapshot_times(day * DAY)
        assert set(now[now > 0]) <= {*before, day * DAY} and len(now) <= 6 and now[0] <= day * DAY - REACH


def test_dry_spells_take_one_row_in_the_state():
    table = RainTable(np.arange(17.0), RAIN).without_dry_rows()
    assert len(table.rates) == 11 and table.rates @ np.diff(table.times) == RAIN.sum()
