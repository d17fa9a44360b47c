"""A continuous run that goes on day after day. All tests share one grid, and so two compiled programs."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr

from jaxshed.case.load import load_case
from jaxshed.cli import common
from jaxshed.cli.main import main
from jaxshed.inference.assimilation import past
from jaxshed.results.state import read_state, write_state
from jaxshed.runtime import memory, snapshots
from jaxshed.uncertainty import stages
from jaxshed.workflows import checkpoints
from jaxshed.workflows.resume import event_of, resumed
from jaxshed.workflows.run import run

DAY, DAYS = 86400.0, 5
HOURS = np.arange(24 * DAYS)
RAIN = np.where((HOURS % 31 < 7) & (HOURS > 24), 1.0 + HOURS % 5, 0)
CASE = """
terrain = { dem = "dem.asc" }
surface = { manning = 0.1 }
rain = { file = "weather.csv", column = "rain", stamp = "start" }
evaporation = { file = "weather.csv", column = "evaporation", stamp = "start" }
run = { output_interval = "50 min", map_interval = "25 h", duration = "5 d" }
uncertainty = { rain = 0.15, storage = 0.4 }

[soil]
conductivity = "20 mm/h"
suction = "110 mm"
moisture_deficit = 0.3
storage = "60 mm"
transmissivity = "1 m2/h"
initial_saturation = 0.6

