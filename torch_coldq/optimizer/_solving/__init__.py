"""Exact constraints, which are solved: their rows, closures, and the base's metric."""
