"""Moving a trained model onto its limits, and showing what other limits would cost."""

from ._finish import Cost, Frontier, finish, frontier

__all__ = ["Cost", "Frontier", "finish", "frontier"]
