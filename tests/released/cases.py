"""Cases that between them use every released key and choice, as changes to the smallest case."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import jaxshed

CRS, WEST, SOUTH = "EPSG:32614", 500_000, 4_000_000
CHANNEL, MOUTH = [WEST + 56, SOUTH + 56], [WEST + 56, SOUTH + 8]
PARAMETERS = [
    "manning",
    "conductivity",
    "suction",
    "moisture_deficit",
    "initial_depth",
    "initial_infiltration",
]
SMALLEST = {
    "terrain": {"dem": "dem.asc", "crs": CRS},
    "surface": {"manning": 0.035},
    "rain": {"rate": "30 mm/h", "duration": "10 min"},
    "run": {"duration": "20 min"},
}
_SOIL = {"conductivity": "4 mm/h", "suction": "50 mm", "moisture_deficit": 0.2}
_TABLE = {"file": "table.csv", "column": "a", "time_column": "t", "time_unit": "min"}
_RATES = _TABLE | {"unit": "mm/h", "stamp": "start"}
_DAYS = {"run.start": "2024-02-02T00:00", "run.timezone": "-07:00"}
_DATED = {"file": "dated.csv", "column": "a"}
_NOISE = {"discharge": "1 L/s", "depth": "2 mm", "infiltration": "1 mm"}


def _rain(**keys):
    return {"rain": keys}


def _series(**keys):
    return {"inflow": [{"at": CHANNEL, "discharge": keys | {"unit": "L/s"}}]}


def _roughness(**keys):
    return {"surface.manning": keys}


def _each(key, choices, **others):
    return {f"{key}={choice}": others | {key: choice} for choice in choices.split(", ")}


# fmt: off
VARIANTS = {
    "smallest": {},
    "netcdf terrain": {"terrain.dem": "maps.nc", "terrain.variable": "ground", "terrain.vertical_unit": "ft"},
    "no data": {"terrain.nodata": 101.5},
    "coarsened": {"terrain.dem": "fine.asc", "terrain.cell_size": "16 m"},
    "boundary": {"terrain.boundary": "boundary.geojson"},
    "streams": {"terrain.streams": "line.geojson", "terrain.burn_depth": "50 cm"},
    "streams by default": {"terrain.streams": "line.geojson"},
    "outlet": {"terrain.outlet": MOUTH, "terrain.area": "1.2 ha", "terrain.snap_distance": "40 m",
               "terrain.outlet_slope": 0.02},
    **_each("terrain.depressions", "breach, fill, keep"),
    "initial depth": {"surface.initial_depth": "0.1 in"},
    "initial level": {"surface.initial_level": "99 m"},
    "soil": {"soil": _SOIL | {"initial_infiltration": "2 mm"}},
    **_each("soil.texture", "sand, loamy sand, sandy loam, loam, silt loam, sandy clay loam, clay loam, "
            "silty clay loam, sandy clay, silty clay, clay", **{"soil.initial_saturation": 0.3}),
    "raster": {"soil": _SOIL | {"conductivity": {"raster": "maps.nc", "variable": "holed", "unit": "mm/h",
                                                 "missing": "nearest"}}},
    "classes": _roughness(classes="cover.asc", table="classes.csv", column="n", decimal="comma", missing=0.1),
    "classes with points": _roughness(classes="cover.asc", table="cover.csv", decimal="point"),
    "classes in a workbook": _roughness(classes="cover.asc", table="book.xlsx", sheet="classes"),
    **{name: _roughness(classes="nlcd.asc", table=name) for name in ("nlcd", "nlcd-flood")},
    **{name: _roughness(classes="worldcover.asc", table=name)
       for name in ("worldcover", "worldcover-sheet", "worldcover-flood")},
    "rates": _rain(**_RATES, kind="rate", decimal="point"),
    "depths": _rain(**_TABLE, unit="mm", kind="depth", stamp="end"),
    "running totals": _rain(**_DATED, unit="mm", kind="cumulative", reset="daily", decimal="comma",
                            date_order="day-first") | _DAYS,
    "month first": _rain(**_DATED, unit="mm/h", stamp="start", decimal="comma", date_order="month-first"),
    "rain in a workbook": _rain(**_RATES | {"file": "book.xlsx"}, sheet="series"),
    **{f"rain gauges {name}": _rain(**_RATES | {"column": None}, gauges="places.csv", crs=CRS, **keys)
       for name, keys in {"by default": {}, "nearest": {"interpolation": "nearest"},
                          "weighted": {"interpolation": "inverse-distance", "power": 3}}.items()},
    "rain grid": _rain(grid="radar.nc", variable="rate", crs=CRS, missing="zero", unit="mm/h", stamp="start"),
    **{name: _rain(storm=name, depth="20 mm", duration="16 min")
       for name in ("huff-1", "huff-2", "huff-3", "huff-4")},
    **{name: _rain(storm=name, depth="4 in") for name in ("nrcs-i", "nrcs-ia", "nrcs-ii", "nrcs-iii")},
    "formula": _rain(storm="alternating-block", duration="20 min", block="2 min", peak=0.3,
                     curve={"a": "900 mm/h", "b": "10 min", "c": 0.8, "m": 0.2, "return_period": 10}),
    "formula by default": _rain(storm="alternating-block", duration="15 min",
                                curve={"a": "9 in/h", "c": 0.7}),
    "curve": _rain(storm="alternating-block", duration="15 min", curve="curve.csv"),
    "times": {"run.duration": "0.5 h", "run.output_interval": "120 s", "run.map_interval": "10 min"},
    "implicit": {"run.step": "auto", "run.order": 2, "run.tolerance": 0.001, "routing.slope_floor": 0.001},
    "fixed step": {"run.step": "5 s", "run.order": 1},
    **_each("run.solver", "implicit, cellular, inertial"),
    **_each("run.routing", "diffusive, paper"),
    **_each("run.precision", "float64, float32"),
    "paper routing": {"run.routing": "paper", "routing": {"flow_depth": "2 mm", "smoothing_depth": "0.2 mm",
                                                          "ponding_depth": "1 mm", "max_velocity": "5 m/s"}},
    **_each("uncertainty.method", "auto, first-order, second-order, paper, monte-carlo, none",
            **{"uncertainty.rain": 0.2}),
    **_each("uncertainty.interval", "auto, normal, log-normal, truncated-normal, distribution-free"),
    "sources": {"soil": _SOIL | {"initial_infiltration": "2 mm"}, "surface.initial_depth": "1 mm",
                "uncertainty": dict.fromkeys(["rain", *PARAMETERS], 0.2) | {
                    "members": 10, "seed": 3, "level": 0.9, "model_error": 0.05, "depth_levels": ["1 ft"],
                    "correlations": [{"between": ["rain", name], "coefficient": 0.2}
                                     for name in PARAMETERS]}},
    "correlated source": {"uncertainty.rain": {"cv": 0.2, "length": "50 m", "time": "5 min"}},
    **{f"gauge of {name}": {"site": [{
        "name": "gauge", "at": CHANNEL, "area": "0.7 ha", "measures": name, "until": "10 min",
        "noise": {"absolute": noise, "relative": 0.1, "time": "5 min"}, "runoff": "3 mm",
        "readings": _TABLE | {"unit": noise.split()[1]}, "thresholds": ["1 cfs"]}]}
       for name, noise in _NOISE.items()},
    "inflow": {"inflow": [{"at": CHANNEL, "discharge": "0.1 m3/s"}]},
    "hydrograph": _series(**_TABLE, decimal="point"),
    "hydrograph in a workbook": _series(**_TABLE | {"file": "book.xlsx"}, sheet="series"),
    **{f"hydrograph {order}": _series(**_DATED, decimal="comma", date_order=order) | _DAYS
       for order in ("day-first", "month-first")},
    "stage at": {"stage": [{"at": MOUTH, "depth": _TABLE | {"unit": "mm"}}]},
    "stage along": {"stage": [{"along": "line.geojson", "level": "99.5 m"}]},
    **{f"stage {edge}": {"stage": [{"edge": edge, "depth": "0.1 m"}]}
       for edge in ("west", "east", "north", "south")},
}
# fmt: on


def load(name):
    return jaxshed.load_case(SMALLEST, VARIANTS[name])


def figures(case):
    """Enough of a case to show that its keys have kept their meaning."""
    model, inside = case.model, np.isfinite(case.bed)
    found = {
        "cells": case.cell_count,
        "height above 98 m": np.nanmean(case.bed) - 98,
        "rain": np.cumsum(case.hyetograph)[4::5],
        "times": [len(case.times), len(case.map_times)],
    }
    values = {name: np.broadcast_to(model.parameter(name), inside.shape)[inside] for name in PARAMETERS}
    found |= {name: field.mean() for name, field in values.items() if field.any()}
    if model.inflow is not None:
        found["inflow"] = np.max(model.inflow.discharge)
    if model.stage is not None:
        found |= {"stage": np.max(model.stage.depth), "held cells": np.sum(model.stage.cells, axis=0)}
    return found


def write_grid(path, values, cell_size=16):
    rows, columns = values.shape
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {WEST}\nyllcorner {SOUTH}\ncellsize {cell_size}"
    np.savetxt(path, values, "%.10g", header=header, comments="")


def write_inputs():
    """The files that the variants name, beside the stored ones."""
    rows, columns = np.indices((8, 6))
    write_grid("nlcd.asc", np.where(columns == 3, 71, 42))
    write_grid("worldcover.asc", np.where(columns == 3, 30, 10))
    axes = {"y": SOUTH + 120.0 - 16 * rows[:, 0], "x": WEST + 8.0 + 16 * columns[0]}
    maps = {"ground": 330.0 + abs(columns - 3) - rows, "holed": np.where(rows, 1.0 + columns, np.nan)}
    xr.Dataset({name: (("y", "x"), values) for name, values in maps.items()}, axes).to_netcdf("maps.nc")
    radar = (("time", "y", "x"), np.multiply.outer([10.0, 20.0, 5.0], maps["holed"]))
    times = {"time": pd.date_range("2024-07-01", periods=3, freq="10min")}
    xr.Dataset({"rate": radar, "quality": radar}, axes | times).to_netcdf("radar.nc")

    table = pd.DataFrame({"t": [0, 5, 10, 20], "a": [0, 12.5, 30, 0], "b": [8, 40, 2, 0]})
    table.to_csv("table.csv", index=False)
    with pd.ExcelWriter("book.xlsx") as book:
        table.to_excel(book, sheet_name="series", index=False)
        pd.read_csv("cover.csv").to_excel(book, sheet_name="classes", index=False)
    dated = [f"02/02/2024 00:{minute};{value};0" for minute, value in (("00", 0), (10, "2,5"), (20, 4))]
    Path("dated.csv").write_text("\n".join(["time;a;b", *dated, ""]))
    Path("classes.csv").write_text("class;n;other\n1;0,06;1\n")
    Path("places.csv").write_text(f"name,x,y\na,{WEST},{SOUTH}\nb,{WEST + 70},{SOUTH + 90}\n")
    Path("curve.csv").write_text("duration (min),intensity (mm/h)\n5,120\n10,90\n30,50\n")

    ring = [[WEST + x, SOUTH + y] for x, y in ((16, 0), (96, 0), (96, 112), (16, 112), (16, 0))]
    shapes = {"boundary": ("Polygon", [ring]), "line": ("LineString", [CHANNEL, MOUTH])}
    for name, (kind, points) in shapes.items():
        feature = {"type": "Feature", "properties": {}, "geometry": {"type": kind, "coordinates": points}}
        crs = {"type": "name", "properties": {"name": CRS}}
        content = {"type": "FeatureCollection", "crs": crs, "features": [feature]}
        Path(f"{name}.geojson").write_text(json.dumps(content))
