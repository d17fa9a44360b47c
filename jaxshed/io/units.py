"""The one place where numbers and units are read from text."""

import math
import re
import unicodedata

from jaxshed.errors import InputError

_LENGTHS = {
    "m meter meters metre metres": 1.0,
    "mm millimeter millimeters millimetre millimetres": 1e-3,
    "cm centimeter centimeters centimetre centimetres": 1e-2,
    "km kilometer kilometers kilometre kilometres": 1e3,
    "dm": 0.1,
    "um μm": 1e-6,
    "in inch inches": 0.0254,
    "ft foot feet": 0.3048,
    "ftus": 1200 / 3937,
    "mi mile miles": 1609.344,
}
_GALLON = 3.785411784e-3
"""That of the United States."""
_TIMES = {
    "s sec secs second seconds": 1.0,
    "min mins minute minutes": 60.0,
    "h hh hr hrs hour hours": 3600.0,
    "d day days": 86400.0,
}
MEAN_MONTH = 365.25 * 86400 / 12
"""Months and years are units only in a rate, such as "mm/month"."""
# Each name's size in SI, and its powers of length and time. A kilogram is a litre of water, so that the
# kg m-2 of weather models is a millimetre.
_NAMES = {
    name: (size, *powers)
    for table, powers in [
        (_LENGTHS, (1, 0)),
        (_TIMES, (0, 1)),
        ({"ha hectare hectares": 1e4, "ac acre acres": 4046.8564224}, (2, 0)),
        ({"l liter liters litre litres kg": 1e-3}, (3, 0)),
        ({"megaliter megaliters megalitre megalitres": 1e3, "gal gallon gallons": _GALLON}, (3, 0)),
        ({"gpm": _GALLON / 60, "mgd": 1e6 * _GALLON / 86400}, (3, -1)),
        ({"cfs cusec cusecs": 0.3048**3, "kcfs": 1e3 * 0.3048**3, "cms cumec cumecs": 1.0}, (3, -1)),
    ]
    for names, size in table.items()
    for name in names.split()
}
# Each dimension's powers of length and time, and units to suggest.
DIMENSIONS = {
    "length": ((1, 0), "m, mm, in or ft"),
    "time": ((0, 1), "s, min, h or d"),
    "area": ((2, 0), "km2, ha, m2 or acres"),
    "rate": ((1, -1), "mm/h, in/h or m/s"),
    "discharge": ((3, -1), "m3/s, L/s or cfs"),
    "transmissivity": ((2, -1), "m2/h, m2/d or ft2/d"),
}
_SPELLINGS = {
    r"^(?:ten|10)ths?(?: of)?(?: an?)? ": "0.1 ",
    r'^"$': "in",
    r"^(?:hundred|100)ths?(?: of)?(?: an?)? ": "0.01 ",
    r"^ml(?=(/| per )d)": "megalitre",
    r"(us[ _])?survey[ _]f(oo|ee)t|us[- ]?f(oo|ee)?t|f(oo)?t_us": "ftus",
    r"international[ _]": "",
    r"\b(in|ft|mi|min|hr|sec|sq|cu)\.(?=[ /]|$)": r"\1",
    r"^(?:square|sq) ?([a-z]+)": r"\g<1>2",
    r"^(?:cubic|cu) ([a-z]+)": r"\g<1>3",
    r"\^|\*\*": "",
    r"\s+per\s+|_per_": "/",
    r"^(mm|m3|ft3|m2|ft2)[_p]?(h|hr|s|d|day)(-1)?$": r"\1/\2",
    r"^(in|m|cm|l)_(h|hr|s)$": r"\1/\2",
    r"(?<=[a-z2])(/| (?=[a-z]+-1$))(month|mon|mo)(-1)?$": f"/{MEAN_MONTH:.0f}s",
    r"(?<=[a-z2])(/| (?=[a-z]+-1$))(year|yr|y|a)(-1)?$": f"/{12 * MEAN_MONTH:.0f}s",
    r"^lps$": "l/s",
}
_TERM = re.compile(r"\s*(/|[*.·]?)\s*(\d*)\s*([^\W\d_]+)(-?\d)?")
# "0.1 mm" or "1/100 in". A number above 1 needs its "x", since "wind (10 m)" tells where it was measured.
_FACTOR = re.compile(
    r"(?:(?P<times>0?[.,]0*[1-9]\d*|1e-\d|1(?:\.0)?|[1-9][\d.]*(?= x ))|1[/⁄](?P<over>[1-9]\d*))"
    r"\s*[*x·]?\s*(?=[^\W\d_])"
)
# Units of plain numbers, without spaces and brackets: none, a ratio of like units, and that of Manning's n.
_UNITY = re.compile(r"[-1]|none|unitless|dimensionless|fraction|(\w+)/\1|(\w+)3\2-3|s(/m|\.?m-)1[/⁄]3")
_PERCENT = re.compile(r"(vol\.?)?(%|percent)")
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def plain(text: str, *, trim: bool = True) -> str:
    """`text` without typographic spaces, minus signs and superscripts."""
    text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", text)).replace("−", "-")
    return text.strip() if trim else text


