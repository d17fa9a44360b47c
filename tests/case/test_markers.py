"""No-data that a file does not declare is warned of, and coasts and ordinary maps are not."""

import numpy as np
import pytest
from case.twins import BED, MM_H, TRANSFORM, warned

from jaxshed.case.sections import fields

ROWS, COLUMNS = np.indices((40, 40))
PLAIN = 3 + 0.03 * ROWS + 0.02 * np.abs(COLUMNS - 20)
HILL = 60 - 4 * np.hypot(ROWS - 20, COLUMNS - 20)
KS = 2 + np.arange(BED.size).reshape(BED.shape) % 7
SPOTS = (ROWS % 13 == 5) & (COLUMNS % 11 == 4)


def ground(project, heights, **options):
    return project.load(terrain={"dem": project.raster("a.tif", heights, **options), "depressions": "keep"})


def soil(project, values, size="20 m", **options):
    spec = {"raster": project.raster("ks.tif", values, **options), "unit": "mm/h"}
    keys = {"conductivity": spec, "suction": "0.1 m", "moisture_deficit": 0.2}
    return project.load(soil=keys, terrain__cell_size=size, terrain__subgrid=False)


@pytest.mark.parametrize(
    ("heights", "marker", "count"),
    [
        (np.pad(PLAIN, 1), 0, 164),
        (np.pad(PLAIN - 30, 1), 0, 164),
        (np.pad(0.5 * COLUMNS - 5.2, 1), 0, 164),
        (np.where(COLUMNS < 3, 0, PLAIN + 30), 0, 120),
        (np.where(SPOTS, -1, PLAIN), -1, 12),
        (np.where(SPOTS, 255, 10 * PLAIN).astype("u1"), 255, 12),
        (np.where(SPOTS, -128, PLAIN - 50).astype("i1"), -128, 12),
    ],
    ids=range(7),
)
def test_markers_among_heights(project, heights, marker, count):
    case = ground(project, heights)
    assert warned(case, f"in {count} cells") and warned(case, f"terrain.nodata = {marker}.")
    assert project.load(terrain={"dem": "a.tif", "nodata": marker}).cell_count == heights.size - count


@pytest.mark.parametrize(
    "heights",
    [
        np.maximum(HILL, 0),
        np.maximum(5 * HILL, 0).round(),
        np.where(COLUMNS < 15, 0, PLAIN),
        np.where(COLUMNS < 15, 0, 0.5 + 1.5 * ROWS),
        HILL.round(),
        (HILL + 230).round(),
        np.where(SPOTS, 20, PLAIN),
    ],
    ids=["island", "steep island", "quay", "cliffs with a beach", "through 0", "through 255", "buildings"],
)
def test_real_ground_is_not_warned_of(project, heights):
    assert not ground(project, heights).warnings


def test_a_collar_outside_the_boundary_is_no_concern(project):
    heights = BED.copy()
    heights[:2] = 0
    ring = [TRANSFORM @ corner for corner in ((0, 2), (9, 2), (9, 12), (0, 12))]
    polygon = type("Outline", (), {"__geo_interface__": {"type": "Polygon", "coordinates": [ring]}})()
    case = project.load(terrain={"dem": project.raster("a.tif", heights), "boundary": polygon})
    assert case.cell_count == 90 and not case.warnings


@pytest.mark.parametrize(
    ("marker", "kind"), [(255, "u1"), (65535, "u2"), (32767, "i2"), (9999, "f4"), (-1, "i2")]
)
def test_markers_in_a_parameter_are_found_before_averaging(project, marker, kind):
    values = KS.astype(kind)
    values[4, 4] = marker
    assert warned(soil(project, values, "60 m"), f"-a_nodata {marker},")


def test_a_scaled_marker_and_a_collar_in_a_parameter(project):
    packed = np.where(BED > 1208, 255, KS).astype("u1")
    case = soil(project, packed, edit=lambda file: setattr(file, "scales", [0.1]))
    assert warned(case, f"25.5 in {np.sum(BED > 1208)} cells") and warned(case, "-a_nodata 255,")
    assert warned(soil(project, np.pad(KS[1:-1, 1:-1], 1).astype("u1")), "0 in 38 cells")


def test_ordinary_parameters_are_not_warned_of(project):
    road = np.where(np.arange(9) == 4, 0, KS)
    for values in (road, np.minimum(40 * KS, 255), np.full(BED.shape, 255), np.where(KS > 7, 210, 1)):
        case = soil(project, values.astype("u1"))
        np.testing.assert_allclose(case.model.soil.conductivity / MM_H, values)
        assert not case.warnings
    pond = project.raster("pond.tif", np.pad(np.ones((4, 3)), ((4, 4), (3, 3))))
    table = project.text("n.csv", "class,n\n1,0.03\n255,0.1\n")
    surface = {
        "manning": {"classes": np.where(KS > 7, 255, 1), "table": table},
        "initial_depth": {"raster": pond, "unit": "m"},
    }
    assert not project.load(surface=surface).warnings


def test_land_cover_is_read_once_for_all_soil_groups(project, monkeypatch):
    opened, original = [], fields.Domain.raster
    monkeypatch.setattr(fields.Domain, "raster", lambda *given: opened.append(given[1]) or original(*given))
    cover = project.raster("cover.tif", np.full(BED.shape, 41, "u1"))
    case = project.load(soil={"curve_number": {"classes": cover, "table": "nlcd"}, "soil_group": 1 + KS % 4})
    assert len(np.unique(case.model.soil.curve_number)) == 4 and len(opened) == 2
