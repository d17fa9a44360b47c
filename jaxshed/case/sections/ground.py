"""[surface] and [soil]: the parameters of the ground."""

import pkgutil
from typing import Any

import numpy as np

from jaxshed.case.case import Classes
from jaxshed.case.published.ground import TEXTURE_COLUMNS, TEXTURE_UNITS, TEXTURES
from jaxshed.case.sections.curve_numbers import read_by_soil_group
from jaxshed.case.sections.fields import FieldReader
from jaxshed.case.settings import Values
from jaxshed.errors import InputError
from jaxshed.io.text import naming
from jaxshed.physics.parameters import (
    GREEN_AMPT,
    IMPERVIOUS,
    INITIAL_INFILTRATION,
    LOSS_MODELS,
    LOSS_PARAMETERS,
    LossModel,
)

_SUPPLIES = {
    "texture": "conductivity",
    "initial_saturation": "moisture_deficit",
    "soil_group": "curve_number",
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


def read_soil(values: Values | None, fields: FieldReader) -> dict[str, Any]:
    """The parameters of the loss model, and `initial_infiltration`."""
    if values is None:
        return {}
    stated, given = {name: value for name, value in values.items() if value is not None}, {}
    model = _chosen_model(list(stated))
    if "soil_group" in stated:
        cover, group = stated.pop("curve_number", None), stated.pop("soil_group")
        given["curve_number"] = read_by_soil_group(cover, group, fields)
    given |= {name: fields.read(f"soil.{name}", value) for name, value in stated.items()}
    if model is GREEN_AMPT:
        given = _with_texture(given, fields)
    for parameter in model.parameters:
        if parameter.name not in given and not parameter.optional:
            other = ", or give soil.texture" if model is GREEN_AMPT else ""
            raise InputError(f"soil.{parameter.name} is missing from the {model.title} model. Add it{other}.")
    names = (*model.names, IMPERVIOUS.name, INITIAL_INFILTRATION.name)
    return {name: given[name] for name in names if name in given}


def with_loss_model(parameters: dict[str, Any]) -> dict[str, Any]:
    """The `parameters` as `Model` takes them, with those of a loss model gathered as `soil`."""
    losses = {p.name: parameters[p.name] for p in LOSS_PARAMETERS if p.name in parameters}
    others = {name: value for name, value in parameters.items() if name not in losses}
    if not losses:
        return others
    with naming("soil"):
        kind = pkgutil.resolve_name(f"jaxshed.physics.losses.{_chosen_model(list(losses)).where}")
        return others | {"soil": kind(**losses)}


def _chosen_model(keys: list[str]) -> LossModel:
    """The one loss model to which the keys of [soil] belong."""
    implied = {_SUPPLIES.get(key, key): key for key in keys}
    chosen = {
        model: implied[name] for model in LOSS_MODELS for name in reversed(model.names) if name in implied
    }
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


def _with_texture(given: dict[str, Any], fields: FieldReader) -> dict[str, Any]:
    """Green-Ampt's parameters, with those that are left out taken from any texture."""
    if {"texture", "initial_saturation", "moisture_deficit"} <= given.keys():
        fields.warn("soil.initial_saturation has no effect beside soil.moisture_deficit.")
    elif ("initial_saturation" in given) != ("texture" in given and "moisture_deficit" not in given):
        raise InputError("soil: give either moisture_deficit, or a texture with its initial_saturation.")
    return _from_texture(given, fields) | given if "texture" in given else given


def _from_texture(given: dict[str, Any], fields: FieldReader) -> dict[str, Any]:
    table = dict(zip(TEXTURE_COLUMNS, (np.array(list(TEXTURES.values())) * TEXTURE_UNITS).T, strict=True))
    mapped = fields.classes.pop("texture", None)
    for name in ("conductivity", "suction"):
        if mapped and name not in given:
            values = tuple(float(table[name][int(texture)]) for texture in mapped.values)
            fields.classes[name] = Classes(mapped.index, mapped.codes, values)
    texture = np.asarray(given["texture"], np.int8)
    dtype = fields.dtype if texture.ndim else float
    soil = {name: column.astype(dtype)[texture] for name, column in table.items() if name not in given}
    return soil | {"moisture_deficit": (1 - given.get("initial_saturation", 0)) * soil["effective_porosity"]}
