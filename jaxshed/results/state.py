"""The file from which a run goes on: arrays in NumPy's zip format, which is read without pickle."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.runtime.store import Arrays

STATE_FILE = "state.npz"
STATE_VERSION = 1
_ABOUT, _EVENT = "about", "event"
_FACTS = ("start", "terrain", "settings")
_LATER_FACTS = ("code", "saved_ns", "subgrid", "origin", "hazard")
"""A state of release 0.1.0 has none of these."""
_TIMES = ("times", "map_times", "probe_times", "forcing")


@dataclass(frozen=True, eq=False, repr=False)
class SavedState:
    """Where a run had got to.

    Attributes:
        about: The start of the event; digests of the terrain, of the code and of all else but the forcing;
            whether it had sub-grid terrain; when it was saved; the settings of its hazard maps; and
            for a continuous model its `run.start`.
        event: The run's times, a signature of its forcing, and its records of forcing and readings.
        jobs: By key, each simulation's states, covariance factor and outputs so far.
    """

    about: Mapping[str, Any]
    event: Arrays
    jobs: Mapping[str, Arrays]

    @property
    def end(self) -> float:
        """The duration of the run that saved it."""
        return float(self.event["times"][-1])

    @property
    def saved_ns(self) -> int:
        """When it was saved, or 0 if it does not say. A file's own times change when it is copied."""
        return int(self.about.get("saved_ns", 0))

    @property
    def has_subgrid(self) -> bool:
        return bool(self.about.get("subgrid"))

    def outputs(self, record: str, variable: str) -> list[tuple[Arrays, np.ndarray]]:
        """Each simulation with its values of a variable in "series" or "maps", and not their derivatives."""
        names = (f"{record}.{variable}", f"{record}[0].{variable}")
        return [(job, job[name]) for job in self.jobs.values() for name in names if name in job]


def write_state(state: SavedState, path: Path) -> None:
    groups = {_EVENT: state.event, **state.jobs}
    arrays: dict[str, Any] = {
        f"{key}/{name}": a for key, group in groups.items() for name, a in group.items()
    }
    arrays[_ABOUT] = np.array(json.dumps({"format_version": STATE_VERSION, **state.about}))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def read_state(path: Path, *, with_jobs: bool = True) -> SavedState:
    groups: dict[str, dict[str, np.ndarray]] = {}
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            about = json.loads(str(arrays[_ABOUT]))
            if (found := about["format_version"]) > STATE_VERSION:
                raise InputError(f"{path} has format version {found}. Upgrade jaxshed to resume from it.")
            for name in set(arrays) - {_ABOUT}:
                key, _, leaf = name.partition("/")
                if with_jobs or key == _EVENT:
                    groups.setdefault(key, {})[leaf] = arrays[name]
        event = groups.pop(_EVENT)
        facts = {name: about[name] for name in (*_FACTS, *filter(about.__contains__, _LATER_FACTS))}
        return SavedState(facts, event | {name: event[name] for name in _TIMES}, groups)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or is not a state that jaxshed saved ({error}). Run without --resume."
        ) from error
