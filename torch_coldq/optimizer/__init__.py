"""Algorithm 1 of the paper."""

from ._coldq import COLDQOptimizer

__all__ = ["COLDQOptimizer"]
