"""A parameter over the grid: one value, a raster, or classes with a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from jaxshed.case.case import Classes
from jaxshed.case.keys import Key
from jaxshed.case.limits import FEWER_PIXELS, FIELD_BYTES
from jaxshed.case.published.curve_numbers import SOIL_GROUP_CODES
from jaxshed.case.sections.class_tables import WORDS, as_number, class_table
from jaxshed.case.sections.domain import Domain
from jaxshed.case.sections.markers import cells_holding, stray_values, watched
from jaxshed.case.settings import Values, describe_range, find_key, one_of, outside_range
from jaxshed.errors import InputError
from jaxshed.io.rasters.raster import Raster
from jaxshed.io.text import Warn, label, naming
from jaxshed.io.units import parse_unit, settle_unit
from jaxshed.physics.parameters import PARAMETERS
from jaxshed.runtime.memory import check_memory
from jaxshed.terrain.cells import pieces

_FEW_PIXELS = 4_000_000


@dataclass(eq=False)
class FieldReader:
    """Reads parameters onto a domain, and keeps the `classes` of those that have them."""

    domain: Domain
    folder: Path
    warn: Warn
    classes: dict[str, Classes] = field(default_factory=dict)

    @property
    def dtype(self) -> type[np.floating]:
        """Several maps of many pixels are held while sub-grid tables are built."""
        return np.float32 if self._is_on_pixels and self.domain.terrain.bed.size > _FEW_PIXELS else np.float64

    @property
    def _is_on_pixels(self) -> bool:
        return self.domain.noun == "pixels"

    def read(self, where: str, value: Any) -> Any:
        """The number or the field, in SI, of the key at `where`. A word is its number in `WORDS`."""
        if isinstance(value, dict):
            return self.look_up(where, value, self.read_cells(where, value))
        key = find_key(where)
        with naming(where):
            return self.noticed(key.name, as_number(key, value), where)

    def read_cells(self, where: str, spec: Values) -> np.ndarray:
        """The map of the key at `where` on the domain: its values in SI, or the codes of its classes."""
        key, inside = find_key(where), self.domain.inside
        with naming(where):
            kind, spec = _settled(key, spec)
            if self._is_on_pixels:
                check_memory(FIELD_BYTES * inside.size, FEWER_PIXELS)
            with naming(label(spec[kind])):
                raster = self.domain.raster(spec[kind], spec["variable"], self.warn)
                if kind == "raster":
                    return self._values(where, key, spec, raster)
                codes = self._onto(raster, "mode")
                codes[~inside] = np.nan
                return codes

    def look_up(self, where: str, spec: Values, cells: np.ndarray) -> np.ndarray:
        """The field that `cells` from `read_cells` give, through any table, with its holes filled."""
        key = find_key(where)
        with naming(where):
            kind, spec = _settled(key, spec)
            values = self._classified(key, spec, cells) if kind == "classes" else cells
            return self.noticed(key.name, self._filled(where, key, spec, label(spec[kind]), values), where)

    def class_index(self, cells: np.ndarray, codes: Sequence[int]) -> np.ndarray:
        """The place of each cell's code among the sorted `codes`, or −1."""
        index = np.empty(cells.shape, np.min_scalar_type(-1 - len(codes)) if self._is_on_pixels else int)
        for rows in pieces(*cells.shape):
            index[rows] = np.where(np.isin(cells[rows], codes), np.searchsorted(codes, cells[rows]), -1)
        return index

    def noticed(self, name: str, values: Any, where: str) -> Any:
        """`values`, with a warning if they are unusual for their parameter."""
        if parameter := PARAMETERS.get(name):
            low, high = parameter.usual
            if (odd := np.extract((values < low) | (values > high), values)).size:
                size = (parse_unit(parameter.unit) or (1.0,))[0]
                self.warn(
                    f"{where} has {odd[0] / size:.4g} {parameter.unit}".strip()
                    + f", outside the usual {low / size:g} to {high / size:g}. Check the value and its unit."
                )
        return values

    def _onto(self, raster: Raster, method: str) -> np.ndarray:
        cells = raster.onto(self.domain.frame, method)
        if not np.isfinite(cells).any(where=self.domain.inside):
            raise InputError(
                f"has no value on the domain. It has {raster.frame.extent()}, and the domain has "
                f"{self.domain.frame.extent()}. Check its coordinate system."
            )
        return cells

    def _values(self, where: str, key: Key, spec: Values, raster: Raster) -> np.ndarray:
        # Dry or unpaved ground round a patch is ordinary. Ground that takes in nothing is not.
        parameter = PARAMETERS.get(key.name)
        zeros = parameter is not None and (parameter.positive or parameter.wetter < 0)
        seen, suspects = watched(raster, lambda values: stray_values(values, raster.packing, zeros))
        cells, inside = self._onto(seen, "average"), self.domain.inside
        values = cells * settle_unit(spec["unit"], raster.unit, key.kind)
        doubts = [
            f"{value:.8g} in {count:,} {self.domain.noun} of the domain, which is {reason}. If it is "
            "no-data, tag it so, as by gdal_edit -a_nodata "
            f"{(value - raster.packing[1]) / raster.packing[0]:.10g}, and give `missing`."
            for value, reason in suspects.items()
            if (count := np.sum(cells_holding(raster, value, self.domain.frame) & inside))
        ]
        if (bad := inside & outside_range(key, values)).any():
            raise InputError(
                f"holds {cells[bad][0]:g} {self._at(bad)}. It must be {describe_range(key)}."
                + "".join(f" It has {doubt}" for doubt in doubts)
            )
        for doubt in doubts:
            self.warn(f"{where}: {label(spec['raster'])} has {doubt}")
        del cells
        return values.astype(self.dtype, copy=False)

    def _filled(self, where: str, key: Key, spec: Values, name: str, values: np.ndarray) -> np.ndarray:
        inside = self.domain.inside
        if (holes := inside & np.isnan(values)).any():
            if spec["missing"] is None:
                raise InputError(
                    f"{name} has no value in {holes.sum():,} {self.domain.noun} of the domain, the first "
                    f'{self._at(holes)}. Give `missing`: a value, or "nearest".'
                )
            self.warn(f"{where}: {holes.sum():,} {self.domain.noun} without a value are filled by `missing`.")
            if spec["missing"] == "nearest":
                nearest = ndimage.distance_transform_edt(
                    np.isnan(values), self.domain.frame.cell_size[::-1], False, return_indices=True
                )
                values = values[tuple(nearest)]
            else:
                values = np.where(holes, as_number(key, spec["missing"]), values)
        # The model needs valid numbers outside the domain too.
        return np.where(inside, values, values.flat[inside.argmax()])

    def _classified(self, key: Key, spec: Values, cells: np.ndarray) -> np.ndarray:
        present = codes_in(cells)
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
        index = self.class_index(cells, codes)
        values = tuple(lookup[code] for code in codes)
        self.classes[key.name] = Classes(index, tuple(codes), values)
        return np.array([*values, np.nan], self.dtype)[index]

    def _at(self, cells: np.ndarray) -> str:
        row, column = divmod(int(cells.argmax()), cells.shape[1])
        return "at ({:.1f}, {:.1f})".format(*self.domain.centre((row, column)))


def codes_in(cells: np.ndarray) -> np.ndarray:
    """The distinct values other than NaN, in order."""
    strips = (cells[rows] for rows in pieces(*cells.shape))
    return np.unique(np.concatenate([np.unique(strip[np.isfinite(strip)]) for strip in strips]))


def _settled(key: Key, spec: Values) -> tuple[str, Values]:
    """Whether a map is a "raster" of values or "classes", and its keys with any table that is implied."""
    kind = one_of(spec, "raster", "classes")
    if key.name == "soil_group" and spec["table"] is None:
        kind, spec = "classes", spec | {"raster": None, "classes": spec[kind], "table": SOIL_GROUP_CODES}
    if (kind == "classes") != (spec["table"] is not None) or (kind == "raster" and key.name in WORDS):
        raise InputError("give `classes` together with a `table`, or a `raster` of values without one.")
    return kind, spec
