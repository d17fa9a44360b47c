import pytest
from released import cases
from released.harness import held, lost, moved, workspace

import jaxshed

PINNED = held("cases")


@pytest.fixture(scope="module", autouse=True)
def inputs(tmp_path_factory):
    with workspace(tmp_path_factory.mktemp("cases")):
        cases.write_inputs()
        yield


@pytest.mark.parametrize("name", PINNED)
def test_a_released_case_loads_as_it_did(name):
    assert not moved(cases.figures(cases.load(name)), PINNED[name])


def test_defaults_are_those_of_the_release():
    assert not lost(held("defaults"), jaxshed.load_case(cases.SMALLEST).settings)


@pytest.mark.parametrize(
    "changes",
    [
        {"terrain.nonsense": 1},
        {"run.solver": "nonsense"},
        {"surface.manning": {"raster": "cover.asc", "nonsense": 1}},
        {"site": [{"name": "outlet", "nonsense": 1}]},
    ],
)
def test_an_unknown_key_or_choice_is_refused(changes):
    """Otherwise a key that was dropped would pass for one that is still read."""
    with pytest.raises(jaxshed.InputError, match="nonsense"):
        jaxshed.load_case(cases.SMALLEST, changes)
