"""Devices, the memory budget, caches, timing and progress. Knows nothing of hydrology."""
