"""One least-squares problem, and calibration, assimilation and placement on top of it."""
