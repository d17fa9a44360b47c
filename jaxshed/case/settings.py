"""From a case file and its overrides to checked values in SI. Nothing heavy is imported here."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, time
from functools import reduce
from pathlib import Path
from typing import Any

from jaxshed.case.keys import GROUPS, Key
from jaxshed.errors import InputError
from jaxshed.io.text import Warn, label, naming, read_text, suggest
from jaxshed.io.units import parse_quantity, plain, with_factor
from jaxshed.uncertainty.model_error.default import DefaultShare

Values = dict[str, Any]
"""The keys of one group, each in SI, or None where it is unset."""
CaseSource = str | os.PathLike[str] | Mapping[str, Any]
Overrides = Sequence[str] | Mapping[str, Any]

SI_UNITS = {"length": "m", "time": "s", "area": "m2", "rate": "m/s", "discharge": "m3/s",
            "transmissivity": "m2/s"}  # fmt: skip
# The key that a plain value moves to when an override makes it an inline table.
_SHORTHANDS = {"source": "cv", "series": "file", "shapes": "file"}
_OBJECT_MARKS = ("data_vars", "__geo_interface__")
# Within double quotes, TOML takes the backslash of "data\rain.csv" for an escape.
_SEPARATORS = str.maketrans({"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"})
_CASE = Key("", "table", "", table="case")


@dataclass(frozen=True)
class Settings:
    """`values` are for use; `written` is the same case as its author would write it, defaults included."""

    values: Values
    written: dict[str, Any]
    folder: Path


@dataclass(frozen=True)
class _Unparsed:
    """The value of an override, whose meaning depends on its key."""

    text: str


def case_name(source: CaseSource) -> str:
    return "case" if isinstance(source, Mapping) else os.fspath(source)


def read_settings(source: CaseSource, overrides: Overrides, warn: Warn) -> Settings:
    if isinstance(source, Mapping):
        tables, folder = _normalise(source), Path()
    else:
        tables, folder = _normalise(_read_toml(Path(source), warn)), Path(source).parent
    if isinstance(overrides, str):
        overrides = [overrides]
    for name, value in overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides):
        with naming(f"--set {name}"):
            _override(tables, _CASE, name.strip().split("."), _normalise(value))
    return Settings(*_resolve(_CASE, tables, "", folder), folder)


def locate(text: str | os.PathLike[str], folder: Path) -> Path:
    """A path as a case gives it, perhaps with Windows' separators."""
    return folder / os.path.expanduser(os.fspath(text).strip().translate(_SEPARATORS))


def find_key(where: str) -> Key:
    """The key at a dotted path such as "soil.suction"."""
    return reduce(_find, where.split("."), _CASE)


def is_object(value: Any) -> bool:
    """Whether this is an array, a data frame or a geometry that stands in for a file."""
    return bool(getattr(value, "ndim", 0)) or any(hasattr(value, name) for name in _OBJECT_MARKS)


def outside_range(key: Key, values: Any) -> Any:
    """Which of `values`, a number or an array, the key does not allow."""
    low, high = map(float, (key.range or "(-inf, inf)")[1:-1].split(","))
    too_low = values < low if key.range.startswith("[") else values <= low
    return too_low | (values > high if key.range.endswith("]") else values >= high)


def describe_range(key: Key) -> str:
    low, high = key.range[1:-1].split(", ")
    unit = f" {SI_UNITS[key.kind]}" if key.kind in SI_UNITS else ""
    lower = f"{'at least' if key.range[0] == '[' else 'above'} {low}"
    upper = f"{'at most' if key.range[-1] == ']' else 'below'} {high}{unit}"
    return lower if high == "inf" else f"{lower} and {upper}"


def one_of(values: Values, *names: str) -> str:
    """The one among `names` that is set."""
    given = [name for name in names if values[name] is not None]
    if len(given) != 1:
        found = f"it has {' and '.join(given)}" if given else "it has none"
        raise InputError(f"needs exactly one of {', '.join(names)}; {found}.")
    return given[0]


