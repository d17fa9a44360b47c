import ast
import dataclasses
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import jaxshed
import jaxshed.paper
from jaxshed.physics.variables import BALANCE, STORES, VARIABLES
from jaxshed.solvers.state import Maps, Series, State, WaterBalance

ROOT = Path(__file__).parents[1]
LAYERS = """
__main__ cli bmi paper report workflows results case io inference uncertainty reference observations solvers
physics terrain numerics runtime errors
""".split()  # noqa: SIM905
# A name that has been released can never be taken off this list.
PUBLIC = """
Case Cellular CurveNumber DiffusiveRouting Estimate Evaporation Event Factor Forecaster Gauge Grid Horton
Implicit SoilStore
Inertial Inflow InitialContinuing InputError Model NumericalError PaperRouting Rain Results Soil Solution
Source Stage Total Uncertainty calibrate calibrate_cases case_sensitivity condition interval load_case
load_results place propagate propose_gauges run save_fit save_proposal save_results save_sensitivity
run_study save_study save_validation sensitivity simulate split validate with_parameters write_demo
"""
PAPER = """
AppendixInfiltration BDFStep DAE FullSystem check_structure linearise make_plan measurement_matrix
paper_variance solve_step stacked_covariance kge nse peak_error rmse timing_error
"""


def imported(path):
    """Every dotted name that a file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    package = ROOT / "jaxshed"
    files = [path for path in package.rglob("*.py") if path != package / "__init__.py"]
    layer = {path: path.relative_to(package).parts[0].removesuffix(".py") for path in files}
    assert set(layer.values()) == set(LAYERS)
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in files
        for name in imported(path)
        if name.startswith("jaxshed.")
        and name.split(".")[1] not in ["__version__", *LAYERS[LAYERS.index(layer[path]) :]]
    ]
    assert not upward


def test_no_two_modules_import_each_other_by_any_route():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "jaxshed").rglob("*.py")
    }
    graph = {
        module: {
            found for name in imported(path) for found in (name, name.rpartition(".")[0]) if found in files
        }
        for module, path in files.items()
    }
    assert "jaxshed.io.rasters.raster" in graph["jaxshed.io.rasters.cf.cube"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_a_run_without_gauges_loads_no_code_for_them():
    code = """
import sys, numpy, jaxshed
tables = {"terrain": {"dem": numpy.arange(12.0).reshape(4, 3), "cell_size": "5 m"},
    "surface": {"manning": 0.03}, "rain": {"rate": "50 mm/h"},
    "run": {"duration": "2 min", "precision": "float32", "solver": "inertial"}}
assert jaxshed.run(jaxshed.load_case(tables)).summary["water_balance"]["outflow_m3"] > 0
print(*{name.split(".")[1] for name in sys.modules if name.startswith("jaxshed.")})
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "solvers" in loaded and not loaded & {"inference", "observations", "reference"}


def test_the_public_names_are_these():
    assert jaxshed.__all__ == sorted(PUBLIC.split())
    assert sorted(jaxshed.paper.__all__) == sorted(PAPER.split())


def test_every_public_name_is_in_the_manual_with_a_docstring():
    listed = re.findall(r"^::: jaxshed\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == jaxshed.__all__
    assert not [name for name in listed if not getattr(jaxshed, name).__doc__]


def test_what_a_run_returns_is_what_the_table_of_stores_and_fluxes_lists():
    def names(kind):
        return {field.name for field in dataclasses.fields(kind)}

    assert names(Maps) == names(Series) - {"volume"} == set(VARIABLES)
    assert names(WaterBalance) == set(BALANCE) and names(State) >= set(STORES)
