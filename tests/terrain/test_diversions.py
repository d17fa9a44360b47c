"""A catchment that conditioning or coarser cells change is warned of."""

import numpy as np
import pytest
import xarray as xr

from jaxshed.case.load import load_case

ROWS, COLUMNS = np.indices((40, 25))
# Two valleys that run south, along columns 6 and 18, either side of a ridge along column 12.
VALLEYS = 60 - 0.15 * ROWS + 0.4 * np.abs(np.abs(COLUMNS - 12) - 6)
VALLEYS += 8 * ((ROWS == 0) | (COLUMNS % 24 == 0))
ROAD = np.where((ROWS // 2 == 14) & (COLUMNS > 0) & (COLUMNS <= 12), 59.0, VALLEYS)
WEST, EAST = [65, 5], [185, 5]


def load(heights, **terrain):
    tables = {"surface": {"manning": 0.03}, "rain": {"rate": "5 mm/h"}, "run": {"duration": "1 h"}}
    averaged = {"dem": heights, "cell_size": "10 m", "subgrid": False}
    return load_case(tables | {"terrain": averaged | terrain})


def placed(heights, size):
    rows, columns = (size * (np.arange(count) + 0.5) for count in heights.shape)
    return xr.DataArray(heights, {"y": rows[::-1], "x": columns}, ("y", "x"))


def said(case, start):
    return " ".join(warning for warning in case.warnings if warning.startswith(start))


@pytest.mark.parametrize(
    ("outlet", "depressions", "start", "way"),
    [
        (WEST, "breach", "Breaching", "out of"),
        (EAST, "fill", "Filling", "into"),
        (WEST, "keep", "Delin", "out of"),
    ],
)
def test_a_road_that_turns_a_valley_into_the_next(outlet, depressions, start, way):
    free, dammed = (load(heights, outlet=outlet, depressions=depressions) for heights in (VALLEYS, ROAD))
    count = int(said(dammed, start).split()[2])
    assert count == pytest.approx(abs(free.cell_count - dammed.cell_count), rel=0.1) and count > 300
    assert f"{way} the outlet's" in said(dammed, start) and "(65, 125)" in said(dammed, start)
    assert not said(free, start)


def test_the_remedy_works_and_a_stated_area_settles_it():
    culvert = type(
        "Line", (), {"__geo_interface__": {"type": "LineString", "coordinates": [[65, 115], [65, 105]]}}
    )
    assert "burn_depth of 4 m" in said(load(ROAD, outlet=WEST), "Breaching")
    case = load(ROAD, outlet=WEST, streams=culvert(), burn_depth="4 m")
    assert case.cell_count == load(VALLEYS, outlet=WEST).cell_count and not said(case, "Breaching")
    assert not said(load(ROAD, outlet=EAST, area="8.4 ha"), "Breaching")


def test_without_an_outlet_and_where_the_road_is_overtopped():
    assert "another part of the rim" in said(load(ROAD), "Breaching")
    assert not load(ROAD, depressions="keep").warnings
    low = np.where(ROAD == 59, np.maximum(VALLEYS, 57), VALLEYS)
    assert not load(low).warnings and not said(load(low, outlet=WEST), "Breaching")


def narrow_ridge():
    """The west valley is parted from a much lower one by a ridge of one cell, which averaging levels."""
    rows, columns = np.indices((120, 60))
    heights = 60 - 0.02 * rows + 0.05 * np.abs(columns - 27)
    heights = np.where(columns > 30, 50 - 0.02 * rows + 0.3 * np.abs(columns - 45), heights)
    return placed(heights + 0.5 * (columns == 30), 5)


def test_coarse_cells_that_move_the_divide():
    dem, west, east = narrow_ridge(), [137.5, 2.5], [227.5, 2.5]
    area = load(dem, outlet=west, cell_size="5 m").area
    assert area == pytest.approx(120 * 30 * 25, rel=0.04)
    lost, gained = (load(dem, outlet=outlet, cell_size="20 m") for outlet in (west, east))
    assert lost.area < area / 2 and "cells out of the catchment" in said(lost, "Averaging")
    assert gained.area > 1.5 * area and "cells into the catchment" in said(gained, "Averaging")
    kept = load(dem, outlet=west, cell_size="20 m", area=f"{area} m2")
    assert kept.area == pytest.approx(area, rel=0.04) and "is kept" in said(kept, "Averaging")
    assert kept.domain.terrain.drained.max() == kept.area


def test_coarse_cells_that_keep_the_divide():
    dem = placed(np.kron(VALLEYS, np.ones((4, 4))) - 1e-3 * np.arange(160)[:, None], 2.5)
    for area in (None, "5 ha"):
        case = load(dem, outlet=WEST, area=area)
        assert case.cell_count == load(VALLEYS, outlet=WEST).cell_count and not said(case, "Averaging")
