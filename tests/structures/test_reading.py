"""Culverts, weirs, buildings and lines as a case gives them, and what they do to the terrain."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely
from scipy import ndimage
from structures.road import CREST, PIPE, ROAD, WEIR, WIDTH, Shapes, collection, ground, house, road

from jaxshed import Event, InputError, Total
from jaxshed.inference.calibration.events import same_shapes
from jaxshed.results.ground import Ground
from jaxshed.terrain.lines import crossings, cuts
from jaxshed.uncertainty.model_error.catchment import Catchment

BARREL = [PIPE["from"], PIPE["to"]]


def banked(notch=None):
    """The ground with an embankment under the road. A `notch` lowers the valley's side above it."""
    dem = ground()
    dem[24:27] = 103.0
    if notch:
        dem[20, :8] = np.minimum(dem[20, :8], notch)
        dem[20, 0] = 99.0
    return {"dem": dem, "crs": "local"}


@pytest.mark.parametrize("seed", range(20))
def test_a_line_cuts_a_chain_of_faces_that_parts_the_grid_and_has_its_length(seed):
    random, size = np.random.default_rng(seed), (2.0, 3.0)
    # Halves put the points on centres, faces and corners.
    line = np.stack([random.integers(2, 23, 5) / 2, [0, 2.5, 4, 6.5, 9]], 1)
    cut, is_open = cuts(line, (12, 9), size), np.ones((23, 17), bool)
    is_open[1::2, 1::2] = False
    assert cut.length.sum() == pytest.approx(np.hypot(*(np.diff(line, axis=0) * size[::-1]).T).sum())
    cut = cut.select(
        ((cut.left >= 0) & (cut.right >= 0) & (cut.left < (12, 9)) & (cut.right < (12, 9))).all(1)
    )
    is_open[*(cut.left + cut.right).T] = False
    side = ndimage.label(is_open)[0][::2, ::2]
    assert side[0, 0] != side[-1, 0]
    # A face that a bend cuts twice has both its cells on one side.
    is_north = np.array([side[*cells.T] != side[-1, 0] for cells in (cut.left, cut.right)], int)
    np.testing.assert_array_equal(crossings(line, cut.left + 0.5, cut.right + 0.5), is_north[0] - is_north[1])
    assert (is_north[0] >= is_north[1]).all()


@pytest.mark.parametrize("ends", [BARREL, BARREL[::-1]])
@pytest.mark.parametrize("how", ["breach", "fill"])
def test_a_culvert_is_the_way_through_a_bank(how, ends):
    terrain, culvert = banked() | {"depressions": how}, PIPE | dict(zip(("from", "to"), ends, strict=True))
    assert np.abs(road(terrain=terrain, culvert=[], weir=[]).bed - terrain["dem"].values).max() > 1
    np.testing.assert_array_equal(road(terrain=terrain, culvert=[culvert], weir=[]).bed, terrain["dem"])


def test_a_culvert_keeps_the_ground_above_a_bank_in_the_catchment():
    terrain, rest = banked(notch=101.5) | {"outlet": [17, 1]}, {"weir": [], "site": []}
    without, through = (road("inflow=", terrain=terrain, culvert=each, **rest) for each in ([], [PIPE]))
    assert without.area < 1000 and through.area > 1800
    assert np.nanmin(through.bed[24:27]) == 103


def test_culverts_in_a_row_drain_a_pond_that_covers_the_first_bank():
    terrain = banked()
    terrain["dem"][15] = 102.5
    upper = {"from": [17, 51], "to": [17, 47], "diameter": "1 m"}
    np.testing.assert_array_equal(road(terrain=terrain, culvert=[upper, PIPE], weir=[]).bed, terrain["dem"])


@pytest.mark.parametrize("how", ["breach", "fill"])
def test_a_weir_keeps_its_bank_and_its_pond_and_other_pits_go(how):
    terrain = banked() | {"depressions": how}
    raw = terrain["dem"].values.copy()
    terrain["dem"][5, 8] -= 0.5
    bed = road(terrain=terrain, culvert=[], weir=[WEIR | {"crest": "103 m"}]).bed
    np.testing.assert_array_equal(bed[10:], raw[10:])
    assert bed[5, 8] > raw[5, 8] - 0.1


