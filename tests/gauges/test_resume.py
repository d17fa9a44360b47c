"""Stopping and going on. Most use the cellular scheme, which compiles soonest, in the same loop."""

import io
import json
import os
import pickle
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from small_run import CASE, small_case, small_results, write_case

import jaxshed
from jaxshed.case.load import load_case
from jaxshed.errors import InputError
from jaxshed.report.run.save import save_results
from jaxshed.results.files import load_results
from jaxshed.runtime import cache
from jaxshed.runtime.store import using_store
from jaxshed.workflows import checkpoints
from jaxshed.workflows.run import run

QUICK = ("run.solver=cellular", "uncertainty.method=auto")
PLAIN = ("run.solver=cellular", "uncertainty.method=none")
EARLY = "run.duration=7 min"


def assert_same(found, expected):
    xr.testing.assert_allclose(found.series, expected.series, rtol=1e-5, atol=1e-12)
    xr.testing.assert_allclose(found.fields, expected.fields, rtol=1e-4, atol=1e-8)
    assert found.summary["water_balance"] == pytest.approx(expected.summary["water_balance"], abs=1e-10)
    assert found.summary["steps"] == expected.summary["steps"]


@pytest.mark.parametrize("settings", [(), PLAIN, QUICK])
def test_a_run_stopped_in_mid_storm_goes_on_to_the_same_results(settings, tmp_path):
    save_results(small_results(*settings, EARLY), tmp_path)
    reached = []
    found = run(small_case(*settings), resume=tmp_path, progress=reached.append)
    assert found.summary["resumed_from_s"] == 420 and reached[0] > 0
    assert_same(found, small_results(*settings))


def test_the_saved_state_is_what_a_run_goes_on_from(tmp_path):
    early = small_results(*PLAIN, EARLY)
    save_results(early, tmp_path)
    with np.load(tmp_path / "state.npz") as file:
        arrays = {name: file[name] * 2 if name.endswith("/state.depth") else file[name] for name in file}
    np.savez(tmp_path / "state.npz", **arrays)
    balance = run(small_case(*PLAIN), resume=tmp_path).summary["water_balance"]
    added = early.summary["water_balance"]["stored_m3"]
    assert balance["relative_error"] == pytest.approx(added / balance["rain_m3"])


def test_a_start_that_was_saved_without_its_zone_still_resumes(tmp_path):
    early = small_results(*PLAIN, EARLY)
    about = {**early.state.about, "start": early.state.about["start"].removesuffix("-07:00")}
    assert about != early.state.about
    save_results(replace(early, state=replace(early.state, about=about)), tmp_path)
    assert run(small_case(*PLAIN), resume=tmp_path).summary["resumed_from_s"] == 420


def test_files_may_hold_only_the_new_rain_and_readings(tmp_path):
    path = write_case(tmp_path)
    gauge = 'measures = "discharge"\nreadings = { file = "flow.csv", unit = "m3/s" }\nthresholds'
    path.write_text(CASE.replace("thresholds", gauge))
    flow = 1.3 * small_results(*QUICK).series["discharge"].sel(statistic="nominal", site="outlet").values

    def case(minutes, *settings):
        (tmp_path / "flow.csv").write_text("time,q\n" + "".join(f"{60 * m},{flow[m]}\n" for m in minutes))
        return load_case(path, [*QUICK, *settings])

    expected = run(case(range(1, 13)))
    save_results(run(case(range(1, 8), EARLY)), tmp_path / "early")
    (tmp_path / "rain.csv").write_text("time,rain\n2024-07-01T23:57-07:00,60\n2024-07-02T00:00-07:00,0\n")
    with pytest.raises(InputError, match=r"run\.start"):
        run(case(range(8, 13)), resume=tmp_path / "early")
    found = run(case(range(8, 13), 'run.start="2024-07-01T23:50-07:00"'), resume=tmp_path / "early")
    assert_same(found, expected)
    assert found.summary["resumed_from_s"] == 420 and found.summary["scores"]["outlet"]["nse"] > 0.99
    save_results(found, tmp_path / "late")
    assert "Without gauges" in (tmp_path / "late" / "report.html").read_text("utf-8")
    (tmp_path / "late" / "jaxshed-checksums.json").unlink()
    assert load_results(tmp_path / "late").summary == found.summary


@pytest.mark.parametrize("change", ["soil.conductivity=1 mm/h", "rain.unit=cm/h"])
def test_a_changed_past_is_simulated_again(change, tmp_path):
    save_results(small_results(*PLAIN, EARLY), tmp_path)
    found = run(small_case(*PLAIN, change), resume=tmp_path)
    assert "simulated again" in found.summary["warnings"][-1] and found.summary["resumed_from_s"] == 0
    assert_same(found, small_results(*PLAIN, change))


