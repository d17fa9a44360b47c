"""The attributes of a file's features, as keys of the case file."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from jaxshed.case.settings import Values, convert, find_key
from jaxshed.errors import InputError
from jaxshed.io.text import naming
from jaxshed.io.units import dimension_of, parse_quantity, unit_size

_NAMES = ("name", "id", "label", "address", "fid")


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
    """The values in SI that a feature gives, by the first of each key's names.

    `keys` holds those names, for keys such as "culvert.diameter". A length has its unit in its text, or after
    its name as in "diam_mm", or else in `units`, in m.
    """
    found = {}
    for attribute, value in attributes.items():
        words = re.findall(r"[a-z0-9]+", attribute.lower())
        has_unit = len(words) > 1 and dimension_of(words[-1]) == "length"
        spelt = "_".join(words[:-1] if has_unit else words)
        for where, names in keys.items():
            if spelt in names and not _is_blank(value):
                key = find_key(where.split("#")[0])
                unit = unit_size(words[-1], "length") if has_unit else units.get(names[0])
                is_bare = key.kind == "length" and not re.search(r"[^\d\s.,+-]", str(value))
                # A table for pipes and boxes often has zeros for the sizes that do not apply.
                if is_bare and key.range.startswith("(0") and not re.search("[1-9]", str(value)):
                    continue
                with naming(f'attribute "{attribute}"'):
                    if is_bare:
                        if unit is None:
                            raise InputError(f'{value} has no unit. Give the file\'s `unit`, such as "mm".')
                        value = f"{parse_quantity(value, 'number') * unit:.12g} m"
                    found[names[0]] = convert(key, value)
    return found


def _is_blank(value: Any) -> bool:
    return value is None or value != value or not str(value).strip()
