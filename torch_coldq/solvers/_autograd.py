"""The default solver."""

from dataclasses import replace

import torch
from torch import Tensor

from .._arrays import to_device
from .._checks import check_count, check_number
from ..domains import _nearest
from ._curved import solve_curved
from ._dual import response, solve_linear
from ._problem import Problem, Solution, Solver


class AutogradSolver(Solver):
    """Solves P_t through its dual, which has one unknown for each constraint entry.

    Everything model-sized stays on the parameters' device. Linear and linearised constraints are
    solved to rounding error. A closure of curved constraints is linearised again and again.

    Args:
        tolerance: For curved constraints, the error allowed in the new point, relative to the
            step's length. By default 1e-7 in float64 and 1e-3 otherwise.
        max_iterations: How many linearisations one step may use: by default 1,000 in float64 and
            100 otherwise. Past that it keeps the best point found, with a `SolverWarning`.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = COLDQOptimizer([x], solver=AutogradSolver(max_iterations=20))
    """

    def __init__(
        self, *, tolerance: float | None = None, max_iterations: int | None = None
    ) -> None:
        self.tolerance = None if tolerance is None else check_number("tolerance", tolerance)
        self.max_iterations = max_iterations
        if max_iterations is not None:
            check_count("max_iterations", max_iterations)

    def _solve(self, problem: Problem) -> Solution:
        if problem.evaluate is None:
            return solve_linear(problem)
        tolerance, iterations = (1e-7, 1000) if problem.eps < 1e-12 else (1e-3, 100)
        return solve_curved(
            problem,
            problem.evaluate,
            self.tolerance or tolerance,
            self.max_iterations or iterations,
        )

    def _differentiate(
        self, problem: Problem, values: Tensor, jacobian: Tensor, queues: Tensor
    ) -> tuple[Tensor, str]:
        """By the implicit function theorem: g(x(λ)) = 0 holds wherever 0 < λ < Q."""
        domain, metric = problem.domain, problem.metric

        def point(multipliers: Tensor) -> tuple[Tensor, Tensor]:
            y = problem.origin + problem.step - metric * (multipliers @ jacobian)
            return y, _nearest(domain, y, metric)

        with torch.no_grad():
            solution = solve_linear(replace(problem, step=problem.step.clone()))
        found = solution.multipliers
        full = found >= problem.queues[1]
        multipliers = to_device(found, values) + to_device(full, values) * (
            queues - queues.detach()
        )
        y, x = point(multipliers)
        with torch.no_grad():
            inverse = response(problem.jacobian, domain, y, metric, (found > 0) & ~full)
        residual = values + jacobian @ (x - problem.origin)
        multipliers = multipliers + to_device(inverse, values) @ (residual - residual.detach())
        return point(multipliers)[1], solution.shortfall
