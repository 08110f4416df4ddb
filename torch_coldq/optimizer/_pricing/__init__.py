"""Sampled constraints, which are priced into the loss. `pricing` joins the other modules."""
