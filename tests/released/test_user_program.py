import pytest
from released.harness import broken_calls, held, lines, moved, workspace
from released.user_program import PARTS

PINNED = held("program")


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """Gives a part's figures and objects, and runs it only once."""
    folder, done = tmp_path_factory.mktemp("program"), {}

    def of(part):
        if part not in done:
            with workspace(folder):
                done[part] = PARTS[part](made := {}), made
        return done[part]

    return of


@pytest.mark.parametrize("part", PINNED)
def test_the_program_gives_the_released_figures(outcome, part):
    assert not moved(outcome(part)[0], PINNED[part])


def test_objects_keep_their_documented_attributes(outcome):
    made = {kind: example for part in PINNED for kind, example in outcome(part)[1].items()}
    faults = []
    for kind, members in (line.split(": ") for line in lines("attributes")):
        for name, is_method, parameters in (member.partition("(") for member in members.split()):
            if not hasattr(made[kind], name):
                faults.append(f"{kind}.{name} is gone")
            elif is_method:
                found = broken_calls(parameters[:-1], getattr(made[kind], name))
                faults += [f"{kind}.{name}: {fault}" for fault in found]
    assert not faults
