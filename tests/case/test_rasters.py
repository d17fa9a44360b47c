"""Rasters in any form give the clean raster's ground and parameters, or a message that names the cause."""

import json

import numpy as np
import pyproj
import pytest
import shapefile
import xarray as xr
from affine import Affine
from case.twins import (
    BED,
    COLUMNS,
    MM_H,
    NORTH,
    ROWS,
    SIZE,
    TRANSFORM,
    UTM,
    WEST,
    X,
    Y,
    assert_twins,
    labelled,
    valley,
    warned,
)

from jaxshed.errors import InputError
from jaxshed.io.rasters import raster

FOOT = 1200 / 3937
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
IN_FEET = {
    "transform": Affine.scale(1 / FOOT) @ TRANSFORM,
    "crs": "+proj=utm +zone=12 +datum=WGS84 +units=us-ft",
}
ROUGHNESS = np.where(np.arange(ROWS)[:, None] < 4, 0.08, np.where(np.arange(COLUMNS) < 3, 0.02, 0.05))
CODES = np.round(100 * ROUGHNESS).astype(np.uint8)


def stating(**properties):
    return lambda file: [setattr(file, name, [value]) for name, value in properties.items()]


def ascii_grid(corner="xllcorner 500000\nyllcorner 3500000"):
    body = "\n".join(" ".join(map(str, row)) for row in BED)
    return f"ncols {COLUMNS}\nnrows {ROWS}\n{corner}\ncellsize 20\nNODATA_value -9999\n{body}\n"


def cf(array):
    mapping = xr.DataArray(0, attrs=pyproj.CRS(UTM).to_cf())
    return xr.Dataset({"z": array.drop_attrs().assign_attrs(grid_mapping="map"), "map": mapping})


