"""First-order propagation: a covariance factor carried through the linearised model."""
