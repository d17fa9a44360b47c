"""Work keeps to the memory budget, and each command knows beforehand what it will need."""

import re
import tracemalloc

import equinox as eqx
import jax
import numpy as np
import pytest
from affine import Affine

import jaxshed
from jaxshed import Event, Grid, Inertial, Model, Rain, Soil, Source, Total, Uncertainty
from jaxshed.cli.main import main
from jaxshed.inference.calibration import predictions
from jaxshed.inference.placement import place
from jaxshed.inference.placement.candidates import Survey
from jaxshed.io.writers import geotiff
from jaxshed.observations.gauge import Gauge
from jaxshed.runtime import memory, sharding
from jaxshed.runtime.need import Need
from jaxshed.solvers.simulate import make_plan
from jaxshed.solvers.state import Series
from jaxshed.uncertainty.footprint import FactorPlan
from jaxshed.uncertainty.linear import adjoint
from jaxshed.uncertainty.linear.covariance_factor import choose_factor, default_columns
from jaxshed.uncertainty.sizes import Sizes
from jaxshed.uncertainty.space import ErrorSpace

TIMES = 5.0 * np.arange(1, 61)
CASE = """
terrain = { dem = "dem.tif", depressions = "keep" }
surface = { manning = 0.03 }
rain = { rate = "50 mm/h" }
run = { duration = "10 min", solver = "inertial" }
uncertainty = { method = "first-order", manning = 0.2 }
"""
GAUGE = 'site = [{ name = "outlet", measures = "depth", runoff = "2 mm" }]'


class Reached(Exception):
    """Ends a job at the step that a test looks at."""


def bed(rows, columns):
    return 0.2 * np.arange(rows)[::-1, None] + 0.5 * np.abs(np.arange(columns) - columns // 2)


def valley(rows, columns):
    soil = Soil(1e-6, 0.05, 0.1)
    return Model(Grid(bed(rows, columns), 10.0), manning=0.03, rain=Rain.constant(3e-5, 300), soil=soil)


@pytest.fixture
def case_file(tmp_path):
    (tmp_path / "dem.tif").write_bytes(geotiff(bed(200, 200), Affine(10, 0, 0, 0, -10, 2000), None))
    (tmp_path / "case.toml").write_text(CASE + GAUGE)
    (tmp_path / "ungauged.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_needs_add_when_at_once_and_the_compiler_keeps_its_memory():
    first, second = Need(["adjoint"], grid=5), Need(["run"], grid=1, maps=2)
    assert (first + 2 * second).parts == {"grid": 7, "maps": 4}
    assert (first | second).parts == {"grid": 5}
    assert first.total < (first | second).total < first.total + second.total


def test_the_batched_adjoint_takes_what_is_stated_however_many_maps_are_kept(monkeypatch):
    model = valley(30, 40)
    space = ErrorSpace(model, Uncertainty(conductivity=Source(0.3, 100.0)), TIMES[-1])
    plan, program = make_plan(model, TIMES, None, (), TIMES), eqx.filter_jit(adjoint.pull_back.__wrapped__)

    def compile_only(*arguments):
        raise Reached(program.lower(*arguments).compile().compiled.memory_analysis().temp_size_in_bytes)

    monkeypatch.setattr(adjoint, "pull_back", compile_only)
    with pytest.raises(Reached) as reached:
        adjoint.gradients(space, plan, Series(*np.ones((4, 32, len(TIMES), 1))))
    stated = Sizes.of(model, plan, space.size).adjoint(model, plan, 32).arrays
    assert 0.75 * stated < reached.value.args[0] < stated


def test_a_budget_for_one_column_gives_the_same_bands(monkeypatch):
    model, errors = valley(5, 4), Uncertainty(rain=0.2, manning=0.2, conductivity=0.3)
    sizes = Sizes.of(model, make_plan(model, TIMES, None, (), None), 3)

    def spread():
        return jaxshed.propagate(model, errors, TIMES, method="first-order", solver=Inertial()).std

    together, batch = spread(), sizes.tangent_batch(3)
    monkeypatch.setattr(memory, "BUDGET", 0)
    assert (batch, sizes.tangent_batch(3)) == (3, 1) and together.peak > 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-15), spread(), together)