def _read_toml(path: Path, warn: Warn) -> dict[str, Any]:
    text = read_text(path, warn).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:100] if number else ""
        remedy = 'Put text and values with units in straight quotes, as in "30 mm/h", and give each key once.'
        if "\\" in line:
            remedy = "Write paths with forward slashes, or in single quotes."
        raise InputError(f"is not valid TOML: {error}{f' in `{line}`' if line else ''}. {remedy}") from None


def _normalise(value: Any) -> Any:
    """A copy whose keys are in lower case."""
    if isinstance(value, Mapping) and not is_object(value):
        table = {str(name).strip().lower(): _normalise(item) for name, item in value.items()}
        if len(table) < len(value):
            raise InputError(f"two of the keys {', '.join(map(str, value))} differ only in case. Remove one.")
        return table
    return [_normalise(item) for item in value] if isinstance(value, list | tuple) else value


def _split(override: str) -> tuple[str, Any]:
    name, equals, text = override.partition("=")
    if not equals:
        raise InputError(f'--set "{override}" has no value. Write table.key=VALUE.')
    return name, _Unparsed(text.strip())


def _parsed(text: str, key: Key) -> Any:
    """What follows the "=" of an override. A name stays as typed, though TOML would see a number in it."""
    try:
        value = _normalise(tomllib.loads(f"value = {text}")["value"])
    except tomllib.TOMLDecodeError:
        return text or None
    is_name = key.kind in ("text", "name", "path", "raster")
    is_name |= key.kind == "line" and not isinstance(value, list)
    return text if is_name and not isinstance(value, str | dict) else value


def _find(parent: Key, name: str) -> Key:
    keys = {key.name: key for key in GROUPS[parent.table]}
    if name in keys:
        key = keys[name]
        return replace(key, kind=parent.kind, range=parent.range) if key.kind == "same" else key
    homes = [table.name for table in GROUPS["case"] if any(key.name == name for key in GROUPS[table.table])]
    elsewhere = f" Or it belongs under [{homes[0]}]." if homes else ""
    raise InputError(f'unknown key "{name}". {suggest(name, keys)}{elsewhere}')


def _override(table: dict[str, Any], parent: Key, names: list[str], value: Any) -> None:
    key, rest = _find(parent, names[0].lower()), names[1:]
    if not rest:
        table[key.name] = _parsed(value.text, key) if isinstance(value, _Unparsed) else value
        return
    if not key.table:
        raise InputError(f"{key.name} has no keys of its own. Set it as a whole.")
    inner = table.get(key.name)
    if key.many:
        entries = table[key.name] = [inner] if isinstance(inner, dict) else inner or []
        inner, rest = _entry(entries, key, rest), rest[1:]
    elif not isinstance(inner, dict):
        shorthand = _SHORTHANDS.get(key.table)
        inner = table[key.name] = {shorthand: inner} if shorthand else {}
    _override(inner, key, rest, value)


def _entry(entries: Any, key: Key, names: list[str]) -> dict[str, Any]:
    """The entry of a list of tables with this name or number. A new name adds a site."""
    if len(names) > 1 and isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries):
        for entry in entries:
            if str(entry.get("name")) == names[0]:
                return entry
        if names[0].isdecimal() and 1 <= int(names[0]) <= len(entries):
            return entries[int(names[0]) - 1]
        if key.name == "site" or names[0] == str(len(entries) + 1):
            entries.append({"name": names[0]} if key.name == "site" else {})
            return entries[-1]
    raise InputError(f"say which {key.name} by its name or number, as in {key.name}.1.KEY=VALUE.")


