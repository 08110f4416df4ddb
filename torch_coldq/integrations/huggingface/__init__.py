"""Constraints in Hugging Face's `Trainer`, and in the trainers that are built on it."""

from ._constrained import Constrained
from ._limit import Limit
from ._preferences import chosen

__all__ = ["Constrained", "Limit", "chosen"]
