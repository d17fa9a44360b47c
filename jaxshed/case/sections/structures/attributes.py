"""The attributes of a file's features, as keys of the case file."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from jaxshed.case.settings import Values, convert, find_key, outside_range
from jaxshed.errors import InputError
from jaxshed.io.text import naming
from jaxshed.io.units import dimension_of, parse_quantity, unit_size

_NAMES = ("name", "id", "label", "address", "fid")
_NO_DATA = -999


def name_of(attributes: Mapping[str, Any]) -> str | None:
    lower = {key.lower(): value for key, value in attributes.items()}
    name = next((lower[key] for key in _NAMES if not _is_blank(lower.get(key))), None)
    if name is None:
        return None
    text = f"{name:.15g}" if isinstance(name, float) else str(name).strip()
    # A shapefile's text is read as Latin-1, which never fails, but most are in UTF-8.
    with suppress(UnicodeError):
        text = text.encode("latin-1").decode()
    return text


def keys_of(
    attributes: Mapping[str, Any], keys: Mapping[str, tuple[str, ...]], units: Mapping[str, float | None]
) -> Values:
    """The values in SI that a feature gives, under the first of each key's names. Earlier names win.

    `keys` holds those names, for keys such as "culvert.diameter". A length has its unit in its text, or after
    its name as in "diam_mm", or else in `units`, in m.
    """
    spelt: dict[str, tuple[str, Any, float | None]] = {}
    for attribute, value in attributes.items():
        *words, last = re.findall(r"[a-z0-9]+", attribute.lower()) or [""]
        if not _is_blank(value):
            spelt["_".join([*words, last])] = attribute, value, None
            if words and dimension_of(last) == "length":
                spelt.setdefault("_".join(words), (attribute, value, unit_size(last, "length")))
    found = {}
    for where, names in keys.items():
        if (name := next((name for name in names if name in spelt), None)) is None:
            continue
        (attribute, value, unit), key = spelt[name], find_key(where.split("#")[0])
        with naming(f'attribute "{attribute}"'):
            if key.kind != "word" and not re.search(r"[^\d\s.,+-]", str(value)):
                number = parse_quantity(value, "number")
                # Tables mark what is unknown with −9999, or with a zero where that has no meaning.
                if number <= _NO_DATA or (not number and outside_range(key, number)):
                    continue
                if key.kind == "length":
                    if (unit := unit or units.get(names[0])) is None:
                        raise InputError(f'{value} has no unit. Give the file\'s `unit`, such as "mm".')
                    value = f"{number * unit:.12g} m"
            found[names[0]] = convert(key, value)
    return found


def _is_blank(value: Any) -> bool:
    return value is None or value != value or not str(value).strip()
