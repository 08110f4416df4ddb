"""What a solver is given, and what it returns.

Section 4.3 of the paper chooses the next point by the problem P_t:

    minimise over x in X   ⟨∇f(x_t), x − x_t⟩ + α‖x − x_t‖² + Σ Q [g(x)]₊

With the step size W = 1/(2α) and the plain gradient step z = x_t − W ∇f(x_t), completing the square
gives the form that the solvers use. It also allows a different W for each variable:

    minimise over x in X   ½ Σ (x − z)² / W + Σ Q [g(x)]₊

Q[g]₊ is the maximum of λg over 0 ≤ λ ≤ Q. So if g is linear, with Jacobian J, the answer is

    x(λ) = project(z − W Jᵀλ)

at the λ in that box which maximises the concave dual function. The dual's gradient is g(x(λ)).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..domains import Domain
from ._jacobian import Jacobian

# This gives the true values at a trial point, and a function that gives their Jacobian there.
Evaluate = Callable[[Tensor], tuple[np.ndarray, Callable[[], Jacobian]]]


@dataclass
class Problem:
    """One P_t, whose N entries each have two constraints: lower − value and value − upper.

    The two share one multiplier, −Q_lower ≤ λ ≤ Q_upper, whose sign says which limit is active.
    """

    origin: Tensor  # The present point, x_t.
    step: Tensor  # The plain gradient step, z − x_t. A solver may write over it.
    metric: Tensor  # The step size W, as a scalar or with a number for each variable.
    domain: Domain | None
    values: np.ndarray  # The entries' values at x_t.
    jacobian: Jacobian  # Their Jacobian at x_t.
    limits: np.ndarray  # The lower and upper limits, of shape (2, N). A missing one is infinite.
    queues: np.ndarray  # Q for each limit, of shape (2, N). A missing limit's is 0.
    guess: np.ndarray  # The multipliers to start from.
    evaluate: Evaluate | None = None  # If this is None, the values are linear in x.
    eps: float = 0.0  # The relative precision of `evaluate`.
    # If some of the step's entries are priced instead, this marks those that are in the problem.
    solved: np.ndarray | None = None


@dataclass
class Problems:
    """A batch of P_t, each with linear constraints g ≤ 0 and one step size for all its variables.

    The fields mean what `Problem`'s do, but are tensors with their graphs. Their leading dimensions
    broadcast to `shape`.
    """

    shape: torch.Size
    origin: Tensor
    step: Tensor
    metric: Tensor  # Its last dimension has size 1.
    domain: Domain | None  # It has not yet been fitted to the variables.
    values: Tensor
    jacobian: Tensor
    queues: Tensor


class Iterate(NamedTuple):
    """One guess at the dual's multipliers, with what follows from it, as arrays or tensors."""

    multipliers: Any  # λ
    unprojected: Any  # z − W Jᵀλ
    point: Any  # x(λ)
    values: Any  # The constraints' values at x(λ).


@dataclass
class Solution:
    point: Tensor | None  # It is None if z itself is the answer.
    multipliers: np.ndarray
    values: np.ndarray  # The entries' values at the point.
    shortfall: str = ""  # If the tolerance was not reached, this says why.
    squared_length: float = np.inf  # An upper bound on Σ (x − z)² / W.
    conflict: bool = False  # The rows pull against each other harder than the dtype can resolve.


class Solver(ABC):
    def _check_size(self, size: int) -> None:  # noqa: B027
        """Refuse a problem with too many variables."""

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution:
        """Solve one problem for an optimizer's step, which needs no derivatives."""

    @abstractmethod
    def _differentiate(self, problems: Problems) -> tuple[Tensor, dict[int, str]]:
        """The points, with their graph, and any shortfalls, by place in the flattened batch."""


def check_solver(solver: object) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an AutogradSolver or a CvxpyLayerSolver, got {solver!r}")
