"""Tables are built once for each ground: events share them in memory, and later runs find them on disk."""

import hashlib
from collections import deque
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jaxshed.runtime.disk_cache import DiskCache, cache_folder
from jaxshed.runtime.progress import announce
from jaxshed.terrain.subgrid.compiling import CODE, is_unedited
from jaxshed.terrain.subgrid.fine import FineGround
from jaxshed.terrain.subgrid.tables import Survey, tabulate

_MOST_BYTES = 8 * 2**30
"""On disk. The tables of 100 million pixels take less than half of it."""
_FEW_PIXELS = 4_000_000
"""A ground of more takes a noticeable time to build, and is remembered only for as long as it is in use."""

_grounds: WeakValueDictionary[bytes, FineGround] = WeakValueDictionary()
_recent: deque[FineGround] = deque(maxlen=2)


def ground_of(survey: Survey) -> FineGround:
    """The pixels with their tables. These are shared, so nothing may write to them."""
    digest = hashlib.sha256(repr(CODE).encode())
    _feed(digest, survey)
    key = digest.digest()
    ground = _grounds[key] = _grounds.get(key) or _load(key, survey)
    if ground in _recent:
        _recent.remove(ground)
    if len(survey.pixels.bed) <= _FEW_PIXELS:
        _recent.append(ground)
    return ground


def _load(key: bytes, survey: Survey) -> FineGround:
    folder = cache_folder()
    disk = folder and DiskCache(folder / "tables", _MOST_BYTES)
    if (tables := disk.get(key) if disk else None) is None:
        if (count := len(survey.pixels.bed)) > _FEW_PIXELS:
            announce(f"Building the sub-grid tables of {count:,} pixels.")
        tables = tabulate(survey)
        if disk and is_unedited():
            disk.put(key, tables)
    return FineGround(survey.pixels, survey.cells, tables)


def _feed(digest: Any, value: Any) -> None:
    if isinstance(value, tuple):
        for part in value:
            _feed(digest, part)
    elif isinstance(value, np.ndarray):
        digest.update(repr((value.dtype.str, value.shape)).encode())
        digest.update(np.ascontiguousarray(value).data)
    else:
        digest.update(f"{value!r};".encode())
