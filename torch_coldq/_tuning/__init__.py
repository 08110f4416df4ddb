"""Comparing a model that is being tuned with a reference that shares its modules."""