FORMS = {
    "ascii": lambda p: p.text("dem.asc", ascii_grid()),
    "ascii by centres": lambda p: p.text(
        "dem.asc", ascii_grid("xllcenter 500010\nyllcenter 3500010").upper()
    ),
    "ascii with a mark": lambda p: p.text("dem.txt", ascii_grid().replace("\n", "\r\n"), "utf-16"),
    "netcdf": lambda p: p.netcdf("dem.nc", cf(labelled(BED))),
    "netcdf south-up and transposed": lambda p: p.netcdf("dem.nc", cf(labelled(BED)[::-1].T)),
    "netcdf packed": lambda p: p.netcdf(
        "dem.nc", cf(labelled(BED)), encoding={"z": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    ),
    "south-up": lambda p: p.raster("a.tif", BED[::-1], TRANSFORM @ Affine(1, 0, 0, 0, -1, ROWS)),
    "east to west": lambda p: p.raster("a.tif", BED[:, ::-1], TRANSFORM @ Affine(-1, 0, COLUMNS, 0, 1, 0)),
    "quarter turn": lambda p: p.raster("a.tif", BED.T, TRANSFORM @ Affine(0, 1, 0, 1, 0, 0)),
    "pixel as point": lambda p: p.raster(
        "a.tif", BED, edit=lambda file: file.update_tags(AREA_OR_POINT="Point")
    ),
    "scaled integers": lambda p: p.raster(
        "a.tif", (2 * BED - 2000).astype(np.int16), edit=stating(scales=0.5, offsets=1000)
    ),
    "heights in feet": lambda p: p.raster("a.tif", BED / 0.3048, edit=stating(units="ft")),
    "feet in the system": lambda p: p.raster("a.tif", BED / FOOT, crs="EPSG:32612+6360"),
    "labelled array": lambda p: labelled(BED)[::-1],
    "dataset": lambda p: cf(labelled(BED)),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_matches_its_clean_twin(project, clean, form):
    case = project.load(terrain__dem=FORMS[form](project))
    assert_twins(case, clean)
    assert case.transform.almost_equals(TRANSFORM)
    assert not case.warnings


@pytest.mark.parametrize(
    ("marker", "tag"),
    [(-1, -1), (np.nan, None), (np.finfo("f4").min, None), (-9999, None), (-999, None), (-32768, -9999)],
)
def test_no_data(project, clean, marker, tag):
    collared = np.pad(BED, 2, constant_values=marker).astype("f4")
    case = project.load(
        terrain__dem=project.raster("a.tif", collared, TRANSFORM @ Affine.translation(-2, -2), nodata=tag)
    )
    assert_twins(case, clean)
    assert case.transform == TRANSFORM


def test_bare_arrays(project, clean):
    case = project.load(
        terrain={"dem": BED, "cell_size": "20 m", "outlet": [70, 10]}, surface__manning=ROUGHNESS
    )
    np.testing.assert_array_equal(case.bed, clean.bed)
    np.testing.assert_array_equal(case.model.manning, ROUGHNESS)
    with pytest.raises(InputError, match=r"terrain\.cell_size"):
        project.load(terrain__dem=BED)
    with pytest.raises(InputError, match="not the DEM's"):
        project.load(surface__manning=ROUGHNESS.T)


def test_map_in_feet_asks_for_the_vertical_unit(project, clean):
    project.raster("dem.tif", BED / FOOT, **IN_FEET)
    with pytest.raises(InputError, match=r"terrain\.vertical_unit"):
        project.load()
    case = project.load(
        terrain__vertical_unit="US survey foot", site=[{"name": "a", "at": [X[2] / FOOT, Y[5] / FOOT]}]
    )
    assert_twins(case, clean)
    assert case.transform.almost_equals(IN_FEET["transform"])
    assert case.cells == [(5, 2)]


def test_non_square_cells_and_sea_are_kept(project):
    project.raster("dem.tif", BED - 1203, TRANSFORM @ Affine.scale(1, 0.5))
    case = project.load()
    assert (case.model.grid.dx, case.model.grid.dy) == (20, 10)
    np.testing.assert_array_equal(case.bed, BED - 1203)
    np.testing.assert_allclose(
        project.load(surface__initial_level="0 m").model.initial_depth, np.maximum(1203 - BED, 0)
    )


@pytest.mark.parametrize("system", ["EPSG:4326", "EPSG:3857", "rotated"])
def test_reprojection_keeps_area_and_heights(project, system):
    crs = UTM if system == "rotated" else system
    there = pyproj.Transformer.from_crs(UTM, crs, always_xy=True)
    size = 2e-5 if system == "EPSG:4326" else 2.0
    transform = Affine.translation(*there.transform(WEST + 90, NORTH - 120)) @ Affine.rotation(
        30 * (crs == UTM)
    )
    transform = transform @ Affine.scale(size, -size) @ Affine.translation(-100, -100)
    x, y = there.transform(*(transform @ np.meshgrid(*[np.arange(200) + 0.5] * 2)), direction="INVERSE")
    disc = np.hypot(x - WEST - 90, y - NORTH + 120) < 150
    project.raster("dem.tif", np.where(disc, valley(x, y), np.nan), transform, crs)
    case = project.load(site=[{"name": "a", "at": there.transform(X[2], Y[5])}])
    assert case.area == pytest.approx(np.pi * 150**2, rel=0.01)
    assert case.rain_total * case.area == pytest.approx(0.009 * np.pi * 150**2, rel=0.01)
    assert np.hypot(case.sites[1].x - X[2], case.sites[1].y - Y[5]) < 2
    rows, columns = np.indices(case.bed.shape) + 0.5
    assert np.nanmedian(np.abs(case.bed - valley(*(case.transform @ (columns, rows))))) < 0.005


def test_resampling_averages_and_is_the_same_in_pieces(project, monkeypatch):
    blocks = BED.reshape(4, 3, 3, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(project.load(terrain__cell_size="60 m", terrain__subgrid=False).bed, blocks)
    monkeypatch.setattr(raster, "_PIECE", 20)
    np.testing.assert_allclose(project.load(terrain__cell_size="60 m", terrain__subgrid=False).bed, blocks)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: "dme.tif", 'Did you mean "dem.tif"'),
        (lambda p: "rain.csv", "cannot be read"),
        (lambda p: p.text("a.asc", ascii_grid()[:300]), "cannot be read"),
        (lambda p: p.text("a.vrt", '<VRTDataset rasterXSize="2" rasterYSize="2"/>'), "virtual raster"),
        (lambda p: p.raster("a.tif", BED, count=3), "3 bands"),
        (lambda p: p.raster("a.tif", BED * np.nan), "no valid height"),
        (lambda p: p.raster("a.tif", np.where(BED > 1208, 65535, BED)), r"terrain\.nodata"),
        (lambda p: p.raster("a.tif", BED, Affine(3e-4, 0, -110, 0, -3e-4, 31), None), "degrees"),
        (lambda p: p.raster("a.tif", BED, crs="EPSG:4326"), "do not fit"),
        (lambda p: p.netcdf("a.nc", xr.Dataset({"a": labelled(BED), "b": labelled(BED)})), "`variable`"),
        (lambda p: labelled(BED, x=X + np.arange(COLUMNS) ** 2), "evenly spaced"),
    ],
)
def test_faulty_dems_are_refused(project, make, message):
    with pytest.raises(InputError, match=rf"terrain\.dem: .*{message}"):
        project.load(terrain__dem=make(project))