def test_inverts_lower_the_ground_and_another_datum_is_refused():
    case = road("terrain.depressions=keep", culvert=[PIPE | {"inverts": ["100.5 m", "100.9 m"]}])
    assert case.bed[23, 8] == 100.5
    np.testing.assert_allclose(case.model.culverts.inverts[:, 0], [0, 100.9 - 100.69])
    with pytest.raises(InputError, match="levels on the DEM's datum"):
        road(culvert=[PIPE | {"inverts": ["0.5 m", "0.3 m"]}])


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_culverts_come_from_a_file_with_their_attributes(tmp_path, suffix):
    lines = [BARREL, [[9, 33], [9, 29], [9, 25]], [[500, 500], [500, 510]], [[25, 33], [25, 27]]]
    columns = {
        "Name": np.array(["Brücke", None, "far", None], object),
        "DIAM_mm": np.array([450, 0, 300, np.nan]),
        "span": np.array([np.nan, 4, np.nan, np.nan]),
        "rise": np.array([None, "0.9 m", None, None], object),
        "barrels": np.array([2, 1, 1, 1]),
    }
    path, shapes = tmp_path / f"drains{suffix}", shapely.to_wkb([shapely.LineString(line) for line in lines])
    with pytest.warns(UserWarning, match="crs"):
        pyogrio.raw.write(path, shapes, list(columns.values()), list(columns), geometry_type="LineString")
    case = road(culvert=[{"file": path, "unit": "ft", "diameter": "0.3 m", "blockage": 0.1}])
    culverts = case.model.culverts
    assert culverts.names == ("Brücke", "drains 2", "drains 4") == tuple(site.name for site in case.sites[4:])
    np.testing.assert_allclose(
        culverts.open_area, 0.9 * np.array([np.pi * 0.10125, 1.2192 * 0.9, np.pi * 0.0225])
    )
    np.testing.assert_allclose(culverts.length, [10, 8, 6])
    assert any('Culvert "far" has an end outside' in warning for warning in case.warnings)
    with pytest.raises(InputError, match=r'line "drains 2": attribute "span": 4.0 has no unit'):
        road(culvert=[{"file": path}])


def test_a_weir_takes_its_crest_from_the_case_the_ground_or_its_file(tmp_path):
    def crests(weir):
        return road(weir=[weir]).domain.drawn.faces.crest

    x = np.arange(1, WIDTH, 2)
    np.testing.assert_allclose(crests({"along": WEIR["along"], "height": "1 m"}), ground()[24] + 1)
    path = tmp_path / "levee.geojson"
    path.write_text(json.dumps(collection(("LineString", [[0, ROAD, 102], [WIDTH, ROAD, 105.2]], {}))))
    np.testing.assert_allclose(crests({"along": path}), 102 + x / 10, atol=1e-4)
    np.testing.assert_allclose(crests({"along": Shapes(("LineString", WEIR["along"], {"CREST": 103}))}), 103)
    with pytest.raises(InputError, match="gives no crest"):
        crests({"along": WEIR["along"]})


def test_a_later_weir_cuts_a_spillway_into_an_earlier():
    spillway = {"name": "spillway", "along": [[14, ROAD], [19.5, ROAD]], "crest": f"{CREST - 0.5} m"}
    weirs = road(weir=[WEIR, spillway]).model.weirs
    np.testing.assert_allclose(np.bincount(weirs.weir, weirs.length), [WIDTH - 6, 5.5], atol=1e-3)


def test_an_inflow_is_shared_by_length_also_along_the_rim():
    inflow = road(inflow="5 m3/s").model.inflow
    np.testing.assert_allclose(inflow.discharge.max(0), 5 / 3, rtol=1e-6)
    case = road("inflow.1.along=[[32, 71], [32, 76]]", inflow="5 m3/s")
    assert case.model.inflow.cells.tolist() == [[2, 15], [3, 15], [4, 15]]
    np.testing.assert_allclose(case.model.inflow.discharge.max(0), [2, 2, 1], rtol=1e-6)


def test_a_building_is_walled_and_knows_the_ground_beside_it():
    yard = ("Polygon", [house(20, 50, 30, 60)[1][0], house(22, 52, 28, 58)[1][0]], {})
    case = road(
        terrain={"dem": ground(), "crs": "local", "buildings": Shapes(house(2, 8, 8, 16, ID=7), yard)}
    )
    assert [(each.name, len(each.beside)) for each in case.buildings] == [("7", 14), ("2", 20)]
    grid, covered = case.model.grid, np.isnan(case.bed)
    assert covered.sum() == 12 + 25 == pytest.approx(float(case.model.roofs.sum()))
    assert not (np.array(grid.bed_slope) * ~np.array(grid.is_open))[:, 1:-1, 1:-1].any()


def test_a_gauge_can_stand_at_a_culvert_and_a_line_knows_its_area():
    sites = [
        {"name": "pipe", "measures": "depth"},
        {"name": "line", "along": WEIR["along"], "runoff": "1 mm"},
    ]
    _, line, pipe = road(site=sites).sites
    assert (pipe.measures, pipe.cell, line.area) == ("depth", (23, 8), 50 * WIDTH)


