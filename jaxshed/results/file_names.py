"""The files of a run's results folder. A command checks its folder for them before it loads any writer."""

from jaxshed.results.state import STATE_FILE

FINE_FILES = {
    "max_depth": "max_depth_fine.tif",
    "max_depth_std": "max_depth_std_fine.tif",
    "exceedance": "exceedance_*m_fine.tif",
    "elevation": "model_elevation_fine.tif",
    "max_speed": "max_speed_fine.tif",
    "hazard": "hazard_fine.tif",
}
"""By variable. The `*` stands for a level."""
EXCEEDANCE, PROBABILITY = "exceedance_*m.tif", "hazard_probability_*.tif"
BEST, SPREADS = ("max_depth", "max_speed", "max_level", "hazard"), ("max_depth_std", "max_speed_std")
MAPS = (*(f"{name}.tif" for name in (*BEST, *SPREADS)), EXCEEDANCE, PROBABILITY, *FINE_FILES.values())
BUILDINGS, REPORT = "buildings.csv", "report.html"
DATA_FILES = ("series.csv", "series.nc", "fields.nc", *MAPS, BUILDINGS, STATE_FILE, "summary.json")
RESULT_FILES = (REPORT, *DATA_FILES)