[[site]]
name = "slope"
at = [25, 125]
"""
GAUGE = 'measures = "saturation"\nnoise = { absolute = 0.01, relative = 0.0, time = "0 s" }\n'
READINGS = 'readings = { file = "probe.csv" }\n'


def case_file(folder, first=0, last=DAYS, rain=RAIN, gauge="", probe=None):
    """With files that hold the days from `first` to `last`."""
    rows, columns = np.indices((5, 3))
    header = "ncols 3\nnrows 5\nxllcorner 0\nyllcorner 0\ncellsize 50"
    np.savetxt(folder / "dem.asc", 100 + 4 * np.abs(columns - 1) - 2 * rows, header=header, comments="")
    hours = HOURS[24 * first : 24 * last]
    weather = "".join(f"{hour},{rain[hour]},{0.3 * (8 < hour % 24 < 18)}\n" for hour in hours)
    (folder / "weather.csv").write_text(f"time [h],rain [mm/h],evaporation [mm/h]\n{weather}")
    if probe is not None:
        readings = "".join(f"{hour},{probe[hour]}\n" for hour in hours[2::3])
        (folder / "probe.csv").write_text(f"time [h],saturation\n{readings}")
    (folder / "case.toml").write_text(CASE + gauge + READINGS * (probe is not None))
    return folder / "case.toml"


def day(folder, first, last, *settings, **files):
    case = load_case(
        case_file(folder, first, last, **files), [f"run.duration={last} d", "run.start=0 s", *settings]
    )
    results = run(case, resume=folder if first else None, progress=False)
    write_state(results.state, folder / "state.npz")
    return results


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return cache(lambda *settings: day(tmp_path_factory.mktemp("whole"), 0, DAYS, *settings))


@pytest.fixture
def starts(monkeypatch):
    """The day on which each stage of each simulation begins."""
    seen, march = [], stages.march

    def watched(process, state, *rest):
        seen.append(float(state.time) / DAY)
        return march(process, state, *rest)

    monkeypatch.setattr(stages, "march", watched)
    return seen


def assert_same(found, expected):
    xr.testing.assert_allclose(found.series, expected.series, rtol=1e-9, atol=1e-14)
    xr.testing.assert_allclose(found.fields, expected.fields, rtol=1e-3, atol=1e-6)
    assert found.summary["water_balance"] == pytest.approx(expected.summary["water_balance"], abs=1e-9)
    assert found.summary["steps"] == expected.summary["steps"]


@pytest.mark.parametrize("settings", [(), ("uncertainty.method=monte-carlo", "uncertainty.members=4")])
def test_daily_resumes_equal_one_run_and_simulate_only_the_new_day(settings, tmp_path, unbroken, starts):
    for first in range(DAYS):
        starts.clear()
        found = day(tmp_path, first, first + 1, *settings)
        # The first resume of "auto" makes up any runs that first order had spared.
        assert set(starts) == {first} or (first == 1 and not settings)
    assert found.summary["resumed_from_s"] == 4 * DAY and not found.summary["warnings"]
    assert_same(found, unbroken(*settings))
    band = found.series["saturation"].sel(statistic=["lower", "upper"]).values
    assert band.min() > 0 and band.max() == 1 and (band[1] > band[0]).any()


def test_the_command_replaces_a_forecast_and_needs_no_start(tmp_path, unbroken, starts, capsys, monkeypatch):
    monkeypatch.setattr(common, "_use_compilation_cache", lambda: None)
    day(tmp_path, 0, 4, rain=np.where(HOURS < 60, RAIN, 4.0))
    starts.clear()
    out = tmp_path / "out"
    assert not main(["run", str(case_file(tmp_path, 2, DAYS)), "--resume", str(tmp_path), "--out", str(out)])
    assert min(starts) == 2 and not capsys.readouterr().err
    assert json.loads((out / "summary.json").read_text())["resumed_from_s"] == 2 * DAY
    found = xr.load_dataset(out / "series.nc", decode_times=False, decode_timedelta=False)
    np.testing.assert_allclose(found["discharge"], unbroken().series["discharge"], rtol=1e-9, atol=1e-14)


def test_a_killed_day_goes_on_from_within_its_stage_and_keeps_the_other_runs(
    tmp_path, unbroken, starts, monkeypatch
):
    day(tmp_path, 0, 3)
    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    case, seen = load_case(case_file(tmp_path, 3), ["run.start=0 s"]), []

    def kill(time):
        seen.append(time)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(case, resume=tmp_path, checkpoint=tmp_path, progress=kill)
    found = run(case, resume=tmp_path, progress=False)
    assert 3 * DAY < found.summary["resumed_from_s"] < 4 * DAY and starts.count(0) == 12
    assert_same(found, unbroken())


@pytest.mark.parametrize("has_readings", [True, False])
def test_gauges_are_taken_in_day_by_day(has_readings, tmp_path, unbroken, starts, monkeypatch):
    truth = unbroken("soil.storage=45 mm", "uncertainty.method=first-order").series["saturation"]
    probe = np.interp(
        3600 * HOURS, np.arange(len(truth["time"])) * 3000, truth.sel(statistic="mean", site="slope")
    )
    files = {"gauge": GAUGE, "probe": probe if has_readings else None}
    expected = day(tmp_path, 0, DAYS, **files)
    for first in range(DAYS):
        starts.clear()
        found = day(tmp_path, first, first + 1, **files)
    assert set(starts) == {DAYS - 1}
    for name in ("discharge", "saturation"):
        values = expected.series[name].values
        np.testing.assert_allclose(found.series[name], values, atol=0.02 * values.max())
    # A map of the past is as it was on its day, when fewer readings had narrowed it.
    now, then = (each.fields["saturation_std"].mean(["y", "x"]).values for each in (found, expected))
    assert (now > 0.95 * then).all() and now[-1] == pytest.approx(then[-1], rel=0.05)
    if has_readings:
        conditioning = found.summary["conditioning"]
        assert conditioning["factors"]["storage"] == pytest.approx(0.75, abs=0.03)
        assert conditioning["water_balance"]["relative_error"] < 1e-6
        assert conditioning["gauges"]["slope"]["used"] == 8 * DAYS
        # Inputs that have moved far have the record simulated again, but only from its oldest snapshot.
        monkeypatch.setattr(past, "_TRUSTED", -1.0)
        monkeypatch.setattr(snapshots, "_AGES", DAY * np.array([2, 1]))
        starts.clear()
        again = day(tmp_path, DAYS - 1, DAYS, **files).series["discharge"].values
        assert min(starts) == 2
        np.testing.assert_allclose(again, expected.series["discharge"], atol=0.02 * again.max())


def test_what_cannot_go_on_at_a_steady_cost_says_so(tmp_path, monkeypatch):
    sizes = [sum(a.nbytes for a in job.values()) for job in day(tmp_path, 0, 1).state.jobs.values()]
    monkeypatch.setattr(checkpoints, "SAVED", sum(sizes) / 2 / memory.BUDGET)
    (notice,) = day(tmp_path, 1, 2).summary["warnings"]
    assert "no room" in notice
    state = read_state(tmp_path / "state.npz")
    write_state(
        replace(state, jobs={f"{key}0": job for key, job in state.jobs.items()}), tmp_path / "state.npz"
    )
    assert "simulated from its start" in day(tmp_path, 2, 3).summary["warnings"][0]
    varying = ["run.start=0 s", 'uncertainty.rain={ cv = 0.15, time = "12 h" }']
    write_state(
        event_of(load_case(case_file(tmp_path, 0, 2), [*varying, "run.duration=2 d"])), tmp_path / "state.npz"
    )
    case, _ = resumed(load_case(case_file(tmp_path, 2), varying), tmp_path, None)
    assert ["drawn for the whole record" in text for text in case.warnings] == [True]
