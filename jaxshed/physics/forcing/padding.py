"""Forcing padded with intervals of no length, so that another storm on the same grid needs no new program."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from jaxshed.physics.model import Model
from jaxshed.runtime.buckets import bucket, lengthen

_FEWEST_INTERVALS = 256
_MOST_VALUES = 2**16
"""Every step weighs every interval, so large tables are left as they are."""
_TABLES = ("times", "rates", "network", "discharge", "depth")


def padded(model: Model) -> Model:
    """A model with the same rain and boundaries at all times, whose tables have one of a few lengths."""
    return _with_lengths(model, [_bucket_length(part) for part in _forcings(model)])


def padded_alike(models: Sequence[Model]) -> list[Model]:
    """The models with each kind of forcing as long as the longest of that kind."""
    kinds = zip(*map(_forcings, models), strict=True)
    longest = [max(len(getattr(part, "times", ())) for part in kind) for kind in kinds]
    return [_with_lengths(model, longest) for model in models]


def lengthened(forcing: Any, length: int) -> Any:
    """The same rain, inflow or stage with `length` times, of which the added ones repeat the last."""
    tables = _tables(forcing)
    if not tables or (extra := length - len(forcing.times)) <= 0:
        return forcing
    longer = [lengthen(table, len(table) + extra) for table in tables.values()]
    return eqx.tree_at(lambda part: [getattr(part, name) for name in tables], forcing, longer)


def _bucket_length(forcing: Any) -> int:
    """The length to pad to, or zero to leave it."""
    if not (tables := _tables(forcing)):
        return 0
    length = bucket(len(forcing.times), _FEWEST_INTERVALS)
    return length * (length * max(table.size // len(table) for table in tables.values()) <= _MOST_VALUES)


def _with_lengths(model: Model, lengths: Sequence[int]) -> Model:
    parts = tuple(map(lengthened, _forcings(model), lengths))
    return eqx.tree_at(_forcings, model, parts, is_leaf=lambda part: part is None)


def _forcings(model: Model) -> tuple[Any, ...]:
    return model.rain, model.inflow, model.stage


def _tables(forcing: Any) -> dict[str, Any]:
    """The arrays that run along time: none for an absent forcing, or for rain of the user's own kind."""
    tables = {name: value for name, value in getattr(forcing, "__dict__", {}).items() if name in _TABLES}
    return tables if len(tables) > 1 and all(len(table) for table in tables.values()) else {}