@pytest.mark.parametrize(
    ("settings", "reports"),
    [(PLAIN, 2), (QUICK, 5), ((*QUICK, "uncertainty.method=monte-carlo", "uncertainty.members=8"), 5)],
)
def test_a_killed_run_goes_on_from_its_checkpoint(settings, reports, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    out, seen = tmp_path / "out", []

    def kill(time):
        seen.append(time)
        if len(seen) == reports:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(small_case(*settings), checkpoint=out, progress=kill)
    assert not out.exists()
    later = []
    found = run(small_case(*settings), resume=out, checkpoint=out, progress=later.append)
    assert_same(found, small_results(*settings))
    assert found.summary["resumed_from_s"] > 0 and later[0] > seen[0]
    save_results(found, out)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_kill_before_any_checkpoint_strands_nobody(tmp_path):
    found = run(small_case(*PLAIN), resume=tmp_path / "out", checkpoint=tmp_path / "out")
    assert_same(found, small_results(*PLAIN))
    with pytest.raises(InputError, match="holds no saved state"):
        run(small_case(*PLAIN), resume=tmp_path / "typo", checkpoint=tmp_path / "out")


def test_a_state_that_cannot_be_trusted_is_refused(tmp_path):
    save_results(small_results(*PLAIN, EARLY), tmp_path)
    with pytest.raises(InputError, match="another terrain"):
        run(small_case(*PLAIN, "terrain.cell_size=20 m"), resume=tmp_path)
    path, pickled = tmp_path / "state.npz", io.BytesIO()
    whole = path.read_bytes()
    np.save(pickled, np.array([{}]))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("event/extra.npy", pickled.getvalue())
    for content in (path.read_bytes(), whole[:-100], b""):
        path.write_bytes(content)
        with pytest.raises(InputError, match="is damaged"):
            run(small_case(*PLAIN), resume=tmp_path)
    np.savez(path, about=json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        run(small_case(*PLAIN), resume=tmp_path)


def test_new_rain_that_begins_before_the_saved_end_keeps_the_rain_before_it(tmp_path):
    path = write_case(tmp_path)
    expected = small_results(*PLAIN)
    save_results(expected, tmp_path / "out")
    save_results(load_results(tmp_path / "out"), tmp_path / "out")
    (tmp_path / "rain.csv").write_text("time,rain\n2024-07-01T23:57-07:00,60\n2024-07-02T00:00-07:00,0\n")
    found = run(load_case(path, [*PLAIN, 'run.start="2024-07-01T23:50-07:00"']), resume=tmp_path / "out")
    assert_same(found, expected)


def test_a_job_is_known_by_its_grid_and_its_loss_model_too():
    store, rain = checkpoints.Store(small_results(*PLAIN).state), jaxshed.Rain.constant(1e-5, 60)
    level = jaxshed.Model(jaxshed.Grid(np.zeros((3, 3)), 5.0), 0.03, rain, jaxshed.CurveNumber(1.0, 0.0))
    others = [
        replace(level, grid=jaxshed.Grid(np.zeros((3, 3)), 10.0)),
        replace(level, grid=jaxshed.Grid(np.eye(3), 5.0)),
        replace(level, soil=jaxshed.InitialContinuing(1.0, 0.0)),
    ]
    assert len({store.find(model)[0] for model in (level, *others)}) == 4
    assert store.find(replace(level, rain=jaxshed.Rain.constant(1e-5, 120)))[0] == store.find(level)[0]
    # A program that is kept on disk returns its model's settings unpickled.
    kept = replace(level, routing=pickle.loads(pickle.dumps(level.routing)))
    assert store.find(kept)[0] == store.find(level)[0]


def test_a_listener_to_progress_does_not_decide_what_is_saved():
    case, saved = small_case(*PLAIN), []
    for progress in (None, lambda _: None):
        store = checkpoints.Store(small_results(*PLAIN).state)
        with using_store(store):
            jaxshed.propagate(
                case.model, case.uncertainty, [60.0], method="none", solver=case.solver, progress=progress
            )
            jaxshed.simulate(
                case.model.with_parameters(manning=0.1), [60.0], solver=case.solver, progress=progress
            )
        saved.append(list(store.state.jobs))
    assert saved[0] == saved[1] and len(saved[0]) == 1


def rewrite(path, without=(), scale=1.0):
    """Make a state as release 0.1.0 would have, or as other code would."""
    with np.load(path) as file:
        arrays = {name: file[name] * scale if name.endswith(".depth") else file[name] for name in file}
    about = {key: value for key, value in json.loads(str(arrays["about"])).items() if key not in without}
    np.savez(path, **arrays | {"about": json.dumps(about)})


def stretch(path, first, last):
    """The case up to `last` minutes, with a file that holds 1 mm of rain a minute from `first` on."""
    (path.parent / "rain.csv").write_text(
        f"time,rain\n2024-07-01T12:{first:02},60\n2024-07-01T12:{last:02},0\n"
    )
    return load_case(path, [*PLAIN, 'run.start="2024-07-01T12:00"', f"run.duration={last} min"])


def rain_mm(results):
    return results.summary["water_balance"]["rain_m3"] / results.summary["area_km2"] / 1e3


@pytest.mark.parametrize("without", [(), ("code", "saved_ns")], ids=["dated", "released"])
@pytest.mark.parametrize("newer", ["state.npz", ".jaxshed/checkpoint.npz"])
def test_the_newer_of_a_state_and_a_checkpoint_wins_whatever_their_file_times(tmp_path, newer, without):
    path, out = write_case(tmp_path), tmp_path / "out"
    save_results(run(stretch(path, 0, 4)), out)
    save_results(run(stretch(path, 4, 8), resume=out), tmp_path / "later")
    shutil.copy(out / "state.npz", out / ".jaxshed/checkpoint.npz")
    shutil.copy(tmp_path / "later/state.npz", out / newer)
    for state in out.rglob("*.npz"):
        rewrite(state, without)
    os.utime(out / newer, (0, 0))
    found = run(stretch(path, 8, 12), resume=out)
    assert (found.summary["resumed_from_s"], rain_mm(found)) == (480, pytest.approx(12))


def test_a_state_saved_later_wins_over_a_longer_one_and_a_damaged_checkpoint_is_passed_over(tmp_path):
    path, out = write_case(tmp_path), tmp_path / "out"
    longer = run(stretch(path, 0, 8))
    save_results(run(stretch(path, 0, 4)), out)
    checkpoints.write_checkpoint(longer.state, out)
    found = run(stretch(path, 8, 12), resume=out)
    assert (
        rain_mm(found) == pytest.approx(8)
        and "until 8 min is taken to be dry" in found.summary["warnings"][-1]
    )
    (out / ".jaxshed/checkpoint.npz").write_text("damaged")
    found = run(stretch(path, 0, 12), resume=out)
    assert found.summary["resumed_from_s"] == 240 and "cannot be read" in found.summary["warnings"][-1]


def test_a_run_whose_results_went_elsewhere_can_still_be_gone_on_from(tmp_path):
    path, out = write_case(tmp_path), tmp_path / "out"
    save_results(run(stretch(path, 0, 4)), out)
    (out / "series.csv").write_text("mine")
    with pytest.raises(InputError, match="out-new"):
        save_results(run(stretch(path, 4, 8), resume=out), out)
    assert rain_mm(run(stretch(path, 8, 12), resume=out)) == pytest.approx(12)


@pytest.mark.parametrize("is_released", [False, True])
def test_a_state_that_other_code_saved_is_simulated_again(tmp_path, monkeypatch, is_released):
    save_results(small_results(*PLAIN, EARLY), tmp_path)
    rewrite(tmp_path / "state.npz", ["code"] * is_released, scale=1.001)
    monkeypatch.setattr(cache, "_SOURCE", "edited")
    found = run(small_case(*PLAIN), resume=tmp_path)
    assert "another version" in found.summary["warnings"][-1] and found.summary["resumed_from_s"] == 0
    assert_same(found, small_results(*PLAIN))


@pytest.mark.parametrize(
    ("before", "after", "resumed"),
    [([60], [90, 30] * 7, 0), ([60], [60] * 14, 420), ([90, 30] * 210, [90, 30] * 100 + [30, 90] * 110, 0)],
    ids=["finer", "finer but the same", "a long record with its totals kept"],
)
def test_past_rain_with_the_same_totals_may_still_differ(tmp_path, before, after, resumed):
    def case(rates):
        rain = jaxshed.Rain(np.linspace(0, 420, len(rates) + 1), np.array(rates) / 3.6e6)
        early = small_case(*PLAIN, EARLY)
        return replace(early, model=replace(early.model, rain=rain))

    save_results(run(case(before)), tmp_path)
    assert run(case(after), resume=tmp_path).summary["resumed_from_s"] == resumed
