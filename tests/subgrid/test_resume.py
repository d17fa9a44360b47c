"""Going on from a saved state on sub-grid terrain."""

import numpy as np
import pytest
from subgrid.classed_valley import BED, COLUMNS, ROWS, at, placed, valley

from jaxshed import InputError, run, save_results
from jaxshed.workflows import checkpoints
from jaxshed.workflows.resume import event_of, resumed

CHECKERED = np.where((ROWS + COLUMNS) % 2, 1.0, -1.0)
SITE = {"name": "bed", "at": at(17, 10)}


def case(minutes=30, times=4, conductivity=5 + 4 * CHECKERED, **overrides):
    soil = {"conductivity": {"raster": placed(conductivity), "unit": "mm/h"}}
    soil |= {"suction": "50 mm", "moisture_deficit": 0.2}
    overrides |= {"run.duration": f"{minutes} min", "run.map_interval": "2 min"}
    return valley(times, overrides, soil=soil, site=[SITE])


@pytest.fixture(scope="module")
def unbroken():
    return run(case(), progress=False)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    save_results(run(case(8), progress=False), folder)
    return folder


def assert_same(results, unbroken):
    for kind in ("series", "fields"):
        for name, values in getattr(unbroken, kind).data_vars.items():
            if values.dtype.kind == "f":
                np.testing.assert_allclose(getattr(results, kind)[name], values, 1e-9, 1e-15, err_msg=name)


def test_a_longer_run_equals_the_unbroken_one(earlier, unbroken):
    results = run(case(), progress=False, resume=earlier)
    assert results.summary["resumed_from_s"] == 480
    assert_same(results, unbroken)


def test_an_interrupted_run_equals_the_unbroken_one(tmp_path, monkeypatch, unbroken):
    def interrupt(time):
        if time > 600:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "INTERVAL", 0.0)
    with pytest.raises(KeyboardInterrupt):
        run(case(), progress=interrupt, checkpoint=tmp_path)
    results = run(case(), progress=False, resume=tmp_path)
    assert 0 < results.summary["resumed_from_s"] < 1800
    assert_same(results, unbroken)


@pytest.mark.parametrize(
    "change", [{"conductivity": 5 - 4 * CHECKERED}, {"site.bed.at": at(17, 9)}], ids=["soil", "site"]
)
def test_a_change_within_the_cells_starts_again(earlier, change):
    other = case(**change)
    np.testing.assert_allclose(other.model.soil.conductivity, case().model.soil.conductivity, rtol=1e-6)
    assert checkpoints.ground_key(other.model) != checkpoints.ground_key(case().model)
    joined, state = resumed(other, earlier, None)
    assert not state.jobs and "simulated again" in joined.warnings[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terrain.dem": placed(BED + CHECKERED / 128)}, "another terrain"),
        ({"times": 2}, "another terrain or cell size"),
        ({"terrain.subgrid": False}, "saved with sub-grid terrain"),
    ],
)
def test_other_pixels_or_cells_are_refused(earlier, change, message):
    with pytest.raises(InputError, match=message):
        resumed(case(**change), earlier, None)


def test_stages_in_one_cell_are_told_apart():
    def forcing(*depths):
        places = (at(29, 10), at(30, 8))
        stages = [{"at": at, "depth": f"{depth} m"} for at, depth in zip(places, depths, strict=True)]
        return event_of(valley(stage=stages)).event["forcing"]

    assert not np.allclose(forcing(0.1, 0.1), forcing(0.2, 0.1))
    assert not np.allclose(forcing(0.1, 0.1), forcing(0.1, 0.2))
