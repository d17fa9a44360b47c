"""What is uncertain, and by how much. Propagation and Monte Carlo read the same description."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, make_dataclass
from typing import Any

import numpy as np

from jaxshed.errors import InputError
from jaxshed.numerics.namespace import array_namespace
from jaxshed.physics.parameters import SOURCES, structure_of
from jaxshed.runtime.tracing import is_concrete


@dataclass(frozen=True, eq=False)
class Source:
    """The error of one input, relative to its value.

    Args:
        cv: The coefficient of variation: a number, or a field. It may be traced, and is then not checked.
        length: Errors a distance d apart have correlation exp(−d / length), in m. At zero the cells' errors
            are independent. By default one error applies to the whole basin.
        time: The same in time, in s, for rain only. By default the error is constant in time.
    """

    cv: Any
    length: float = math.inf
    time: float = math.inf

    def __post_init__(self) -> None:
        _require_concrete((self.length, self.time), "A correlation length or time")
        if is_concrete(self.cv) and not np.all(np.isfinite(self.cv) & (np.asarray(self.cv) >= 0)):
            raise InputError("A coefficient of variation is negative or not finite. Give one such as 0.2.")
        if not (self.length >= 0 and self.time >= 0):
            raise InputError("A correlation length or time is negative. Give zero or more, or leave it out.")


class Factor:
    """Any covariance L Lᵀ, given by the columns of L in SI units.

    Each argument is named after an input, and holds one change of it for each column along its first axis.
    A change of `rain` is a rate for each interval of the model's rain. Columns may change several inputs at
    once. Samples are normal, and cut off where an input would leave its range.

    With `logarithmic`, the columns change the logarithms of the parameters, and of the odds of those
    with an upper bound. No sample then leaves its range, and the model's own values are the medians.
    """

    def __init__(self, *, logarithmic: bool = False, **columns: Any) -> None:
        if logarithmic and "rain" in columns:
            raise InputError("A logarithmic Factor cannot change rain. Give the rain a Source.")
        self.logarithmic = logarithmic
        self.columns = {name: array_namespace(v).asarray(v, float) for name, v in columns.items()}
        counts = {values.shape[:1] for values in self.columns.values()}
        if not set(columns) <= set(SOURCES):
            raise InputError(f"A Factor cannot change {sorted(columns)}. Choose from {', '.join(SOURCES)}.")
        if len(counts) != 1 or counts & {(), (0,)}:
            raise InputError(
                "Give a Factor the same number of columns, along the first axis, for each input."
            )
        if not all(np.isfinite(values).all() for values in self.columns.values() if is_concrete(values)):
            raise InputError("A column of the Factor is not finite. Give zero outside the domain.")

    @classmethod
    def from_members(cls, **members: Any) -> "Factor":
        """The covariance of an ensemble, such as a rain forecast. Give the model the members' mean."""
        values = {name: array_namespace(v).asarray(v, float) for name, v in members.items()}
        if any(value.ndim == 0 or len(value) < 2 for value in values.values()):
            raise InputError("An ensemble needs two or more members, along the first axis.")
        return cls(**{name: (v - v.mean(0)) / math.sqrt(len(v) - 1) for name, v in values.items()})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


_EverySource: Any = make_dataclass(
    "_EverySource",
    [(name, Source | float | None, None) for name in SOURCES],
    frozen=True,
    eq=False,
    kw_only=True,
)


@dataclass(frozen=True, eq=False)
class Uncertainty(_EverySource):
    """The uncertain inputs. Each is a `Source`, or a coefficient of variation for a basin-wide error.

    Any other parameter of the model is given by its name, as in `Uncertainty(rain=0.2, curve_number=0.05)`.

    Args:
        correlations: For pairs of names, such as `{("conductivity", "suction"): -0.5}`. The two need the
            same correlation length and time.
        factor: A further error, independent of the rest.
    """

    rain: Source | float | None = None
    manning: Source | float | None = None
    conductivity: Source | float | None = None
    suction: Source | float | None = None
    moisture_deficit: Source | float | None = None
    initial_depth: Source | float | None = None
    initial_infiltration: Source | float | None = None
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    factor: Factor | None = None

    def __post_init__(self) -> None:
        sources = self.sources
        _require_concrete(list(self.correlations.values()), "A correlation between sources")
        for name, source in sources.items():
            if name != "rain" and math.isfinite(source.time):
                raise InputError(f"{name} has a correlation time, which only rain can have. Leave it out.")
            if (kind := structure_of(name)) and (np.ndim(source.cv) or 0 < source.length < math.inf):
                raise InputError(
                    f"{name} belongs to {kind}, so its cv is one number. Give no length for an error that "
                    "they all share, or a length of 0 for independent ones."
                )
        for (a, b), coefficient in self.correlations.items():
            if a == b or a not in sources or b not in sources or not -1 <= coefficient <= 1:
                raise InputError(
                    f"'{a}' and '{b}' cannot have correlation {coefficient}. Name two different sources that "
                    "have a coefficient of variation, and give a value from -1 to 1."
                )
            if (sources[a].length, sources[a].time) != (sources[b].length, sources[b].time):
                raise InputError(f"{a} and {b} are correlated. Give them one correlation length and time.")
            if structure_of(a) != structure_of(b) and math.isfinite(sources[a].length):
                raise InputError(f"{a} and {b} vary over different places. Remove their correlation.")
        if sources and np.linalg.eigvalsh(self.correlation(tuple(sources))).min() < -1e-9:
            raise InputError("The correlations contradict one another. Bring some of them nearer to zero.")

    @property
    def sources(self) -> dict[str, Source]:
        """Those that were given, by name."""
        given = {name: getattr(self, name) for name in SOURCES if getattr(self, name) is not None}
        return {name: value if isinstance(value, Source) else Source(value) for name, value in given.items()}

    def correlation(self, names: tuple[str, ...]) -> np.ndarray:
        """The correlation matrix of some sources."""
        pairs = self.correlations
        return np.array([[pairs.get((a, b), pairs.get((b, a), float(a == b))) for b in names] for a in names])


def _require_concrete(values: Any, what: str) -> None:
    if not is_concrete(values):
        raise InputError(
            f"{what} cannot be traced by jit, vmap or grad. Give a Python number, or give the covariance as "
            "a Factor, whose columns can be traced."
        )
