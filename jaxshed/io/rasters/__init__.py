"""Rasters from files and arrays, and where they lie on the Earth."""
