"""Results on Matplotlib axes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LightSource, ListedColormap, PowerNorm
from matplotlib.dates import ConciseDateFormatter

from jaxshed.errors import InputError
from jaxshed.results.datasets import map_unit_of, transform_of
from jaxshed.results.styles import CLASS_COLOURS
from jaxshed.results.text import band_name
from jaxshed.results.timeline import Timeline
from jaxshed.results.variables import VARIABLES, series_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxshed.results.fine_maps import FineMaps

_MOST_PIXELS = 2000
"""Along the longer side of a fine map."""
_MANY_READINGS = 150


def plot_series(
    series: xr.Dataset,
    summary: Mapping[str, Any],
    readings: pd.Series,
    site: str,
    variable: str,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    _require("site", site, summary["sites"])
    _require("variable", variable, series_names(series))
    ax = ax or _new_axes()
    values = series[variable].sel(site=site)
    timeline = Timeline.of(summary)
    x = timeline.positions(values["time"])
    # A legend parses its labels as mathtext, whatever the artist's own setting.
    (line,) = ax.plot(x, values.sel(statistic="mean"), **{"label": site.replace("$", r"\$"), **style})
    if band_name(summary):
        lower, upper = values.sel(statistic=["lower", "upper"])
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if summary["sites"][site]["measures"] == variable:
        readings = readings.loc[0 : float(values["time"][-1])]
        marks: dict[str, Any] = {"color": line.get_color()}
        if timeline.is_long and len(readings) > _MANY_READINGS:
            marks = {"color": "black", "markersize": 2, "zorder": line.get_zorder() - 0.1}
        ax.plot(timeline.positions(readings.index), readings, ".", **marks)
    label_times(ax, timeline)
    ax.set_ylabel(_label(variable))
    return ax


def label_times(ax: Axes, timeline: Timeline) -> None:
    """Label an x axis that has the timeline's `positions`, and shade the warm-up."""
    ax.set_xlabel(timeline.label)
    if timeline.warm_up:
        ax.axvspan(*timeline.positions([0, timeline.warm_up]), color="0.9", linewidth=0, zorder=0)
    if timeline.origin is not None:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def plot_field(
    fields: xr.Dataset,
    fine: FineMaps | None,
    summary: Mapping[str, Any],
    variable: str,
    at: dict[str, Any],
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    on_pixels = {f"{name}_fine": name for name in fine} if fine and "elevation" in fine else {}
    _require("variable", variable, [*(name for name in fields if "x" in fields[name].dims), *on_pixels])
    if fine and variable in on_pixels:
        variable = on_pixels[variable]
        fields = fine.to_xarray(*{variable, "elevation"}, most_pixels=_MOST_PIXELS)
    ax = ax or _new_axes()
    field = fields[variable]
    if field.ndim == 3:
        field, title = _one_map(field, at[str(field.dims[0])], Timeline.of(summary))
        ax.set_title(title, parse_math=False)
    transform = transform_of(fields)
    west, north = transform.c, transform.f
    extent = (west, west + transform.a * fields.sizes["x"], north + transform.e * fields.sizes["y"], north)
    ax.imshow(hillshade(fields), extent=extent, cmap="gray", vmin=0, vmax=1)
    defaults: dict[str, Any] = {"cmap": colour_map(variable), "alpha": 0.8}
    is_height = variable in ("elevation", "max_level", "max_level_lower", "max_level_upper")
    if variable == "hazard":
        colours = CLASS_COLOURS[summary["hazard"]["scale"]]
        defaults["cmap"], field = ListedColormap(colours), field.where(field > 0)
        defaults |= {} if "norm" in style else {"vmin": 0.5, "vmax": len(colours) + 0.5}
    elif (
        not VARIABLES[variable].symbol and not variable.endswith(("_std", "_rating")) and "norm" not in style
    ):
        defaults |= {"vmin": 0, "vmax": 1}
    elif not is_height and "norm" not in style:
        # Sheet flow is a hundred times shallower than a channel; a linear scale would hide it.
        defaults["norm"] = PowerNorm(0.5, style.pop("vmin", 0), style.pop("vmax", float(field.max()) or 1))
    image = ax.imshow(field, extent=extent, **(defaults | style))
    bar = ax.figure.colorbar(image, ax=ax, label=_label(variable))
    if variable == "hazard":
        names = [each["name"] for each in summary["hazard"]["classes"]]
        bar.set_ticks(range(1, 1 + len(names)), labels=names)
    for name, site in summary["sites"].items():
        ax.plot(
            site["x"], site["y"], "o", color="white", markeredgecolor="black", markersize=5, clip_on=False
        )
        ax.annotate(name, (site["x"], site["y"]), (5, 5), textcoords="offset points", parse_math=False)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    unit = map_unit_of(fields).symbol
    ax.set(xlabel=f"x [{unit}]", ylabel=f"y [{unit}]")
    return ax


def _one_map(field: xr.DataArray, wanted: Any, timeline: Timeline) -> tuple[xr.DataArray, str]:
    """The map at a time, level or source, and its title."""
    dimension = str(field.dims[0])
    if wanted is None:
        field = field[-1 if dimension == "time" else 0]
    elif dimension == "time":
        field = field.sel(time=wanted, method="nearest")
    else:
        _require(dimension, wanted, field[dimension].values.tolist())
        field = field.sel({dimension: wanted})
    at = field[dimension].item()
    titles = {"level": "{:g} m", "hazard_class": "Class {} or worse"}
    return field, timeline.moment(at) if dimension == "time" else titles.get(dimension, "{}").format(at)


def colour_map(variable: str) -> str:
    """A ramp that darkens steadily, so that it reads without colour vision and in grey print."""
    ramps = {"std": "YlOrBr", "share": "Greens", "exceedance": "RdPu", "elevation": "cividis"}
    ramps |= {"saturation": "YlGnBu", "speed": "PuRd", "probability": "RdPu", "rating": "YlOrRd"}
    ramps |= {"level": "viridis", "time": "magma", "duration": "BuPu"}
    variable = variable.removesuffix("_lower").removesuffix("_upper")
    return ramps.get(variable.rpartition("_")[2], "Blues")


def hillshade(fields: xr.Dataset) -> np.ndarray:
    """Light on the ground from the north-west, from 0 to 1, and NaN outside the domain."""
    ground, transform = fields["elevation"].values.astype(float), transform_of(fields)
    metres = map_unit_of(fields).metres
    east, north = _slope(ground.T, transform.a * metres).T, _slope(ground, transform.e * metres)
    # Lowland would show no relief at its true slope.
    stretch = 0.5 / max(np.percentile(np.hypot(east, north)[np.isfinite(ground)], 95), 1e-4)
    normal = np.stack([-east * stretch, -north * stretch, np.ones_like(east)], axis=-1)
    light = normal @ LightSource(azdeg=315, altdeg=45).direction / np.linalg.norm(normal, axis=-1)
    return np.where(np.isfinite(ground), light.clip(0, 1), np.nan)


def _slope(ground: np.ndarray, step: float) -> np.ndarray:
    """Down the first axis: centred inside the domain, and one-sided at its rim."""
    rises = np.diff(ground, axis=0, prepend=np.nan, append=np.nan) / step
    return np.ma.masked_invalid([rises[:-1], rises[1:]]).mean(axis=0).filled(0)


def _label(variable: str) -> str:
    name, _, symbol = VARIABLES[variable]
    return name.capitalize() + (f" [{symbol}]" if symbol else "")


def _require(kind: str, name: str, known: Collection[Any]) -> None:
    if name not in known:
        raise InputError(f"There is no {kind} {name!r} to plot. Choose from: {', '.join(map(str, known))}.")


def _new_axes() -> Axes:
    # Importing pyplot picks a display back end, which the report and the command line must not need.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
