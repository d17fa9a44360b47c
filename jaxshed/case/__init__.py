"""The case file: its keys, its sections, and loading it."""
