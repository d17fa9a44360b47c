"""Culverts, weirs and buildings: reading them, and giving them their place on the ground."""
