"""Constraints in Hugging Face's `Trainer`, and in the trainers that are built on it."""

from ...anchor._batches import chosen
from ._constrained import Constrained
from ._limit import Limit

__all__ = ["Constrained", "Limit", "chosen"]
