"""After conditioning, every cell has a way down through faces; and catchments are what drains to a point."""

import numpy as np
import pytest
from pyflwdir.dem import fill_depressions
from scipy import ndimage

from jaxshed.errors import InputError
from jaxshed.terrain.catchment import delineate
from jaxshed.terrain.conditioning import breach, fill
from jaxshed.terrain.drainage import drain, rim
from jaxshed.terrain.preparation import Recipe, prepare

SIZE = (10.0, 10.0)


def rough(seed, terraced=False):
    """A valley at 1,500 m that drains south, with pits and voids."""
    random = np.random.default_rng(seed)
    rows, columns = np.indices((30, 25))
    bed = 1500 + 0.3 * np.abs(columns - 12) - 0.2 * rows + random.normal(0, 0.4, rows.shape)
    bed[(random.random(bed.shape) < 0.02) & (rows < 28)] = np.nan
    bed[-1] += np.where(columns[0] == 12, -2, 3)
    return np.round(bed) if terraced else bed


def has_way_down(bed, exits):
    reached = exits
    while True:
        lowest = ndimage.minimum_filter(
            np.where(reached, bed, np.inf), footprint=[[0, 1, 0], [1, 1, 1], [0, 1, 0]], mode="nearest"
        )
        if ((lowest <= bed) == reached).all():
            return reached
        reached = lowest <= bed


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("terraced", [False, True])
@pytest.mark.parametrize("near", [None, (29, 12)])
@pytest.mark.parametrize("depressions", ["breach", "fill"])
def test_every_cell_has_a_way_down(seed, terraced, near, depressions):
    terrain = prepare(rough(seed, terraced), Recipe(SIZE, depressions, near))
    inside = np.isfinite(terrain.bed)
    assert inside.sum() > 300
    np.testing.assert_array_equal(has_way_down(terrain.bed, terrain.exits), inside)
    assert not has_way_down(rough(seed, terraced)[terrain.box], terrain.exits)[inside].all()


@pytest.mark.parametrize("seed", range(4))
def test_drainage_leaves_each_pit_by_the_pass_that_pyflwdir_finds(seed):
    bed = rough(seed)
    exits = rim(np.isfinite(bed))
    # pyflwdir queues heights in float32, in which ranks are exact.
    levels, ranks = np.unique(bed, return_inverse=True)
    filled, _ = fill_depressions(
        ranks * 1.0, idxs_pit=np.flatnonzero(exits), nodata=ranks.max(), connectivity=4
    )
    spill = drain(bed, SIZE, exits, diagonal=False).highest_downstream(bed)
    np.testing.assert_array_equal(spill, levels[filled.astype(int)])
    np.testing.assert_array_equal(fill(bed, exits), spill)


def test_a_diagonal_gully_is_opened_and_the_rest_is_left():
    rows, columns = np.indices((8, 8))
    bed = 10 + 2.0 * np.abs(rows - columns) - 0.1 * (rows + columns)
    exits = (rows == 7) & (columns == 7)
    opened = breach(bed, SIZE, exits)
    assert has_way_down(opened, exits).all()
    assert (opened <= bed).all()
    assert np.sum(opened != bed) == 7


def test_ground_that_drains_is_not_changed():
    bed = np.add.outer(-0.1 * np.arange(9), np.abs(np.arange(7) - 3.0))
    np.testing.assert_array_equal(breach(bed, SIZE, rim(bed < 9)), bed)
    np.testing.assert_array_equal(fill(bed, rim(bed < 9)), bed)


def test_a_long_flat_drains_to_its_outlet():
    bed = np.tile(np.array([2.0, 0, 0, 0, 2])[:, None], 2000)
    assert delineate(bed, SIZE, (2, 1999)).mask.all()


def test_area_snaps_to_the_right_one_of_two_valleys():
    across = np.r_[np.abs(np.arange(5) - 2), np.abs(np.arange(9) - 4) - 1.9]
    bed = np.add.outer(-0.1 * np.arange(20), across)
    for area, column in ((100 * 100, 2), (180 * 100, 9)):
        catchment = delineate(bed, SIZE, (19, 5), area)
        assert (catchment.outlet[1], catchment.direction) == (column, 3)
        assert catchment.slope == pytest.approx(0.01)
    with pytest.raises(InputError, match="the closest is"):
        delineate(bed, SIZE, (19, 5), 1e6)


def test_terrain_is_cropped_and_prepared_once():
    recipe = Recipe(SIZE, "breach", (15, 12), 2e4)
    terrain = prepare(rough(0), recipe)
    inside = np.isfinite(terrain.bed)
    assert all(edge.any() for edge in (inside[0], inside[-1], inside[:, 0], inside[:, -1]))
    assert terrain.bed.shape[0] < 25
    assert prepare(rough(0), recipe) is terrain
    assert prepare(rough(0) + 1, recipe) is not terrain
