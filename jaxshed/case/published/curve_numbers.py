"""Curve numbers by land cover and hydrologic soil group, for average antecedent conditions and λ = 0.2."""

SOIL_GROUPS = ("A", "B", "C", "D")
SOIL_GROUP_NAMES = {
    **{group: index for index, group in enumerate(SOIL_GROUPS)},
    **{f"{group}/D": SOIL_GROUPS.index("D") for group in SOIL_GROUPS},
}
"""A dual group such as B/D is B only where the ground is drained, so it counts as D."""
SOIL_GROUP_CODES = dict(zip((1, 2, 3, 4, 11, 12, 13, 14), SOIL_GROUP_NAMES.values(), strict=True))
"""The codes in a raster of soil groups, as the GRASS add-on r.curvenumber takes them."""

# NLCD: the rows of USDA TR-55 (1986), tables 2-2a to 2-2c, that Model My Watershed gives to each class, from
# tr55/tables.py of github.com/WikiWatershed/tr-55. That table has no ice, and gives wetlands 30 so that they
# take in all they can, which is unsafe for floods. Classes 12, 90 and 95 are therefore from r.curvenumber.
_NLCD = {
    11: (100, 100, 100, 100),  # open water
    12: (100, 100, 100, 100),  # perennial ice and snow
    21: (59, 75, 83, 87),  # developed, open space: pasture with 20 % paved
    22: (68, 80, 86, 89),  # developed, low intensity: 38 % paved
    23: (81, 88, 91, 93),  # developed, medium intensity: 65 % paved
    24: (91, 94, 95, 96),  # developed, high intensity: 85 % paved
    31: (77, 86, 91, 94),  # barren: bare soil
    41: (30, 55, 70, 77),  # deciduous forest: woods in good condition
    42: (30, 55, 70, 77),  # evergreen forest
    43: (30, 55, 70, 77),  # mixed forest
    52: (35, 56, 70, 77),  # shrub: brush in fair condition
    71: (30, 58, 71, 78),  # grassland: meadow
    81: (39, 61, 74, 80),  # pasture in good condition
    82: (67, 78, 85, 89),  # crops: straight rows in good condition
    90: (86, 86, 86, 86),  # woody wetlands
    95: (80, 80, 80, 80),  # herbaceous wetlands; the source stops at group C, and its value is kept for D
}
# ESA WorldCover: from r.curvenumber (github.com/OSGeo/grass-addons), which draws on the National Engineering
# Handbook, part 630, chapter 9 (2004). It has no value for snow and ice (70) or mangroves (95).
_WORLDCOVER = {
    10: (36, 60, 73, 79),  # tree cover
    20: (55, 72, 81, 86),  # shrubland
    30: (49, 69, 79, 84),  # grassland
    40: (50, 62, 73, 78),  # cropland
    50: (89, 92, 94, 95),  # built-up
    60: (65, 79, 87, 90),  # bare or sparse vegetation
    80: (100, 100, 100, 100),  # permanent water
    90: (80, 80, 80, 80),  # herbaceous wetland
    100: (74, 77, 78, 79),  # moss and lichen
}

CURVE_NUMBERS = {"nlcd": _NLCD, "worldcover": _WORLDCOVER}
"""By the name of the table: for each class of land cover, its curve number on each of `SOIL_GROUPS`."""
