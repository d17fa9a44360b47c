"""A DEM is prepared in pieces, which change no result, and in a few dozen bytes for each pixel."""

import tracemalloc
import weakref

import numpy as np
import pytest
from scipy import ndimage

from jaxshed.case.limits import TERRAIN_BYTES
from jaxshed.terrain import cells, diversions, preparation
from jaxshed.terrain.drainage import drain, rim, with_holes
from jaxshed.terrain.preparation import Recipe, prepare

SIZE = (10.0, 10.0)
ARROWS = dict(zip(cells.NEIGHBOURS, "→←↓↑↘↖↙↗", strict=True))


def arrows(drainage):
    """Each row as text, with "o" for a cell that drains straight to the outside."""
    columns = drainage.shape[1]
    text = "".join(
        ARROWS[tuple(np.subtract(divmod(target, columns), divmod(cell, columns)))]
        if target != drainage.outside
        else "o"
        for cell, target in enumerate(drainage.downstream[:-1])
    )
    return " ".join(text[start : start + columns] for start in range(0, len(text), columns))


@pytest.mark.parametrize(
    ("diagonal", "expected"),
    [
        (False, "↓↓↓↓↓↓↓ →↓←←←←← →↓←←←←← →→→↓←←← →↑↑→↓←← →↑→→o←←"),
        (True, "↘↓↓↙↓↓↙ →↓←←←←← →↓←←←←← →→↘←←←← ↗↑↑→↓↙← ↑→↗→o←↖"),
    ],
)
def test_ties_on_a_lake_and_a_terrace_fall_as_they_were_released(diagonal, expected):
    rows = ["3333333", "3112223", "3112223", "3112223", "3332223", "3333233"]
    bed = np.array([list(row) for row in rows], float)
    exits = np.zeros(bed.shape, bool)
    exits[5, 4] = True
    assert arrows(drain(bed, SIZE, exits, diagonal=diagonal)) == expected


def test_a_flat_is_crossed_by_the_shortest_way_on_oblong_cells():
    exits = np.zeros((9, 14), bool)
    exits[0, 0] = True
    drainage = drain(np.zeros(exits.shape), (3.0, 4.0), exits, diagonal=True)
    for start in np.ndindex(exits.shape):
        cell, length = start, 0.0
        while cell != (0, 0):
            after = divmod(drainage.downstream[cell[0] * 14 + cell[1]], 14)
            cell, length = after, length + np.hypot(*np.subtract(after, cell) * (4, 3))
        assert length == 5 * min(start) + 4 * (start[0] - min(start)) + 3 * (start[1] - min(start))


def test_an_island_with_no_exit_does_not_disturb_the_rest():
    bed = np.array([[1, 3, 2, 4, np.nan, 5, 4, 6]])
    assert arrows(drain(bed, SIZE, bed == 1, diagonal=False)) == "o←←←oooo"


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 1])
def test_holes_and_rims_are_those_of_scipy(share):
    inside = np.random.default_rng(0).random((30, 20)) >= share
    np.testing.assert_array_equal(with_holes(inside), ndimage.binary_fill_holes(inside))
    np.testing.assert_array_equal(rim(inside), inside & ~ndimage.binary_erosion(inside))


def dammed_valleys():
    """Two terraced valleys with voids. A road across the western one holds back a lake."""
    random = np.random.default_rng(1)
    rows, columns = np.indices((40, 25))
    bed = 60 - 0.15 * rows + 0.4 * np.abs(np.abs(columns - 12) - 6) + 8 * ((rows == 0) | (columns % 24 == 0))
    bed = np.round(bed + random.normal(0, 0.1, bed.shape))
    bed[28:30, 1:13] = 60
    bed[(random.random(bed.shape) < 0.02) & (rows < 20)] = np.nan
    return bed


@pytest.mark.parametrize(
    "recipe", [Recipe(SIZE, "fill"), Recipe(SIZE, "breach"), Recipe(SIZE, "breach", (37, 17), 8e4)]
)
def test_the_size_of_the_pieces_changes_nothing(monkeypatch, recipe):
    def results():
        terrain = preparation._prepare(dammed_valleys(), recipe)
        assert terrain.diversions
        return terrain.bed, terrain.exits, terrain.drained, [vars(found) for found in terrain.diversions]

    whole = results()
    monkeypatch.setattr(cells, "_PIECE", 7)
    monkeypatch.setattr(diversions, "_TILE", 2)
    np.testing.assert_equal(results(), whole)


GROUNDS = {
    "pits": lambda noise, rows, columns: noise,
    "terraces": lambda noise, rows, columns: np.round(0.05 * (np.abs(columns - 150) - rows) + 0.1 * noise),
    "lake": lambda noise, rows, columns: 1.0 * ((rows % 299 == 0) | (columns % 299 == 0)),
}


@pytest.mark.parametrize("ground", GROUNDS)
@pytest.mark.parametrize("near", [None, (299, 150)])
def test_the_peak_of_memory_is_within_the_estimate(monkeypatch, ground, near):
    # Pieces and tiles are as small a part of this DEM as they are of one that could fill the memory.
    monkeypatch.setattr(cells, "_PIECE", 2000)
    monkeypatch.setattr(diversions, "_TILE", 50)
    bed = GROUNDS[ground](np.random.default_rng(0).normal(size=(300, 300)), *np.indices((300, 300)))
    tracemalloc.start()
    try:
        terrain = preparation._prepare(bed, Recipe(SIZE, "breach", near, walled=near is not None))
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.isfinite(terrain.bed).all()
    assert peak + bed.nbytes < TERRAIN_BYTES * bed.size and kept < 12 * bed.size


def test_a_large_terrain_is_shared_while_in_use_and_then_freed(monkeypatch):
    heights, recipe = dammed_valleys(), Recipe(SIZE, "keep")
    small = weakref.ref(prepare(heights[:20], recipe))
    monkeypatch.setattr(preparation, "_MOST_KEPT", heights.size - 1)
    terrain = prepare(heights, recipe)
    assert prepare(heights.copy(), recipe) is terrain
    large, raw = weakref.ref(terrain), weakref.ref(heights)
    del terrain, heights
    assert large() is None and raw() is None and small() is not None
