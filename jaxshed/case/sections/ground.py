"""[surface] and [soil]: the parameters of the ground."""

import pkgutil
from typing import Any

import numpy as np

from jaxshed.case.case import Classes
from jaxshed.case.published.ground import TEXTURE_COLUMNS, TEXTURE_UNITS, TEXTURES
from jaxshed.case.sections.curve_numbers import read_by_soil_group
from jaxshed.case.sections.fields import FieldReader
from jaxshed.case.sections.soil_store import STORE_KEYS, check_store_keys, has_store, store_parameters
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.text import naming
from jaxshed.physics.forcing.evaporation import Evaporation
from jaxshed.physics.forcing.rain import AbstractRain
from jaxshed.physics.parameters import (
    CROP_COEFFICIENT,
    GREEN_AMPT,
    IMPERVIOUS,
    INITIAL_INFILTRATION,
    LOSS_MODELS,
    LOSS_PARAMETERS,
    SOIL_STORE,
    LossModel,
)
from jaxshed.physics.soil_store import SoilStore

_SUPPLIES = {
    "texture": "conductivity",
    "initial_saturation": "moisture_deficit",
    "soil_group": "curve_number",
    **dict.fromkeys(STORE_KEYS, "moisture_deficit"),
}
"""Keys that stand in for a parameter, and so choose its loss model."""


def read_surface(values: Values, fields: FieldReader) -> dict[str, Any]:
    """The model's `manning` and `initial_depth`."""
    surface = {name: fields.read(f"surface.{name}", values[name]) for name in ("manning", "initial_depth")}
    if values["initial_level"] is not None:
        surface["initial_depth"] = np.fmax(
            surface["initial_depth"], values["initial_level"] - fields.domain.terrain.bed
        )
    return surface


def read_soil(values: Values | None, fields: FieldReader, warm_up: float) -> dict[str, Any]:
    """The parameters of the loss model and of any soil store, and `initial_infiltration`."""
    if values is None:
        return {}
    stated, given = {name: value for name, value in values.items() if value is not None}, {}
    check_store_keys(values)
    model = _chosen_model(list(stated))
    if "soil_group" in stated:
        cover, group = stated.pop("curve_number", None), stated.pop("soil_group")
        given["curve_number"] = read_by_soil_group(cover, group, fields)
    given |= {name: fields.read(f"soil.{name}", value) for name, value in stated.items()}
    if model is GREEN_AMPT:
        given = _with_texture(given, fields, with_store=has_store(values))
    for parameter in model.parameters:
        if parameter.name not in given and not parameter.optional:
            other = ", or give soil.texture" if model is GREEN_AMPT else ""
            raise InputError(f"soil.{parameter.name} is missing from the {model.title} model. Add it{other}.")
    names = (*model.names, IMPERVIOUS.name, INITIAL_INFILTRATION.name)
    store = store_parameters(given, fields, warm_up) if has_store(values) else {}
    return {name: given[name] for name in names if name in given} | store


def gathered(parameters: dict[str, Any], potential: AbstractRain | None) -> dict[str, Any]:
    """The `parameters` as `Model` takes them: in `soil`, `soil_store` and `evaporation` where they belong."""
    parts = dict(parameters)
    losses, store, crop = (
        {parameter.name: parts.pop(parameter.name) for parameter in group if parameter.name in parts}
        for group in (LOSS_PARAMETERS, SOIL_STORE, [CROP_COEFFICIENT])
    )
    with naming("soil"):
        if losses:
            kind = pkgutil.resolve_name(f"jaxshed.physics.losses.{_chosen_model(list(losses)).where}")
            parts["soil"] = kind(**losses)
        if store:
            parts["soil_store"] = SoilStore(**store)
    if potential is not None:
        parts["evaporation"] = Evaporation(potential, **crop)
    return parts


def _chosen_model(keys: list[str]) -> LossModel:
    """The one loss model to which the keys of [soil] belong."""
    implied = {_SUPPLIES.get(key, key): key for key in keys}
    chosen = {
        model: implied[name] for model in LOSS_MODELS for name in reversed(model.names) if name in implied
    }
    store = next((key for key in keys if key in STORE_KEYS), None)
    if store and (other := next((model for model in chosen if model is not GREEN_AMPT), None)):
        raise InputError(
            f"soil.{store} needs the Green-Ampt model, and {chosen[other]} belongs to the {other.title} "
            f"model. Give a texture or Green-Ampt's parameters in its place, or remove soil.{store}."
        )
    if len(chosen) > 1:
        mixed = " and ".join(f"{key} ({model.title})" for model, key in chosen.items())
        raise InputError(f"soil: {mixed} belong to different loss models. Keep the keys of one.")
    if not chosen:
        needs = (
            f"{' and '.join(p.name for p in model.parameters if not p.optional)} for {model.title}"
            for model in LOSS_MODELS
        )
        raise InputError(
            f"soil has no loss model. Give {'; or '.join(needs)}. Without [soil], nothing infiltrates."
        )
    return next(iter(chosen))


def _with_texture(given: dict[str, Any], fields: FieldReader, *, with_store: bool) -> dict[str, Any]:
    """Green-Ampt's parameters, with those that are left out taken from any texture."""
    if with_store:
        return _from_texture(given, fields, is_dry=True) | given if "texture" in given else given
    if {"texture", "initial_saturation", "moisture_deficit"} <= given.keys():
        fields.warn("soil.initial_saturation has no effect beside soil.moisture_deficit.")
    elif ("initial_saturation" in given) != ("texture" in given and "moisture_deficit" not in given):
        raise InputError("soil: give either moisture_deficit, or a texture with its initial_saturation.")
    return _from_texture(given, fields, is_dry=False) | given if "texture" in given else given


def _from_texture(given: dict[str, Any], fields: FieldReader, *, is_dry: bool) -> dict[str, Any]:
    """A store keeps the saturation itself, so with one the deficit `is_dry` soil's."""
    table = dict(zip(TEXTURE_COLUMNS, (np.array(list(TEXTURES.values())) * TEXTURE_UNITS).T, strict=True))
    mapped = fields.classes.pop("texture", None)
    columns = {"conductivity": "conductivity", "suction": "suction"}
    for name, column in (columns | ({"moisture_deficit": "effective_porosity"} if is_dry else {})).items():
        if mapped and name not in given:
            values = tuple(float(table[column][int(texture)]) for texture in mapped.values)
            fields.classes[name] = Classes(mapped.index, mapped.codes, values)
    texture = np.asarray(given["texture"], np.int8)
    dtype = fields.dtype if texture.ndim else float
    soil = {name: column.astype(dtype)[texture] for name, column in table.items() if name not in given}
    saturation = 0 if is_dry else given.get("initial_saturation", 0)
    return soil | {"moisture_deficit": (1 - saturation) * soil["effective_porosity"]}
