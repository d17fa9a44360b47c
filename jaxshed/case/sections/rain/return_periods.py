"""Which column of an intensity-duration table holds which return period.

Agencies head the columns with years, with an annual exceedance probability (AEP), or with exceedances per
year (EY). The return period is one over either of the last two.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxshed.errors import InputError
from jaxshed.io.tables.table import Table
from jaxshed.io.units import dimension_of

_NUMBER = r"(\d{1,3}(?:,\d{3})+(?!\d)|\d*[.,]?\d+)"
_YEARS = "y|yr|yrs|year|years|a|an|ans|anos|años|anni|jahr|jahre|jaar"
_PROBABILITY = "aep|probability|chance"
_WORDS = re.compile(
    rf"(?:{_YEARS}|{_PROBABILITY}|ey|t|tr|rp|ari|return|period|average|recurrence|interval|annual|exceedance"
    r"|storm|event|i|p|h|hn|rn|rain|rainfall|precipitation|depth|intensity|mm|cm|in|inch|inches|hr|hour|per)"
)
"""All that a header may hold beside its number. So "30 min" and "station 2" are no return periods."""
_BRACKETS = re.compile(r"[\[(]([^\])]*)[\])]")
_ONCE_A_YEAR = 1 - math.exp(-1)
_MATCH = 0.006
"""The share by which a header may be rounded: 3.33 % is 30 years, and 1.58 years is 63.2 %."""


class Frequency(NamedTuple):
    """`years` are one over the annual probability; or if it `is_interval`, the mean time between storms."""

    years: float
    is_interval: bool

    @property
    def annual_probability(self) -> float:
        """Storms with a mean interval are taken to come as a Poisson process."""
        return -math.expm1(-1 / self.years) if self.is_interval else 1 / self.years


def find_period(table: Table, when: list[int], years: float) -> tuple[int, Frequency]:
    """The column for a return period, and what the table means by that. Nothing is interpolated."""
    known = _frequencies(table, when)
    found = {column: f for column, f in known.items() if math.isclose(f.years, years, rel_tol=_MATCH)}
    # Australian tables head the storm of once a year with its AEP, 63.2 %.
    if years == 1 and not found:
        once = [c for c, f in known.items() if abs(f.annual_probability - _ONCE_A_YEAR) < _MATCH]
        found = dict.fromkeys(once, Frequency(1, is_interval=True))
    # They may also have both 50 % and 0.5 EY.
    found = {column: f for column, f in found.items() if not f.is_interval} or found
    if len(found) > 1:
        names = " and ".join(f'"{table.headers[column]}"' for column in found)
        raise InputError(f"has several columns for {years:g} years: {names}. Keep one.")
    if not found:
        listed = ", ".join(
            dict.fromkeys(f"{float(f'{f.years:.3g}'):g}" for f in sorted(known.values())),
        )
        raise InputError(f"has no column for {years:g} years. Choose from {listed}, or add the column.")
    return found.popitem()


def without_brackets_of_frequency(header: str) -> str:
    """A header whose brackets hold only a unit of rain."""
    return _BRACKETS.sub(lambda part: part[0] if _is_unit_of_rain(part[1]) else part[1], header)


def _frequencies(table: Table, when: list[int]) -> dict[int, Frequency]:
    columns = [column for column in table.numeric() if column not in when]
    about = " ".join([*table.notes, *(table.headers[column] for column in when)]).lower()
    found = {c: f for c in columns if (f := _frequency(table.headers[c], about)) is not None}
    if not found:
        listed = ", ".join(f'"{table.headers[column]}"' for column in columns[:10])
        raise InputError(
            f"names no return period in its headers ({listed}). Give it a row for each duration, and a "
            'column for each return period, headed as "100 yr", "T100" or "1%".'
        )
    if any(frequency.years <= 1 and _is_in_years(table.headers[c]) for c, frequency in found.items()):
        # No annual probability is as high as one.
        found |= {c: f._replace(is_interval=True) for c, f in found.items() if _is_in_years(table.headers[c])}
    _check_rising(table, found)
    return found


def _frequency(header: str, about: str) -> Frequency | None:
    """`about` is the rest of what the table says, which settles the meaning of a bare number."""
    text = _BRACKETS.sub(lambda part: "" if _is_unit_of_rain(part[1]) else f" {part[1]} ", header).lower()
    text, is_ratio = re.subn(r"(?<![\d.,])1\s*(?:/|in|:)\s*(?=\d)", "", text)
    numbers, words = re.findall(_NUMBER, text), re.findall(r"[^\W\d_]+", text)
    if len(numbers) != 1 or text.startswith("column") or not all(map(_WORDS.fullmatch, words)):
        return None
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", numbers[0])
    if not (number := float(numbers[0].replace(",", "" if is_grouped else "."))):
        return None
    if "ey" in words:
        return Frequency(1 / number, is_interval=True)
    if is_ratio:
        return Frequency(number, is_interval=False)
    said = text if words or "%" in text else about
    is_probability = re.search(_PROBABILITY, said) and not re.search(r"1 in|\bari\b|return period", said)
    if "%" in text or (is_probability and re.search(r"%|per ?cent", said)):
        return Frequency(100 / number, is_interval=False) if number < 100 else None
    if is_probability and number < 1:
        return Frequency(1 / number, is_interval=False)
    if is_probability and not re.search(rf"\b({_YEARS})\b", text):
        raise InputError(f'column "{header}" may be in per cent or in years. Add "%" or "yr" to the headers.')
    is_interval = re.search(r"\bari\b|partial.duration", re.sub(r"[\d_]", " ", f"{text} {about}"))
    return Frequency(number, is_interval=bool(is_interval) or number <= 1)


def _is_in_years(header: str) -> bool:
    return not re.search(r"(?i)%|ey\b|aep|1\s*(/|in|:)\s*\d", header)


def _is_unit_of_rain(text: str) -> bool:
    return not re.match(r"\s*1 in \d", text) and dimension_of(text) in ("length", "rate")


def _check_rising(table: Table, found: dict[int, Frequency]) -> None:
    """Probabilities under bare numbers would pass for years, but their rain falls from column to column."""
    ends = [pick(found, key=lambda column: found[column].annual_probability) for pick in (max, min)]
    common, rare = (table.numbers(column, blanks=True, marks=True) for column in ends)
    if np.sum(rare < common) > np.sum(rare > common):
        raise InputError(
            f'has less rain under "{table.headers[ends[1]]}" than under "{table.headers[ends[0]]}". If the '
            'headers are annual probabilities, write them as "1%".'
        )
