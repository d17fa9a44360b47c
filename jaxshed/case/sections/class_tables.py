"""Tables that give a value to each class of a raster: the built-in ones, and users' own."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxshed.case.keys import Key
from jaxshed.case.published.curve_numbers import (
    CURVE_NUMBERS,
    SOIL_GROUP_NAMES,
    SOIL_GROUPS,
)
from jaxshed.case.published.ground import ROUGHNESS, TEXTURES
from jaxshed.case.settings import Values, describe_range, locate, outside_range
from jaxshed.errors import InputError
from jaxshed.io.tables.cells import BLANKS, SENTINELS
from jaxshed.io.tables.notes import stated_unit, with_unit_column
from jaxshed.io.tables.table import Table, bare_name, read_table
from jaxshed.io.text import Warn, label, naming, suggest
from jaxshed.io.units import dimension_of, settle_unit
from jaxshed.physics.parameters import PARAMETERS

_CLASS_NAMES = ("class", "code", "class code", "gridcode", "mukey", "value", "id")


_ALIASES = {name: p.aliases for name, p in PARAMETERS.items()} | {
    "initial_saturation": (),
    "texture": (),
    "depth": ("soil depth", "thickness"),
    "soil_group": ("hydrologic soil group", "hsg", "hydgrp", "hydgrpdcd"),
}
_WET_GROUND = {"storage", "depth", "transmissivity", "drainage_exponent", "crop_coefficient"}
"""A table's only column may bear such a name and hold another parameter: "depth" for an initial loss."""


WORDS = {"texture": {name: index for index, name in enumerate(TEXTURES)}, "soil_group": SOIL_GROUP_NAMES}
"""The keys whose values are words, and the number that stands for each word."""


_BUILT_IN = {"manning": ROUGHNESS, "curve_number": CURVE_NUMBERS}


def class_table(key: Key, spec: Values, present: np.ndarray, folder: Path, warn: Warn) -> dict[int, float]:
    """The value in SI of each class that `spec["table"]` lists. `present` are the codes in the raster."""
    source = spec["table"]
    if isinstance(source, dict):
        return source
    if isinstance(source, str):
        built_in: Any = _BUILT_IN.get(key.name, {})
        if source.lower() in built_in:
            return _built_in_column(built_in[source.lower()], key, spec["column"])
        if built_in and "." not in source and not locate(source, folder).exists():
            raise InputError(f'"{source}" is not a file or a built-in table. {suggest(source, built_in)}')
        source = locate(source, folder)
    with naming(label(source)):
        return _class_values(read_table(source, spec, warn), key, spec, present)


def as_number(key: Key, value: Any) -> float:
    """A value as it is, or the number that stands for a word."""
    if key.name not in WORDS:
        return value
    words = WORDS[key.name]
    numbers = {bare_name(word): number for word, number in words.items()}
    if bare_name(value) not in numbers:
        what = key.name.replace("_", " ")
        raise InputError(f'"{value}" is not a {what} in the table. {suggest(value, words)}')
    return numbers[bare_name(value)]


def _built_in_column(table: dict[int, Any], key: Key, column: str | None) -> dict[int, float]:
    if key.name != "curve_number":
        return table
    if column not in SOIL_GROUPS:
        raise InputError(
            'this table has a column for each hydrologic soil group. Give soil.soil_group: "A" to "D", or a '
            "raster of them."
        )
    return {code: float(row[SOIL_GROUPS.index(column)]) for code, row in table.items()}


def _code_column(table: Table, present: np.ndarray) -> int:
    """The column that is called for class codes; or else the one that lists most of those `present`."""
    numeric = table.numeric()
    named = [table.find(name) for name in _CLASS_NAMES]
    if firm := [column for column in named[: _CLASS_NAMES.index("value")] if column in numeric]:
        numeric = [column for column in firm if column is not None]
    numeric.sort(key=lambda column: named.index(column) if column in named else len(named))
    codes = {f"{code:.0f}" for code in present}

    def listed(column: int) -> int:
        return len(codes & {re.sub(r"[.,]0*$", "", cell) for cell in table.columns[column]})

    return max(numeric, key=listed, default=0)


def _class_values(table: Table, key: Key, spec: Values, present: np.ndarray) -> dict[int, float]:
    first = _code_column(table, present)
    column = table.named(spec["column"]) if spec["column"] else _parameter_column(table, key.name, first)
    # A row for no-data, or for a class that is not on this ground, may hold anything.
    codes = table.numbers(first, blanks=True, marks=True)
    if (fractions := np.nan_to_num(codes) % 1 != 0).any():
        raise table.fault(
            int(np.argmax(fractions)), first, 'is not a whole number. Call the column of codes "class".'
        )
    used = np.isin(codes, present)
    if key.name in WORDS:
        values = np.full(len(table.lines), np.nan)
        for row, cell in enumerate(table.columns[column]):
            with naming(f"row {table.lines[row]}"):
                values[row] = np.nan if cell.lower() in BLANKS or not used[row] else as_number(key, cell)
    else:
        table = with_unit_column(table, column)
        stated = stated_unit(table, column, [key.kind], key.name.split("_"), spec["unit"]).unit
        # A note may be about another column.
        if dimension_of(stated) != key.kind:
            stated = table.unit(column, key.kind)
        size = settle_unit(spec["unit"], stated, key.kind)
        values = table.numbers(column, unit=spec["unit"] or stated, blanks=True, marks=True)
        if (
            words := used & np.isnan(values) & [cell.lower() not in BLANKS for cell in table.columns[column]]
        ).any():
            raise table.fault(
                int(np.argmax(words)), column, "is not a number. Correct it, or leave it blank."
            )
        values = np.where(used & ~np.isin(values, SENTINELS), values * size, np.nan)
        if (bad := outside_range(key, values)).any():
            raise table.fault(
                int(np.argmax(bad)), column, f"is out of range. It must be {describe_range(key)}."
            )
    lookup: dict[int, float] = {}
    for row, (code, value) in enumerate(zip(codes, values, strict=True)):
        if np.isfinite(value) and lookup.setdefault(int(code), float(value)) != value:
            raise table.fault(row, first, "is listed twice with different values. Remove one row.")
    return lookup


def _parameter_column(table: Table, name: str, codes: int) -> int:
    """The column that bears the parameter's name; or else the only one, unless it bears another's."""
    column = table.find(name, *_ALIASES.get(name, ()))
    if column is not None:
        return column
    words = {column: table.words(column) for column in range(len(table.headers)) if column != codes}
    named = [c for c in words if words[c] >= set(name.split("_")) or words[c] & set(_ALIASES.get(name, ()))]
    taken = {other: table.find(other, *aliases) for other, aliases in _ALIASES.items()}
    unnamed = table.numeric({codes, *taken.values()})
    if not unnamed and name not in _WET_GROUND:
        unnamed = table.numeric({codes, *(taken[other] for other in taken.keys() - _WET_GROUND)})
    candidates = named or (unnamed if name not in WORDS else list(words))
    if len(candidates) != 1:
        raise InputError(
            f'has no column "{name}" among {", ".join(table.headers[:20])}. Name one with `column`.'
        )
    return candidates[0]
