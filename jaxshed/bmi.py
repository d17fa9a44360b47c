"""The Basic Model Interface 2.0, through which a coupling framework steps the model."""

import warnings
from typing import NamedTuple, NoReturn

import bmipy
import jax
import numpy as np

from jaxshed.case.case import Case
from jaxshed.case.load import load_case
from jaxshed.errors import InputError
from jaxshed.io.rasters.map_unit import map_unit
from jaxshed.io.text import suggest
from jaxshed.physics.variables import VARIABLES
from jaxshed.workflows.stepper import Stepper

__all__ = ["Bmi"]
_CELLS, _SCALAR = 0, 1
_RAIN = "atmosphere_water__rainfall_volume_flux"
_EVAPORATION = "land_surface_water__potential_evaporation_volume_flux"
_INPUTS = (_RAIN, _EVAPORATION)


class _Variable(NamedTuple):
    name: str
    """The name that `Stepper` gives it."""
    units: str
    grid: int = _CELLS
    needs: str = ""
    """What a case must give to have it, if not all do."""


_VARIABLES = {
    _RAIN: _Variable("rain", "m s-1"),
    # Depth is the first output, and a framework may pick outputs by their place.
    **{
        VARIABLES[name].standard_name: _Variable(name, VARIABLES[name].units)
        for name in ("depth", *VARIABLES)
        if not VARIABLES[name].needs_soil_store
    },
    "land_surface__elevation": _Variable("elevation", "m"),
    "basin_outlet_water_x-section__volume_flow_rate": _Variable("outflow", "m3 s-1", _SCALAR),
    "basin_outlet_water_x-section__time_integral_of_volume_flow_rate": _Variable("volume", "m3", _SCALAR),
    _EVAPORATION: _Variable("evaporation", "m s-1", needs="[evaporation]"),
    VARIABLES["saturation"].standard_name: _Variable("saturation", "1", needs="soil.storage"),
}


