"""Choosing a loss model in [soil], and curve numbers by land cover and soil group."""

import numpy as np
import pytest
from case.twins import COLUMNS, ROWS, warned

from jaxshed import InputError
from jaxshed.uncertainty.prior import attainable_cv

ROW, COLUMN = np.indices((ROWS, COLUMNS))
COVER = np.where(ROW < 6, 41, 82)
GROUPS = np.select([COLUMN < 3, COLUMN < 6], [1, 3], 12)
NLCD = {"classes": COVER, "table": "nlcd"}
# Woods in good condition and straight row crops on groups A, C and D, in TR-55.
EXPECTED = np.repeat(np.repeat([[30, 70, 77], [67, 85, 89]], 6, 0), 3, 1)


def test_curve_numbers_by_cover_and_soil_group(project):
    units = project.text("units.csv", "mukey,hydgrp\n1,A\n3,c\n12,B/D\n")
    own = project.text("cn.csv", "class,cover,A,B,C,D\n41,woods,30,55,70,77\n82,crops,67,78,85,89\n")
    for cover, group in (
        (NLCD, {"raster": project.raster("hsg.tif", GROUPS.astype("uint8"))}),
        (NLCD, {"classes": GROUPS, "table": units}),
        ({"classes": COVER, "table": own}, GROUPS),
    ):
        case = project.load(soil={"curve_number": cover, "soil_group": group})
        np.testing.assert_array_equal(case.model.soil.curve_number, EXPECTED)
        assert list(case.classes) == ["curve_number"] and case.classes["curve_number"].codes == (41, 82)
    soil = project.load(soil={"curve_number": NLCD, "soil_group": "b"}).model.soil
    np.testing.assert_array_equal(soil.curve_number, np.where(COVER == 41, 55, 78))
    assert soil.initial_abstraction_ratio == 0.2


def test_an_impervious_share_may_be_a_map_in_per_cent(project):
    share = {"raster": project.raster("paved.tif", 10.0 * COLUMN), "unit": "%"}
    case = project.load(soil={"texture": "loam", "moisture_deficit": 0.2, "impervious": share})
    np.testing.assert_allclose(case.model.soil.impervious, COLUMN / 10)
    assert "Green-Ampt, 40 % impervious" in case.describe()


@pytest.mark.parametrize(("number", "is_limited"), [(88, False), (98, True)])
def test_a_spread_for_which_the_bound_leaves_no_room_brings_a_warning(project, number, is_limited):
    case = project.load(soil={"curve_number": number}, uncertainty={"curve_number": 0.1})
    assert warned(case, "too near 100") == is_limited == (attainable_cv("curve_number", number, 0.1) < 0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"soil": {"curve_number": 70, "texture": "loam"}}, r"texture \(Green-Ampt\) and curve_number"),
        ({"soil": {"impervious": 0.3}}, "soil has no loss model"),
        ({"soil": {"curve_number": 70}, "uncertainty": {"rain": 0.1, "method": "paper"}}, "only Green-Ampt"),
        ({"soil": {"initial_abstraction_ratio": 0.05}}, "soil.curve_number is missing"),
        ({"soil": {"curve_number": 0}}, "above 0 and at most 100"),
        ({"soil": {"curve_number": 70, "impervious": 30}}, "at most 1"),
        ({"soil": {"curve_number": NLCD}}, "Give soil.soil_group"),
        (
            {"soil": {"curve_number": NLCD | {"table": "worldcover", "missing": 70}, "soil_group": "B"}},
            "41, 82. Check that it goes with",
        ),
        ({"soil": {"curve_number": 70, "soil_group": "B"}}, "or remove soil_group"),
        ({"soil": {"curve_number": NLCD, "soil_group": "E"}}, "not a soil group"),
        (
            {"soil": {"curve_number": NLCD, "soil_group": GROUPS + 4}},
            "5, 7, 16 is not a code of a soil group",
        ),
        (
            {"soil": {"curve_number": 70}, "uncertainty": {"suction": 0.1}},
            "uncertainty.suction: .* not a param",
        ),
    ],
)
def test_a_soil_that_cannot_be_meant_is_refused(project, changes, words):
    with pytest.raises(InputError, match=words):
        project.load(**changes)


def test_an_error_on_a_map_of_paved_and_unpaved_cells_brings_a_warning(project):
    soil = {"curve_number": 70, "impervious": 1.0 * (COLUMN == 4)}
    assert warned(project.load(soil=soil, uncertainty={"impervious": 0.3}), "too near 1")


def decay_from(project, header):
    table = project.text("horton.csv", f"class,{header}\n41,4\n82,4\n")
    soil = {
        "initial_rate": "75 mm/h",
        "final_rate": "10 mm/h",
        "decay_time": {"classes": COVER, "table": table},
    }
    return project.load(soil=soil).model.soil.decay_time


@pytest.mark.parametrize(
    "header", ["decay [1/h]", "decay (1/hr)", "decay [h-1]", "decay [h⁻¹]", "decay (/min)", "decay_per_h"]
)
def test_a_decay_constant_is_not_taken_for_a_time(project, header):
    with pytest.raises(InputError, match="one over a time"):
        decay_from(project, header)


@pytest.mark.parametrize("header", ["decay [h]", "decay_h", "decay/h", "upper hours"])
def test_a_decay_time_is_read_in_its_unit(project, header):
    np.testing.assert_array_equal(decay_from(project, header), 4 * 3600)
