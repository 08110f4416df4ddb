"""One P_t with curved constraints, solved as a sequence of linearised problems.

Relinearising alone can cycle. So each problem also pays σ/2 Σ (x − y)² / W for leaving the last
point y, where σ is the curvature of λᵀg measured along the last move (the adaptive Barzilai–Borwein
rule). That keeps the form of P_t. A move is shortened until a merit function accepts it.
"""

from collections import deque
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import violation
from ._dual import solve_linear
from ._problem import Evaluate, Problem, Solution

_UNSETTLED = (
    "the constraints' closure did not settle. Raise AutogradSolver's max_iterations or tolerance, "
    "write a kinked constraint (abs, max) as several smooth entries or in CVXPY, or use observe() "
    "to linearise once"
)


def solve_curved(
    problem: Problem, evaluate: Evaluate, tolerance: float, max_iterations: int
) -> Solution:
    origin, metric, limits, queues = problem.origin, problem.metric, problem.limits, problem.queues
    linearised = replace(problem, step=problem.step.clone())
    found, x = _solve(linearised)
    values, jacobian_at_x = evaluate(x)

    # A convex g lies above its linear model, so x is optimal if the two agree there to rounding
    # error. The second part of that error takes a pass over J, so it is added only if needed.
    misses = np.abs(values - found.values)
    rounding = 8 * problem.eps * np.abs(problem.values)
    if not (misses <= rounding).all():
        rounding += 8 * problem.eps * problem.jacobian.norms(x, origin, problem.step)
    if (misses <= rounding).all():
        return Solution(x, found.multipliers, values, found.shortfall)

    z = origin + problem.step
    inverse_metric = torch.where(metric > 0, 1 / metric, 0)

    def squared(vector: Tensor) -> float:
        """Σ vector² / W."""
        return float((vector.square() * inverse_metric).sum())

    resolution = 4 * problem.eps * (squared(x) + squared(z)) ** 0.5  # A shorter move is rounding.
    sigma = 0.0
    recent_points: deque[tuple[float, np.ndarray]] = deque(maxlen=8)  # Their distance and excess.
    high_estimates: deque[float] = deque(maxlen=3)
    best, least_cost = found, np.inf
    for _ in range(max_iterations):
        y, lam = linearised.origin, found.multipliers
        distance, excess = squared(x - z) / 2, violation(values, limits)
        moved = squared(x - y) ** 0.5
        if (
            (1 + sigma) * moved <= tolerance * squared(x - origin) ** 0.5
            or (moved <= resolution and sigma < problem.eps**-0.5)  # A larger σ marks a kink.
            or not (sigma or lam.any() or excess.any())  # The projection of z is feasible.
        ):
            return Solution(x, lam, values, found.shortfall)
        cost = distance + (queues * excess).sum()
        if cost < least_cost:
            best, least_cost = Solution(x, lam, values), cost
        if moved <= resolution:
            break

        # Backtrack until the merit is no higher than its worst at the recent points. The merit is
        # P_t's objective with each Q lowered to near |λ|, which has the same minimum. Under the
        # full Q, every move along a curved limit would be refused.
        prices = np.minimum(queues, 1.5 * np.abs(lam))
        ceiling = max((d + (prices * e).sum() for d, e in recent_points), default=np.inf)
        ceiling += 16 * problem.eps * ceiling + np.abs(lam) @ rounding
        for _ in range(15):
            if distance + (prices * excess).sum() <= ceiling:
                break
            x = y.lerp(x, 0.3)
            values, jacobian_at_x = evaluate(x)
            distance, excess = squared(x - z) / 2, violation(values, limits)
        recent_points.append((distance, excess))

        # Barzilai and Borwein give a low and a high estimate of the curvature, from how the
        # Lagrangian's gradient changed along the move. Where they differ widely the problem is
        # ill-conditioned, and the high one gives a short step that clears the steep directions.
        jacobian = jacobian_at_x()
        move = x - y
        squared_move = squared(move)
        if not squared_move:
            break
        slope_changes = jacobian.times(move) - linearised.jacobian.times(move)
        slope_change = max(float(lam @ slope_changes), 0.0)
        gradient_change = linearised.jacobian.descend_(move.clone(), metric, lam)
        jacobian.descend_(gradient_change, metric, -lam)
        squared_change = squared(gradient_change * (move != 0))  # Pinned variables do not count.
        high_estimates.append(squared_change / (squared_move + slope_change) - 1)
        sigma = slope_change / squared_move
        if sigma and 1 + sigma < 0.2 * (1 + high_estimates[-1]):
            sigma = max(high_estimates)

        linearised = replace(
            problem,
            origin=x,
            step=(z - x) / (1 + sigma),
            metric=metric / (1 + sigma),
            values=values,
            jacobian=jacobian,
            guess=lam,
        )
        found, x = _solve(linearised)
        values, jacobian_at_x = evaluate(x)
    return replace(best, shortfall=_UNSETTLED)


def _solve(problem: Problem) -> tuple[Solution, Tensor]:
    """A linearised problem's solution, and its point even where that is z."""
    found = solve_linear(problem)
    return found, problem.origin + problem.step if found.point is None else found.point
