"""Culverts and weirs: flows between two stores that follow their own laws."""
