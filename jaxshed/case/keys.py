"""The one table that defines the case file. Checks, defaults and the manual all come from it."""

from dataclasses import dataclass
from typing import Any

from jaxshed.physics.inlets import BOX_INLET, INLETS, PIPE_INLET
from jaxshed.physics.parameters import (
    CROP_COEFFICIENT,
    INITIAL_DEPTH,
    INITIAL_INFILTRATION,
    LOSS_PARAMETERS,
    MANNING,
    SOIL_STORE,
    SOURCES,
    Parameter,
)
from jaxshed.physics.variables import VARIABLES
from jaxshed.uncertainty.model_error.default import MODEL_ERROR


@dataclass(frozen=True)
class Key:
    """One key. Its value is of `kind`, or one of `words`, or an inline table of the group `table`.

    `kind` is a dimension of `units`, or number, integer, flag, text, path, name (a path, or something built
    in), raster, point, line (a list of points, or a path), moment, word or table.
    "same" takes the kind and range of the key that holds this one. `range` is in SI, as an interval whose
    round brackets exclude an end. With `many`, the value is a list.
    """

    name: str
    kind: str
    description: str
    default: Any = None
    range: str = ""
    words: tuple[str, ...] = ()
    table: str = ""
    many: bool = False
    required: bool = False


POSITIVE, NOT_NEGATIVE, FRACTION = "(0, inf)", "[0, inf)", "[0, 1]"
NRCS_STORMS = ("nrcs-i", "nrcs-ia", "nrcs-ii", "nrcs-iii")
HUFF_STORMS = ("huff-1", "huff-2", "huff-3", "huff-4")


def _parameter(parameter: Parameter, **rest: Any) -> Key:
    """The key of a row of the table of parameters: a value, a raster or classes."""
    allowed = f"{'(' if parameter.positive else '['}0, {parameter.largest:g}]"
    return Key(
        parameter.name, parameter.dimension, parameter.description, range=allowed, table="field", **rest
    )


# fmt: off
_COLUMNS = (
    Key("unit", "text", "Unit of the values, where the file does not state it."),
    Key("column", "text", "Name of the column of values, where there are several."),
    Key("time_column", "text", "Name of the column of times, where it is not plain."),
    Key("time_unit", "text", "Unit of times that are numbers, where the header has none. Else seconds."),
    Key("date_order", "word", "For dates such as 01/02/2024.", words=("day-first", "month-first")),
    Key("decimal", "word", "The decimal mark, for numbers such as 1,234.", words=("point", "comma")),
    Key("nodata", "number", "A number that marks a gap, where it is unusual and the file does not say so."),
    Key("sheet", "text", "The sheet of a workbook that has several tables."),
)
_VARIABLE = Key("variable", "text", "The variable of a NetCDF file that has several.")
_KIND = Key("kind", "word", "What the values are. Required where the unit is a length.",
            words=("rate", "depth", "cumulative"))
_STAMP = Key("stamp", "word", "Whether a time starts or ends its interval. Required unless cumulative.",
             words=("start", "end"))
_RESET = Key("reset", "word", "Running totals that start again from zero each midnight.", words=("daily",))
_GAUGES = (
    Key("gauges", "path", "A table of name, x and y, where `file` holds several gauges."),
    Key("interpolation", "word", "Between gauges.", "inverse-distance",
        words=("inverse-distance", "nearest")),
    Key("power", "number", "The power of inverse distance.", 2, "(0, 6]"),
)
_CRS = Key("crs", "text", "Coordinate system of the grid or the gauges, where unstated and not the DEM's.")

