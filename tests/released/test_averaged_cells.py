"""What release 0.1.0 made on coarsened cells keeps its meaning, though the case now has sub-grid terrain."""

import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from released import cases, jobs
from released.harness import command, moved, read_json, succeed, workspace
from released.record_averaged import PLAIN, STORED, UNGAUGED, arguments

import jaxshed

FIGURES, FIT = read_json(STORED / "figures.json"), STORED / "parameters.toml"
NOTICE = "so this run averages them too"


@pytest.fixture(autouse=True)
def stored(tmp_path):
    with workspace(tmp_path):
        for name, folder in (("state.npz", "state"), ("checkpoint.npz", "killed/.jaxshed")):
            Path(folder).mkdir(parents=True)
            shutil.copy(STORED / name, folder)
        yield


def test_a_fit_gives_the_same_flood_and_bands():
    outcome = succeed(*arguments("run", UNGAUGED, "--parameters", FIT, "--out=out"))
    assert outcome.err.count(NOTICE) == 1 and "the fit had" not in outcome.err
    assert not moved(jobs.figures("out"), FIGURES["fitted"])
    assert read_json("out/summary.json")["settings"]["terrain"]["subgrid"] is False


@pytest.mark.parametrize("folder", ["state", "killed"])
def test_a_state_goes_on(folder):
    assert NOTICE in succeed(*arguments("run", PLAIN, "--resume", folder, "--out=out")).err
    assert read_json("out/summary.json")["resumed_from_s"] >= jobs.HALFWAY
    assert not moved(jobs.figures("out"), FIGURES["plain"])


def test_a_dictionary_with_arrays_does_the_same():
    tables = tomllib.loads(Path("coarse.toml").read_text("utf-8"))
    axes = {"y": cases.SOUTH + 124.0 - 8 * np.arange(16), "x": cases.WEST + 4.0 + 8 * np.arange(12)}
    tables["terrain"]["dem"] = xr.DataArray(np.loadtxt("fine.asc", skiprows=5), axes, ("y", "x"))
    case = jaxshed.load_case(tables, PLAIN)
    Path("fine.asc").unlink()
    fitted = jaxshed.with_parameters(replace(case, seed=7), FIT)
    assert case.model.subgrid and not fitted.model.subgrid and fitted.seed == 7
    for each, options, name in ((fitted, {}, "fitted"), (case, {"resume": "state"}, "plain")):
        results = jaxshed.run(each, progress=False, **options)
        jaxshed.save_results(results, name)
        key = "outlet discharge nominal"
        assert not moved(jobs.figures(name), {key: FIGURES[name][key]})
        assert NOTICE in " ".join(results.summary["warnings"])


def test_a_case_that_asks_for_subgrid_terrain_keeps_it():
    outright = [*PLAIN, "terrain.subgrid=true"]
    fitted = jaxshed.with_parameters(jaxshed.load_case("coarse.toml", outright), FIT)
    assert fitted.model.subgrid and "may be far off" in fitted.warnings[-1]
    outcome = command(*arguments("run", outright, "--resume=state"))
    assert outcome.status == 2 and "saved without sub-grid terrain" in outcome.err


@pytest.mark.parametrize("earlier", [f"--parameters={FIT}", "--resume=state"])
def test_the_case_need_not_suit_subgrid_terrain(earlier):
    heights = np.loadtxt("fine.asc", skiprows=5)
    cases.write_grid("holed.asc", np.where(np.indices(heights.shape).sum(0) == 0, np.nan, 0.05), 8)
    holed = [*PLAIN, "surface.manning={ raster = 'holed.asc' }"]
    assert command(*arguments("run", holed)).status == 2
    assert succeed(*arguments("run", holed, earlier, "--out=out")).err.count(NOTICE) == 1
    assert command(*arguments("run", [*holed, "terrain.subgrid=true"], earlier)).status == 2


def test_a_changed_model_is_not_dropped_in_silence():
    case = jaxshed.load_case("coarse.toml", PLAIN)
    with pytest.raises(jaxshed.InputError, match="changed after it was loaded"):
        jaxshed.with_parameters(replace(case, model=case.model.with_parameters(suction=0.2)), FIT)


def test_a_fit_on_the_pixels_applies_to_subgrid_terrain():
    case = jaxshed.load_case("classes.toml", [*PLAIN, "terrain.cell_size=32 m"])
    fitted = jaxshed.with_parameters(case, "fit-classes/parameters.toml")
    assert fitted.model.subgrid and fitted.warnings == case.warnings
    pixels = jaxshed.with_parameters(jaxshed.load_case("classes.toml"), "fit-classes/parameters.toml")
    # The western cells are all of one class.
    np.testing.assert_allclose(fitted.model.manning[:, 0], pixels.model.manning[::2, 0], rtol=1e-5)
