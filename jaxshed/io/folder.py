"""Puts a set of files into a folder all at once, and never over a file of the user's.

A new folder is built beside its place and renamed. An existing one may hold the user's files, or be the
current folder, so it cannot be swapped; and no system call replaces several files together. There, each name
first becomes a link through `.jaxshed/current`, which points at the old files. One rename turns that link to
the new files, and the names then become plain files again. At every instant all are old or all are new.
"""

import glob
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path

from filelock import FileLock

from jaxshed.errors import InputError

_WORK = ".jaxshed"
_LEDGER = "files.json"
_LEDGER_FORMAT = 1


def check_folder(folder: Path, names: Sequence[str]) -> None:
    """Raise InputError unless `publish` could write these names. Call it before a long computation."""
    with _explained(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"{existing} is not a folder. Give --out a folder, new or existing.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"{existing} cannot be written to. Give --out another folder.")
        _own_files(folder, names)


@contextmanager
def publish(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield an empty folder to write into. When the block ends, its files appear in `folder` together.

    `names` are all the files that the job can write, and may hold a `*`. Earlier ones that it does not write
    now are removed. The last marks the set as whole, which matters only on a file system without links.
    """
    check_folder(folder, names)
    writer = _into_existing if folder.is_dir() else _into_new
    with _explained(folder), writer(folder.resolve(), names) as staging:
        yield staging


def withdraw(folder: Path, names: Sequence[str]) -> None:
    """Remove the files that `publish` wrote, and the folder too if that leaves it empty."""
    with suppress(OSError, InputError):
        for name in reversed(_own_files(folder, names)):
            (folder / name).unlink()
        if os.listdir(folder) == [_WORK]:
            shutil.rmtree(folder)


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror or error}). "
            "Check its free space and permissions, or give --out another folder."
        ) from error


@contextmanager
def _into_new(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    prefix = f".{folder.name[:60]}.{hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:8]}.jaxshed-"
    staging = folder.with_name(prefix + uuid.uuid4().hex[:8])
    (staging / _WORK).mkdir(parents=True)
    try:
        yield staging
        _record(staging, {name: [digest] for name, digest in _seal(staging, names).items()})
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    for abandoned in folder.parent.glob(glob.escape(prefix) + "?" * 8):
        shutil.rmtree(abandoned, ignore_errors=True)


@contextmanager
def _into_existing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    work = folder / _WORK
    work.mkdir(exist_ok=True)
    with FileLock(work / "lock"):
        _settle(folder)
        try:
            (work / "new").mkdir()
            yield work / "new"
            new, old = _seal(work / "new", names), _own_files(folder, names)
            changed = _matching(names, old | new)
            both = {name: [files[name] for files in (old, new) if name in files] for name in changed}
            _record(folder, _ledger(folder) | both)
            _switch(folder, changed)
        finally:
            _settle(folder)


def _switch(folder: Path, names: Sequence[str]) -> None:
    work = folder / _WORK
    (work / "old").mkdir()
    try:
        (work / "current").symlink_to("old", target_is_directory=True)
        for name in names:
            if (folder / name).exists():
                os.link(folder / name, work / "old" / name)
    except OSError:
        # No links here (FAT, or Windows without the privilege). The last name leaves first and comes last,
        # so that a set cut short never looks whole.
        for name in reversed(names):
            (folder / name).unlink(missing_ok=True)
        for name in names:
            if (work / "new" / name).exists():
                (work / "new" / name).replace(folder / name)
        return
    for name in names:
        _point(folder / name, Path(_WORK, "current", name), work)
    _point(work / "current", Path("new"), work)


def _point(link: Path, target: Path, work: Path) -> None:
    (work / "link").symlink_to(target, target_is_directory=(link.parent / target).is_dir())
    (work / "link").replace(link)


def _settle(folder: Path) -> None:
    """Turn the links of a switch, finished or cut short, into the files that they show, and clear up."""
    work = folder / _WORK
    for path in filter(_is_switch_link, list(folder.iterdir())):
        if path.exists():
            (work / "current" / path.name).replace(path)
        else:
            path.unlink()
    for name in ("link", "current", "old", "new"):
        if (work / name).is_symlink():
            (work / name).unlink()
        elif (work / name).exists():
            shutil.rmtree(work / name)


def _is_switch_link(path: Path) -> bool:
    return path.is_symlink() and path.readlink() == Path(_WORK, "current", path.name)


def _own_files(folder: Path, names: Sequence[str]) -> dict[str, str]:
    """The digests of the named files that exist. A file is ours only while it is as we wrote it."""
    ledger, digests = _ledger(folder), {}
    for name in _matching(names, os.listdir(folder) if folder.is_dir() else ()):
        path = folder / name
        if _is_switch_link(path) and not path.exists():
            continue
        if not path.is_file() or (digest := _digest(path)) not in ledger.get(name, []):
            cause = "has changed since jaxshed wrote it" if ledger.get(name) else "was not written by jaxshed"
            raise InputError(f"{path} {cause}, so it is not replaced. Move it, or give --out another folder.")
        digests[name] = digest
    return digests


def _matching(names: Sequence[str], files: Collection[str]) -> list[str]:
    """The `files` that `names` stand for, in the order of `names`."""
    # Some file systems ignore case, so that Series.CSV would be lost to series.csv.
    return [file for name in names for file in sorted(files) if fnmatchcase(file.lower(), name.lower())]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _seal(staging: Path, names: Sequence[str]) -> dict[str, str]:
    """Flush the staged files, since some file systems report a full disk only then, and digest them."""
    digests = {}
    for path in staging.iterdir():
        if path.name == _WORK:
            continue
        if not any(fnmatchcase(path.name, name) for name in names):
            raise ValueError(f"{path.name} was written but is not among the declared names")
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        digests[path.name] = _digest(path)
    return digests


def _ledger(folder: Path) -> dict[str, list[str]]:
    try:
        return dict(json.loads((folder / _WORK / _LEDGER).read_bytes())["sha256"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}


def _record(folder: Path, digests: dict[str, list[str]]) -> None:
    draft = folder / _WORK / f"{_LEDGER}.partial"
    with draft.open("w", encoding="utf-8") as file:
        json.dump({"format_version": _LEDGER_FORMAT, "sha256": digests}, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(draft.with_name(_LEDGER))
