"""Loss models: what the ground takes from the water on it."""
