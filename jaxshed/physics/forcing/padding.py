"""Forcing padded with intervals of no length, so that another storm on the same grid needs no new program."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxshed.numerics.checkpointing import bytes_of
from jaxshed.physics.forcing.rain_fields import GaugeRain
from jaxshed.physics.model import Model
from jaxshed.runtime.buckets import bucket, lengthen

_FEWEST_INTERVALS = 256
_FEWEST_NETWORKS = 4
_MOST_VALUES = {False: 2**16, True: 2**22}
"""Up to which a table may be padded to four times its length: for a storm, and for a record that grows."""
_TABLES = ("times", "rates", "network", "discharge", "depth")
_LINEAR = {"discharge", "depth"}


def padded(model: Model) -> Model:
    """A model with the same rain and boundaries at all times, whose tables have one of a few lengths."""
    model = _with_lengths(model, [_bucket_length(part, model.is_continuous) for part in _forcings(model)])
    return _with_parts(model, map(_with_spare_networks, _forcings(model))) if model.is_continuous else model


def forcing_bytes(model: Model, *, with_padding: bool = False) -> int:
    """Of the rain, the evaporation and the boundaries."""
    size = bytes_of(_forcings(model))
    for part in _forcings(model) if with_padding else ():
        if length := _bucket_length(part, model.is_continuous):
            size += bytes_of(_tables(part)) * (length - len(part.times)) // len(part.times)
    return size


def padded_alike(models: Sequence[Model]) -> list[Model]:
    """The models with each kind of forcing as long as the longest of that kind."""
    kinds = zip(*map(_forcings, models), strict=True)
    longest = [max(len(getattr(part, "times", ())) for part in kind) for kind in kinds]
    return [_with_lengths(model, longest) for model in models]


def without_forcing(model: Model) -> Model:
    """A model to compare with others, and not to run."""
    return _with_parts(model, [None] * len(_forcings(model)))


def forcing_as_far_as(model: Model, end: float) -> list[Any]:
    """What a run that stops at `end` meets of each forcing, however far its tables go on."""
    return [_as_far_as(part, end) for part in _forcings(model)]


def lengthened(forcing: Any, length: int) -> Any:
    """The same rain, inflow or stage with `length` times, of which the added ones repeat the last."""
    tables = _tables(forcing)
    if not tables or (extra := length - len(forcing.times)) <= 0:
        return forcing
    longer = [lengthen(table, len(table) + extra) for table in tables.values()]
    return eqx.tree_at(lambda part: [getattr(part, name) for name in tables], forcing, longer)


def _as_far_as(forcing: Any, end: float) -> Any:
    if not (tables := _tables(forcing)):
        return forcing
    times = np.asarray(forcing.times)
    count = int(np.searchsorted(times, end))
    kept = {name: np.asarray(table)[:count] for name, table in tables.items()}
    for name in kept.keys() & _LINEAR if count < len(times) else ():
        last = [np.interp(end, times, column) for column in np.asarray(tables[name]).T]
        # Single precision hides the rounding of the interpolation.
        kept[name] = np.vstack([kept[name], np.array(last, np.float32)])
    return eqx.tree_at(lambda part: [getattr(part, name) for name in kept], forcing, list(kept.values()))


def _bucket_length(forcing: Any, grows: bool) -> int:
    """The length to pad to, or zero to leave it."""
    if not (tables := _tables(forcing)):
        return 0
    count, width = len(forcing.times), max(table.size // len(table) for table in tables.values())
    if (length := bucket(count, _FEWEST_INTERVALS)) * width <= _MOST_VALUES[grows]:
        return length
    if count <= _FEWEST_INTERVALS and not grows:
        return 0
    # A large table grows by a quarter at most.
    step = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // step) * step


def _with_spare_networks(forcing: Any) -> Any:
    """Each new gap in a record of several gauges may add a network."""
    if not isinstance(forcing, GaugeRain):
        return forcing
    networks = lengthen(forcing.networks, bucket(len(forcing.networks), _FEWEST_NETWORKS))
    return eqx.tree_at(lambda rain: rain.networks, forcing, networks)


def _with_lengths(model: Model, lengths: Sequence[int]) -> Model:
    return _with_parts(model, map(lengthened, _forcings(model), lengths))


def _with_parts(model: Model, parts: Iterable[Any]) -> Model:
    return eqx.tree_at(_forcings, model, tuple(parts), is_leaf=lambda part: part is None)


def _forcings(model: Model) -> tuple[Any, ...]:
    """`eqx.tree_at` calls this with a marker in the place of each None."""
    return model.rain, model.inflow, model.stage, getattr(model.evaporation, "potential", model.evaporation)


def _tables(forcing: Any) -> dict[str, Any]:
    """The arrays that run along time: none for an absent forcing, or for rain of the user's own kind."""
    tables = {name: value for name, value in getattr(forcing, "__dict__", {}).items() if name in _TABLES}
    return tables if len(tables) > 1 and all(len(table) for table in tables.values()) else {}
