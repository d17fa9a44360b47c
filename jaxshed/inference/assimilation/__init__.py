"""Conditioning one storm's flood and bands on its gauges."""