def _resolve(key: Key, value: Any, where: str, folder: Path) -> tuple[Any, Any]:
    """A value for use, and as written."""
    if key.many:
        items = value if isinstance(value, list) else [value]
        pairs = [
            _resolve(replace(key, many=False), item, f"{where}.{number}", folder)
            for number, item in enumerate(items, 1)
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    if key.table == "field" and is_object(value):
        value = {"raster": value}
    if key.table == "series" and not isinstance(value, dict) and (key.kind == "path" or is_object(value)):
        value = {"file": value}
    if key.table and isinstance(value, dict):
        return _resolve_table(key, value, where, folder)
    with naming(where):
        resolved = convert(key, value, folder)
    if key.kind == "line" and isinstance(resolved, list):
        return resolved, [list(point) for point in resolved]
    if key.kind in ("word", "number", "integer", "flag", "point"):
        return resolved, list(resolved) if key.kind == "point" else resolved
    return resolved, label(value) if is_object(value) else str(value)


def _resolve_table(parent: Key, table: dict[str, Any], where: str, folder: Path) -> tuple[Values, Any]:
    values, written, prefix = {}, {}, f"{where}." if where else ""
    for name in table:
        with naming(prefix + name):
            _find(parent, name)
    if parent.kind in SI_UNITS and table.get("unit") and isinstance(table.get("missing"), int | float):
        table = table | {"missing": f"{table['missing']} {table['unit']}"}
    for key in (_find(parent, key.name) for key in GROUPS[parent.table]):
        value = key.default if table.get(key.name) is None else table[key.name]
        if value is not None:
            values[key.name], written[key.name] = _resolve(key, value, prefix + key.name, folder)
        elif key.required:
            raise InputError(f"{prefix}{key.name} is missing. Add it ({key.description[:-1]}).")
        else:
            values[key.name] = None
    return values, written


def convert(key: Key, value: Any, folder: Path = Path()) -> Any:
    """One value of a key, checked and in SI."""
    if isinstance(value, DefaultShare):
        return value
    word = re.sub(r"[ _]", "-", plain(value).lower()) if isinstance(value, str) else None
    if matches := [known for known in key.words if known.replace("_", "-") == word]:
        return matches[0]
    if key.kind == "name" and is_object(value):
        return value
    if key.kind == "word":
        raise InputError(f'"{value}" is not known. {suggest(str(value), key.words)}')
    if key.kind == "table":
        raise InputError(f"must be a table of keys: {', '.join(inner.name for inner in GROUPS[key.table])}.")
    if key.kind == "point":
        if not (isinstance(value, list) or getattr(value, "ndim", 0) == 1) or len(value) != 2:
            raise InputError(f"{value} is not a point. Write [x, y] in the DEM's coordinates.")
        return tuple(parse_quantity(part, "number") for part in value)
    if key.kind == "line" and (isinstance(value, list) or getattr(value, "ndim", 0) == 2):
        points = [convert(replace(key, kind="point"), point, folder) for point in value]
        if len(set(points)) < 2:
            raise InputError("needs two or more different points. Write [[x, y], [x, y]], or name a file.")
        return points
    if key.kind in ("path", "raster", "line") and is_object(value):
        return value
    if key.kind in ("path", "raster", "line"):
        if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value):
            raise InputError(f"{value} is not a path. Give a file name in quotes.")
        return locate(value, folder)
    if key.kind == "flag":
        if str(value).lower() not in ("true", "false"):
            raise InputError(f'"{value}" cannot be used. Give true or false.')
        return str(value).lower() == "true"
    if key.kind in ("text", "name", "moment"):
        if not isinstance(value, str | int | float | date | time | os.PathLike) or not str(value).strip():
            raise InputError(f'"{value}" cannot be used. Give text in quotes.')
        return with_factor(str(value).strip()) if key.name == "unit" else str(value).strip()
    number = parse_quantity(value, "number" if key.kind == "integer" else key.kind)
    if outside_range(key, number):
        raise InputError(f"{value} is out of range. It must be {describe_range(key)}.")
    if key.kind == "integer" and not number.is_integer():
        raise InputError(f"{value} is not a whole number. Round it.")
    return int(number) if key.kind == "integer" else number
