"""One P_t with linear constraints, solved through the dual that `_problem` derives.

Without a domain the dual is a quadratic over a box, which `_box_qp` maximises exactly. With one,
each step of Newton's method is such a quadratic program.
"""

from collections.abc import Callable

import numpy as np
import torch

from ..domains import Box, Domain
from ._box_qp import improvable, solve_box_qp
from ._primal import Primal, SmallBox
from ._problem import Iterate, Problem, Solution

UNFINISHED = "the dual did not converge; the constraints may be nearly contradictory"


def solve_linear(problem: Problem) -> Solution:
    if problem.domain is not None:
        return _solve_in_domain(problem, problem.domain)
    values = problem.values + problem.jacobian.times(problem.step)
    if _is_feasible(values, problem.limits):  # As section 4.3 notes, z is then the answer.
        return Solution(None, np.zeros(len(values)), values)
    eps = torch.finfo(problem.step.dtype).eps
    gram = problem.jacobian.gram(problem.metric)
    ridged = gram + _ridge(gram.diagonal(), eps)
    multipliers, finished = solve_box_qp(
        ridged, values, problem.limits, problem.queues, problem.guess, eps * np.abs(values)
    )
    point = problem.jacobian.descend_(problem.step, problem.metric, multipliers)
    point += problem.origin
    change = gram @ multipliers
    squared_length = multipliers @ ridged @ multipliers
    # The ridge adds a visible share of that length only where large multipliers cancel.
    conflict = bool(multipliers @ change < 0.99 * squared_length)
    shortfall = "" if finished else UNFINISHED
    return Solution(point, multipliers, values - change, shortfall, squared_length, conflict)


def _solve_in_domain(problem: Problem, domain: Domain) -> Solution:
    """Maximise the dual's local quadratic model, search along that direction, and repeat."""
    limits, queues = problem.limits, problem.queues
    primal: Primal | SmallBox
    if type(domain) is Box and problem.jacobian.is_small():
        primal = SmallBox(problem, domain)
    else:
        primal = Primal(problem, domain)
    now = primal.at(np.zeros(len(problem.values)))
    if _is_feasible(now.values, limits):
        return Solution(primal.point(now), now.multipliers, now.values)

    eps = torch.finfo(problem.step.dtype).eps
    squares, terms = primal.sizes(now)
    ridge = _ridge(squares, eps)
    norms = np.sqrt(squares)
    # A limit is met once its value is within the rounding error of computing it. Part of that error
    # is fixed, and part grows with the multipliers.
    fixed_error = 8 * eps * (np.abs(problem.values) + terms)
    guess, tolerance = problem.guess, fixed_error
    sides = limits.tolist() + queues.tolist()
    for _ in range(100):
        gram = primal.curvature(now) + ridge
        free_values = now.values + gram.dot(now.multipliers)  # The model has these values at λ = 0.
        guess, _ = solve_box_qp(gram, free_values, limits, queues, guess, tolerance / 2)
        ahead = primal.at(guess)
        tolerance = fixed_error + 4 * eps * norms * norms.dot(np.abs(guess))
        if not improvable(guess.tolist(), ahead.values.tolist(), sides, tolerance.tolist()):
            return Solution(primal.point(ahead), ahead.multipliers, ahead.values)
        now = _line_search(primal.at, now, ahead, limits)
    return Solution(primal.point(now), now.multipliers, now.values, UNFINISHED)


def _line_search(
    at: Callable[[np.ndarray], Iterate], start: Iterate, end: Iterate, limits: np.ndarray
) -> Iterate:
    """An iterate between the two where the dual has risen and, short of the end, levelled off."""
    direction = end.multipliers - start.multipliers
    moves = direction.tolist()
    lower, upper = limits.tolist()

    def slope(now: Iterate, side: float) -> float:
        """The dual's slope just after `now` (side = 1) or just before it (side = −1)."""
        entries = zip(
            moves, now.multipliers.tolist(), now.values.tolist(), lower, upper, strict=True
        )
        # The sign of λ says which limit is active. At λ = 0, its sign on that side does.
        return sum(
            move * (value - (high if (lam or side * move) > 0 else low))
            for move, lam, value, low, high in entries
            if move
        )

    first_slope = low_slope = slope(start, 1)
    high_slope = slope(end, -1)
    if high_slope >= 0 or low_slope <= 0:
        return end
    # The slope only falls, so where it is still positive the dual has risen. Bracket its root by
    # false position, halving the slope at an end that stays twice running (the Illinois rule).
    low, high = 0.0, 1.0
    best, last_moved = start, ""
    for _ in range(60):
        length = low + (high - low) * low_slope / (low_slope - high_slope)
        trial = at(start.multipliers + length * direction)
        found = slope(trial, -1)
        if found >= 0:
            if last_moved == "low":
                high_slope /= 2
            low, low_slope, last_moved = length, found, "low"
            best = trial
        else:
            if last_moved == "high":
                low_slope /= 2
            high, high_slope, last_moved = length, found, "high"
        if 0 <= found <= 0.9 * first_slope or high - low <= 1e-3 * high:
            break
    return best


def _ridge(squares: np.ndarray, eps: float) -> np.ndarray:
    """A diagonal that keeps J W Jᵀ positive definite when rows are parallel, zero or too many."""
    return np.diag(squares * (4 * eps * len(squares) ** 0.5) + 1e-100)


def _is_feasible(values: np.ndarray, limits: np.ndarray) -> bool:
    entries = zip(values.tolist(), *limits.tolist(), strict=True)
    return all(lower <= value <= upper for value, lower, upper in entries)
