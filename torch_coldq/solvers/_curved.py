"""P_t for curved constraints, as a sequence of linearised problems.

Relinearising alone can cycle. So each problem also pays σ/2 Σ (x − y)² / W for leaving the last
point y, where σ is the curvature of λᵀg measured along the last move (the adaptive
Barzilai–Borwein rule). That keeps the form of P_t. A move is shortened until a merit accepts it.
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
    local = replace(problem, step=problem.step.clone())
    found, x = _solve(local)
    values, jacobian_at_x = evaluate(x)

    # A convex g lies above its linear model, so where the two agree x is optimal.
    misses, rounding = np.abs(values - found.values), 8 * problem.eps * np.abs(problem.values)
    if not (linear := (misses <= rounding).all()):
        rounding += 8 * problem.eps * problem.jacobian.norms(x, origin, problem.step)
    if linear or (misses <= rounding).all():
        return Solution(x, found.multipliers, values, found.shortfall)

    z, inverse = origin + problem.step, torch.where(metric > 0, 1 / metric, 0)

    def squared(vector: Tensor) -> float:
        return float((vector.square() * inverse).sum())

    sigma, resolution = 0.0, 4 * problem.eps * (squared(x) + squared(z)) ** 0.5
    visited: deque[tuple[float, np.ndarray]] = deque(maxlen=8)
    steep: deque[float] = deque(maxlen=3)
    best, least = found, np.inf
    for _ in range(max_iterations):
        y, lam = local.origin, found.multipliers
        distance, excess = squared(x - z) / 2, violation(values, limits)
        moved = squared(x - y) ** 0.5
        if (
            (1 + sigma) * moved <= tolerance * squared(x - origin) ** 0.5
            or (moved <= resolution and sigma < problem.eps**-0.5)  # a larger σ marks a kink
            or not (sigma or lam.any() or excess.any())
        ):
            return Solution(x, lam, values, found.shortfall)
        if (cost := distance + (queues * excess).sum()) < least:
            best, least = Solution(x, lam, values), cost
        if moved <= resolution:
            break

        # The merit is P_t's objective with each Q lowered to near |λ|, which has the same minimum.
        # Under the full Q, every move along a curved limit would be refused.
        prices = np.minimum(queues, 1.5 * np.abs(lam))
        ceiling = max((d + (prices * e).sum() for d, e in visited), default=np.inf)
        ceiling += 16 * problem.eps * ceiling + np.abs(lam) @ rounding
        for _ in range(15):
            if distance + (prices * excess).sum() <= ceiling:
                break
            x = y.lerp(x, 0.3)
            values, jacobian_at_x = evaluate(x)
            distance, excess = squared(x - z) / 2, violation(values, limits)
        visited.append((distance, excess))

        # Two secant estimates of the curvature. Where they part, the problem is ill-conditioned,
        # and a short step clears the steep directions.
        jacobian, move = jacobian_at_x(), x - y
        length = squared(move)
        if not length:
            break
        bend = max(float(lam @ (jacobian.times(move) - local.jacobian.times(move))), 0.0)
        change = jacobian.descend_(local.jacobian.descend_(move.clone(), metric, lam), metric, -lam)
        steep.append(squared(change * (move != 0)) / (length + bend) - 1)
        sigma = bend / length
        if sigma and 1 + sigma < 0.2 * (1 + steep[-1]):
            sigma = max(steep)

        local = replace(problem, origin=x, values=values, jacobian=jacobian, guess=lam)
        local.step, local.metric = (z - x) / (1 + sigma), metric / (1 + sigma)
        found, x = _solve(local)
        values, jacobian_at_x = evaluate(x)
    return replace(best, shortfall=_UNSETTLED)


def _solve(problem: Problem) -> tuple[Solution, Tensor]:
    found = solve_linear(problem)
    return found, problem.origin + problem.step if found.point is None else found.point
