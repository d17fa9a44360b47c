import functools
import json
import os
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rasterio
from basins import MM_PER_HOUR, SITES, TIMES, rough_model
from jax._src.compilation_cache import decompress_executable

from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.padding import padded
from jaxshed.physics.forcing.rain import Rain
from jaxshed.physics.forcing.rain_fields import GaugeRain, GridRain
from jaxshed.runtime import cache
from jaxshed.runtime.disk_cache import DiskCache, _read_parts, trim
from jaxshed.runtime.timing import timed
from jaxshed.solvers.inertial import Inertial
from jaxshed.solvers.simulate import simulate
from jaxshed.terrain.grid import Grid
from jaxshed.uncertainty.linear.tangent import linearise
from jaxshed.uncertainty.sources import Uncertainty
from jaxshed.uncertainty.space import ErrorSpace

GRID = Grid(np.eye(3), 2.0)


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """Keeps programs in a fresh folder, and lists the functions that have to be traced."""
    names, make = [], cache._trace
    monkeypatch.setattr(cache, "_disk", DiskCache(tmp_path))
    monkeypatch.setattr(cache, "_source_digest", lambda: cache._SOURCE)
    monkeypatch.setattr(cache, "_trace", lambda f, *rest: names.append(f.__name__) or make(f, *rest))
    return names


def afresh(function, *arguments, donate=False):
    """Call a program as a new process would, with nothing in memory."""
    return cache.cached_jit.__wrapped__(function, donate=donate)(*arguments)


def python(*arguments, cache_home, **variables):
    """Run another process, with none of this one's settings of JAX."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"HOME": str(cache_home), "XDG_CACHE_HOME": str(cache_home), **variables}
    child = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)
    assert child.returncode == 0, child.stderr
    return child


def write_case(folder, tables):
    """A valley of 96 cells under four minutes of rain. Returns the arguments that run it."""
    rows, columns = np.mgrid[:12, :8]
    bed = 100 - 0.2 * rows + 0.5 * abs(columns - 3)
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
    with rasterio.open(folder / "dem.tif", "w", "GTiff", 8, 12, 1, "EPSG:32612", transform, "float64") as dem:
        dem.write(bed, 1)
    (folder / "case.toml").write_text(
        'terrain.dem = "dem.tif"\nsurface.manning = 0.04\nrain.rate = "50 mm/h"\n'
        f'run.duration = "4 min"\nrun.step = "5 s"\n{tables}'
    )
    return "-m", "jaxshed", "run", folder / "case.toml", "--out", folder / "out"


def test_a_later_process_can_run_a_kept_program_that_calls_lapack(tmp_path):
    """JAX sets up LAPACK while it lowers a program. A gauge puts a linear solve into Algorithm 1's loop."""
    command = write_case(
        tmp_path,
        'uncertainty = { method = "paper", rain = 0.2 }\n'
        'site = [{ name = "outlet", measures = "discharge", noise = { absolute = "0.001 m3/s" } }]',
    )
    found = []
    for _ in range(3):
        python(*command, cache_home=tmp_path)
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        found.append((summary["sites"], sorted(tmp_path.glob("**/jaxshed/compiled/**/*"))))
    assert found[0] == found[1] == found[2]
    assert summary["water_balance"]["rain_m3"] == pytest.approx(9600 * 50 * MM_PER_HOUR * 240)
    peak = summary["sites"]["outlet"]["peak_m3s"]
    assert peak["mean"] == pytest.approx(0.02306, rel=1e-3) and peak["std"] > 0
    kept = []
    for path in (path for path in found[0][1] if path.suffix == ".kept"):
        with path.open("rb") as file:
            kept.append(zlib.decompress(_read_parts(file, path)[0]))
    assert any(b"lapack_" in program for program in kept)


def test_a_damaged_or_unusable_folder_changes_no_result(tmp_path):
    command = write_case(tmp_path, 'run.solver = "inertial"')

    def balance(**variables):
        assert "cache" not in python(*command, cache_home=tmp_path, **variables).stderr
        return json.loads((tmp_path / "out/summary.json").read_text())["water_balance"]

    first = balance()
    assert first["rain_m3"] == pytest.approx(9600 * 50 * MM_PER_HOUR * 240)
    files = [path for path in tmp_path.glob("**/jaxshed/compiled/**/*") if path.is_file()]
    assert {path.parent.name for path in files} == {"compiled", "programs"}
    for path in files:
        path.write_bytes(path.read_bytes()[:-9])
    assert balance() == balance(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "dem.tif")) == first
    # JAX alone would leave its own entries damaged, and compile them in every run.
    entries = [path.read_bytes() for path in files if path.name.endswith("-cache")]
    assert entries and all(map(decompress_executable, entries))


