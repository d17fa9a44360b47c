"""The keys of [soil] that let it fill, drain and dry."""

from typing import Any

import numpy as np

from jaxshed.case.case import Classes
from jaxshed.case.published.ground import LATERAL_RATIO
from jaxshed.case.sections.fields import FieldReader
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.physics.parameters import SOIL_STORE

STORE_KEYS = ("storage", "depth")
"""Either of them gives the soil a store."""


def has_store(soil: Values | None) -> bool:
    return soil is not None and any(soil[key] is not None for key in STORE_KEYS)


def check_store_keys(soil: Values) -> None:
    for name in ("transmissivity", "drainage_exponent"):
        if soil[name] is not None and not has_store(soil):
            raise InputError(
                f"soil.{name} drains the soil store, and there is none. Give soil.storage or soil.depth."
            )


def store_parameters(given: dict[str, Any], fields: FieldReader, warm_up: float) -> dict[str, Any]:
    """The store's parameters, from those that are `given` with Green-Ampt's."""
    store = {parameter.name: given[parameter.name] for parameter in SOIL_STORE if parameter.name in given}
    if "depth" in given:
        if {"storage", "transmissivity"} <= store.keys():
            fields.warn("soil.depth has no effect beside soil.storage and soil.transmissivity.")
        for name, per_depth, factor in (
            ("storage", "moisture_deficit", 1.0),
            ("transmissivity", "conductivity", LATERAL_RATIO),
        ):
            if name not in store:
                store[name] = factor * given["depth"] * given[per_depth]
                fields.noticed(name, store[name], f"The {name} from soil.depth")
                if classes := _product_classes(("depth", per_depth), factor, given, fields):
                    fields.classes[name] = classes
        fields.classes.pop("depth", None)
    if "initial_saturation" not in store and not warm_up:
        fields.warn(
            "The soil store starts half full. Give soil.initial_saturation, or let the rain settle it during "
            "a run.warm_up."
        )
    return store


def _product_classes(
    names: tuple[str, ...], factor: float, given: dict[str, Any], fields: FieldReader
) -> Classes | None:
    """The classes of a product, if all its factors that vary follow one map."""
    maps = [fields.classes.get(name) for name in names if np.ndim(given[name])]
    if not maps or (first := maps[0]) is None:
        return None
    values = np.full(len(first.codes), factor * np.prod([given[n] for n in names if not np.ndim(given[n])]))
    for other in maps:
        if other is None or other.codes != first.codes or not np.array_equal(other.index, first.index):
            return None
        values *= other.values
    return Classes(first.index, first.codes, tuple(values.tolist()))