def test_suspect_ground_is_warned_of(project):
    assert warned(project.load(terrain__outlet=[X[0], Y[0]]), "drains only")
    project.raster("dem.tif", np.pad(BED, 1))
    assert warned(project.load(), "terrain.nodata = 0")
    assert project.load(terrain__nodata=0).cell_count == BED.size


@pytest.mark.parametrize("marker", [-99, -9999.9, 8888])
def test_unknown_markers_are_warned_of(project, marker):
    project.raster("dem.tif", np.pad(BED, 1, constant_values=marker))
    assert warned(project.load(), f"terrain.nodata = {marker}")


def test_heights_in_feet_however_stated(project):
    tagged = project.raster("a.tif", BED / 0.3048, edit=lambda file: file.update_tags(UNITS="height in feet"))
    bare = project.raster("b.tif", BED / FOOT, crs='LOCAL_CS["unnamed",UNIT["metre",1]]')
    coded = cf(labelled(BED / FOOT)).assign(map=xr.DataArray(0, attrs={"epsg_code": "EPSG:32612+6360"}))
    for terrain in ({"dem": tagged}, {"dem": bare, "crs": "EPSG:32612+6360"}, {"dem": coded}):
        np.testing.assert_allclose(project.load(terrain=terrain).bed, BED)


def test_points_in_the_strip_that_resampling_drops(project):
    case = project.load(terrain__cell_size="55 m", terrain__subgrid=False, terrain__outlet=[X[3], Y[-1]])
    assert case.sites[0].cell == (3, 1)
    with pytest.raises(InputError, match="outside the catchment"):
        project.load(terrain__outlet=[X[3], Y[4]], site=[{"name": "a", "at": [X[3], Y[5] + 5]}])


@pytest.mark.parametrize(
    "text",
    [
        "code,class,manning\n2,bare,0.02\n5,grass,0.05\n8,wood,0.08\n",
        "cover,value\n2,0.02\n5,0.05\n8,0.08\n",
        ",cover,n\n0,2,0.02\n1,5,0.05\n2,8,0.08\n",
        "id,value,n\n1,2,0.02\n2,5,0.05\n3,8,0.08\n",
        "class,n [%]\n2,2\n5,5\n8,8\n",
    ],
)
def test_codes_are_found_in_a_class_table(project, text):
    case = project.load(
        surface__manning={"classes": CODES, "table": project.text("n.csv", text), "missing": 1}
    )
    np.testing.assert_allclose(case.model.manning, ROUGHNESS)


def test_units_of_parameter_rasters(project):
    holed = project.raster("k.tif", np.where(CODES == 8, -999, 0.03))
    soil = {"texture": "loam", "initial_saturation": 0.5, "moisture_deficit": "0.2 m3/m3"}
    case = project.load(
        surface__manning={"raster": holed, "unit": "s/m^(1/3)", "missing": 0.05},
        soil=soil | {"conductivity": {"raster": holed, "unit": "mm/h", "missing": 5}},
    )
    np.testing.assert_allclose(case.model.manning, np.where(CODES == 8, 0.05, 0.03))
    np.testing.assert_allclose(case.model.soil.conductivity / MM_H, np.where(CODES == 8, 5, 0.03))
    assert case.model.soil.moisture_deficit == 0.2 and warned(case, "initial_saturation has no effect")