def parse_unit(text: str) -> tuple[float, str] | None:
    """The size in SI and the dimension of a unit such as "mm/h", "mm/5min" or "m3 s-1", if it is one."""
    text = plain(text).lower()
    for spelling, replacement in _SPELLINGS.items():
        text = re.sub(spelling, replacement, text)
    factor = _FACTOR.match(text)
    size, length, time, position = _factor(factor), 0, 0, factor.end() if factor else 0
    while position < len(text) <= 40:
        term = _TERM.match(text, position)
        if not term or term[3] not in _NAMES or (term[2] and (term[1] != "/" or not int(term[2]))):
            return None
        power = int(term[4] or 1) * (-1 if term[1] == "/" else 1)
        unit = _NAMES[term[3]]
        size *= (unit[0] * int(term[2] or 1)) ** power
        length, time, position = length + unit[1] * power, time + unit[2] * power, term.end()
    if factor and not length:
        return None  # "rain (0.5 h)" tells the length of an interval
    return next(((size, name) for name, (powers, _) in DIMENSIONS.items() if powers == (length, time)), None)


def _factor(found: re.Match[str] | None) -> float:
    if found is None:
        return 1.0
    return float(found["times"].replace(",", ".")) if found["times"] else 1 / int(found["over"])


def dimension_of(text: str | None) -> str | None:
    unit = parse_unit(text or "")
    return unit[1] if unit else None


def per_time(text: str) -> float | None:
    """The seconds in a day or a month, if this is a depth per day or per month."""
    depth = parse_unit(re.split(r"/| per |[ _](?=[a-zA-Z]+(\^|\*\*)?-1$)|_", plain(text))[0])
    rate = parse_unit(text)
    if not (depth and rate) or (depth[1], rate[1]) != ("length", "rate"):
        return None
    return next((time for time in (86400.0, MEAN_MONTH) if math.isclose(depth[0] / rate[0], time)), None)


def with_factor(text: str) -> str:
    """The unit that a case gives, where any number before it is a factor."""
    return re.sub(r"^(?!1(?:\.0)?\s*[a-z])([1-9]\d*(?:\.\d+)?)\s*(?!x |ths? |e-)(?=[^\W\d_])", r"\1 x ", text)


def has_factor(text: str) -> bool:
    return bool(re.match(r"[\d.,]|tenth|hundredth", plain(text).lower())) and parse_unit(text) is not None


def measure(text: str) -> tuple[float, str] | None:
    """As `parse_unit`, and with the dimension "number" for units such as "%"."""
    size = _number_size(text)
    return parse_unit(text) or (None if size is None else (size, "number"))


def _number_size(text: str) -> float | None:
    text = re.sub(r"[\s^*·(){}\[\]]", "", plain(text).lower())
    return 0.01 if _PERCENT.fullmatch(text) else 1.0 if _UNITY.fullmatch(text) else None


def unit_size(text: str, dimension: str) -> float:
    """The size in SI of a unit that must have this dimension."""
    unit = parse_unit(text)
    if unit is None or unit[1] != dimension:
        raise InputError(f'"{text}" is not a unit of {dimension}. Use {DIMENSIONS[dimension][1]}.')
    return unit[0]


def parse_quantity(value: object, dimension: str) -> float:
    """A value such as "30 mm/h" in SI. Only zero, and the dimension "number", need no unit."""
    text = plain(str(value))
    # A comma before three digits may group thousands, so it is left to be refused.
    text = re.sub(r"^([-+]?0),|^([-+]?\d+),(?!\d{3}(?!\d))", lambda found: f"{found[1] or found[2]}.", text)
    found = re.fullmatch(rf"({NUMBER})\s*([^\d,.].*)?", text, re.DOTALL)
    example = "" if dimension == "number" else f" and a unit ({DIMENSIONS[dimension][1]})"
    if not found or not math.isfinite(number := float(found[1])):
        raise InputError(f'"{value}" is not understood. Give a number{example}, with no thousands separator.')
    if dimension == "number":
        if (size := _number_size(found[2] or "1")) is None:
            raise InputError(f'"{value}" takes no unit. Give a plain number.')
        return number * size
    if found[2] is None and number != 0:
        unit = DIMENSIONS[dimension][1].split(",")[0]
        raise InputError(f'{value} has no unit. Write it with one, in quotes: "{value} {unit}".')
    return number * unit_size(found[2], dimension) if found[2] else 0.0


def describe_duration(seconds: float) -> str:
    """A time as a case file would give it: "90 min", "36 h" or "730 d"."""
    length = abs(seconds)
    if length >= 10 * 86400 or (length >= 2 * 86400 and length % 21600 == 0):
        return f"{seconds / 86400:.6g} d"
    if length >= 86400 or (length >= 6 * 3600 and length % 1800 == 0):
        return f"{seconds / 3600:.6g} h"
    return f"{seconds:.6g} s" if 0 < length < 60 else f"{seconds / 60:.6g} min"


def settle_unit(given: str | None, stated: str | None, dimension: str, key: str = "unit") -> float:
    """The size of the unit that the case gives or that a file states. They must not disagree."""
    if dimension == "number":
        if given is not None and _number_size(given) is None:
            raise InputError(f'this parameter has no unit, but "{given}" is given. Remove `{key}`.')
        return _number_size(given or stated or "1") or 1.0
    if given is None:
        if stated is None:
            raise InputError(f"the file states no unit. Give `{key}`: {DIMENSIONS[dimension][1]}.")
        return unit_size(stated, dimension)
    size, other = unit_size(given, dimension), parse_unit(stated or "")
    if other and (other[1] != dimension or not math.isclose(other[0], size, rel_tol=1e-5)):
        raise InputError(
            f'the file says "{stated}" but `{key}` is "{given}". Correct one, or remove `{key}`.'
        )
    return size