def test_a_kept_program_is_loaded_and_counts_as_compiling(traced, monkeypatch):
    assert afresh(Grid.volume, GRID, jnp.ones((3, 3))) == 36
    monkeypatch.setattr(eqx, "filter_jit", lambda *_, **__: None)  # Leaves nothing to fall back on.
    with timed() as timing:
        assert afresh(Grid.volume, GRID, jnp.eye(3)) == 12
    assert traced == ["volume"] and timing.compile_s > 0


@pytest.mark.parametrize("make", [lambda: jnp.asarray(3.0), lambda: jnp.float32(3), lambda: np.array(3.0)])
def test_a_loaded_program_returns_what_jit_returns(traced, make):
    plain = jax.jit(jax.lax.square)(make())
    for result in (afresh(jax.lax.square, make()) for _ in range(2)):
        assert (result, jax.typeof(result), result.committed) == (9, jax.typeof(plain), plain.committed)
    assert traced == ["square"]


def test_the_result_of_a_loaded_program_can_be_traced_in_another(traced):
    afresh(jax.lax.square, jnp.arange(3.0))
    loaded = afresh(jax.lax.square, jnp.arange(3.0))
    doubled = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jnp.ones(3) + y + y, x))(loaded)
    assert doubled.tolist() == [3, 7, 19] and jax.typeof(loaded) == jax.typeof(jnp.arange(3.0))
    assert traced == ["square"]


def test_a_loaded_program_takes_all_but_its_first_argument_as_a_donation(traced):
    for _ in range(2):
        first, second = jnp.ones(3), jnp.arange(3.0)
        np.testing.assert_array_equal(afresh(jax.lax.sub, first, second, donate=True), [1, 0, -1])
        assert second.is_deleted() and not first.is_deleted()
    assert traced == ["sub"]


def test_threads_share_one_program(traced):
    volume = cache.cached_jit.__wrapped__(Grid.volume)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda depth: volume(GRID, np.array(depth)), [1.0, 2.0, 3.0])) == [36, 72, 108]
    assert traced == ["volume"]


def test_an_error_in_the_function_reaches_the_caller(traced):
    with pytest.raises(TypeError, match="incompatible shapes"):
        afresh(jax.lax.sub, jnp.ones(2), jnp.ones(3))


def test_whatever_changes_the_program_changes_the_key(traced, monkeypatch):
    assert afresh(Grid.volume, GRID, 1.0) == 36
    assert afresh(Grid.volume, GRID, 2.0) == 72
    assert afresh(Grid.volume, Grid(np.eye(3), 1.0), 1.0) == 9
    assert afresh(Grid.volume, Grid(np.eye(2), 2.0), 1.0) == 16
    with jax.enable_x64(False):
        assert afresh(Grid.volume, Grid(np.eye(3), 2.0), 1.0).dtype == np.float32
    with jax.numpy_rank_promotion("warn"):
        assert afresh(Grid.volume, GRID, 1.0) == 36
    monkeypatch.setitem(cache._VERSIONS, "equinox", "99")
    assert afresh(Grid.volume, GRID, 1.0) == 36
    monkeypatch.setattr(cache, "_SOURCE", "edited")
    assert afresh(Grid.volume, GRID, 1.0) == afresh(Grid.volume, GRID, 1.0) == 36
    assert len(traced) == 8


def test_a_method_is_an_argument_like_any_other(traced):
    space = ErrorSpace(rough_model(), Uncertainty(manning=0.5), 60.0)
    for _ in range(2):
        model, columns = afresh(linearise.__wrapped__, space.linear, jnp.zeros(1), jnp.ones((1, 1)))
        np.testing.assert_allclose(columns.manning[0], model.manning / 2)
    assert traced == ["linearise"]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:40] + b"??" + b[42:]])
def test_a_damaged_entry_is_made_again(traced, tmp_path, damage):
    afresh(Grid.volume, GRID, 1.0)
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert afresh(Grid.volume, GRID, 1.0) == afresh(Grid.volume, GRID, 1.0) == 36
    assert len(traced) == 2


def double(x):
    return 2 * x


@functools.cache
def memoised_double(x):
    return 2 * x


@functools.wraps(Grid.volume)
def renamed_double(x):
    return 2 * x


class Double(eqx.Module):
    def __call__(self, x):
        return 2 * x


@pytest.mark.parametrize(
    "code",
    [
        double,
        memoised_double,
        renamed_double,
        lambda x: 2 * x,
        Double(),
        Double().__call__,
        jax.jit(double),
        functools.partial(double),
        jax.tree_util.Partial(double),
    ],
)
def test_a_call_with_the_users_code_in_its_arguments_is_not_kept(traced, code):
    assert afresh(jax.tree.map, abs, 3) == 3 and len(traced) == 1
    assert afresh(jax.tree.map, code, 3) == 6 and len(traced) == 1


