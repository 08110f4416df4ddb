"""What a solver is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..domains import Domain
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
    domain: Domain | None
    values: np.ndarray  # at x_t
    jacobian: Jacobian  # at x_t
    limits: np.ndarray  # (2, N), infinite where there is none
    queues: np.ndarray  # (2, N), zero where there is no limit
    guess: np.ndarray  # multipliers to start from
    evaluate: Evaluate | None = None  # without it, the values are linear in x
    eps: float = 0.0  # the relative precision of `evaluate`
    solved: np.ndarray | None = None  # of all the step's entries, those here; the rest are priced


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
    def _differentiate(self, problems: Problems) -> tuple[Tensor, dict[int, str]]:
        """The points, with their graph, and any shortfalls, by place in the flattened batch."""


def check_solver(solver: object) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an AutogradSolver or a CvxpyLayerSolver, got {solver!r}")
