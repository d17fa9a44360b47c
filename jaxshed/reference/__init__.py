"""The paper's six-state DAE and its Algorithm 1. They are closed to new physics."""