def test_the_users_functions_and_transformed_calls_are_not_kept(traced, tmp_path):
    assert afresh(double, jnp.ones(())) == 2
    assert jax.jit(lambda: afresh(Grid.volume, GRID, 1.0))() == 36
    assert jax.vmap(lambda depth: afresh(Grid.volume, GRID, depth))(jnp.arange(2.0)).tolist() == [0, 36]
    assert jax.grad(lambda depth: afresh(Grid.volume, GRID, depth))(1.0) == 36
    assert not traced and not list(tmp_path.iterdir())


def test_the_disk_cache_bears_many_writers_a_limit_and_a_bad_folder(tmp_path):
    disk, values = (
        DiskCache(tmp_path / "new", 250_000),
        [np.random.default_rng(i).bytes(10**5) for i in range(16)],
    )
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda value: disk.put(b"same", value) or disk.get(b"same"), values))
    assert set(found) - {None} and set(found) <= {*values, None}
    for value in values:
        disk.put(value[:8], value)
    assert len(list(disk.folder.iterdir())) == 2
    (tmp_path / "file").touch()
    DiskCache(tmp_path / "file").put(b"key", 1)
    assert DiskCache(tmp_path / "file").get(b"key") is None


def test_trimming_deletes_the_least_recently_used_and_empty_files(tmp_path, monkeypatch):
    sizes_and_times = {"old": (9, 1, 1), "read": (9, 5, 1), "new": (9, 1, 4), "empty": (0, 6, 6)}
    for name, (size, read, written) in sizes_and_times.items():
        (tmp_path / f"{name}-cache").write_bytes(bytes(size))
        os.utime(tmp_path / f"{name}-cache", (read, written))
    (tmp_path / "other").touch()
    trim(tmp_path, "*-cache", 20)
    assert sorted(os.listdir(tmp_path)) == ["new-cache", "other", "read-cache"]
    monkeypatch.setattr("jaxshed.runtime.disk_cache._MOST_FILES", 1)
    trim(tmp_path, "*-cache", 20)
    assert sorted(os.listdir(tmp_path)) == ["other", "read-cache"]


def test_another_storm_needs_no_new_program(traced):
    def run(model, times):
        return simulate(model, times, solver=Inertial(), sites=SITES, map_times=times[2::3])

    run(padded(rough_model()), TIMES)
    traced.clear()
    storm = rough_model(rain=Rain(np.arange(6) * 70.0, np.arange(5) * 20 * MM_PER_HOUR))
    solution = run(padded(storm), np.arange(17) * 50.0)
    assert not traced
    assert solution.series.depth.shape == (17, 2) and len(solution.maps.depth) == 5
    assert solution.balance.rain == pytest.approx(200 * MM_PER_HOUR * 70 * 42 * 80)
    np.testing.assert_array_equal(solution.maps.depth[:, *SITES[0]], solution.series.depth[2::3, 1])


def test_padding_changes_no_forcing():
    model, times = rough_model(), [0.0, 100.0, 250.0]
    rates, ones = np.array([[1.0, 2.0], [3.0, 4.0]]) * 1e-5, np.ones((1, *model.grid.shape))
    boundaries = {
        "inflow": Inflow([(1, 1)], times, [[0.1], [0.3], [0.2]]),
        "stage": Stage([(6, 2)], times, [[0.1], [0.3], [0.2]]),
    }
    forcing = eqx.filter_jit(lambda model, a, b: model.hold(model.supply(a, b), b))
    for rain in (
        model.rain,
        GaugeRain(model.grid, times, rates, [[0, 0], [30, 40]], working=[[True, True], [False, True]]),
        GridRain(times, rates, ones, ones),
    ):
        short = rough_model(rain=rain, **boundaries)
        long = padded(short)
        assert len(long.rain.times) == len(long.inflow.times) == len(long.stage.times) > 3
        for span in np.array([[0, 50], [80, 250], [200, 900], [600, 900]], float):
            np.testing.assert_allclose(forcing(long, *span), forcing(short, *span), rtol=1e-14)


def test_a_bad_key_is_refused_before_jax_is_imported(tmp_path):
    (tmp_path / "case.toml").write_text("[terrain]\ndme = 'dem.tif'\n")
    command = [sys.executable, "-X", "importtime", "-m", "jaxshed", "run", str(tmp_path / "case.toml")]
    child = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in child.stderr.splitlines()}
    assert child.returncode == 2 and '"dme"' in child.stderr and "case.toml" in child.stderr
    assert "argparse" in imported and "jax" not in imported
