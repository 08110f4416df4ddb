"""COLDQ for PyTorch: an optimizer that keeps a model to its limits while it learns."""

from . import baselines, budgets, fairness, functional, metrics, rates
from ._core.checks import ConstraintWarning, SolverWarning
from .anchor import Anchor
from .best import BestFeasible
from .constraint import Constraint
from .domains import Ball, Box, Simplex
from .evaluation import evaluate
from .expert import COLDQExpertOptimizer
from .finishing import finish, frontier
from .gate import Gate
from .optimizer import COLDQOptimizer
from .queue import DoublyBoundedQueue
from .solvers import AutogradSolver, CvxpyLayerSolver

__all__ = [
    "Anchor",
    "AutogradSolver",
    "Ball",
    "BestFeasible",
    "Box",
    "COLDQExpertOptimizer",
    "COLDQOptimizer",
    "Constraint",
    "ConstraintWarning",
    "CvxpyLayerSolver",
    "DoublyBoundedQueue",
    "Gate",
    "Simplex",
    "SolverWarning",
    "baselines",
    "budgets",
    "evaluate",
    "fairness",
    "finish",
    "frontier",
    "functional",
    "metrics",
    "rates",
]