def test_a_line_that_is_drawn_the_wrong_way_is_warned_of():
    assert not road().warnings
    (warning,) = road(site=[{"name": "line", "along": WEIR["along"][::-1]}]).warnings
    assert "will be negative" in warning


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("culvert.pipe.width=1 m", "`diameter` of a pipe, or else"),
        ("culvert.pipe.inlet=box-bevelled", "is a pipe, and .* Use concrete-square-edge"),
        ("culvert.pipe.to=", "needs `from` and `to`"),
        ("culvert.pipe.to=[17, 33]", "starts where it ends"),
        ("culvert.pipe.to=[17, -9]", "`to` is outside the catchment"),
        ("culvert.pipe.to=[5, 11]", "in a building"),
        ("culvert.pipe.inverts=100 m", "needs two inverts"),
        ("culvert.pipe.name=pond", "has the name of a culvert"),
        ("weir.road.height=1 m", "both `crest` and `height`"),
        ("weir.road.along=[[100, 0], [200, 0]]", "passes between no two cells"),
        ("weir.road.along=[[1, 1]]", "two or more different points"),
        ("site.pond.at=[5, 11]", "lies in one of terrain.buildings"),
        ("site.across.at=[17, 31]", "takes no `at`"),
        ("site.across.along=[[100, 0], [200, 0]]", "covers no cell"),
        ("inflow.1.at=[17, 77]", "exactly one of at, along"),
        ('uncertainty.blockage={cv = 0.3, length = "9 m"}', "a length of 0 for independent ones"),
    ],
)
def test_bad_input_names_its_cause(override, message):
    with pytest.raises(InputError, match=message):
        road(override)


def test_a_closed_rim_has_no_exit_and_refuses_an_outlet():
    grid = road("terrain.rim=closed").model.grid
    assert not (np.array(grid.bed_slope) * ~np.array(grid.is_open)).any()
    with pytest.raises(InputError, match="Remove one"):
        road("terrain.rim=closed", "terrain.outlet=[17, 1]")


def test_each_end_of_a_culvert_stays_on_its_side_of_a_weir():
    weir = WEIR | {"along": [[0, 31.4], [WIDTH, 31.4]]}
    case = road(weir=[weir], culvert=[PIPE | {"from": [17, 31.8], "to": [17, 29.8]}])
    assert case.domain.drawn.ends[0, :, 0].tolist() == [23, 25]


def test_lines_that_miss_or_overlap_make_one_whole_weir():
    def weir(*lines):
        case = road(weir=[WEIR | {"along": Shapes(*(("LineString", line, {}) for line in lines))}])
        return case.model.weirs.length, case.warnings

    length, (warning,) = weir([[0, ROAD], [16.9, ROAD]], [[17.1, ROAD], [WIDTH, ROAD]])
    assert len(length) == 16 and "the gap is closed" in warning
    assert weir(WEIR["along"], [[0, 30.1], [WIDTH, 30.1]])[0].sum() == pytest.approx(WIDTH)


def test_an_attribute_sets_the_crest_of_a_line_that_is_draped_on_the_ground():
    line = Shapes(("LineString", [[0, ROAD, 100.9], [WIDTH, ROAD, 100.9]], {"crest": 104, "elev": 100.9}))
    assert road(weir=[{"along": line}]).model.weirs.crest == 104


def test_marks_for_unknown_values_are_not_taken_for_inverts_or_sizes():
    first = {"id": 1, "us_invert": 0, "ds_invert": 0, "n": 0, "dia_mm": 500}
    second = {"id": 1, "invert_in": 101.2, "invert_out": -9999, "dia_in": 24}
    files = [{"name": "east", "file": Shapes(("LineString", BARREL, each))} for each in (first, second)]
    case = road(culvert=files)
    assert case.model.culverts.names == ("1", "east 1") and "both inverts at 0" in case.warnings[0]
    np.testing.assert_allclose(case.model.culverts.inverts, [[0, 0.21], [0, 0]], atol=1e-9)
    np.testing.assert_allclose(case.model.culverts.width, [0.5, 0.6096])


def test_a_fit_finds_each_line_and_culvert_in_its_merged_list_of_sites():
    cases = road(site=[{"name": "inlet", "at": PIPE["from"]}]), road()
    events = [
        Event(c.model, c.times, [Total(site=len(c.cells), depth=0.01, area=1.0)], sites=c.cells)
        for c in cases
    ]
    for event, sections in zip(same_shapes(events), (1, 3), strict=True):
        found = event.model.sections.of(np.array(event.cells))
        assert found[event.observations[0].site - 1] == sections - 1 and (found >= 0).sum() == sections


def test_the_models_error_at_a_line_follows_all_that_drains_across_it():
    case = road()
    assert Catchment.of(case.model, case.cells).drained.sites[2] == 50 * WIDTH
    assert Ground.of(case).kind == "pixels"


def test_a_weir_keeps_the_pond_that_spills_over_it_and_no_pit_below_it():
    terrain = banked()
    terrain["dem"][24:27] = np.maximum(ground()[24:27], 102.0)
    bed = road(terrain=terrain, culvert=[], weir=[WEIR]).bed
    np.testing.assert_array_equal(bed, terrain["dem"])
    # The same bank, below a thin weir that is not in the DEM, is breached as if there were none.
    above = WEIR | {"along": [[0, 40], [WIDTH, 40]]}
    beds = [road(terrain=terrain, culvert=[], weir=weirs).bed for weirs in ([above], [])]
    np.testing.assert_array_equal(*beds)
    assert beds[0][25].min() < 101.1
