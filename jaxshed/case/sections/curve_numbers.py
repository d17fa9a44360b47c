"""soil.curve_number from land cover and soil.soil_group together."""

from typing import Any

import numpy as np

from jaxshed.case.case import Classes
from jaxshed.case.published.curve_numbers import SOIL_GROUPS
from jaxshed.case.sections.fields import FieldReader, codes_in
from jaxshed.errors import InputError


def read_by_soil_group(cover: Any, soil_group: Any, fields: FieldReader) -> np.ndarray:
    """Each cell's curve number, from the table's column for its soil group.

    The classes that a calibration fits are those of the land cover.
    """
    if not isinstance(cover, dict) or cover["classes"] is None or cover["column"] is not None:
        raise InputError(
            "soil.soil_group picks the column of a table by land cover. Give curve_number = "
            '{ classes = "cover.tif", table = "nlcd" } with no `column`, or remove soil_group.'
        )
    inside = fields.domain.inside
    groups = np.broadcast_to(np.asarray(fields.read("soil.soil_group", soil_group), np.int8), inside.shape)
    fields.classes.pop("soil_group", None)
    numbers, is_listed = np.zeros(inside.shape, fields.dtype), np.zeros(inside.shape, bool)
    codes = fields.read_cells("soil.curve_number", cover)
    for group in np.unique(groups[inside]):
        here = groups == group
        column = cover | {"column": SOIL_GROUPS[int(group)]}
        np.copyto(numbers, fields.look_up("soil.curve_number", column, codes), where=here)
        is_listed |= here & (fields.classes["curve_number"].index >= 0)
    codes[~is_listed] = np.nan
    present = tuple(map(int, codes_in(codes)))
    means = tuple(float(numbers[codes == code].mean(dtype=float)) for code in present)
    fields.classes["curve_number"] = Classes(fields.class_index(codes, present), present, means)
    return numbers
