"""Tables and compiled loops are made once, and a cache that fails costs only time."""

import errno
import os
import sys
from collections import deque
from pathlib import Path
from types import SimpleNamespace
from weakref import WeakValueDictionary

import jax
import numba
import numpy as np
import pytest
from numba.core import caching
from subgrid.pixel_valley import BED, COLUMN, ROW, load, on_pixels, point

from jaxshed.runtime import disk_cache
from jaxshed.terrain.subgrid import cache, compiling


@pytest.fixture
def built(tmp_path, monkeypatch):
    """The surveys that are tabulated, with the disk cache in `tmp_path`."""
    surveys, tabulate = [], cache.tabulate
    monkeypatch.setattr(cache, "tabulate", lambda survey: surveys.append(survey) or tabulate(survey))
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "is_unedited", lambda: True)
    monkeypatch.setattr(cache, "_grounds", WeakValueDictionary())
    monkeypatch.setattr(cache, "_recent", deque(maxlen=2))
    return surveys


def in_a_later_run(**changes):
    cache._grounds.clear()
    return load(**changes)._fine.tables


def assert_same(found, expected):
    assert numba.typeof(found) == numba.typeof(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_another_storm_and_a_later_run_build_nothing(built):
    first = load()._fine
    assert load(rain__rate="5 mm/h")._fine is first
    assert_same(in_a_later_run(), first.tables)
    assert len(built) == 1


def test_whatever_changes_the_tables_builds_them_again(built, monkeypatch):
    paved = {"raster": on_pixels(np.where(COLUMN % 2, 0, 20)), "unit": "mm/h"}
    changes = [
        {},
        {"bed": BED + 1e-3 * (ROW == 7)},
        {"terrain__cell_size": "15 m"},
        {"terrain__outlet_slope": 0.1},
        {"surface__manning": 0.05},
        {"surface__initial_depth": "1 cm"},
        {"soil": {"conductivity": paved, "suction": "0.1 m", "moisture_deficit": 0.2}},
        {"inflow": [{"at": point(3, 3), "discharge": "1 m3/s"}]},
        {"stage": [{"at": point(3, 3), "depth": "1 m"}]},
    ]
    for change in changes:
        load(**change)
    monkeypatch.setattr(cache, "CODE", "edited")
    load()
    assert len(built) == len(changes) + 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
        lambda content: content[:44] + b"\xff" + content[45:],
    ],
)
def test_damaged_tables_are_replaced(built, tmp_path, damage):
    first = in_a_later_run()
    (path,) = (tmp_path / "tables").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert_same(in_a_later_run(), first)
    in_a_later_run()
    assert len(built) == 2


def test_a_full_disk_leaves_no_file(built, tmp_path, monkeypatch):
    def fail(*paths):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(disk_cache.os, "replace", fail)
    load()
    assert built and not list((tmp_path / "tables").iterdir())


def test_the_folder_is_bounded(built, tmp_path, monkeypatch):
    load()
    (first,) = (tmp_path / "tables").iterdir()
    monkeypatch.setattr(cache, "_MOST_BYTES", 1.5 * first.stat().st_size)
    os.utime(first, (0, 0))
    load(surface__manning=0.05)
    assert len(list((tmp_path / "tables").iterdir())) == 1 and not first.exists()


def test_tables_go_to_disk_only_with_the_cache_of_jax(monkeypatch):
    for folder, is_on, expected in [
        ("a", True, "a"),
        ("a", False, None),
        (None, True, None),
        ("gs://a", True, None),
    ]:
        values = {"jax_compilation_cache_dir": folder, "jax_enable_compilation_cache": is_on}
        monkeypatch.setattr(disk_cache, "jax", SimpleNamespace(config=SimpleNamespace(values=values)))
        assert disk_cache.cache_folder() == (expected and Path(expected))


def double(value):
    return 2 * value


def compiles():
    """Whether a new process would compile the function."""
    function = compiling.compiled(double)
    assert function(2.0) == 4
    return not function.stats.cache_hits


@pytest.fixture
def loops(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "is_unedited", lambda: True)
    return tmp_path


def test_a_loop_is_kept_until_it_is_damaged_or_any_source_changes(loops, monkeypatch):
    assert compiles() and not compiles()
    (path,) = loops.rglob("*.kept")
    path.write_bytes(path.read_bytes()[:100])
    assert compiles() and not compiles()
    monkeypatch.setattr(compiling, "CODE", "edited")
    assert compiles()


def test_a_loop_runs_with_no_folder_to_write_in_and_tells_a_terminal_once(loops, monkeypatch, capsys):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    compiling._explain_wait.cache_clear()
    assert compiles() and compiles()
    assert capsys.readouterr().err.count("Compiling the code for sub-grid terrain") == 1
