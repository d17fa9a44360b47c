"""A watershed and its storm."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxshed.errors import InputError
from jaxshed.numerics.arrays import Field, Plane, as_float
from jaxshed.physics.forcing.boundaries import Inflow, Stage
from jaxshed.physics.forcing.evaporation import Evaporation
from jaxshed.physics.forcing.rain import AbstractRain
from jaxshed.physics.losses.base import AbstractLoss
from jaxshed.physics.losses.green_ampt import Soil
from jaxshed.physics.parameters import (
    CROP_COEFFICIENT,
    INITIAL_STATES,
    LOSS_MODELS,
    LOSS_PARAMETERS,
    MANNING,
    OF_STRUCTURES,
    PARAMETERS,
    SOIL_STORE,
    structure_of,
)
from jaxshed.physics.routing import AbstractRouting, DiffusiveRouting
from jaxshed.physics.sections import Sections
from jaxshed.physics.soil_store import SoilStore
from jaxshed.physics.structures.base import AbstractStructures
from jaxshed.physics.structures.culverts import Culverts
from jaxshed.physics.structures.weirs import Weirs
from jaxshed.physics.variables import VARIABLES
from jaxshed.runtime.tracing import is_concrete
from jaxshed.terrain.grid import Faces, Grid, total
from jaxshed.terrain.subgrid.network import Stores, Subgrid


class Model(eqx.Module):
    """Everything that decides a flood, in SI units. Each parameter is a number or a field.

    Args:
        grid: The terrain.
        manning: Manning's n, in s/m^(1/3).
        rain: The storm.
        soil: The loss model, such as `Soil` for Green-Ampt. By default nothing infiltrates.
        routing: The law of the implicit solver.
        initial_depth: Water on the ground at the start, in m.
        initial_infiltration: F at the start on pervious ground, in m.
        inflow: Hydrographs that enter the domain.
        stage: Cells whose depth is held.
        subgrid: The terrain within the cells, which `load_case` builds. By default each cell is flat.
        soil_store: Lets a Green-Ampt soil fill, drain and dry. Its deficit is then that of the dry soil.
        evaporation: From open water, and from any soil store.
        culverts, weirs, sections, roofs: `load_case` builds these. `sections` are the sites that are lines
            or culverts, and `roofs` is the area of roof that drains onto each store, over that store's own.
    """

    grid: Grid
    manning: Field = eqx.field(converter=as_float)
    rain: AbstractRain
    soil: AbstractLoss = eqx.field(default_factory=Soil)
    routing: AbstractRouting = eqx.field(default_factory=DiffusiveRouting)
    initial_depth: Field = eqx.field(converter=as_float, default=0.0)
    initial_infiltration: Field = eqx.field(converter=as_float, default=0.0)
    inflow: Inflow | None = None
    stage: Stage | None = None
    subgrid: Subgrid | None = None
    soil_store: SoilStore | None = None
    evaporation: Evaporation | None = None
    culverts: Culverts | None = None
    weirs: Weirs | None = None
    sections: Sections | None = None
    roofs: Float[Array, "*stores"] | None = None

    def __check_init__(self) -> None:
        if self.soil_store is not None and not isinstance(self.soil, Soil):
            raise InputError(
                f"A soil store needs the Green-Ampt loss model, not {type(self.soil).__name__}. Give Soil."
            )
        mapped = (name for name in self.parameter_names if not structure_of(name))
        shapes = {name: self.parameter(name).shape for name in mapped}
        shapes["rain"] = jax.eval_shape(lambda: self.rain.depth(0.0, 1.0)).shape
        if (evaporation := self.evaporation) is not None:
            shapes["evaporation"] = jax.eval_shape(lambda: evaporation.potential.depth(0.0, 1.0)).shape
        for name, shape in shapes.items():
            if shape not in ((), self.grid.shape):
                raise InputError(
                    f"{name} has shape {shape}. Give one number, or a field of {self.grid.shape}."
                )
        for name in self.parameter_names:
            if is_concrete(self.parameter(name)):
                _check_values(name, np.asarray(self.parameter(name)))
        for name, boundary in (("inflow", self.inflow), ("stage", self.stage)):
            if boundary is not None:
                check_cells(self.grid, boundary.cells, name)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that this model has, which depend on its loss model."""
        optional = (*INITIAL_STATES, *SOIL_STORE, CROP_COEFFICIENT, *OF_STRUCTURES)
        others = [parameter for parameter in optional if self._owner(parameter.name)]
        return MANNING.name, *self.soil.parameter_names, *(parameter.name for parameter in others)

    @property
    def variables(self) -> tuple[str, ...]:
        """The series and maps that this model has."""
        has_store = self.soil_store is not None
        return tuple(
            name for name, variable in VARIABLES.items() if has_store or not variable.needs_soil_store
        )

    @property
    def is_continuous(self) -> bool:
        """Whether the ground dries between storms, so that a record of any length can be one run."""
        return self.soil_store is not None or self.evaporation is not None

    @property
    def structures(self) -> tuple[AbstractStructures, ...]:
        return tuple(each for each in (self.culverts, self.weirs) if each is not None)

    @property
    def impounds(self) -> bool:
        """Whether it has something behind which water may stand deep and level."""
        return bool(self.structures) or self.roofs is not None

    @property
    def _weather(self) -> dict[str, AbstractRain]:
        potential = {} if self.evaporation is None else {"evaporation": self.evaporation.potential}
        return {"rain": self.rain, **potential}

    def parameter(self, name: str) -> Field:
        """One of the parameters, by name. An impervious share that was not given is zero."""
        value = self._held(name)
        return np.zeros((), self.manning.dtype) if value is None else value  # type: ignore[return-value]

    def with_parameters(self, **values: ArrayLike) -> "Model":
        """A copy with other values of any of `parameter_names`.

        With sub-grid terrain, a field sets the mean of each cell and keeps the pattern within it. A number
        holds everywhere. A parameter of culverts or weirs is a number, or one for each of them.
        """
        new = [self._shaped(name, as_float(value)) for name, value in values.items()]
        model = eqx.tree_at(lambda model: [model._held(name) for name in values], self, new, is_leaf=_is_none)
        for name, value in zip(values, new, strict=True):
            if PARAMETERS[name].bounded and is_concrete(value):
                # A negative value passes, so that central differences can be taken at zero.
                _check_values(name, np.maximum(np.asarray(value), 0))
        uniform = {name for name, value in zip(values, new, strict=True) if not value.ndim}
        if self.subgrid is not None and uniform & (relative := self.subgrid.relative).keys():
            return model._with_relative({name: relative[name] for name in relative.keys() - uniform})
        return model

    def with_culvert(
        self,
        name: str,
        *,
        diameter: ArrayLike | None = None,
        width: ArrayLike | None = None,
        height: ArrayLike | None = None,
        blockage: ArrayLike | None = None,
    ) -> "Model":
        """A copy in which one culvert has another size, in m, or blockage. Each can be traced."""
        if self.culverts is None:
            raise InputError("The model has no culvert. Add a [[culvert]] to its case.")
        changed = self.culverts.resized(name, diameter, width, height, blockage)
        return eqx.tree_at(lambda model: model.culverts, self, changed)

    def with_weir(self, name: str, *, crest: ArrayLike) -> "Model":
        """A copy in which one weir is raised or lowered whole, until its lowest point is at `crest`, in m."""
        if (weirs := self.weirs) is None:
            raise InputError("The model has no weir. Add a [[weir]] to its case.")
        crests = weirs.crest.at[weirs.index(name)].set(crest)
        return eqx.tree_at(lambda model: model.weirs.crest, self, crests)

    def _shaped(self, name: str, value: Array) -> Array:
        if not (kind := structure_of(name)):
            return value
        if value.shape not in ((), shape := self.parameter(name).shape):
            raise InputError(
                f"{name} has shape {value.shape}. Give one number, or one for each of the {shape[0]} {kind}."
            )
        return jnp.broadcast_to(value, shape)

    def _with_relative(self, relative: dict[str, Stores]) -> "Model":
        assert self.subgrid is not None
        return eqx.tree_at(lambda model: model.subgrid, self, replace(self.subgrid, relative=relative))

    def _owner(self, name: str) -> eqx.Module | None:
        parameter = PARAMETERS.get(name)
        if parameter in SOIL_STORE:
            return self.soil_store
        if parameter is CROP_COEFFICIENT:
            return self.evaporation
        if kind := structure_of(name):
            return getattr(self, kind)
        return self.soil if parameter in LOSS_PARAMETERS else self

    def _held(self, name: str) -> Field | None:
        owner = self._owner(name)
        if name not in PARAMETERS or not hasattr(owner, name):
            owners = {f"the {model.title} model": model.names for model in LOSS_MODELS}
            owners["the soil store, which needs `storage`"] = tuple(p.name for p in SOIL_STORE)
            owners["evaporation"] = (CROP_COEFFICIENT.name,)
            owners |= {p.structure: (p.name,) for p in OF_STRUCTURES}
            other = next((f": it belongs to {title}" for title, names in owners.items() if name in names), "")
            raise InputError(
                f"'{name}' is not a parameter of this model{other}. "
                f"This one has {', '.join(self.parameter_names)}."
            )
        return getattr(owner, name)

    def discharge(self, depth: Plane) -> Faces:
        """φ(h, z, n): the four discharges that leave each cell, in m³/s."""
        return self.routing.discharge(self.grid, self.manning, depth, self.grid.neighbours(depth))

    def net_inflow(self, leaving: Faces) -> Plane:
        """(Q_in − Q_out) / A: what routing adds to the depth of each cell."""
        return (self.grid.arriving(leaving) - total(leaving)) * (1 / self.grid.cell_area)

    def rainfall(self, start: Array, end: Array) -> Plane:
        """The depth of rain from `start` to `end`."""
        return self.grid.fill(self.rain.depth(start, end))

    def with_roofs(self, rain: Float[Array, "*stores"]) -> Float[Array, "*stores"]:
        """The depth of rain on each store, and that which runs off the roofs beside it."""
        return rain if self.roofs is None else rain * (1 + self.roofs)

    def supply(self, start: Array, end: Array) -> Plane:
        """The depth that rain and inflows add from `start` to `end`."""
        rain = self.with_roofs(self.rainfall(start, end))
        return rain if self.inflow is None else rain + self.inflow.depth(self.grid, start, end)

    def hold(self, depth: Plane, time: Array) -> Plane:
        """`depth` with any stage boundary imposed."""
        return depth if self.stage is None else self.stage.impose(depth, time)


def check_cells(grid: Grid, cells: ArrayLike, name: str) -> None:
    """Refuse a (row, column) outside the domain, which JAX would silently move to the edge."""
    if is_concrete((cells, grid.mask)):
        mask = np.asarray(grid.mask)
        for row, col in np.asarray(cells).reshape(-1, 2):
            if not (0 <= row < mask.shape[0] and 0 <= col < mask.shape[1] and mask[row, col]):
                raise InputError(f"{name}: ({row}, {col}) is outside the domain. Give a (row, column) in it.")


def _is_none(value: object) -> bool:
    return value is None


def _check_values(name: str, values: np.ndarray) -> None:
    parameter = PARAMETERS[name]
    allowed, remedy = (values > 0, "positive") if parameter.positive else (values >= 0, "zero or more")
    if parameter.bounded:
        remedy = f"{'above 0 and at most' if parameter.positive else 'between 0 and'} {parameter.bound:g}"
    bad = ~(allowed & (values <= parameter.bound) & np.isfinite(values))
    if bad.any():
        raise InputError(f"{name} holds {values[bad].flat[0]}. It must be finite and {remedy} in every cell.")
