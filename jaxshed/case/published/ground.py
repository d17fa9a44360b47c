"""Published tables of soil and roughness."""

TEXTURE_COLUMNS = ("effective_porosity", "suction", "conductivity")
TEXTURE_UNITS = (1.0, 1e-3, 1e-3 / 3600)
TEXTURES = {
    "sand": (0.417, 49.5, 117.8),
    "loamy sand": (0.401, 61.3, 29.9),
    "sandy loam": (0.412, 110.1, 10.9),
    "loam": (0.434, 88.9, 3.4),
    "silt loam": (0.486, 166.8, 6.5),
    "sandy clay loam": (0.330, 218.5, 1.5),
    "clay loam": (0.309, 208.8, 1.0),
    "silty clay loam": (0.432, 273.0, 1.0),
    "sandy clay": (0.321, 239.0, 0.6),
    "silty clay": (0.423, 292.2, 0.5),
    "clay": (0.385, 316.3, 0.3),
}
"""Green-Ampt parameters, in mm and mm/h: Rawls, Brakensiek and Miller (1983), J. Hydraul. Eng. 109(1).

They were checked against the copy in the EPA SWMM Reference Manual, volume I, table 4-7. There is no silt.
"""

LATERAL_RATIO = 100.0
"""Conductivity along a hillslope over the vertical one: the first guess that HydroMT gives Wflow."""

# fmt: off
# Sheet flow: Kalyanapu, Burian and McPherson (2009), J. Spatial Hydrology 9(2), table 2. Flood flow: the
# ranges of the HEC-RAS 2D User's Manual 6.6. Both are as tabulated by the GRASS add-on r.manning, which adds
# the sheet-flow values of classes 11 and 82.
_NLCD_SHEET = {
    11: 0.040, 21: 0.040, 22: 0.068, 23: 0.068, 24: 0.040, 31: 0.011, 41: 0.360, 42: 0.320, 43: 0.400,
    52: 0.400, 71: 0.368, 81: 0.325, 82: 0.160, 90: 0.086, 95: 0.183,
}
_NLCD_FLOOD_RANGES = {
    11: (0.025, 0.050), 21: (0.030, 0.050), 22: (0.060, 0.120), 23: (0.080, 0.160), 24: (0.120, 0.200),
    31: (0.023, 0.030), 41: (0.100, 0.200), 42: (0.080, 0.160), 43: (0.080, 0.200), 51: (0.025, 0.050),
    52: (0.070, 0.160), 71: (0.025, 0.050), 72: (0.025, 0.050), 81: (0.025, 0.050), 82: (0.020, 0.050),
    90: (0.045, 0.150), 95: (0.050, 0.085),
}
# ESA WorldCover has no standard table. These are the defaults of HydroPol2D, and those that Deltares' HydroMT
# gives Wflow (overland flow) and SFINCS (flood flow).
_WORLDCOVER_CODES = (10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 100)
_WORLDCOVER = {
    "worldcover": (0.100, 0.080, 0.060, 0.050, 0.030, 0.035, 0.020, 0.035, 0.120, 0.150, 0.080),
    "worldcover-sheet": (0.500, 0.500, 0.200, 0.150, 0.015, 0.015, 0.010, 0.010, 0.125, 0.500, 0.085),
    "worldcover-flood": (0.120, 0.050, 0.034, 0.037, 0.100, 0.023, 0.010, 0.020, 0.035, 0.070, 0.025),
}
# fmt: on

ROUGHNESS: dict[str, dict[int, float]] = {
    "nlcd": _NLCD_SHEET,
    "nlcd-flood": {code: round(sum(ends) / 2, 4) for code, ends in _NLCD_FLOOD_RANGES.items()},
    **{name: dict(zip(_WORLDCOVER_CODES, values, strict=True)) for name, values in _WORLDCOVER.items()},
}
"""Manning's n for each class of land cover, by the name of the table."""
