"""Keeps the progress of a run's simulations: in memory for its saved state, and on disk against a kill."""

import contextlib
import hashlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshed.io.ownership import HIDDEN
from jaxshed.io.switch import flush
from jaxshed.physics.model import Model
from jaxshed.results.state import SavedState, write_state
from jaxshed.runtime.memory import SAVED, fits
from jaxshed.runtime.snapshots import SNAPSHOTS, with_snapshots
from jaxshed.runtime.store import AbstractStore, Arrays

INTERVAL = 30.0
"""The seconds between checkpoints, or more if writing them would take over a twentieth of the time."""
_KEYED_APART = {"grid", "subgrid", "rain", "inflow", "stage", "potential"}
_ERRORS_OF_RAIN = {"edges", "factors"}
_FEWEST_SNAPSHOTS = 2


class Store(AbstractStore):
    """The jobs of one run.

    Args:
        state: This run's event, with the jobs of an earlier run of it whose forcing was the same so far.
        folder: Where the results will go, or None for no checkpoints.
    """

    def __init__(self, state: SavedState, folder: Path | None = None) -> None:
        self._event, self._earlier, self._folder = replace(state, jobs={}), dict(state.jobs), folder
        self._finished: dict[str, Arrays] = {}
        self._lasting: set[str] = set()
        self._saved_ns, self.goes_on = state.saved_ns, bool(state.jobs)
        self.is_full = False
        """Whether it has had to leave out any of what a longer run could go on from."""
        self._lock, self._due = threading.Lock(), time.monotonic() + INTERVAL
        self.seconds = 0.0
        """Spent on keeping, which is no part of the run's time."""

    def find(self, inputs: Any) -> tuple[str, Arrays | None]:
        with self._working():
            model = next(filter(_is_model, jax.tree.leaves(inputs, is_leaf=_is_model)))
            values = [leaf for path, leaf in jax.tree.leaves_with_path(inputs) if _tells_jobs_apart(path)]
            key = f"{ground_key(model)}-{digest(values)}"
            return key, self._earlier.get(key)

    def offer(self, key: str, arrays: Callable[[], Arrays], *, finished: bool, lasting: bool = False) -> None:
        with self._working():
            is_due = self._folder is not None and time.monotonic() >= self._due
            is_kept = finished and (lasting or self._folder is not None) and key not in self._lasting
            if not (is_due or is_kept):
                return
            job = arrays()
            if is_kept:
                self._keep(key, job, lasting)
            if is_due and self._folder:
                began = time.monotonic()
                # Jobs that this run has yet to reach must outlive a kill too.
                write_checkpoint(self._stamped(self._earlier | self._finished | {key: job}), self._folder)
                self._due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - began) * bool(INTERVAL))

    @property
    def state(self) -> SavedState:
        """What a longer run of the same event can go on from."""
        return self._stamped({key: job for key, job in self._finished.items() if key in self._lasting})

    def _keep(self, key: str, job: Arrays, lasting: bool) -> None:
        """A finished simulation that does not fit is run again when it is needed."""
        jobs, depth = self._finished | {key: job}, len(job.get(SNAPSHOTS, ()))
        if lasting and not _fit(jobs):
            # What only a killed run needs makes room first, and then the oldest snapshots do.
            jobs = {name: each for name, each in jobs.items() if name in self._lasting or name == key}
            while not _fit(jobs) and (depth := depth - 1) >= _FEWEST_SNAPSHOTS:
                jobs, self.is_full = (
                    {
                        name: with_snapshots(each, slice(-depth, None)) if SNAPSHOTS in each else each
                        for name, each in jobs.items()
                    },
                    True,
                )
        if _fit(jobs):
            self._finished = jobs
            self._lasting |= {key} if lasting else set()
        elif lasting:
            self.is_full = True

    def _stamped(self, jobs: Mapping[str, Arrays]) -> SavedState:
        # A state is later than the one that it went on from, even if the two clocks differ.
        self._saved_ns = max(time.time_ns(), self._saved_ns + 1)
        return replace(self._event, about={**self._event.about, "saved_ns": self._saved_ns}, jobs=jobs)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock:
            began = time.perf_counter()
            yield
            self.seconds += time.perf_counter() - began


def digest(leaves: Any) -> str:
    """Of the numbers and texts in a tree. Any other leaf counts by its type."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(leaves):
        is_data = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str)
        values = np.ascontiguousarray(leaf if is_data else type(leaf).__name__)
        found.update(f"{values.dtype}{values.shape}".encode())
        found.update(values.data)
    return found.hexdigest()[:32]


def ground_key(model: Model) -> str:
    """The first half of a job's key: its terrain, and the names that the numbers alone do not show."""
    grid, subgrid = model.grid, model.subgrid
    # A module's own repr leaves out its defaults, but not once it has come from a program on disk.
    law = type(model.routing).__name__, [repr(getattr(model.routing, f.name)) for f in fields(model.routing)]
    names = law, type(model.soil).__name__, sorted(subgrid.relative if subgrid else ())
    return digest((grid, grid.dx, grid.dy, names, subgrid))


def with_ground_keys(jobs: Mapping[str, Arrays], model: Model) -> dict[str, Arrays]:
    """Saved jobs by their whole keys. One whose key has no first half ran on the ground of its case."""
    ground = ground_key(model)
    return {key if "-" in key else f"{ground}-{key}": job for key, job in jobs.items()}


def checkpoint_paths(folder: Path) -> tuple[Path, Path]:
    """Inside the results' folder; and beside it, for as long as it has no results to justify making it."""
    folder = folder.resolve()
    name = f".{folder.name[:60]}.{digest(folder.name)[:8]}.checkpoint.npz"
    return folder / HIDDEN / "checkpoint.npz", folder.parent / name


def clear_checkpoints(folder: Path) -> None:
    for path in checkpoint_paths(folder):
        for file in (path, _draft(path)):
            with contextlib.suppress(OSError):
                file.unlink()


def write_checkpoint(state: SavedState, folder: Path) -> None:
    path = checkpoint_paths(folder)[0 if folder.is_dir() else 1]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_state(state, _draft(path))
        flush(_draft(path))
        _draft(path).replace(path)
    except OSError:
        # The run can finish without a checkpoint, and its results may need the space.
        with contextlib.suppress(OSError):
            _draft(path).unlink()


def _fit(jobs: Mapping[str, Arrays]) -> bool:
    return fits(sum(array.nbytes for job in jobs.values() for array in job.values()), SAVED)


def _draft(path: Path) -> Path:
    return path.with_suffix(".partial")


def _is_model(node: object) -> bool:
    return isinstance(node, Model)


def _tells_jobs_apart(path: Any) -> bool:
    """The terrain has its own half of the key. Forcing is left out, since more rain may follow."""
    names = [getattr(part, "name", None) for part in path]
    return names[-1] in _ERRORS_OF_RAIN or not _KEYED_APART & set(names)
