"""Gauges, their noise, quality control of readings, and scores."""
