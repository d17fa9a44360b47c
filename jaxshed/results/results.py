"""The results of a run, as labelled arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from jaxshed.results.text import overview, warning_lines
from jaxshed.results.variables import STATISTICS, series_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxshed.results.fine_maps import FineMaps
    from jaxshed.results.state import SavedState


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """A flood and its uncertainty. Values are SI, and `time` is in seconds from the start.

    Attributes:
        series: `discharge`, `depth`, `infiltration` and, with a soil store, `saturation` by statistic, time
            and site; each source's `_share` of their variance; the `rain`; and any readings. This is the
            content of series.nc.
        fields: The six states, any `saturation`, and their `_std` by time, y and x; `max_depth` with its
            `_std`, `_share` and `exceedance`; `max_speed`, `max_level`, `hazard` and the other hazard maps;
            and `elevation`. Cells outside the domain are NaN. This is the content of fields.nc.
        summary: The content of summary.json.
        state: What `run(resume=...)` goes on from, once it is saved.
        fine: With sub-grid terrain, the maps on the DEM's own pixels, such as `fine["max_depth"]`.
        buildings: The table of buildings.csv, if the case has buildings.
    """

    series: xr.Dataset
    fields: xr.Dataset
    summary: dict[str, Any]
    state: SavedState | None = None
    fine: FineMaps | None = None
    buildings: pd.DataFrame | None = None

    def to_pandas(self) -> pd.DataFrame:
        """The table of series.csv: a row for each site, variable and time."""
        values = self.series[series_names(self.series)].to_dataarray("variable")
        rows = pd.MultiIndex.from_product(
            [values[name].values for name in ("site", "variable", "time")],
            names=["site", "variable", "time_s"],
        )
        flat = values.transpose("site", "variable", "time", "statistic").values.reshape(len(rows), -1)
        table = pd.DataFrame(flat, rows, STATISTICS).reset_index()[
            ["time_s", "site", "variable", *STATISTICS]
        ]
        if self.summary["start"]:
            table["time"] = pd.Timestamp(self.summary["start"]) + pd.to_timedelta(table["time_s"], unit="s")
        return table

    def to_xarray(self) -> xr.DataTree:
        """`series` and `fields` as the two groups of one tree."""
        return xr.DataTree.from_dict({"series": self.series, "fields": self.fields})

    def readings(self, site: str) -> pd.Series:
        """What a gauge read, by time in seconds. Empty for a site without readings."""
        if "reading" not in self.series.dims:
            return pd.Series([], pd.Index([], float, name="time_s"), float, name=site)
        here = self.series["reading_site"].values == site
        times, values = (self.series[name].values[here] for name in ("reading_time", "reading_value"))
        return pd.Series(values, pd.Index(times, name="time_s"), name=site).sort_index()

    def plot(
        self, site: str = "outlet", variable: str = "discharge", *, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw a series and its band against minutes; or for over three days, against dates or else days.

        `style` goes to `Axes.plot`.
        """
        from jaxshed.results.plots import plot_series

        return plot_series(self.series, self.summary, self.readings(site), site, variable, ax, style)

    def plot_map(
        self,
        variable: str = "max_depth",
        time: float | None = None,
        *,
        level: float | None = None,
        source: str | None = None,
        hazard_class: int | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw a field over a hillshade, at the map time nearest `time` [s] or else the last.

        `level` [m] picks a map of "exceedance", `source` one of "max_depth_share", and `hazard_class` one of
        "hazard_probability". `style` goes to `Axes.imshow`. With sub-grid terrain, "max_depth_fine" and its
        like draw the maps of `fine`.
        """
        from jaxshed.results.plots import plot_field

        at = {"time": time, "level": level, "source": source, "hazard_class": hazard_class}
        return plot_field(self.fields, self.fine, self.summary, variable, at, ax, style)

    def __repr__(self) -> str:
        return "\n".join([overview(self.summary), *warning_lines(self.summary["warnings"])])
