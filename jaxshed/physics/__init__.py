"""The model: its parameters, stores and fluxes, routing, losses and forcing."""
