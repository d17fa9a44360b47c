"""The one table of parameters, and the loss models that own them. Nothing heavy is imported here.

The model's checks, the keys of the case file, uncertainty, calibration, sensitivity maps and parameters.toml
all read it. A parameter that is listed here can be a raster, be uncertain, be fitted and be saved.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    """One row of the table. Values are SI, and none is negative.

    Attributes:
        name, description: Its key in the case file, and its line in the manual.
        dimension, unit: A dimension of `io.units`, or "number"; and the unit in which people read it.
        largest: A case file is refused a greater value.
        wetter: +1 if more of it brings more runoff, −1 if less, and 0 if it changes only the timing.
        positive: Whether zero is refused.
        bounded: Whether `largest` is a physical bound. Errors and fits then multiply the odds
            value / (largest − value), where otherwise they multiply the value.
        of_event: Whether it belongs to one storm and not to the ground. A fit then carries over as a factor.
        threshold: Whether the flood feels it only around the moment when it is met. Its gradient can then
            mislead, so a fit first tries values across its prior.
        optional: Whether a case may leave it out.
        usual: A case file is warned of a value outside this range.
        aliases: Other names of its column in a table of classes.
        structure: "culverts" or "weirs", if it has a value for each of those and not for each cell.
    """

    name: str
    description: str
    dimension: str
    unit: str
    largest: float
    wetter: int
    positive: bool = False
    bounded: bool = False
    of_event: bool = False
    threshold: bool = False
    optional: bool = False
    usual: tuple[float, float] = (0.0, math.inf)
    aliases: tuple[str, ...] = ()
    structure: str = ""

    @property
    def bound(self) -> float:
        """The greatest value that has a meaning."""
        return self.largest if self.bounded else math.inf


@dataclass(frozen=True)
class LossModel:
    """A subclass of `AbstractLoss`, by its module in `physics.losses` and its name, and its parameters."""

    title: str
    where: str
    parameters: tuple[Parameter, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)


_MM_PER_HOUR = 1e-3 / 3600

# fmt: off
MANNING = Parameter("manning", "Manning's n, in s/m^(1/3).", "number", "", 10, 0, positive=True,
                    usual=(0.005, 1.0), aliases=("mannings n", "manning n", "n", "roughness"))

GREEN_AMPT = LossModel("Green-Ampt", "green_ampt:Soil", (
    Parameter("conductivity", "Green-Ampt conductivity.", "rate", "mm/h", 1, -1,
              usual=(0.0, 2000 * _MM_PER_HOUR), aliases=("hydraulic conductivity", "ks", "ksat", "k")),
    Parameter("suction", "Suction head at the wetting front.", "length", "mm", 100, -1,
              usual=(0.0, 3.0), aliases=("suction head", "psi", "ψ")),
    Parameter("moisture_deficit", "Porosity that the front has yet to fill.", "number", "", 1, -1,
              bounded=True, of_event=True, usual=(0.0, 0.7), aliases=("deficit", "delta theta", "δθ")),
))

CURVE_NUMBER = LossModel("curve number", "curve_number:CurveNumber", (
    Parameter("curve_number", "The curve number. It acts on rain alone.", "number", "", 100, +1,
              positive=True, bounded=True, usual=(25.0, 100.0), aliases=("cn",)),
    Parameter("initial_abstraction_ratio", "Initial abstraction over potential retention. Else 0.2.",
              "number", "", 1, -1, bounded=True, optional=True, usual=(0.0, 0.4), aliases=("lambda", "λ")),
))

INITIAL_CONTINUING = LossModel("initial and continuing loss", "initial_continuing:InitialContinuing", (
    Parameter("initial_loss", "The depth that the ground takes before any runs off.", "length", "mm", 100, -1,
              of_event=True, threshold=True, usual=(0.0, 0.2), aliases=("il",)),
    Parameter("continuing_loss", "The rate at which it takes water after that.", "rate", "mm/h", 1, -1,
              usual=(0.0, 500 * _MM_PER_HOUR), aliases=("cl", "constant loss", "constant rate")),
))

HORTON = LossModel("Horton", "horton:Horton", (
    Parameter("initial_rate", "Horton's capacity of dry ground.", "rate", "mm/h", 1, -1, of_event=True,
              usual=(0.0, 2000 * _MM_PER_HOUR), aliases=("f0", "maximum rate", "max rate")),
    Parameter("final_rate", "Horton's capacity of wet ground.", "rate", "mm/h", 1, -1,
              usual=(0.0, 500 * _MM_PER_HOUR), aliases=("fc", "minimum rate", "min rate")),
    Parameter("decay_time", "One over Horton's decay constant.", "time", "min", 1e7, -1, positive=True,
              usual=(30.0, 86400.0)),
))

LOSS_MODELS = (
    GREEN_AMPT,
    CURVE_NUMBER,
    INITIAL_CONTINUING,
    HORTON,
)

IMPERVIOUS = Parameter("impervious", "The share of each cell that takes nothing in, with any loss model.",
                       "number", "", 1, +1, bounded=True, optional=True,
                       aliases=("imperviousness", "impervious share", "impervious fraction"))

INITIAL_DEPTH = Parameter("initial_depth", "Water on the ground at the start.", "length", "mm", 11000, +1,
                          of_event=True, optional=True)
INITIAL_INFILTRATION = Parameter("initial_infiltration", "Depth already infiltrated.", "length", "mm", 100,
                                 +1, of_event=True, optional=True, usual=(0.0, 2.0))

SOIL_STORE = (
    Parameter("storage", "With Green-Ampt: the water held between dry and saturated.", "length",
              "mm", 100, -1, optional=True, usual=(0.005, 3.0), aliases=("soil storage", "storage capacity")),
    Parameter("transmissivity", "The downhill flow of a full soil, for each unit of width and slope. Else 0.",
              "transmissivity", "m2/h", 10, 0, optional=True, usual=(0.0, 1000 / 3600)),
    Parameter("initial_saturation", "The share of `storage` that is full at the start.", "number", "", 1, +1,
              bounded=True, of_event=True, optional=True),
    Parameter("drainage_exponent", "The downhill flow goes as this power of the saturation. Else 3.",
              "number", "", 20, 0, positive=True, optional=True, usual=(1.0, 12.0)),
)
CROP_COEFFICIENT = Parameter("crop_coefficient", "A factor on the potential evaporation. Else 1.", "number",
                             "", 10, -1, optional=True, usual=(0.0, 2.0), aliases=("kc", "crop factor"))

OF_STRUCTURES = (
    Parameter("blockage", "The share of a culvert's area that is blocked.", "number", "", 1, 0, bounded=True,
              optional=True, structure="culverts"),
    Parameter("weir_coefficient", "C of a weir, in m^0.5/s.", "number", "", 2.5, 0, positive=True,
              optional=True, structure="weirs"),
)
# fmt: on

LOSS_PARAMETERS = (*(parameter for model in LOSS_MODELS for parameter in model.parameters), IMPERVIOUS)
INITIAL_STATES = (INITIAL_DEPTH, INITIAL_INFILTRATION)
PARAMETERS = {
    parameter.name: parameter
    for parameter in (
        MANNING,
        *LOSS_PARAMETERS,
        *INITIAL_STATES,
        *SOIL_STORE,
        CROP_COEFFICIENT,
        *OF_STRUCTURES,
    )
}
SOURCES = ("rain", *PARAMETERS)
"""The inputs that can be uncertain."""


def structure_of(source: str) -> str:
    """The kind of structure that has a value of a source, or "" for one that covers the ground."""
    return PARAMETERS[source].structure if source in PARAMETERS else ""


def wetter_sign(source: str) -> int:
    """Which way a source must change to bring more runoff."""
    return PARAMETERS[source].wetter if source in PARAMETERS else 1


def threshold_sign(source: str) -> int:
    """1 for a source that is a threshold, and else 0."""
    return int(source in PARAMETERS and PARAMETERS[source].threshold)
