"""The model as it was, to measure drift and forgetting against."""

from ._anchor import Anchor

__all__ = ["Anchor"]
