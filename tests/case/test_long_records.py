"""Years of record as one case: the soil store's keys, what `check` says, and long tables."""

import numpy as np
import pandas as pd
import pytest
from case.twins import BED, warned

from jaxshed.errors import InputError
from jaxshed.io.clock import Clock, absolute
from jaxshed.io.dates import Times, parse_times
from jaxshed.io.units import describe_duration, parse_quantity
from jaxshed.io.zones import parse_zone

LOAM = {"texture": "loam", "initial_saturation": 0.25}
DRY = {"rate": "0 mm/h"}


def values(case, *names):
    return [float(case.model.parameter(name)) for name in names]


def test_with_a_store_the_saturation_is_the_stores_and_the_deficit_that_of_dry_soil(project):
    soil = LOAM | {"storage": "20 cm", "transmissivity": "100 ft2/d", "drainage_exponent": 4}
    case = project.load(soil=soil, uncertainty={"initial_saturation": 0.1})
    found = values(
        case, "moisture_deficit", "initial_saturation", "storage", "transmissivity", "drainage_exponent"
    )
    assert found == pytest.approx([0.434, 0.25, 0.2, 9.290304 / 86400, 4])
    assert not case.warnings
    event = project.load(soil=LOAM)
    assert event.model.soil_store is None and values(event, "moisture_deficit") == [0.75 * 0.434]


def test_a_depth_gives_storage_and_transmissivity_by_class(project):
    project.raster("soils.tif", np.where(np.arange(BED.shape[1]) < 4, 1, 2) * np.ones(BED.shape, np.int16))
    project.text("soils.csv", "class,texture,depth [cm]\n1,loam,50\n2,sandy loam,100\n")
    classes = {"classes": "soils.tif", "table": "soils.csv"}
    case = project.load(soil={"texture": classes, "depth": classes, "initial_saturation": 0.5})
    for name, expected in (("storage", [0.217, 0.412]), ("transmissivity", np.divide([0.17, 1.09], 3600))):
        np.testing.assert_allclose(case.model.parameter(name)[0, [0, -1]], expected)
        np.testing.assert_allclose(case.classes[name].values, expected)
    assert "depth" not in case.classes


def test_storage_parts_the_soils_within_a_cell(project):
    project.raster("storage.tif", np.where(np.arange(BED.shape[1]) % 3, 300.0, 30.0) * np.ones(BED.shape))
    soil = LOAM | {"storage": {"raster": "storage.tif", "unit": "mm"}}
    model = project.load(soil=soil, terrain__cell_size="60 m").model
    np.testing.assert_allclose(model.parameter("storage"), 0.21)
    assert float(model.subgrid.relative["storage"].min()) == pytest.approx(30 / 210)


def test_a_store_starts_half_full_with_a_warning_unless_there_is_a_warm_up(project):
    soil = {"texture": "loam", "storage": "100 mm"}
    assert warned(project.load(soil=soil), "starts half full")
    case = project.load(soil=soil, run__warm_up="10 min")
    assert values(case, "initial_saturation") == [0.5] and case.warm_up == 600 and not case.warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"soil": {"curve_number": 70, "storage": "1 m"}}, "soil.storage needs the Green-Ampt model"),
        ({"soil": LOAM | {"transmissivity": "1 m2/h"}}, "soil.transmissivity drains the soil store"),
        ({"soil": LOAM | {"depth": "1 m", "transmissivity": "1 m/h"}}, "not a unit of transmissivity"),
        ({"soil": LOAM, "uncertainty": {"initial_saturation": 0.1}}, "needs `storage`"),
        ({"soil": LOAM | {"depth": "1 m"}, "run__solver": "inertial"}, "inertial solver cannot take a soil"),
        ({"evaporation": DRY, "uncertainty": {"rain": 0.1, "method": "paper"}}, '"paper" cannot take'),
        ({"site__outlet__measures": "saturation"}, "needs a soil store"),
        ({"run__warm_up": "30 min"}, "warm-up is a part of run.duration"),
        ({"run__duration": "730 d"}, 'Raise it from 1 min, as to "15 min"'),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(project, changes, words):
    with pytest.raises(InputError, match=words):
        project.load(**changes)


