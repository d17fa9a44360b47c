"""Sub-grid terrain: the pixels of a DEM gathered into stores, with tables of their volumes and flows."""
