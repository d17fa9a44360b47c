"""The model's fitted error, as the table `model_error` of parameters.toml."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from jaxshed.errors import InputError
from jaxshed.io.text import naming, suggest
from jaxshed.io.units import parse_quantity, unit_size
from jaxshed.physics.variables import VARIABLES
from jaxshed.uncertainty.model_error.law import FLOWS, ErrorLaw, ModelError

_TIMES = ("lag", "correlation_time", "peak_time")
_UNITS = {"time": "min", "rate": "mm/h", "length": "mm"}


def model_error_table(error: ModelError) -> dict[str, Any]:
    def written(value: float, dimension: str) -> str | float:
        unit = _UNITS.get(dimension)
        return f"{value / unit_size(unit, dimension):.6g} {unit}" if unit else float(f"{value:.6g}")

    table: dict[str, Any] = {"storms": error.storms}
    if error.coverage is not None:
        table["cross_validated_coverage"] = round(error.coverage, 4)
    for measures, law in error.laws.items():
        table[measures] = {
            key: written(value, _dimension(key, measures)) for key, value in asdict(law).items()
        }
    return table


def read_model_error(table: Mapping[str, Any]) -> ModelError:
    laws, coverage = {}, table.get("cross_validated_coverage")
    for measures, values in table.items():
        if measures not in ("storms", "cross_validated_coverage"):
            laws[measures] = _law(measures, values)
    if (
        not laws
        or type(table["storms"]) is not int
        or table["storms"] < 1
        or not (coverage is None or 0 <= coverage <= 1)
    ):
        raise ValueError(
            "model_error needs a variable, a whole number of storms, and any coverage from 0 to 1"
        )
    return ModelError(laws, table["storms"], coverage)


def _law(measures: str, table: Mapping[str, Any]) -> ErrorLaw:
    if measures not in VARIABLES:
        raise InputError(f'model_error: "{measures}" is not a variable. {suggest(measures, VARIABLES)}')
    values, keys = {}, [entry.name for entry in fields(ErrorLaw)]
    if unknown := [key for key in table if key not in keys]:
        raise InputError(f'model_error.{measures}: unknown key "{unknown[0]}". {suggest(unknown[0], keys)}')
    for key in keys:
        with naming(f"model_error.{measures}.{key}"):
            values[key], may_be_zero = (
                parse_quantity(table[key], _dimension(key, measures)),
                key not in _TIMES[:2],
            )
            if not (0 < values[key] < math.inf or (may_be_zero and values[key] == 0)):
                raise InputError(f"is out of range. Give a positive value{' or zero' * may_be_zero}.")
    if values["storm_to_storm"] > 1:
        raise InputError(f"model_error.{measures}.storm_to_storm is a share. Give at most 1.")
    return ErrorLaw(**values)


def _dimension(key: str, measures: str) -> str:
    if key == "floor":
        return "rate" if measures in FLOWS else VARIABLES[measures].dimension
    return "time" if key in _TIMES else "number"
