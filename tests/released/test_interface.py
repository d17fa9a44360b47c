"""The released names and parameters, and the checks that hold them."""

from operator import attrgetter

import pytest
from released.harness import RELEASE, broken_calls, lines, lost, missing, moved

import jaxshed
from jaxshed.bmi import Bmi

SIGNATURES = dict(line[:-1].split("(", 1) for line in lines("signatures"))
BMI_INPUTS = {"atmosphere_water__rainfall_volume_flux": ("m s-1", 0)}
BMI_OUTPUTS = {
    "land_surface_water__depth": ("m", 0),
    "land_surface_water__volume_flow_rate": ("m3 s-1", 0),
    "soil_surface_water__time_integral_of_infiltration_volume_flux": ("m", 0),
    "land_surface__elevation": ("m", 0),
    "basin_outlet_water_x-section__volume_flow_rate": ("m3 s-1", 1),
    "basin_outlet_water_x-section__time_integral_of_volume_flow_rate": ("m3", 1),
}


def test_released_calls_keep_their_meaning():
    faults = {name: broken_calls(text, attrgetter(name)(jaxshed)) for name, text in SIGNATURES.items()}
    assert not {name: found for name, found in faults.items() if found}


def test_a_star_import_brings_the_released_names():
    exported = {*jaxshed.__all__, *(f"paper.{name}" for name in jaxshed.paper.__all__)}
    names = {name for name in SIGNATURES if "." not in name.removeprefix("paper.")}
    assert names | {"InputError", "NumericalError"} <= exported
    assert isinstance(jaxshed.__version__, str)


def test_errors_are_caught_as_before():
    assert issubclass(jaxshed.InputError, ValueError)
    assert issubclass(jaxshed.NumericalError, RuntimeError)


def test_bmi_variables_keep_their_names_units_and_grids():
    model = Bmi()
    model.initialize(str(RELEASE / "stored" / "quick.toml"))
    assert set(BMI_INPUTS) <= set(model.get_input_var_names())
    assert set(BMI_OUTPUTS) <= set(model.get_output_var_names())
    for name, facts in (BMI_INPUTS | BMI_OUTPUTS).items():
        assert (model.get_var_units(name), model.get_var_grid(name)) == facts
        assert model.get_var_type(name) == "float64"
    assert [model.get_grid_type(grid) for grid in (0, 1)] == ["uniform_rectilinear", "scalar"]
    assert model.get_time_units() == "s"


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, *, c=2, **more: 0, False),
        (lambda a, b=1, new=0, *, other=0, c=2, **more: 0, False),
        (lambda a=0, b=1, c=2, **more: 0, False),
        (lambda a, new=0, b=1, *, c=2, **more: 0, True),
        (lambda a, renamed=1, *, c=2, **more: 0, True),
        (lambda a, b=3, *, c=2, **more: 0, True),
        (lambda a, b, *, c=2, **more: 0, True),
        (lambda a, *, b=1, c=2, **more: 0, True),
        (lambda a, /, b=1, *, c=2, **more: 0, True),
        (lambda a, b=1, *, c=2, new, **more: 0, True),
        (lambda a, b=1, *, c=2: 0, True),
    ],
)
def test_only_additions_to_a_signature_pass(function, is_broken):
    assert bool(broken_calls("a, b=1, *, c=2, **options", function)) == is_broken


def test_only_additions_to_outputs_pass():
    old = {"a.csv": ["x", "y"]}
    assert not missing(old, {"a.csv": ["x", "y", "z"], "b.nc": []})
    assert all(missing(old, new) for new in ({}, {"a.csv": ["x"]}, {"a.csv": ["y", "x"]}))
    assert not lost({"a": [{"b": 1}]}, {"a": [{"b": 1, "c": 2}], "d": 3})
    assert all(lost({"a": [{"b": 1}]}, new) for new in ({}, {"a": []}, {"a": [{"b": 2}]}))
    assert not moved({"flow": 1.004, "std": 1.015}, {"flow": 1, "std": 1})
    assert all(moved({"flow": new}, {"flow": 1}) for new in (1.006, float("nan"), [1, 1]))
