"""Keeps each finished storm of a study on disk, for as long as nothing that decides its results changes."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.case.sections.study import Storm
from jaxshed.errors import InputError
from jaxshed.io.switch import flush
from jaxshed.physics.forcing.padding import forcing_as_far_as, without_forcing
from jaxshed.results.study.storm import StormResults, read_storm, write_storm
from jaxshed.runtime.cache import code_digest
from jaxshed.workflows.checkpoints import checkpoint_paths, digest

_OF_THE_STORM = {"times", "map_times", "hyetograph", "evaporation_total", "depth_levels"}
_NO_EFFECT = {"path", "warnings", "settings", "memory", "domain", "clock", "classes", "_origin"}
"""Fields of a case that others repeat, or that no result depends on. Any new field counts."""


def ground_digest(case: Case) -> str:
    """Of the code, and of all that the storms of a study share."""
    bare = replace(case, model=without_forcing(case.model))
    shared = {f.name: getattr(bare, f.name) for f in fields(case) if f.name not in _OF_THE_STORM | _NO_EFFECT}
    return digest(list(_contents((code_digest(), case.area, "parameters" in case.settings, shared))))


def storm_key(ground: str, case: Case) -> str:
    forcing = forcing_as_far_as(case.model, float(case.times[-1]))
    return digest(list(_contents((ground, case.times, forcing))))


def _contents(value: Any) -> Iterator[Any]:
    """The arrays in a value, and as text all else: also what is static in a module, or is no pytree."""
    if isinstance(value, jax.Array | np.ndarray):
        yield value
    elif is_dataclass(value):
        yield type(value).__name__
        yield from _contents({field.name: getattr(value, field.name) for field in fields(value)})
    elif isinstance(value, Mapping):
        yield from _contents(list(value.items()))
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _contents(item)
    elif type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):
        yield from _contents((type(value).__name__, vars(value)))
    else:
        yield f"{type(value).__name__} {sorted(value) if isinstance(value, set | frozenset) else value!r}"


class KeptStorms:
    """A file for each return period and duration, in the first of `places`. The others are only read."""

    def __init__(self, places: list[Path], keys: Mapping[Storm, str]) -> None:
        self._places, self._keys = places, keys

    def find(self, storm: Storm) -> bool:
        """Whether the storm is there. One from another place is copied to the first."""
        for place in self._places:
            if found := read_storm(place / _file_name(storm), self._keys[storm]):
                if place != self._places[0]:
                    self.put(storm, found)
                return True
        return False

    def put(self, storm: Storm, results: StormResults) -> None:
        """The file appears whole or not at all."""
        path = self._places[0] / _file_name(storm)
        draft = path.with_suffix(f".{os.getpid()}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_storm(results, self._keys[storm], draft)
            flush(draft)
            draft.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise InputError(
                f"{path.parent}: cannot keep the storms there ({error.strerror or error}). Check its free "
                "space and permissions, or give --out another folder."
            ) from error

    def get(self, storm: Storm) -> StormResults:
        path = self._places[0] / _file_name(storm)
        if (found := read_storm(path, self._keys[storm])) is None:
            raise InputError(
                f"{path} changed during the study. Give each study its own --out, and run again."
            )
        return found


@contextlib.contextmanager
def kept_storms(keys: Mapping[Storm, str], folder: Path | None, *others: Path) -> Iterator[KeptStorms]:
    """In the results' `folder`, or else only during the block. Storms are also sought in `others`."""
    read = [place for other in (folder, *others) if other for place in storm_places(other)]
    with contextlib.ExitStack() as stack:
        if folder is None:
            own = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxshed-")))
        else:
            own = storm_places(folder)[0 if folder.is_dir() else 1]
        yield KeptStorms(list(dict.fromkeys([own, *read])), keys)


def storm_places(folder: Path) -> tuple[Path, Path]:
    """Inside the results' folder; and beside it, until it has results. These are as a run's checkpoint."""
    inside, beside = checkpoint_paths(folder)
    return inside.with_name("storms"), beside.with_name(beside.name.replace(".checkpoint.npz", ".storms"))


def move_inside(folder: Path) -> None:
    """Once the folder has results, its storms go with it."""
    inside, beside = storm_places(folder)
    with contextlib.suppress(OSError):
        for path in beside.glob("*.npz"):
            inside.mkdir(parents=True, exist_ok=True)
            if not (inside / path.name).exists():
                shutil.move(path, inside / path.name)
        for draft in inside.glob("*.partial"):
            draft.unlink()
        shutil.rmtree(beside)


def _file_name(storm: Storm) -> str:
    return f"{storm.return_period:.9g}yr_{storm.duration:.9g}s.npz"