class Bmi(bmipy.Bmi):
    """The nominal run of a case file, with CSDMS standard names. Arrays start in the south-west."""

    def __init__(self) -> None:
        self._running: Stepper | None = None
        self._values: dict[str, np.ndarray] = {}
        self._shown: dict[str, np.ndarray] = {}

    def initialize(self, config_file: str) -> None:
        with jax.enable_x64(True):
            case = load_case(config_file)
        for warning in case.warnings:
            warnings.warn(warning, stacklevel=2)
        if (unit := map_unit(case.crs)).metres != 1:
            # Frameworks that know only BMI 2.0 cannot ask for the unit.
            warnings.warn(
                f"The grid's spacing and coordinates are in {unit.symbol}, as the map is, and all values are "
                "SI. A cell is {:.6g} m by {:.6g} m.".format(*case.domain.frame.cell_size),
                stacklevel=2,
            )
        self._running = Stepper(case)
        has = self._running.values()
        self._values = {
            name: np.zeros(self.get_grid_size(variable.grid))
            for name, variable in _VARIABLES.items()
            if variable.name in has
        }
        self._show()

    def update(self) -> None:
        self.update_until(self._stepper.next_time)

    def update_until(self, time: float) -> None:
        for name in self.get_input_var_names():
            if not np.array_equal(rates := self.get_value_ptr(name), self._shown[name], equal_nan=True):
                # A framework has written through the pointer.
                self.set_value(name, rates)
        try:
            self._stepper.advance(float(time))
        finally:
            self._show()

    def finalize(self) -> None:
        self._running, self._values = None, {}

    def get_component_name(self) -> str:
        return "jaxshed"

    def get_input_item_count(self) -> int:
        return len(self.get_input_var_names())

    def get_output_item_count(self) -> int:
        return len(self.get_output_var_names())

    def get_input_var_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self._names if name in _INPUTS)

    def get_output_var_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self._names if name not in _INPUTS)

    def get_var_grid(self, name: str) -> int:
        return self._variable(name).grid

    def get_var_type(self, name: str) -> str:
        return str(self.get_value_ptr(name).dtype)

    def get_var_units(self, name: str) -> str:
        return self._variable(name).units

    def get_var_itemsize(self, name: str) -> int:
        return self.get_value_ptr(name).itemsize

    def get_var_nbytes(self, name: str) -> int:
        return self.get_value_ptr(name).nbytes

    def get_var_location(self, name: str) -> str:
        self._variable(name)
        return "node"

    def get_current_time(self) -> float:
        return self._stepper.time

    def get_start_time(self) -> float:
        return 0.0

    def get_end_time(self) -> float:
        return float(self._case.times[-1])

    def get_time_units(self) -> str:
        return "s"

    def get_time_step(self) -> float:
        return float(self._case.times[1] - self._case.times[0])

    def get_value(self, name: str, dest: np.ndarray) -> np.ndarray:
        values = self.get_value_ptr(name)
        dest[...] = values.reshape(_fitting(name, dest, values.size).shape)
        return dest

    def get_value_ptr(self, name: str) -> np.ndarray:
        self._variable(name)
        return self._values[name] if self._running else _uninitialised()

    def get_value_at_indices(self, name: str, dest: np.ndarray, inds: np.ndarray) -> np.ndarray:
        dest[...] = self.get_value_ptr(name)[inds]
        return dest

    def set_value(self, name: str, src: np.ndarray) -> None:
        size = self.get_value_ptr(name).size
        self.set_value_at_indices(name, np.arange(size), _fitting(name, np.ravel(src), size))

    def set_value_at_indices(self, name: str, inds: np.ndarray, src: np.ndarray) -> None:
        values = self.get_value_ptr(name)
        if name not in self.get_input_var_names():
            raise InputError(
                f"{name} is an output. Only {' and '.join(self.get_input_var_names())} can be set."
            )
        changed = values.copy()
        changed[inds] = src
        self._stepper.hold(_VARIABLES[name].name, changed.reshape(self._case.bed.shape)[::-1])
        values[:], self._shown[name] = changed, changed

    def get_grid_type(self, grid: int) -> str:
        return "uniform_rectilinear" if self._shape(grid) else "scalar"

    def get_grid_rank(self, grid: int) -> int:
        return len(self._shape(grid))

    def get_grid_size(self, grid: int) -> int:
        return int(np.prod(self._shape(grid)))

    def get_grid_node_count(self, grid: int) -> int:
        return self.get_grid_size(grid)

    def get_grid_shape(self, grid: int, shape: np.ndarray) -> np.ndarray:
        shape[:] = self._shape(grid)
        return shape

    def get_grid_spacing(self, grid: int, spacing: np.ndarray) -> np.ndarray:
        self._axes(grid)
        spacing[:] = -self._case.transform.e, self._case.transform.a
        return spacing

    def get_grid_origin(self, grid: int, origin: np.ndarray) -> np.ndarray:
        origin[:] = [axis[0] for axis in self._axes(grid)]
        return origin

    def get_grid_x(self, grid: int, x: np.ndarray) -> np.ndarray:
        x[:] = self._axes(grid)[1]
        return x

    def get_grid_y(self, grid: int, y: np.ndarray) -> np.ndarray:
        y[:] = self._axes(grid)[0]
        return y

    def get_grid_coordinate_units(self, grid: int) -> tuple[str, ...]:
        """The unit of y and of x, and so of the spacing, as in the BMI's geospatial extension."""
        return (map_unit(self._case.crs).udunits,) * self.get_grid_rank(grid)

    def _not_applicable(self, *arguments: object, **named: object) -> NoReturn:
        raise NotImplementedError("The grids of jaxshed are a two-dimensional raster and a scalar.")

    get_grid_z = get_grid_edge_count = get_grid_face_count = get_grid_edge_nodes = _not_applicable
    get_grid_face_edges = get_grid_face_nodes = get_grid_nodes_per_face = _not_applicable

    @property
    def _stepper(self) -> Stepper:
        return self._running or _uninitialised()

    @property
    def _case(self) -> Case:
        return self._stepper.case

    def _shape(self, grid: int) -> tuple[int, ...]:
        if grid not in (_CELLS, _SCALAR):
            raise InputError(f"There is no grid {grid}. The cells are {_CELLS}, and the outlet is {_SCALAR}.")
        return self._case.bed.shape if grid == _CELLS else ()

    def _axes(self, grid: int) -> tuple[np.ndarray, np.ndarray]:
        """The y and x of the centres of the cells, both increasing."""
        rows, columns = self._shape(grid) or self._not_applicable()
        at = self._case.transform
        return at.f + at.e * (np.arange(rows)[::-1] + 0.5), at.c + at.a * (np.arange(columns) + 0.5)

    def _show(self) -> None:
        """Refresh the arrays in place, so that pointers stay good."""
        values = self._stepper.values()
        for name, shown in self._values.items():
            shown[:] = np.atleast_1d(values[_VARIABLES[name].name])[::-1].ravel()
        self._shown = {name: self._values[name].copy() for name in self.get_input_var_names()}

    @property
    def _names(self) -> list[str]:
        """The variables of the case; or before there is one, those that every case has."""
        return list(self._values) or [name for name, variable in _VARIABLES.items() if not variable.needs]

    def _variable(self, name: str) -> _Variable:
        if name not in _VARIABLES:
            raise InputError(f'There is no variable "{name}". {suggest(name, self._names)}')
        if self._running and name not in self._values:
            raise InputError(f"This case has no {name}. Give it {_VARIABLES[name].needs}.")
        return _VARIABLES[name]


def _fitting(name: str, array: np.ndarray, size: int) -> np.ndarray:
    if array.size != size:
        raise InputError(
            f"{name} has {size} values, and the array has {array.size}. Size it by get_grid_size."
        )
    return array


def _uninitialised() -> NoReturn:
    raise InputError("The model has no case. Call initialize with a case file first.")
