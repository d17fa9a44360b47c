"""Users' tables, rasters, shapes, dates and units, and writing a folder safely. Knows no hydrology."""
