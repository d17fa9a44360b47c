"""Fitting the parameters that several observed storms share."""
