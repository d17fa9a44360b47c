"""Keys, units, overrides and limits."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import tomli_w
from case.twins import X, Y, assert_twins, warned
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxshed.case.keys import GROUPS
from jaxshed.case.load import load_case
from jaxshed.case.manual import case_file_page
from jaxshed.errors import InputError
from jaxshed.io.units import parse_quantity
from jaxshed.runtime import memory

SEEDED = settings(derandomize=True, deadline=None, max_examples=200, database=None)
LENGTHS = {"mm": 1e-3, "cm": 1e-2, "m": 1, "in": 0.0254, "feet": 0.3048}
TIMES = {"s": 1, "min": 60, "h": 3600, "hr": 3600, "day": 86400}
KEYS = [
    f"{table.name}.{key.name}" for table in GROUPS["case"] if not table.many for key in GROUPS[table.table]
]


@SEEDED
@given(
    st.floats(0, 1e12),
    st.sampled_from(list(LENGTHS)),
    st.sampled_from(list(TIMES)),
    st.sampled_from(["{} {}/{}", "{}{} / {}", "{}\xa0{} {}-1", "{} {}·{}⁻¹", " {} {} per {} "]),
    st.sampled_from([str.lower, str.upper]),
)
def test_any_spelling_of_a_rate(number, length, time, form, spell):
    text = spell(form.format(number, length, time))
    assert parse_quantity(text, "rate") == pytest.approx(number * LENGTHS[length] / TIMES[time], rel=1e-12)
    with pytest.raises(InputError, match="not a unit of length"):
        parse_quantity(text, "length")


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [
        ("2 sq km", "area", 2e6),
        ("3600 in./hr", "rate", 0.0254),
        ("3.6 mmh-1", "rate", 1e-6),
        ("1 cubic feet per second", "discharge", 0.3048**3),
        ("5 lps", "discharge", 5e-3),
        ("1 international foot", "length", 0.3048),
        ("0.03 s m^(-1/3)", "number", 0.03),
    ],
)
def test_units_as_people_spell_them(text, dimension, value):
    assert parse_quantity(text, dimension) == pytest.approx(value, rel=1e-12)


def test_backslash_that_toml_takes_for_an_escape(project, clean):
    case = load_case(project.write(), ['rain.file=".\\rain.csv"', "run.start=00:00:00"])
    assert case.rain_total == clean.rain_total


@pytest.mark.parametrize("text", ["30", "1,500 m", "nan m", "1e999 m", "3 furlongs", "m", "", "1 m + 1 m"])
def test_doubtful_quantities_are_refused(text):
    with pytest.raises(InputError):
        parse_quantity(text, "length")


def test_any_value_of_any_key_is_read_or_refused(project):
    words = [
        "",
        "0",
        "-1",
        "1e300 m",
        "1e-300 s",
        "2 h",
        "1e-9 m",
        "dem.tif",
        "rain.csv",
        "auto",
        "2024-01-01",
        ".",
    ]
    scalars = st.sampled_from(words) | st.floats() | st.integers(-3, 3) | st.booleans() | st.dates()
    inner = st.sampled_from(["raster", "classes", "table", "cv", "file", "length", "between"])
    path = project.write()

    @SEEDED
    @given(st.sampled_from(KEYS), scalars | st.lists(scalars, max_size=3) | st.dictionaries(inner, scalars))
    def check(key, value):
        try:
            case = load_case(path, {key: value})
        except InputError as error:
            assert str(error).startswith(str(path))
        else:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(case.model))

    check()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_file_as_windows_saves_it(project, clean, encoding):
    text = (
        project.write().read_text().replace("[rain]", "[Rain]  # pluviomètre").replace('"start"', '"Start"')
    )
    text = text.replace('"dem.tif"', "'.\\dem.tif'").replace("\n", "\r\n")
    assert_twins(load_case(project.folder / project.text("other.toml", text, encoding)), clean)


def test_resolved_settings_are_a_case(project):
    case = project.load(uncertainty={"rain": 0.2, "manning": {"cv": 0.1, "length": "1 km"}})
    again = load_case(project.folder / project.text("again.toml", tomli_w.dumps(case.settings)))
    assert again.settings == case.settings
    assert (again.method, again.uncertainty.manning.length) == ("auto", 1000)


def test_overrides_are_toml_or_text(project):
    overrides = [
        "run.duration=1 h",
        "run.step='2 s'",
        f"site.ford.at=[{X[2]}, {Y[7]}]",
        "run.precision=float32",
    ]
    case = load_case(project.write(), overrides)
    assert (case.times[-1], case.solver.step, case.cells) == (3600, 2, [(7, 2)])
    assert case.model.grid.bed.dtype == case.model.rain.rates.dtype == np.float32


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("surface.maning=0.03", 'Did you mean "manning"'),
        ("surface.manning=-1", r"surface\.manning: -1 is out of range"),
        ("surface.manning=", r"surface\.manning is missing"),
        ("run.duration=90", r"run\.duration: 90 has no unit"),
        ("run.manning=1", r"belongs under \[surface\]"),
        ("terrain.unit=ft", 'Did you mean "vertical_unit"'),
        ("run.solver=inertia", 'Did you mean "inertial"'),
        ("rain.rate=1 mm/h", "exactly one of"),
        ("soil.conductivity=1 mm/h", r"soil\.suction is missing"),
        ("terrain.outlet=[3500100, 500050]", r"terrain\.outlet: .* is outside"),
        ("terrain.crs=EPSG:4326", "states its own"),
        ("site.ford.at=[0, 0]", 'site "ford": .* is outside'),
        ("terrain.cell_size=1 mm", r"terrain\.cell_size: .* cells, and the limit"),
        ("run.output_interval=0.000001 s", r"run\.output_interval: .* the limit"),
        ("run.step=0.000001 s", r"run\.step: .* the limit"),
        ("uncertainty.members=1000000000", r"uncertainty\.members: .* at most"),
    ],
)
def test_bad_input_names_file_key_and_remedy(project, override, message):
    with pytest.raises(InputError, match=rf"case\.toml: .*{message}"):
        load_case(project.write(), [override])


def test_implausible_parameter_is_warned_of(project):
    soil = {"conductivity": "0.01 m/s", "suction": "11 m", "moisture_deficit": 0.3}
    case = project.load(soil=soil)
    assert warned(case, "soil.conductivity") and warned(case, "soil.suction")


def test_memory_refusal_names_the_largest_part(project, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e9)
    with pytest.raises(InputError, match=r"GB are free\. Give a larger terrain\.cell_size"):
        project.load(terrain__cell_size="4 cm")
    with pytest.raises(InputError, match=r"GB are free\. Raise run\.map_interval"):
        project.load(terrain__cell_size="2 m", run__output_interval="1 s", run__map_interval="1 s")


def test_control_groups_are_respected(tmp_path):
    for folder, limit in (("job", "1000"), ("job/step", "max")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "memory.max").write_text(limit)
        (tmp_path / folder / "memory.stat").write_text("anon 300\nfile 600\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    assert memory._group_room(tmp_path / "membership", tmp_path) == [700]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_process_limits_are_respected(limit):
    code = (
        f"import resource; resource.setrlimit(resource.{limit}, (10**9, 10**9))\n"
        "from jaxshed.runtime.memory import available_memory; print(available_memory())"
    )
    assert 0 < float(subprocess.check_output([sys.executable, "-c", code])) < 1e9


def test_example_in_the_manual_runs(capsys):
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text("utf-8")
    exec(page.split("```python")[1].split("```")[0], {})
    assert "13.33 mm in all" in capsys.readouterr().out


def test_manual_is_current():
    page = Path(__file__).parents[2] / "docs" / "case-file.md"
    assert page.read_text("utf-8") == case_file_page(), (
        "run python -m jaxshed.case.manual > docs/case-file.md"
    )
