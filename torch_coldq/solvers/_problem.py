"""What a solver is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..domains import _Domain
from ._jacobian import Jacobian

# The true values at a trial point, and a function that gives their Jacobian there.
Evaluate = Callable[[Tensor], tuple[np.ndarray, Callable[[], Jacobian]]]


@dataclass
class Problem:
    """P_t, with the gradient term absorbed into the square:

        minimise over x in X   ½ Σ (x − z)² / W  +  Σ Q [g(x)]₊

    Each of the N entries has two sides, g = lower − value and g = value − upper.
    """

    origin: Tensor  # x_t
    step: Tensor  # z − x_t, the plain gradient step; a solver may write over it
    metric: Tensor  # W = 1/(2α), as a scalar or a diagonal
    domain: _Domain | None
    values: np.ndarray  # at x_t
    jacobian: Jacobian  # at x_t
    limits: np.ndarray  # (2, N), infinite where there is none
    queues: np.ndarray  # (2, N), zero where there is no limit
    guess: np.ndarray  # multipliers to start from
    evaluate: Evaluate | None = None  # without it, the values are linear in x
    eps: float = 0.0  # the relative precision of `evaluate`
    solved: np.ndarray | None = None  # of all the step's entries, those here; the rest are priced


@dataclass
class Solution:
    point: Tensor | None  # None where z itself is the answer
    multipliers: np.ndarray  # λ, from −Q_lower to Q_upper
    values: np.ndarray  # at the point
    shortfall: str = ""  # why the tolerance was not reached, if it was not
    squared_length: float = np.inf  # Σ (x − z)² / W, or a bound on it
    conflict: bool = False  # rows pull against each other harder than the dtype can resolve


class Solver(ABC):
    def _check_size(self, size: int) -> None:  # noqa: B027
        """Refuse a problem with too many variables."""

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    @abstractmethod
    def _differentiate(
        self, problem: Problem, values: Tensor, jacobian: Tensor, queues: Tensor
    ) -> tuple[Tensor, str]:
        """The point, with a graph, and any shortfall, for upper limits of 0.

        The problem's own tensors carry graphs here, and the arguments stand for its arrays.
        """


def check_solver(solver: object) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an AutogradSolver or a CvxpyLayerSolver, got {solver!r}")
