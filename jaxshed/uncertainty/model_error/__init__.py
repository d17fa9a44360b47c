"""The model's own error: its law, and how it widens the bands of a run."""
