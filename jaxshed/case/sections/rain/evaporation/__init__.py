"""Where a record of evaporation differs from one of rain."""