GROUPS: dict[str, tuple[Key, ...]] = {
    "case": (
        Key("terrain", "table", "The ground and its outlet.", table="terrain", required=True),
        Key("surface", "table", "Roughness and standing water.", table="surface", required=True),
        Key("soil", "table", "One loss model, chosen by the keys given. Absent: nothing infiltrates.",
            table="soil"),
        Key("rain", "table", "A constant rate, a file, a grid or a design storm.", table="rain",
            required=True),
        Key("evaporation", "table", "The potential rate: a constant, a file or a grid. Absent: none.",
            table="evaporation"),
        Key("run", "table", "Times and the solver.", table="run", required=True),
        Key("routing", "table", "Regularisations of the routing law.", {}, table="routing"),
        Key("uncertainty", "table", "Coefficients of variation. Absent: none.", {}, table="uncertainty"),
        Key("site", "table", "Places to report on, and gauges.", [], table="site", many=True),
        Key("inflow", "table", "Hydrographs that enter the domain.", [], table="inflow", many=True),
        Key("stage", "table", "Water levels that are held.", [], table="stage", many=True),
        Key("culvert", "table", "Pipes and boxes under roads and banks. Each is also a site.", [],
            table="culvert", many=True),
        Key("weir", "table", "Levees, walls, road crests and spillways.", [], table="weir", many=True),
        Key("study", "table", "The design storms of `jaxshed study`. Other commands ignore it.",
            table="study"),
    ),
    "terrain": (
        Key("dem", "raster", 'Ground heights: a raster, or tiles of one, as "tiles/*.tif".', required=True),
        _VARIABLE,
        Key("crs", "text", 'The DEM\'s coordinate system where the file has none: "EPSG:26912" or "local".'),
        Key("vertical_unit", "text", "Unit of the heights, where the file does not state it. Else metres."),
        Key("nodata", "number", "A no-data marker that the file does not declare."),
        Key("cell_size", "length", "Compute on square cells of this size.", range=POSITIVE),
        Key("subgrid", "flag", "Keep the DEM's pixels within the cells. True where a cell holds four or "
            "more; false averages them."),
        Key("boundary", "path", "Keep only the cells inside the polygons in this file.", table="shapes"),
        Key("streams", "path", "A file of lines to burn into the ground.", table="shapes"),
        Key("burn_depth", "length", "How far `streams` are lowered.", "1 m", "(0, 100]"),
        Key("outlet", "point", "Clip to what drains here, and wall the other sides. Else the rim drains."),
        Key("area", "area", "Snap the outlet to the nearby cell that drains this much.", range=POSITIVE),
        Key("snap_distance", "length", "How far a point may move. Else 5 cells, or a tenth of √area if more.",
            range=POSITIVE),
        Key("outlet_slope", "number", "Slope at which water leaves. Else the bed slope there.",
            range="(0, 10]"),
        Key("depressions", "word", "What to do with pits.", "breach", words=("breach", "fill", "keep")),
        Key("rim", "word", "Whether water can leave over the rim, where there is no `outlet`.", "open",
            words=("open", "closed")),
        Key("buildings", "path", "Footprints. Water flows round them, and their rain runs to the ground "
            "beside them.", table="shapes"),
    ),
    "surface": (
        _parameter(MANNING, required=True),
        _parameter(INITIAL_DEPTH, default="0 m"),
        Key("initial_level", "length", "Ground below this height starts flooded up to it, as by a sea."),
    ),
    "soil": (
        Key("texture", "text", "A USDA texture, which supplies the Green-Ampt parameters that are left out.",
            table="field"),
        Key("initial_saturation", "number", "The share of the soil store that is full at the start. Else "
            "0.5. Without a store: the effective saturation, to go with `texture`.", range=FRACTION,
            table="field"),
        *map(_parameter, LOSS_PARAMETERS),
        Key("soil_group", "text", 'The hydrologic soil group, "A" to "D", for a table of curve numbers.',
            table="field"),
        _parameter(INITIAL_INFILTRATION, default="0 mm"),
        *(_parameter(parameter) for parameter in SOIL_STORE if parameter.name != "initial_saturation"),
        Key("depth", "length", "The soil's thickness, which supplies `storage` and `transmissivity` where "
            "they are left out.", range="[0, 100]", table="field"),
    ),
    "rain": (
        Key("rate", "rate", "A constant intensity.", range="[0, 0.01]"),
        Key("duration", "time", "How long `rate` or `storm` lasts. NRCS storms last 24 h.", range=POSITIVE),
        Key("file", "path", "A table of rain through time: text or .xlsx. A NetCDF file is taken as `grid`."),
        *_COLUMNS,
        _KIND,
        _STAMP,
        Key("interval", "time", "How long each record lasts. Between records it is then dry. "
            'With "variable", each lasts from one time to the next.', range=POSITIVE, words=("variable",)),
        Key("trace", "number", "A number that marks a trace of rain, where the file does not say so."),
        _RESET,
        *_GAUGES,
        Key("grid", "raster", 'Gridded rain: a file, a folder, or a pattern such as "radar/**/*.tif".'),
        Key("variable", "text", "The variable of a NetCDF or GRIB file, where none is plainly the rain."),
        _CRS,
        Key("missing", "word", "What a hole in the grid, or a gap between its periods, means. Else refused.",
            words=("zero",)),
        Key("storm", "word", "A design storm.", words=("alternating-block", *HUFF_STORMS, *NRCS_STORMS)),
        Key("depth", "length", "The design storm's total. Else it comes from `curve`.", range="[0, 30]"),
        Key("curve", "path", "An intensity-duration curve: a table of durations, or a formula.",
            table="curve"),
        Key("return_period", "number", "In years: the column of `curve`, or the T of its formula.",
            range=POSITIVE),
        Key("block", "time", "Length of an alternating block.", "5 min", POSITIVE),
        Key("peak", "number", "Where in the storm the largest block falls.", 0.5, FRACTION),
    ),
    "evaporation": (
        Key("rate", "rate", 'A constant rate, such as "3 mm/d".', range="[0, 0.0001]"),
        Key("file", "path", "A table through time: text or .xlsx. A NetCDF file is taken as `grid`."),
        *_COLUMNS,
        _KIND,
        _STAMP,
        Key("interval", "time", 'How long each record lasts. With "variable", each lasts from one time to '
            "the next.", range=POSITIVE, words=("variable",)),
        _RESET,
        Key("sign", "word", "The sign of water that leaves the ground. Else that of most of the record.",
            words=("positive", "negative")),
        *_GAUGES,
        Key("grid", "raster", 'Gridded evaporation: a file, a folder, or a pattern such as "pet/*.tif".'),
        Key("variable", "text", "The variable of a NetCDF or GRIB file, where it is not plain."),
        _CRS,
        Key("missing", "word", "What to do where the record has no value. Else short gaps are filled, and "
            "long ones refused.", words=("fill", "zero")),
        _parameter(CROP_COEFFICIENT),
    ),
    "run": (
        Key("duration", "time", "From the first rain record, or from `start`.",
            range="(0, 1e9]", required=True),
        Key("warm_up", "time", "The first part of the run, whose readings are neither fitted nor scored.",
            range=NOT_NEGATIVE),
        Key("start", "moment", 'A date and time; or, where times are numbers, one such as "30 min".'),
        Key("timezone", "text", 'Zone of dates that have no offset: "America/Phoenix" or "-07:00".'),
        Key("output_interval", "time", "Between rows of the series.", "1 min", POSITIVE),
        Key("map_interval", "time", "Between maps, rounded to output times. Else ten maps.", range=POSITIVE),
        Key("solver", "word", "The scheme.", "implicit", words=("implicit", "cellular", "inertial")),
        Key("routing", "word", "The routing law.", "diffusive", words=("diffusive", "paper")),
        Key("step", "time", "A fixed step, or one that the solver chooses.", "auto", POSITIVE, ("auto",)),
        Key("order", "integer", "Of the implicit solver: 1 is backward Euler, 2 is BDF2.", range="[1, 2]"),
        Key("tolerance", "number", "Of the implicit solver's step control.", range="(0, 1)"),
        Key("precision", "word", "Of the arithmetic.", "float64", words=("float64", "float32")),
        Key("hazard", "word", "The classes of the hazard map.", "australian", words=("australian", "uk")),
        Key("flood_depth", "length", "Deeper water counts as a flood, for its arrival and duration.",
            "0.1 m", POSITIVE),
    ),
    "routing": (
        Key("slope_floor", "number", "Keeps the law smooth on level water. Else 1e-4.", range="(0, 1]"),
        Key("flow_depth", "length", "`paper` only: flow fades in up to this depth. Else 1 mm.",
            range=FRACTION),
        Key("smoothing_depth", "length", "`paper` only: smooths the depth. Else 0.1 mm.", range=FRACTION),
        Key("ponding_depth", "length", "`paper` only: depth that never flows. Else 0.", range=FRACTION),
        Key("max_velocity", "rate", "`paper` only: cap on velocity. Else 8 m/s.", range=POSITIVE),
    ),
    "uncertainty": (
        Key("method", "word", "How uncertainty is propagated.", "auto",
            words=("auto", "first-order", "second-order", "paper", "monte-carlo", "none")),
        Key("members", "integer", "For Monte Carlo.", 100, "[2, 100000]"),
        Key("seed", "integer", "Of all random numbers.", 0, "[0, 2147483647]"),
        Key("level", "number", "Probability inside the band.", 0.95, "(0, 1)"),
        Key("interval", "word", "Family of the band.", "auto",
            words=("auto", "normal", "log-normal", "truncated-normal", "distribution-free")),
        Key("model_error", "number", "If set, the model's own error is this share of the flow in bands that "
            "have learnt from readings, and 0 also leaves out a fitted error. If not, it comes from a fit or "
            "from observed storms.", MODEL_ERROR, "[0, 1]"),
        *(Key(name, "number", f"Coefficient of variation of {name.replace('_', ' ')}.", range="[0, 5]",
              table="source") for name in SOURCES),
        Key("correlations", "table", "Between pairs of sources.", [], table="correlation", many=True),
        Key("depth_levels", "length", "Map the probability that the depth exceeds each.", [], POSITIVE,
            many=True),
    ),
    "site": (
        Key("name", "text", 'Its name in the results. "outlet" is the outlet.', required=True),
        Key("at", "point", 'Where it is. Left out for "outlet".'),
        Key("along", "line", "Or a line, whose discharge is the net flow from its left to its right.",
            table="shapes"),
        Key("area", "area", "Snap to the nearby cell that drains this much.", range=POSITIVE),
        Key("measures", "word", "Makes the site a gauge.", words=tuple(VARIABLES)),
        Key("noise", "table", "The gauge's error.", {}, table="noise"),
        Key("readings", "path", "What the gauge read. Without them it narrows σ and leaves the mean.",
            table="series"),
        Key("until", "moment", "Later readings are only scored. A date, or the time since the start."),
        Key("runoff", "length", "An observed event total, for calibration.", range=NOT_NEGATIVE),
        Key("thresholds", "discharge", "Report the probability that each is exceeded.",
            [], POSITIVE, many=True),
    ),
    "inflow": (
        Key("at", "point", "Where the water enters."),
        Key("along", "line", "Or lines or polygons, over which it is shared evenly.", table="shapes"),
        Key("discharge", "discharge", "A constant, or a hydrograph that is linear between its rows.",
            range=NOT_NEGATIVE, table="series", required=True),
    ),
    "stage": (
        Key("at", "point", "The cell that is held."),
        Key("along", "line", "Or the cells under lines or polygons.", table="shapes"),
        Key("edge", "word", "Or the last cell of each row or column on this side.",
            words=("west", "east", "north", "south")),
        Key("depth", "length", "Depth above the bed.", range=NOT_NEGATIVE, table="series"),
        Key("level", "length", "Or height of the water, on the DEM's datum.", table="series"),
    ),
    "culvert": (
        Key("name", "text", "Its name as a site. With `file`, the start of the names that the file lacks."),
        Key("from", "point", "The inlet. Flow from here is positive."),
        Key("to", "point", "The outlet."),
        Key("file", "path", "Or a file of lines, each from inlet to outlet, whose attributes are these keys.",
            table="shapes"),
        Key("unit", "text", "Unit of the diameters, widths and heights in `file`, where it states none."),
        Key("diameter", "length", "Of a pipe.", range="(0, 30]"),
        Key("width", "length", "Or of a box, with", range="(0, 100]"),
        Key("height", "length", "its height.", range="(0, 30]"),
        Key("count", "integer", "Equal barrels side by side.", 1, "[1, 1000]"),
        Key("inlet", "word", f'Else "{PIPE_INLET}" for a pipe, and "{BOX_INLET}" for a box.',
            words=tuple(INLETS)),
        Key("manning", "number", "Manning's n of the barrel.", 0.013, "(0, 1]"),
        Key("inverts", "length", "The level of the barrel's floor at `from` and at `to`. Else the ground.",
            many=True),
        Key("length", "length", "Of the barrel. Else the distance between its ends.", range=POSITIVE),
        Key("blockage", "number", "The share of the area that is blocked.", 0, FRACTION),
    ),
    "weir": (
        Key("name", "text", "Its name in messages and in Python."),
        Key("along", "line", "Where it stands.", table="shapes", required=True),
        Key("crest", "length", "The level of its crest, on the DEM's datum."),
        Key("height", "length", "Or its height above the ground. With neither, the heights in the file.",
            range="[0, 500]"),
        Key("coefficient", "number", "C in Q = C L h^1.5, in m^0.5/s.", 1.705, "(0, 2.5]"),
    ),
    "study": (
        Key("return_periods", "number", "In years: columns of `rain.curve`, or the T of its formula.",
            range=POSITIVE, many=True),
        Key("durations", "time", "Of the storms. Each is run at every return period.", range="(0, 1e8]",
            many=True),
        Key("recession", "time", "Simulated after each storm ends.", range="[0, 1e8]"),
    ),
    "field": (
        Key("raster", "raster", "A raster of values, on any grid."),
        Key("classes", "raster", "Or a raster of class codes."),
        Key("table", "name", "A table with a row for each class, or the name of a built-in one."),
        Key("missing", "same", "The value in holes and unlisted classes. Else they are refused.",
            words=("nearest",)),
        _VARIABLE,
        *(key for key in _COLUMNS if key.name in ("unit", "column", "decimal", "sheet")),
    ),
    "source": (
        Key("cv", "same", "Coefficient of variation.", table="field", required=True),
        Key("length", "length", "Correlation length; 0 is independent from cell to cell. Else basin-wide.",
            range=NOT_NEGATIVE),
        Key("time", "time", "Correlation time, for rain. Else lasting.", range=NOT_NEGATIVE),
    ),
    "correlation": (
        Key("between", "word", "Two sources.", words=SOURCES, many=True, required=True),
        Key("coefficient", "number", "Their correlation.", range="[-1, 1]", required=True),
    ),
    "noise": (
        Key("absolute", "text", "Standard deviation, with the unit of what is measured."),
        Key("relative", "number", "Standard deviation as a share of the value.", range="[0, 5]"),
        Key("time", "time", "Correlation time of the error.", range=NOT_NEGATIVE),
    ),
    "series": (Key("file", "path", "Values through time, in text or .xlsx.", required=True), *_COLUMNS),
    "shapes": (
        Key("file", "path", "A GeoPackage, shapefile, GeoJSON or KML.", required=True),
        Key("layer", "text", "The layer of a file that has several."),
    ),
    "curve": (
        Key("a", "rate", "Intensity is a·Tᵐ / (t + b)ᶜ for a duration t, with t and b in minutes.",
            range=POSITIVE, required=True),
        Key("b", "time", "Offset of the duration.", "0 min", NOT_NEGATIVE),
        Key("c", "number", "Power of the duration.", range="(0, 2]", required=True),
        Key("m", "number", "Power of the return period.", 0, FRACTION),
        Key("return_period", "number", "T, in years.", 1, POSITIVE),
    ),
}
# fmt: on
