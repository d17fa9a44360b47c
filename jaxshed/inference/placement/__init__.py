"""Choosing where the next gauges go."""
