"""Solvers of P_t: a problem in, a point and multipliers out."""

from ._autograd import AutogradSolver
from ._cvxpy_layer import CvxpyLayerSolver

__all__ = ["AutogradSolver", "CvxpyLayerSolver"]
