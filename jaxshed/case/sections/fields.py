"""A parameter over the grid: one value, a raster, or classes with a table."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from jaxshed.case.case import Classes
from jaxshed.case.keys import Key
from jaxshed.case.published.curve_numbers import SOIL_GROUP_CODES
from jaxshed.case.sections.class_tables import WORDS, as_number, class_table
from jaxshed.case.sections.domain import Domain
from jaxshed.case.settings import Values, describe_range, find_key, one_of, outside_range
from jaxshed.errors import InputError
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import parse_unit, settle_unit
from jaxshed.physics.parameters import PARAMETERS, Parameter


@dataclass(eq=False)
class FieldReader:
    """Reads parameters onto a domain, and keeps the `classes` of those that have them."""

    domain: Domain
    folder: Path
    warn: Warn
    classes: dict[str, Classes] = field(default_factory=dict)

    def read(self, where: str, value: Any) -> Any:
        """The number or the field, in SI, of the key at `where`. A word is its number in `WORDS`."""
        key = find_key(where)
        with naming(where):
            result = self._map(where, key, value) if isinstance(value, dict) else as_number(key, value)
        if key.name in PARAMETERS:
            self._notice_unusual(where, PARAMETERS[key.name], result)
        return result

    def _notice_unusual(self, where: str, parameter: Parameter, values: Any) -> None:
        low, high = parameter.usual
        if (odd := np.extract((values < low) | (values > high), values)).size:
            size = (parse_unit(parameter.unit) or (1.0,))[0]
            self.warn(
                f"{where} has {odd[0] / size:.4g} {parameter.unit}".strip()
                + f", outside the usual {low / size:g} to {high / size:g}. Check the value and its unit."
            )

    def _map(self, where: str, key: Key, spec: Values) -> np.ndarray:
        kind, inside = one_of(spec, "raster", "classes"), self.domain.inside
        if key.name == "soil_group" and spec["table"] is None:
            kind, spec = "classes", spec | {"classes": spec[kind], "table": SOIL_GROUP_CODES}
        if (kind == "classes") != (spec["table"] is not None) or (kind == "raster" and key.name in WORDS):
            raise InputError("give `classes` together with a `table`, or a `raster` of values without one.")
        with naming(label(spec[kind])):
            raster = self.domain.raster(spec[kind], spec["variable"])
            cells = raster.onto(self.domain.frame, "average" if kind == "raster" else "mode")
            if not np.isfinite(cells[inside]).any():
                raise InputError(
                    f"has no value on the domain. It has {raster.frame.extent()}, and the domain has "
                    f"{self.domain.frame.extent()}. Check its coordinate system."
                )
            if kind == "raster":
                values = cells * settle_unit(spec["unit"], raster.unit, key.kind)
                if (bad := inside & outside_range(key, values)).any():
                    raise InputError(
                        f"holds {cells[bad][0]:g} {self._at(bad)}. It must be {describe_range(key)}."
                    )
        if kind == "classes":
            values = self._classified(key, spec, np.where(inside, cells, np.nan))
        if (holes := inside & np.isnan(values)).any():
            if spec["missing"] is None:
                raise InputError(
                    f"{label(spec[kind])} has no value in {holes.sum():,} cells of the domain, the first "
                    f'{self._at(holes)}. Give `missing`: a value, or "nearest".'
                )
            self.warn(f"{where}: {holes.sum():,} cells without a value are filled by `missing`.")
            if spec["missing"] == "nearest":
                nearest = ndimage.distance_transform_edt(
                    np.isnan(values), self.domain.frame.cell_size[::-1], False, return_indices=True
                )
                values = values[tuple(nearest)]
            else:
                values[holes] = as_number(key, spec["missing"])
        # The model needs valid numbers outside the domain too.
        return np.where(inside, values, values[inside][0])

    def _classified(self, key: Key, spec: Values, cells: np.ndarray) -> np.ndarray:
        present = np.unique(cells[np.isfinite(cells)])
        if (fractions := present[present != np.round(present)]).size:
            raise InputError(
                f"{label(spec['classes'])} holds {fractions[0]:g}, which is no class. Give it as `raster`."
            )
        lookup = class_table(key, spec, present, self.folder, self.warn)
        codes = [int(code) for code in present if code in lookup]
        if len(codes) < len(present) and (spec["missing"] is None or not codes):
            unlisted = ", ".join(
                f"{code:.0f}" for code in [code for code in present if code not in lookup][:20]
            )
            if spec["table"] is SOIL_GROUP_CODES:
                raise InputError(
                    f"{unlisted} is not a code of a soil group. Use 1 to 4 for A to D and 11 to 14 for A/D "
                    "to D/D, or give a `table` of the codes, or `missing`."
                )
            remedy = "Add the rows, or give `missing`." if codes else "Check that it goes with this raster."
            raise InputError(f"the table has no value for class {unlisted}. {remedy}")
        index = np.where(np.isin(cells, codes), np.searchsorted(codes, cells), -1)
        values = tuple(lookup[code] for code in codes)
        self.classes[key.name] = Classes(index, tuple(codes), values)
        return np.array([*values, np.nan])[index]

    def _at(self, cells: np.ndarray) -> str:
        row, column = np.argwhere(cells)[0]
        return "at ({:.1f}, {:.1f})".format(*self.domain.centre((row, column)))
