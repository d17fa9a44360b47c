"""Tells jaxshed's files in a folder from the user's, by a list of checksums that is copied with them."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path

from jaxshed.errors import InputError

CHECKSUMS = "jaxshed-checksums.json"
HIDDEN = ".jaxshed"
_RELEASED_CHECKSUMS = Path(HIDDEN, "files.json")
"""Where release 0.1.0 keeps its list, which has the last two checksums of each name, the newer last."""
_FORMAT = 1
_RASTERS = (".tif", ".nc")
_SIDECAR = r"{name}(_\d+\.ovr|\.(ovr|msk|aux|rrd|vat\.dbf|vat\.cpg|aux\.xml))+|{stem}\.(aux|rrd|ovr)"
"""Overviews, masks and statistics, as GDAL, ArcGIS and Imagine name them. `_0.ovr` is for NetCDF."""
_SIDECAR_END = r"\.(ovr|msk|aux|rrd|dbf|cpg|xml)$"
_SUMMARY = re.compile(rb'\{\s*"format_version": \d+,.*"warnings": \[', re.DOTALL)

Checksums = Mapping[str, Sequence[str]]


class Fate(StrEnum):
    """What becomes of a file that has to go and is not known by its checksum."""

    DELETE = "delete"
    KEEP = "keep"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_checksums(path: Path) -> dict[str, list[str]]:
    try:
        return {name: list(digests) for name, digests in json.loads(path.read_bytes())["sha256"].items()}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def write_checksums(checksums: Checksums, path: Path) -> None:
    content = {"format_version": _FORMAT, "sha256": checksums}
    path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def recorded(folder: Path, listing: Path | None = None) -> dict[str, list[str]]:
    """The checksums that each name has had when jaxshed wrote it, the newest last."""
    old, new = read_checksums(folder / _RELEASED_CHECKSUMS), read_checksums(listing or folder / CHECKSUMS)
    return {name: old.get(name, []) + new.get(name, []) for name in old | new}


def matching(names: Sequence[str], files: Iterable[str]) -> list[str]:
    """The `files` that `names` stand for, in the order of `names`."""
    return [file for name in names for file in sorted(files) if fnmatchcase(file, name)]


def outgoing(folder: Path, names: Sequence[str], new: Mapping[str, str]) -> dict[str, str]:
    """The files that must make way for the `new` ones, each with its checksum or its `Fate`, in order.

    A file with a listed checksum is jaxshed's. One that is jaxshed's only by its looks may hold the user's
    work too, so it is kept. Any other is the user's, and raises InputError if its very name is needed.
    """
    known, present = recorded(folder), os.listdir(folder)
    # The exact names are put to the file system, which may ignore their case.
    needed = {name for name in names if "*" not in name} | set(new)
    files = [name for name in matching(names, needed | set(present)) if os.path.lexists(folder / name)]
    is_copy = any(_is_unlisted_summary(folder / name, known) for name in files)
    found: dict[str, str] = {}
    for name in files:
        path = folder / name
        if name not in needed and name not in known and not _is_readable(path):
            continue
        digest = checksum(path) if path.is_file() else ""
        if digest in (*known.get(name, ()), new.get(name)):
            found[name] = digest
        elif digest and (is_map_of(path, names) or (is_copy and name in names)):
            found[name] = Fate.KEEP
        elif name in needed:
            cause = "has changed since jaxshed wrote it" if name in known else "was not written by jaxshed"
            raise InputError(f"{path} {cause}, so it is not replaced. Move it, or give --out another folder.")
    deleted = [name for name in matching(names, known.keys() | needed) if name not in files]
    return found | dict.fromkeys(_sidecars([*found, *deleted], present), Fate.DELETE)


def is_map_of(path: Path, names: Sequence[str]) -> bool:
    """Whether a GeoTIFF says that it is the map that its name stands for, as a renamed copy does not.

    Its tags outlast the overviews and statistics that a GIS builds into it.
    """
    if path.suffix != ".tif" or b'<Item name="format_version">' not in (content := path.read_bytes()):
        return False
    if path.name in names:
        return True
    start, _, end = next(name for name in names if fnmatchcase(path.name, name)).partition("*")
    subject = os.fsencode(path.name.removeprefix(start).removesuffix(end))
    return bool(re.search(rb'role="description">[^<]* %b( m)?<' % re.escape(subject), content))


def _is_readable(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            path.open("rb").close()
            return True
    return False


def _is_unlisted_summary(path: Path, known: Checksums) -> bool:
    """It marks a set whose list is lost, as in a copy of release 0.1.0's results without the hidden files."""
    if path.suffix != ".json" or not path.is_file() or checksum(path) in known.get(path.name, ()):
        return False
    return bool(_SUMMARY.match(path.read_bytes()))


def _sidecars(files: Iterable[str], present: Collection[str]) -> list[str]:
    rasters = [Path(name) for name in files if name.endswith(_RASTERS)]
    patterns = [_SIDECAR.format(name=re.escape(path.name), stem=re.escape(path.stem)) for path in rasters]
    return [
        name
        for name in sorted(present)
        # Few names pass this, and each of the patterns is slow to compile.
        if re.search(_SIDECAR_END, name, re.IGNORECASE)
        and any(re.fullmatch(pattern, name, re.IGNORECASE) for pattern in patterns)
        # LaTeX also writes files that end in .aux.
        and f"{Path(name).stem}.tex" not in present
    ]
