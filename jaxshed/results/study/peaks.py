"""The greatest value at each place in every storm: the critical durations, and the tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxshed.results.study.envelope import TIE
from jaxshed.results.variables import STATISTICS

if TYPE_CHECKING:
    from jaxshed.case.sections.study import Design

MEAN, _LOWER, _UPPER = map(STATISTICS.index, ("mean", "lower", "upper"))


@dataclass(frozen=True, eq=False)
class Peaks:
    """Of one variable. `kind` heads the column of the places' `names`."""

    design: Design
    kind: str
    names: Sequence[str]
    values: Float[np.ndarray, "place period duration statistic"]

    @classmethod
    def of(cls, design: Design, kind: str, names: Sequence[str], storms: Sequence[np.ndarray]) -> Peaks:
        """From an array by statistic and place for each of the design's storms."""
        shape = len(design.return_periods), len(design.durations), len(STATISTICS), len(names)
        return cls(design, kind, names, np.moveaxis(np.reshape(storms, shape), -1, 0))

    @cached_property
    def sizes(self) -> Float[np.ndarray, "place period duration"]:
        return np.abs(self.values[..., MEAN])

    @cached_property
    def critical(self) -> Int[np.ndarray, "place period"]:
        """The index of the duration whose best estimate is largest; of equal ones, the shortest."""
        return ((1 + TIE) * self.sizes >= self.sizes.max(-1, keepdims=True)).argmax(-1)

    def by_storm(self) -> pd.DataFrame:
        """A row for each place and storm."""
        table = self._table(self.values, duration_s=self.design.durations)
        table["critical"] = (np.arange(len(self.design.durations)) == self.critical[..., None]).ravel()
        return table

    def by_period(self) -> pd.DataFrame:
        """The critical storm of each place and return period. For the band's edges, see `envelope`."""
        values = np.take_along_axis(self.values, self.critical[..., None, None], 2)[:, :, 0]
        edges = self.values[..., [_LOWER, _UPPER]]
        is_reverse = values[..., [MEAN]] < 0
        values[..., [_LOWER, _UPPER]] = np.where(is_reverse, edges.min(2), edges.max(2))
        table = self._table(values)
        table.insert(2, "annual_probability", np.tile(self.design.probabilities, len(self.names)))
        table.insert(3, "duration_s", np.array(self.design.durations)[self.critical].ravel())
        return table

    def _table(self, values: np.ndarray, **more: Sequence[float]) -> pd.DataFrame:
        periods = self.design.return_periods
        # Whole years are written as people write them.
        years = [int(p) for p in periods] if all(float(p).is_integer() for p in periods) else periods
        levels = {self.kind: self.names, "return_period": years, **more}
        rows = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return pd.DataFrame(values.reshape(-1, len(STATISTICS)), rows, STATISTICS).reset_index()
