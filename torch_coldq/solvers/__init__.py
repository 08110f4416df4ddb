"""Solvers of the paper's problem P_t: a problem goes in, and a point and multipliers come out.

`_problem` states P_t and its dual. The optimizers solve one problem in each step: `_dual` does
that for linear constraints, and `_curved` calls it repeatedly for others. `functional.step` solves
and differentiates a batch, in `_batch` and `_batch_newton`. The `_cvxpy` files do both with CVXPY.
"""

from ._autograd import AutogradSolver
from ._cvxpy_layer import CvxpyLayerSolver

__all__ = ["AutogradSolver", "CvxpyLayerSolver"]