@pytest.mark.parametrize("length", [0.0, 150.0])
@pytest.mark.parametrize("budget", [memory.BUDGET, 10**5])
def test_the_columns_that_are_counted_are_those_that_are_made(monkeypatch, length, budget):
    monkeypatch.setattr(memory, "BUDGET", budget)
    errors = Uncertainty(rain=Source(0.2, time=100.0), manning=0.1, conductivity=Source(0.3, length))
    space = ErrorSpace(valley(30, 40), errors, 300.0)
    gradients = np.random.default_rng(0).standard_normal((3, space.size))
    made, counted = choose_factor(space, default_columns(space), 0, gradients), FactorPlan.of(space, 3)
    assert (counted.columns, counted.modes) == (len(made), np.sum(~made.is_probe))


def test_a_field_through_time_is_drawn_one_torus_at_a_time():
    (block,) = ErrorSpace(valley(30, 40), Uncertainty(rain=Source(0.2, 5e3, 10.0)), 300.0).blocks
    tracemalloc.start()
    drawn = block.sample(np.random.default_rng(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(block.noise_shape)
    whole = block.colour(np.random.default_rng(0).standard_normal(block.noise_shape))
    np.testing.assert_array_equal(drawn, whole)


def test_a_long_record_is_placed_without_its_dense_matrix(monkeypatch):
    random, free = np.random.default_rng(0), np.ones((2, 3), bool)
    found = Survey(None, None, random.uniform(size=(6, 60)), 0.01 * random.standard_normal((6, 60, 4)))

    def choose():
        return place._choose(found, np.ones(4), [], Gauge(0, "depth", TIMES), TIMES, 2, free, [])

    dense = choose()
    monkeypatch.setattr(place, "CHUNK", 500)
    np.testing.assert_allclose(choose().worth, dense.worth)
    assert choose().cells == dense.cells and dense.worth.min() > 0


def test_backward_passes_of_many_events_share_the_budget(monkeypatch):
    def pool(workers):
        raise Reached(workers)

    monkeypatch.setattr(sharding, "cores", lambda: 64)
    monkeypatch.setattr(predictions, "ThreadPoolExecutor", pool)
    events = [Event(valley(200, 200), 300.0, [Total(0, 1e-3)], solver=Inertial())] * 64
    with pytest.raises(Reached) as reached:
        predictions.Predictions(events, [{}] * 64, np.zeros(9), np.eye(9)).pulled_back(
            np.zeros(9), np.ones(64)
        )
    # Each pass holds 256 checkpoints of at least eight planes.
    assert 1 <= reached.value.args[0] <= 2 * memory.BUDGET / (256 * 8 * 200 * 200 * 8)


def test_check_counts_each_thing_that_a_run_will_do(case_file):
    def stated(name, **settings):
        overrides = {f"uncertainty.{key}": value for key, value in settings.items()}
        return jaxshed.load_case(case_file.with_stem(name), overrides).memory

    first_order = stated("ungauged")
    assert stated("ungauged", method="none") < first_order < stated("case")
    assert first_order < stated("ungauged", method="auto") == stated("ungauged", method="second-order")
    assert stated("ungauged", manning={"cv": 0.2, "length": "300 m"}) > first_order + memory.BUDGET / 2


@pytest.mark.parametrize(
    "command", ["check", "run", "validate", "calibrate", "place --count 1", "sensitivity"]
)
def test_a_command_states_its_need_and_is_refused_before_it_starts(case_file, monkeypatch, capsys, command):
    monkeypatch.setattr(memory, "available_memory", lambda: 0.7e9)
    monkeypatch.setattr("jaxshed.cli.common._use_compilation_cache", lambda: None)
    monkeypatch.chdir(case_file.parent)
    assert main([*command.split(), str(case_file)]) == 2
    out, err = capsys.readouterr()
    needed = re.search(r"needs about ([\d.]+) GB of memory, and 0.7 GB are free. Raise \w+\.\w+", err)
    assert needed and not (case_file.parent / "results").exists()
    if command != "run":
        assert float(re.search(r"emory:? +about ([\d.]+) GB", out)[1]) == pytest.approx(
            float(needed[1]), abs=0.06
        )
