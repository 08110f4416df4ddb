"""P_t for linear constraints, through its dual.

Q[g]₊ is the maximum of λg over 0 ≤ λ ≤ Q. So the answer is x(λ) = project(z − W Jᵀλ), at the λ in
that box which maximises the concave dual. The dual's gradient is g(x(λ)).
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..domains import Domain
from ._box_qp import solve_box_qp
from ._jacobian import Jacobian
from ._primal import Trial, curvature, primal
from ._problem import Problem, Solution

UNFINISHED = "the dual did not converge; the constraints may be nearly contradictory"


def solve_linear(problem: Problem) -> Solution:
    if problem.domain is not None:
        return _newton(problem, problem.domain)
    values = problem.values + problem.jacobian.times(problem.step)
    if _feasible(values, problem.limits):  # section 4.3: the gradient step stands
        return Solution(None, np.zeros(len(values)), values)
    eps = torch.finfo(problem.step.dtype).eps
    gram = problem.jacobian.gram(problem.metric)
    damped = gram + _ridge(gram.diagonal(), eps)
    multipliers, done = solve_box_qp(
        damped, values, problem.limits, problem.queues, problem.guess, eps * np.abs(values)
    )
    point = problem.jacobian.descend_(problem.step, problem.metric, multipliers)
    point += problem.origin
    change, length = gram @ multipliers, multipliers @ damped @ multipliers
    conflict = bool(multipliers @ change < 0.99 * length)  # only the ridge holds λ back
    shortfall = "" if done else UNFINISHED
    return Solution(point, multipliers, values - change, shortfall, length, conflict)


def response(
    jacobian: Jacobian, domain: Domain | None, y: Tensor, metric: Tensor, free: np.ndarray
) -> np.ndarray:
    """The matrix that turns a small error in g(project(y)) into the free λ's change to undo it."""
    if domain is None:
        gram = jacobian.gram(metric)
    else:
        gram = curvature(jacobian, domain, y, domain._project(y, metric), metric)
    # Scaling the rows alike lets pinv judge their rank.
    free = free & (gram.diagonal() > 0)
    scale = free / np.sqrt(np.where(free, gram.diagonal(), 1))
    scales = np.outer(scale, scale)
    return scales * np.linalg.pinv(scales * gram, 100 * torch.finfo(y.dtype).eps, hermitian=True)


def _newton(problem: Problem, domain: Domain) -> Solution:
    """Maximise the dual's local quadratic model, search along that direction, and repeat."""
    limits, queues, x = problem.limits, problem.queues, primal(problem, domain)
    now = x.at(np.zeros(len(problem.values)))
    if _feasible(now.values, limits):
        return Solution(x.tensor(now), now.multipliers, now.values)

    # A value is met once it is within the rounding error of computing it.
    eps, (squares, terms) = torch.finfo(problem.step.dtype).eps, x.sizes(now)
    ridge, reach = _ridge(squares, eps), np.sqrt(squares)
    rounding, spread = 8 * eps * (np.abs(problem.values) + terms), 4 * eps * reach
    guess, tolerance = problem.guess, rounding
    for _ in range(100):
        gram = x.curvature(now) + ridge
        free_values = now.values + gram.dot(now.multipliers)
        guess, _ = solve_box_qp(gram, free_values, limits, queues, guess, tolerance / 2)
        ahead = x.at(guess)
        tolerance = rounding + spread * reach.dot(np.abs(guess))
        if _optimal(ahead, limits, queues, tolerance):
            return Solution(x.tensor(ahead), ahead.multipliers, ahead.values)
        now = _search(x.at, now, ahead, limits)
    return Solution(x.tensor(now), now.multipliers, now.values, UNFINISHED)


def _search(
    attempt: Callable[[np.ndarray], Trial], start: Trial, end: Trial, limits: np.ndarray
) -> Trial:
    """A point between the two where the dual has risen and, short of the end, levelled off."""
    direction = end.multipliers - start.multipliers
    moves, (lower, upper) = direction.tolist(), limits.tolist()

    def slope(trial: Trial, side: float) -> float:
        """Just after the trial (side = 1) or just before it (side = −1)."""
        entries = zip(
            moves, trial.multipliers.tolist(), trial.values.tolist(), lower, upper, strict=True
        )
        return sum(
            move * (value - (high if (lam or side * move) > 0 else low))
            for move, lam, value, low, high in entries
            if move
        )

    rising, falling = slope(start, 1), slope(end, -1)
    if falling >= 0 or rising <= 0:
        return end
    # The slope only falls, so where it is still positive the dual has risen. Bracket its root by
    # false position, halving the weight of an end that keeps standing (the Illinois rule).
    first, low, high, best, moved = rising, 0.0, 1.0, start, 0
    for _ in range(60):
        length = low + (high - low) * rising / (rising - falling)
        trial = attempt(start.multipliers + length * direction)
        found = slope(trial, -1)
        if found >= 0:
            low, rising, best = length, found, trial
            falling, moved = falling / 2 if moved > 0 else falling, 1
        else:
            high, falling = length, found
            rising, moved = rising / 2 if moved < 0 else rising, -1
        if 0 <= found <= 0.9 * first or high - low <= 1e-3 * high:
            break
    return best


def _ridge(squares: np.ndarray, eps: float) -> np.ndarray:
    """Enough to keep J W Jᵀ positive definite when rows are parallel, zero or too many."""
    return np.diag(squares * (4 * eps * len(squares) ** 0.5) + 1e-100)


def _feasible(values: np.ndarray, limits: np.ndarray) -> bool:
    return all(
        low <= v <= high for v, low, high in zip(values.tolist(), *limits.tolist(), strict=True)
    )


def _optimal(trial: Trial, limits: np.ndarray, queues: np.ndarray, slack: np.ndarray) -> bool:
    """Whether no multiplier could move so as to raise the dual."""
    columns = trial.multipliers.tolist(), trial.values.tolist(), slack.tolist()
    for lam, value, tol, low, high, below, above in zip(
        *columns, *limits.tolist(), *queues.tolist(), strict=True
    ):
        if lam < above and value - (low if lam < 0 else high) > tol:
            return False
        if lam > -below and (high if lam > 0 else low) - value > tol:
            return False
    return True