def test_parameters_are_aligned_by_coordinates(project):
    twin = project.load(surface__manning=ROUGHNESS)
    fine = np.pad(np.kron(ROUGHNESS, np.ones((2, 2))), 3, constant_values=9)
    table = project.text("n.csv", "Name;Code;Manning's n\nbare;2;0,02\ngrass;5;0,05\nwood;8;0,08\n")
    shifted = "+proj=tmerc +lon_0=-111 +k=0.9996 +x_0=0 +datum=WGS84"
    for spec in (
        {"raster": project.raster("fine.tif", fine, TRANSFORM @ Affine(0.5, 0, -1.5, 0, 0.5, -1.5))},
        {"raster": project.raster("other.tif", ROUGHNESS, Affine.translation(-WEST, 0) @ TRANSFORM, shifted)},
        {
            "classes": project.raster("codes.tif", CODES[::-1], TRANSFORM @ Affine(1, 0, 0, 0, -1, ROWS)),
            "table": table,
        },
    ):
        case = project.load(surface__manning=spec)
        np.testing.assert_allclose(case.model.manning, ROUGHNESS, rtol=1e-6)
        assert_twins(case, twin)
    assert case.classes["manning"].codes == (2, 5, 8)


def test_holes_are_refused_or_filled_with_a_count(project):
    holed = ROUGHNESS.copy()
    holed[0, :2] = -9999
    spec = {"raster": project.raster("n.tif", holed)}
    with pytest.raises(InputError, match=r"surface\.manning: n\.tif has no value in 2 cells"):
        project.load(surface__manning=spec)
    for missing in (0.08, "nearest"):
        case = project.load(surface__manning=spec | {"missing": missing})
        np.testing.assert_array_equal(case.model.manning, ROUGHNESS)
        assert warned(case, "2 cells")
    with pytest.raises(InputError, match="no value for class 8"):
        table = project.text("n.csv", "class,n\n2,0.02\n5,0.05\n")
        project.load(surface__manning={"classes": CODES, "table": table})


def test_built_in_tables(project):
    cover = np.where(CODES == 8, 41, 31)
    case = project.load(surface__manning={"classes": cover, "table": "NLCD"})
    np.testing.assert_array_equal(case.model.manning, np.where(CODES == 8, 0.36, 0.011))
    table = project.text("soil.csv", "class,texture\n31,Sandy Loam\n41,clay\n")
    soil = project.load(
        soil={"texture": {"classes": cover, "table": table}, "initial_saturation": 0.25}
    ).model.soil
    np.testing.assert_allclose(soil.conductivity, np.where(CODES == 8, 0.3, 10.9) * MM_H)
    np.testing.assert_allclose(soil.moisture_deficit, np.where(CODES == 8, 0.385, 0.412) * 0.75)
    soil = project.load(
        soil={"texture": "loam", "moisture_deficit": 0.1, "conductivity": "2 mm/h"}
    ).model.soil
    np.testing.assert_allclose([soil.conductivity, soil.suction], [2 * MM_H, 0.0889])


def test_polygons_clip_and_lines_burn(project):
    west, east, north, south = X[1] - 9, X[5] + 9, Y[2] + 9, Y[-1] - 9
    ring = [(west, south), (west, north), (east, north), (east, south), (west, south)]
    with shapefile.Writer(project.folder / "edge") as writer:
        writer.field("name")
        writer.poly([ring])
        writer.record("basin")
    polygon = {"type": "Polygon", "coordinates": [[TO_DEGREES.transform(*point) for point in ring]]}
    for name in (
        "edge.shp",
        project.text("edge.geojson", json.dumps({"type": "Feature", "geometry": polygon})),
    ):
        case = project.load(terrain__boundary=name, terrain__outlet=[X[3], Y[-1]])
        np.testing.assert_array_equal(case.bed, BED[2:, 1:6])
        assert case.transform @ (0, 0) == (WEST + SIZE, NORTH - 2 * SIZE)
    line = {"type": "LineString", "coordinates": [[X[3], Y[4]], [X[3], Y[-1]]]}
    case = project.load(
        terrain__streams=project.text("line.json", json.dumps(line)), terrain__burn_depth="2 m"
    )
    np.testing.assert_array_equal(BED - case.bed, np.outer(np.arange(ROWS) >= 4, np.arange(COLUMNS) == 3) * 2)
