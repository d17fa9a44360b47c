"""A folder of cached values that any number of processes can share. When it fails, it costs only time."""

import contextlib
import glob
import hashlib
import os
import pickle
import re
import shutil
import tempfile
import zlib
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Any

import jax
import numpy as np

_SUFFIX = ".kept"
_SEAL_BYTES = 32
_SIZE = np.dtype("<u8")
_MOST_HEADER_BYTES = 2**20
_MOST_FILES = 4096
"""Keeps the listing of a folder to some hundredths of a second."""


@dataclass(frozen=True)
class DiskCache:
    """Values are pickled, so whoever can write to `folder` can run code in its readers.

    A file holds a seal, the sizes of its parts, the pickle, and then the bytes of each NumPy array as they
    are. So a value of several gigabytes is never in memory twice.
    """

    folder: Path
    most_bytes: int = 2**26

    def get(self, key: bytes) -> Any:
        """The value, or None if it is absent or damaged."""
        path = self._path(key)
        with contextlib.suppress(OSError), path.open("rb") as file:
            if (parts := _read_parts(file, path)) is not None:
                with contextlib.suppress(OSError):
                    os.utime(path)
                return pickle.loads(zlib.decompress(parts[0]), buffers=parts[1:])
        return None

    def put(self, key: bytes, value: Any) -> None:
        """The entry appears whole or not at all. It may take up to half of the space that is free."""
        path = self._path(key)
        arrays: list[pickle.PickleBuffer] = []
        body = zlib.compress(pickle.dumps(value, 5, buffer_callback=arrays.append), 1)
        parts = [body, *(array.raw() for array in arrays)]
        sizes = np.array([len(parts), *map(len, parts)], _SIZE)
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if sizes.sum() <= min(self.most_bytes, shutil.disk_usage(self.folder).free / 2):
                _write(path, [_seal(path, [sizes, *parts]), sizes, *parts])
        trim(self.folder, f"*{_SUFFIX}", self.most_bytes)

    def _path(self, key: bytes) -> Path:
        return self.folder / (hashlib.sha256(key).hexdigest() + _SUFFIX)


def trim(folder: Path, pattern: str, most_bytes: int) -> None:
    """Delete the files unused for longest until the rest fit, and any that a failed write left empty."""
    with contextlib.suppress(OSError):
        files, total = {path: path.stat() for path in folder.glob(pattern)}, 0
        latest = sorted(files, key=lambda path: -max(files[path].st_atime_ns, files[path].st_mtime_ns))
        for count, path in enumerate(latest, 1):
            total += files[path].st_size
            if total > most_bytes or count > _MOST_FILES or not files[path].st_size:
                path.unlink(missing_ok=True)


def drop_damaged(folder: Path, warning: str) -> None:
    """Delete the entry of JAX's own cache that a warning says it cannot read. JAX would never replace it."""
    if not (named := re.match(r"Error reading persistent compilation cache entry for '([^']+)'", warning)):
        return
    # The warning names the function but not the entry. One that JAX did not compress with zlib goes too.
    for path in list(folder.glob(f"{glob.escape(named[1])}-*-cache")):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                path.unlink()


def cache_folder() -> Path | None:
    """The folder of JAX's persistent cache, if that is on and is on a disk. The commands turn it on."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_on = folder and jax.config.values["jax_enable_compilation_cache"] and "://" not in str(folder)
    return Path(folder) if is_on else None


def source_digest(folder: Path) -> str:
    found = hashlib.sha256()
    for path in sorted(folder.rglob("[!.]*.py")):
        with contextlib.suppress(OSError):
            found.update(path.name.encode() + path.read_bytes())
    return found.hexdigest()


def _write(path: Path, parts: list[Any]) -> None:
    handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.writelines(parts)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _read_parts(file: BufferedReader, path: Path) -> list[Any] | None:
    """None unless the file is as it was written. No size is believed that the file's length belies."""
    seal, head = file.read(_SEAL_BYTES), file.read(_SIZE.itemsize)
    left = os.fstat(file.fileno()).st_size - file.tell()
    if not 0 < (length := int.from_bytes(head, "little") * _SIZE.itemsize) <= min(left, _MOST_HEADER_BYTES):
        return None
    sizes = np.frombuffer(file.read(length), _SIZE)
    if sum(sizes.tolist()) != left - length:
        return None
    parts = [np.empty(size, np.uint8) for size in sizes]
    for part in parts:
        file.readinto(part.data)
    return parts if seal == _seal(path, [head, sizes, *parts]) else None


def _seal(path: Path, parts: list[Any]) -> bytes:
    seal = hashlib.sha256(path.name.encode())
    for part in parts:
        seal.update(part)
    return seal.digest()