def test_saturation_in_per_cent_needs_its_unit(project):
    project.text("probe.csv", "time [min],saturation\n0,12\n10,20\n")
    changes = {"soil": LOAM | {"depth": "1 m"}, "site": [{"name": "outlet", "measures": "saturation"}]}
    assert warned(project.load(**changes, site__outlet__readings="probe.csv"), "in per cent")
    case = project.load(**changes, site__outlet__readings={"file": "probe.csv", "unit": "%"})
    assert case.sites[0].readings.values == pytest.approx([0.12, 0.2]) and not case.warnings


def test_a_long_case_is_described_in_days_and_may_be_dry(project):
    project.text("rain.csv", "time [d],rain\n0,0\n730,0\n")
    run = {"duration": "730 d", "warm_up": "60 d", "output_interval": "1 d"}
    case = project.load(soil=LOAM | {"depth": "50 cm"}, evaporation={"rate": "2 mm/d"}, run=run)
    for words in (
        "730 d, 731 output",
        "the first 60 d",
        "217 mm, 25 % full",
        "0.17 m2/h",
        "1460 mm in all, 2 mm/d",
    ):
        assert words in case.describe()
    assert not case.warnings


def test_rain_that_ends_early_or_whose_error_is_held_too_long_is_noticed(project):
    project.text("rain.csv", "time [d],rain\n" + "".join(f"{day},{day % 2 + 0.1}\n" for day in range(64)))
    changes = {"evaporation": DRY, "run": {"duration": "70 d", "output_interval": "1 d"}}
    case = project.load(uncertainty={"rain": {"cv": 0.2, "time": "3 h"}}, **changes)
    assert warned(case, "the last 6 d of the run are dry") and warned(case, "64 periods of 24 h")
    assert not project.load(**changes, run__duration="50 d").warnings


@pytest.mark.parametrize("text", ["20 s", "90 min", "36 h", "2.25 d", "730 d"])
def test_durations_are_described_as_people_write_them(text):
    assert describe_duration(parse_quantity(text, "time")) == text


MOMENTS = pd.date_range("2023-10-20", periods=1200, freq="20min")


def fault(row, problem):
    return InputError(f"{row} {problem}")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S+02:00", "%d/%m/%Y %I:%M %p", "%d %b %Y, %H:%M", "%d%b%Y:%H:%M", "%Y%m%d%H%M"]
)
def test_long_columns_of_dates(form):
    cells = [text.replace(" 0", " ") for text in MOMENTS.strftime(form)]
    times = parse_times(cells, None, fault)
    np.testing.assert_array_equal(times.seconds, (MOMENTS - pd.Timestamp(0)).total_seconds())
    assert (times.offsets is None) if "+" not in form else (times.offsets == 7200).all()
    with pytest.raises(InputError, match="1100 is not a date"):
        parse_times([*cells[:1100], "soon", *cells[1100:]], None, fault)


def test_a_long_record_passes_a_change_of_the_clocks():
    wall = MOMENTS.tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None)
    times = Times((wall - pd.Timestamp(0)).total_seconds().to_numpy(), dated=True)
    found = absolute(Clock(parse_zone("Europe/Berlin")).localise(times, fault))
    np.testing.assert_array_equal(found, (MOMENTS - pd.Timestamp(0)).total_seconds())


def test_a_long_table_keeps_its_decimal_commas_traces_and_the_row_of_a_fault(project):
    cells = ["0", "1,5", "T", "0,250"] * 300
    changes = {"run": {"duration": "20 h"}}

    def load(cells):
        project.text(
            "rain.csv", "time [min];rain\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells))
        )
        return project.load(**changes)

    assert load(cells).rain_total == pytest.approx(300 * 1.75e-3 / 60)
    with pytest.raises(InputError, match=r'row 1102.*"2 ha" is not a rate'):
        load([*cells[:1100], "2 ha", *cells[1101:]])
